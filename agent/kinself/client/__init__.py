"""A typed asyncio client.

async with Client("mqtt://127.0.0.1:1883", "arm") as arm:
    await arm.learn(moves=40)
    await arm.reach([0.1, 0.0, 0.5])

Whatever does not succeed raises `Refusal`, with the protocol's `reason` and a `message`.
For a password or certificates, pass an `Address` in place of the broker and the robot.
"""

from typing import TYPE_CHECKING

from kinself.client.core import NoAnswer
from kinself.errors import Refusal
from kinself.settings import Address

__all__ = ["Address", "Client", "NoAnswer", "Refusal"]

if TYPE_CHECKING:
    from kinself.client.methods import Client
else:

    def __getattr__(name: str) -> type:
        """`Client` imports all of the protocol's models, which `kinself stop` must not wait for."""
        if name != "Client":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from kinself.client.methods import Client

        return Client

    def __dir__() -> list[str]:
        return __all__
