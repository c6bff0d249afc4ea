"""The objects on the table."""

from __future__ import annotations

from typing import Literal

from kinself.protocol.envelope import Response
from kinself.protocol.values import LenientMessage


class Sigmas(LenientMessage):
    """The standard errors of an object's values."""

    position: float  # across the table
    size: float
    height: float
    yaw: float


class SeenObject(LenientMessage):
    """An upright box or cylinder in the base frame. Of an "unsure" one, that is a guess."""

    id: int  # it lasts while the object stays put
    shape: Literal["box", "cylinder", "unsure"]
    position: tuple[float, float, float]  # the middle of its top
    height: float  # of that top above the table
    size: tuple[float, float]  # length and width
    own_height: float  # less than `height` on a stack
    yaw: float  # of its length
    hollow: bool
    on: int | None = None  # the id of what it stands on, or lies in
    colour: str | None = None
    label: str | None = None
    pixel: tuple[float, float] | None = None  # where `position` appears
    sigma: Sigmas
    hidden: bool = False  # it is only remembered
    age: float | None = None  # seconds since a camera showed it


class ObjectList(Response):
    """What stands within the arm's reach."""

    objects: list[SeenObject] | None = None
    camera: str | None = None  # whose pixels they are
