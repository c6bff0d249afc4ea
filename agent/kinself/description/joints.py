"""Between the protocol's joint lists, which include grippers, and the joints that are learned."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array
from kinself.learning import Arm
from kinself.protocol.devices import ArmInfo

CAREFUL_SHARE = 0.5  # of the usual speed, after a pause, or for an unknown or changed body
RAMP_SECONDS = 0.25  # to full speed, for a joint that states no acceleration
AT_REST = 0.04  # of each joint's range: a limp arm settles a little beside its rest pose


class JointLayout:
    """An arm's joints as arrays. `learned` marks those that are no grippers."""

    def __init__(self, info: ArmInfo) -> None:
        joints = info.joints
        self.info = info
        self.learned = np.array([joint.kind != "gripper" for joint in joints])
        self.low = np.array([joint.min for joint in joints])
        self.high = np.array([joint.max for joint in joints])
        self.speeds = np.array([joint.max_velocity for joint in joints])
        self.accelerations = np.array(
            [joint.max_acceleration or joint.max_velocity / RAMP_SECONDS for joint in joints]
        )
        self.arm = Arm(
            tuple(joint.name for joint in joints if joint.kind != "gripper"),
            np.array([joint.kind == "prismatic" for joint in joints])[self.learned],
            self.low[self.learned],
            self.high[self.learned],
            self.clip(np.array(info.home))[self.learned],
        )

    def clip(self, joints: Array) -> Array:
        return np.clip(joints, self.low, self.high)

    def is_at_rest(self, whole: Array) -> bool:
        """Whether the arm lies where it needs no torque."""
        if self.info.rest is None:
            return False
        near = np.abs(self.clip(whole) - self.clip(np.array(self.info.rest)))
        return bool((near <= AT_REST * (self.high - self.low))[self.learned].all())

    def complete(self, learned: Array, rest: Array) -> Array:
        """Full joint lists, with the grippers as in `rest`."""
        full = np.broadcast_to(rest, (*learned.shape[:-1], len(rest))).copy()
        full[..., self.learned] = learned
        return full

    def grippers_at(self, opening: float) -> Array:
        """The grippers' values for an opening from 0 (closed) to 1."""
        return np.asarray((self.low + opening * (self.high - self.low))[~self.learned])

    def opening_of(self, grippers: Array) -> float:
        """The inverse of `grippers_at`."""
        closed = self.grippers_at(0.0)
        return float(np.mean((grippers - closed) / (self.grippers_at(1.0) - closed)))
