"""The answer to `scene`: all that a viewer draws."""

from __future__ import annotations

from kinself.protocol.envelope import Response
from kinself.protocol.requests.model import Pose
from kinself.protocol.values import (
    LenientMessage,
)


class SeenSample(LenientMessage):
    """Where the marker was seen, and the model's residual there."""

    position: tuple[float, float, float]
    error: float | None = None


class Placed(Pose):
    """The pose of a marker or a tool."""

    id: str


class CurvePoint(LenientMessage):
    """A point of the learning curve."""

    samples: int
    expected_error: float


class Capsule(LenientMessage):
    """All points within `radius` of a line segment. `part` is "link", "hand" or "held"."""

    start: tuple[float, float, float]
    end: tuple[float, float, float]
    radius: float
    part: str


class Scene(Response):
    """All in the base frame."""

    base: str | None = None
    joints: list[float] | None = None
    tip: Pose | None = None
    outline: list[tuple[float, float, float]] | None = None
    markers: list[Placed] | None = None
    samples: list[SeenSample] | None = None
    curve: list[CurvePoint] | None = None
    capsules: list[Capsule] | None = None  # the arm's collision shape
    tools: list[Placed] | None = None
    table: bool | None = None
