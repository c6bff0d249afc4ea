"""Keeps a small step of the target from becoming a large one of the joints.

Near a singularity, as with a straight elbow or over the first joint's axis, the exact solution
turns a joint without bound. So each answer is sought in a box whose size grows with the target's
step. The gripper then trails its target there, and catches up over the next calls.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, norm, rotation_error

RADIANS_PER_METRE = math.radians(1.5) * 1000  # as for a lever of 38 mm
RADIANS_PER_RADIAN = 3.0
MIN_STEP = math.radians(0.5)  # so that it catches up with a target that stands still


@dataclass(frozen=True, eq=False)
class Anchor:
    """A configuration, and the pose that it stands for: its own, or the one it was solved for."""

    joints: Array
    pose: Array

    def reach(self, target: Array, weights: tuple[float, float]) -> float:
        """How far each joint may go from here."""
        distance = norm(target[:3, 3] - self.pose[:3, 3]) * bool(weights[0])
        angle = norm(rotation_error(self.pose[:3, :3], target[:3, :3])) * bool(weights[1])
        return float(MIN_STEP + RADIANS_PER_METRE * distance + RADIANS_PER_RADIAN * angle)


def step_box(
    present: Anchor, last: Anchor | None, target: Array, weights: tuple[float, float]
) -> tuple[Array, Array]:
    """The lowest and highest joint values for the next answer. The present ones lie between.

    Outside the workspace the target stays far from the present pose, and so only the last call
    shows how little it has moved. A real arm may still be on its way to that call's answer.
    """
    reach = present.reach(target, weights)
    low, high = present.joints - reach, present.joints + reach
    if last:
        reach = last.reach(target, weights)
        low = np.clip(last.joints - reach, low, present.joints)
        high = np.clip(last.joints + reach, present.joints, high)
    return low, high
