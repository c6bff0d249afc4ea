"""Tools: named frames fixed to the hand, whose z axis runs along the fingers."""

from __future__ import annotations

from dataclasses import dataclass

from kinself.geometry import Array

FINGERTIPS = "fingertips"  # the tip of the fixed jaw, which `pick` and `place` work with
JAW = "jaw"  # on an arm with no description: the tip of the moving jaw, fully open


@dataclass(frozen=True, eq=False)
class Tool:
    """A tool centre point. Learners know only the marker, so it is given in the marker's frame."""

    marker_from_tool: Array
    source: str  # "preset", "set" or "touch"
    sigma: float | None = None  # of its position, metres
    body: int = 0  # the body that the arm had when it was defined
    problem: str | None = None  # why it may no longer be right
    hand_from_tool: Array | None = None  # if it is mounted on a described hand
