"""What a bridge asks of the machine behind it."""

from __future__ import annotations

import asyncio
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from kinself.geometry import Array
from kinself.protocol.devices import ArmInfo, Outcome


class ArmDriver(Protocol):
    """The machine behind a bridge. Joint lists are whole, in the order of `info`.

    A driver that cannot tell its temperatures, tracking error or grip gives None.
    """

    info: ArmInfo

    @property
    def temperatures(self) -> ArrayLike | None:
        """In °C, one for each joint."""

    @property
    def warning(self) -> str | None:
        """A sentence on a lasting fault."""

    @property
    def tracking_error(self) -> ArrayLike | None:
        """How far each joint strayed from the last path, at most."""

    @property
    def gripping(self) -> bool | None:
        """Whether the jaws press on something."""

    @property
    def joints(self) -> Array:
        """The latest reading. It must not block."""

    @property
    def has_encoders(self) -> bool: ...

    async def follow(self, path: Array, times: Array, halt: asyncio.Event) -> tuple[Outcome, str]:
        """Moves through `path`, whose first row is the present configuration at time zero.

        Ends where the arm is as soon as `halt` is set. Returns the outcome and a message, or "".
        """


@runtime_checkable
class LimpDriver(ArmDriver, Protocol):
    """A machine that can be moved by hand."""

    @property
    def is_limp(self) -> bool: ...

    async def go_limp(self, halt: asyncio.Event) -> tuple[Outcome, str]:
        """Switches the torque off until `halt` is set. It is "done" once the arm holds there."""


@runtime_checkable
class TrimmingDriver(ArmDriver, Protocol):
    """A machine that takes time to close the last of its error at the end of a move."""

    async def follow_briefly(
        self, path: Array, times: Array, halt: asyncio.Event, *, rough: bool, onward: bool
    ) -> tuple[Outcome, str]:
        """As `follow`, but done as soon as those two fields of `ArmCommand` allow."""
