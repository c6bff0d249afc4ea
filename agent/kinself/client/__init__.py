"""A typed asyncio client.

async with Client("mqtt://127.0.0.1:1883", "arm") as arm:
    await arm.learn(moves=40)
    await arm.reach([0.1, 0.0, 0.5])

Whatever does not succeed raises `Refusal`, with the protocol's `reason` and a `message`.
For a password or certificates, pass an `Address` in place of the broker and the robot.
"""

from kinself.client.core import Client, NoAnswer
from kinself.errors import Refusal
from kinself.settings import Address

__all__ = ["Address", "Client", "NoAnswer", "Refusal"]
