"""The geometry of a simulated arm: its chain, capsules for its links, and boxes for its hand."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from kinself.geometry import Array, Indices
from kinself.protocol.devices import ArmInfo

CORNERS = np.array(list(product((0.0, 1.0), repeat=3)))  # of the unit box
# Points so close together that no cube fits between them.
_FINGER_GRID = np.array(list(product((0.0, 1.0), (0.0, 1.0), np.linspace(0, 1, 6))))
RAIL_THICKNESS = 0.008  # metres


def apply(a_from_b: Array, points: Array) -> Array:
    """Takes points (..., n, 3) from frame b to frame a."""
    return np.asarray(points @ a_from_b[..., :3, :3].swapaxes(-1, -2) + a_from_b[..., None, :3, 3])


@dataclass(frozen=True, eq=False)
class Gripper:
    """One fixed and one moving finger, which stay parallel.

    Its frame is on the inner face of the fixed finger's tip. z points along the fingers, and x to
    the moving finger. A box is its lowest and its highest corner in that frame, (2, 3), in metres.
    """

    joint: int
    hand_from_fingertips: Array
    readings: Array  # rising values of the joint
    gaps: Array  # between the fingers at those values, in metres
    finger: Array  # the fixed one
    palm: Array

    def gap(self, readings: Array) -> Array:
        """The distance between the fingers at these joint values."""
        return np.asarray(np.interp(readings, self.readings, self.gaps))

    def reading(self, gap: float) -> float:
        """The joint value at a gap: the inverse of `gap`."""
        return float(np.interp(gap, self.gaps, self.readings))

    def boxes(self, gap: float) -> list[Array]:
        """The fixed finger, the moving finger, the rail that this slides on, and the palm."""
        moving = self.finger + np.array([gap - self.finger[0, 0], 0, 0])
        rail = np.array([self.finger[0] - (0, 0, RAIL_THICKNESS), (*moving[1, :2], moving[0, 2])])
        return [self.finger, moving, rail, self.palm]

    def points(self, gaps: Array) -> Array:
        """Points on the edges of the fingers and the palm: (k, n, 3) for k gaps."""
        fixed = self.finger[0] + _FINGER_GRID * (self.finger[1] - self.finger[0])
        palm = self.palm[0] + CORNERS * (self.palm[1] - self.palm[0])
        points = np.tile(np.vstack([fixed, fixed, palm]), (len(gaps), 1, 1))
        points[:, : len(fixed), 0] += gaps[:, None] - self.finger[0, 0]
        return points


@dataclass(frozen=True, eq=False)
class ArmShape:
    """Capsules, each fixed to a link, and the gripper on the last link."""

    links: Indices  # (n,): 0 is the foot, whose frame is the world's
    ends: Array  # (n, 2, 3), in the link's frame
    radii: Array  # (n,)
    gripper: Gripper

    def segments(self, link_poses: Array) -> Array:
        """The capsules' ends in the world, (k, n, 2, 3), from `GroundTruthArm.links`."""
        foot = np.broadcast_to(np.eye(4), (len(link_poses), 1, 4, 4))
        return apply(np.concatenate([foot, link_poses], axis=1)[:, self.links], self.ends)

    def fingertips(self, link_poses: Array) -> Array:
        """`world_from_fingertips`, (k, 4, 4)."""
        return np.asarray(link_poses[:, -2] @ self.gripper.hand_from_fingertips)

    def lowest(self, link_poses: Array, gaps: Array) -> Array:
        """The height of the lowest point, (k,), without the foot and the link that turns on it."""
        capsules = self.segments(link_poses)[..., 2].min(axis=-1) - self.radii
        hand = apply(self.fingertips(link_poses), self.gripper.points(gaps))[..., 2]
        return np.asarray(np.hstack([capsules[:, self.links > 1], hand]).min(axis=1))


@dataclass
class ArmGeometry:
    """A serial chain as it was built. `offsets` and `axes` (joints, 3) are in the parent link."""

    info: ArmInfo
    offsets: Array
    axes: Array
    hand_from_tip: Array
    shape: ArmShape | None = None  # with one, the arm stands on a table and can grasp
    zero_offsets: dict[int, float] = field(default_factory=dict)  # by joint index
