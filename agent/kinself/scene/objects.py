"""A thing on the table, as far as the camera has shown it. Lengths are in the base frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from kinself.geometry import Array

Shape = Literal["box", "cylinder", "unsure"]
FLOOR = 0.004  # metres: the assumed thickness of a hollow object's bottom


@dataclass(frozen=True, eq=False)
class TableObject:
    """An upright box or cylinder. One of "unsure" shape is a box that is only the best guess.

    It may also take up the upright boxes of `room`: a handle, or all that its outline could hold.
    """

    id: int
    shape: Shape
    position: Array  # (3,): the middle of its top
    size: Array  # (3,): length >= width, and its own height, whatever it stands on
    yaw: float = 0.0  # of its length, from -π/2 to π/2
    sigmas: Array = field(default_factory=lambda: np.zeros(4))  # of place, size, height and yaw
    room: Array = field(default_factory=lambda: np.zeros((0, 6)))  # x, y, top, length, width, yaw
    hollow: bool = False
    support: int | None = None  # the id of what it stands on or lies in
    colour: str | None = None  # a plain word
    label: str | None = None  # from an owner's detector
    pixel: Array | None = None  # (2,): where `position` appears
    seen: float = 0.0  # when a camera last showed it, on this host's monotonic clock
    hidden: bool = False  # the latest look did not show it, so it is only remembered

    @property
    def top(self) -> float:
        """Its top's height above the table."""
        return float(self.position[2])

    @property
    def bottom(self) -> float:
        return float(self.position[2] - self.size[2])

    @property
    def level(self) -> float:
        """The height at which a thing rests on it, or in it."""
        return self.bottom + FLOOR if self.hollow else self.top

    @property
    def name(self) -> str:
        """For messages, as in "the red object 3"."""
        kind = f"{self.label!r}, object" if self.label else "object"
        return " ".join(filter(None, ("the", self.colour, kind, str(self.id))))

    @property
    def fields(self) -> dict[str, Any]:
        """For a goal's status that is about it."""
        return {"object": self.id, "position": (np.round(self.position, 4) + 0.0).tolist()}

    @property
    def footprint(self) -> Array:
        """A convex polygon (k, 2), anticlockwise."""
        if self.shape == "cylinder":
            ring = self.size[0] / 2 * np.exp(2j * np.pi * np.arange(32) / 32)
            return np.asarray(self.position[:2] + np.column_stack([ring.real, ring.imag]))
        return rectangle(self.position[:2], self.size[:2], self.yaw)


def rectangle(centre: Array, sides: Array, yaw: float) -> Array:
    """Its corners (4, 2), anticlockwise."""
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * sides / 2
    turned = corners @ np.array([1, 1j]) * np.exp(1j * yaw)
    return np.asarray(centre + np.column_stack([turned.real, turned.imag]))
