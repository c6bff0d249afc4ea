"""Keep-out boxes, remembered contacts and saved poses."""

from __future__ import annotations

from typing import Self

from pydantic import model_validator

from kinself.protocol.envelope import Named, Response
from kinself.protocol.values import (
    LenientMessage,
    Position,
)


class SetBox(Named):
    """Set a keep-out box by two corners in the base frame."""

    min: Position
    max: Position

    @model_validator(mode="after")
    def _corners_in_order(self) -> Self:
        for axis, low, high in zip("xyz", self.min, self.max, strict=True):
            if low > high:
                raise ValueError(f"min is above max in {axis} ({low:g} and {high:g}). Swap them")
        return self


class BoxSet(Response):
    """Whether the box took the place of another."""

    replaced: bool | None = None


class StoredBox(LenientMessage):
    """A keep-out box."""

    name: str
    min: list[float]
    max: list[float]


class BoxList(Response):
    """The keep-out boxes."""

    boxes: list[StoredBox] | None = None


class StoredContact(LenientMessage):
    """A configuration at which a move was blocked."""

    time: float
    fades_in: float
    joints: list[float]
    tip: tuple[float, float, float] | None = None


class ContactList(Response):
    """The remembered contacts."""

    contacts: list[StoredContact] | None = None


class SavedPose(LenientMessage):
    """A configuration with a name."""

    name: str
    joints: list[float]


class PoseList(Response):
    """The saved poses."""

    poses: list[SavedPose] | None = None
