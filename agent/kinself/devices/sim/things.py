"""The things on the simulated table."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from kinself.devices.sim.options import CubeSpec, ThingSpec
from kinself.devices.sim.shape import CORNERS, apply
from kinself.geometry import Array, invert, norm, normalize, so3_exp, transform

WALL = 0.004  # metres: of a bowl, and of its bottom
_GRID = np.array(list(product((-0.5, 0.0, 0.5), repeat=3)))
_ANGLES = np.arange(32) * np.pi / 16
RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES]) / 2


def upright(position: Array, yaw: float) -> Array:
    """The pose at a position, rotated by `yaw` about the vertical."""
    return transform(position, so3_exp(np.array([0, 0, yaw])))


@dataclass(eq=False)
class Thing:
    """A box, cylinder or bowl. Its `pose` is `world_from_centre`, upright unless it is held."""

    name: str
    colour: str
    shape: str
    extents: Array  # along its x, y and z
    pose: Array
    marker: str | None = None  # on its top
    slips_at: float = np.inf  # it falls from the gripper once its underside is so high

    @classmethod
    def of(cls, spec: CubeSpec | ThingSpec) -> Self:
        """It rests on the table."""
        extents = np.ones(3) * spec.size
        pose = upright(np.array([*spec.at, extents[2] / 2]), spec.yaw)
        if isinstance(spec, CubeSpec):
            return cls(f"{spec.colour} cube", spec.colour, "box", extents, pose, spec.marker)
        return cls(spec.name, spec.colour, spec.shape, extents, pose)

    @property
    def size(self) -> float:
        """A cube's side, and any other thing's width."""
        return float(self.extents[:2].min())

    @property
    def centre(self) -> Array:
        """Its centre in the world."""
        return self.pose[:3, 3]

    @property
    def top(self) -> Array:
        """The middle of its top face."""
        return np.asarray(self.centre + self.extents[2] / 2 * self.pose[:3, 2])

    @property
    def underside(self) -> Array:
        """The middle of its bottom face."""
        return np.asarray(self.centre - self.extents[2] / 2 * self.pose[:3, 2])

    @property
    def yaw(self) -> float:
        """Its rotation about the vertical, in radians."""
        return float(np.arctan2(self.pose[1, 0], self.pose[0, 0]))

    def rim(self, height: float = 0.5) -> Array:
        """Its level section (k, 3) in the world, from -0.5 at the bottom to 0.5 at the top."""
        section = CORNERS[[0, 4, 6, 2]] - (0.5, 0.5, 0) if self.shape == "box" else RING
        return apply(self.pose, self.extents * np.add(section, (0, 0, height)))

    def points(self) -> Array:
        """On its edges and faces, in the world."""
        if self.shape == "box":
            return apply(self.pose, self.extents * _GRID)
        return np.vstack([*(self.rim(h)[::4] for h in (-0.5, 0, 0.5)), self.top, self.underside])

    def squared(self, closing_yaw: float) -> tuple[float, float, float]:
        """Between jaws: how far they turn it, its width before that, and its width after."""
        if self.shape != "box":
            return 0.0, self.size, self.size
        quarters, turn = divmod(closing_yaw - self.yaw + np.pi / 4, np.pi / 2)
        turn -= np.pi / 4
        width, length = np.roll(self.extents[:2], int(quarters))
        return turn, width * np.cos(turn) + length * abs(np.sin(turn)), width

    def penetration(self, points: Array) -> tuple[float, Array]:
        """How deep the deepest point is inside, and the outward normal of its nearest face.

        The depth is negative if all are outside.
        """
        local = apply(invert(self.pose), points)
        depths = self.extents / 2 - np.abs(local)
        normals = np.sign(local)[..., None] * np.eye(3)
        if self.shape != "box":
            inwards = self.size / 2 - norm(local[:, :2])
            depths[:, :2] = inwards[:, None]
            normals[:, :2] = normalize(local * (1, 1, 0))[:, None]
        if self.shape == "bowl":  # a point in its cavity is nearest to the wall or to the bottom
            in_wall, in_bottom = WALL - depths[:, 0], WALL - self.extents[2] / 2 - local[:, 2]
            depths[:, 1] = np.maximum(in_wall, in_bottom)
            normals[:, 1] = np.where((in_wall > in_bottom)[:, None], -normals[:, 0], (0, 0, 1))
        deepest = depths.min(axis=1).argmax()
        axis = depths[deepest].argmin()
        return float(depths[deepest, axis]), self.pose[:3, :3] @ normals[deepest, axis]

    def level_under(self, other: Thing) -> float:
        """The height at which it bears another thing that falls. Zero if that one falls past."""
        if other.underside[2] < self.underside[2]:
            return 0.0
        offset = np.abs(apply(invert(self.pose), other.centre[None])[0, :2])
        if self.shape == "box":
            return float(self.top[2] * (offset < self.extents[:2] / 2).all())
        level = self.underside[2] + WALL if self.shape == "bowl" else self.top[2]
        return float(level * (norm(offset) < self.size / 2))

    def fall(self, others: list[Thing]) -> None:
        """Drops it straight down, onto the highest thing under its centre or onto the table."""
        floor = max((other.level_under(self) for other in others), default=0.0)
        self.pose = upright(np.array([*self.centre[:2], floor + self.extents[2] / 2]), self.yaw)
