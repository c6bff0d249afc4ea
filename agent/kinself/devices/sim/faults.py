"""Faults that can be injected into the running simulator, by a message on `sim/change`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.errors import Refusal, suggest
from kinself.geometry import Array, cross, normalize, so3_exp, transform
from kinself.protocol.values import Name, Number, StrictMessage

DEFAULT_SIZES = {
    "tool": 0.06,
    "joint_offset": 0.17,
    "link_bent": 0.2,
    "camera_moved": 0.04,
    "marker_moved": 0.04,
}
MARKER_TURN = 5.0  # radians for each metre that the table's marker slides
FAULT_DIRECTION = normalize(np.array([0.8, 0.3, 0.5]))  # parallel to no axis


class InjectedFault(StrictMessage):
    """A change to the simulated robot.

    `size` is in metres for a tool, a camera and the table's marker, and in radians for an offset
    and a bend. The encoder of a stuck joint follows the command, as behind a stripped gear. That
    of a jammed joint reads the true position.
    """

    cause: Literal[
        "tool",
        "joint_offset",
        "joint_stuck",
        "joint_jammed",
        "link_bent",
        "camera_moved",
        "marker_moved",
        "dropped",
        "visitor",
        "repaired",
    ]
    joint: Name | None = None  # the third, if none is named
    size: Number | None = None

    @property
    def amount(self) -> float:
        """`size`, or the default for the cause."""
        return DEFAULT_SIZES.get(self.cause, 0.0) if self.size is None else self.size

    def camera_displacement(self) -> Array:
        """The camera's new pose in its old frame."""
        return transform(
            self.amount * FAULT_DIRECTION, so3_exp(self.amount * FAULT_DIRECTION[::-1])
        )

    def marker_displacement(self) -> Array:
        """The new pose of the table's marker in its old frame: slid on the table, and turned."""
        slide = self.amount * normalize(FAULT_DIRECTION * [1, 1, 0])
        return transform(slide, so3_exp(np.array([0, 0, MARKER_TURN * self.amount])))

    def of_body(self, body: GroundTruthArm, joints: Array) -> GroundTruthArm:
        """The arm with this fault. A joint sticks at its value in `joints`."""
        names = [joint.name for joint in body.info.joints if joint.kind != "gripper"]
        name = self.joint or names[min(2, len(names) - 1)]
        if name not in names:
            raise Refusal("invalid", f"There is no joint {name!r}. {suggest(name, names)}")
        i = [joint.name for joint in body.info.joints].index(name)
        if self.cause == "tool":
            tool = transform(self.amount * FAULT_DIRECTION, np.eye(3))
            return replace(body, hand_from_tip=body.hand_from_tip @ tool)
        if self.cause == "joint_offset":
            offset = body.zero_offsets.get(i, 0.0) + self.amount
            return replace(body, zero_offsets=body.zero_offsets | {i: offset})
        if self.cause in ("joint_stuck", "joint_jammed"):
            jammed = body.jammed | {i} if self.cause == "joint_jammed" else body.jammed - {i}
            return replace(body, stuck=body.stuck | {i: float(joints[i])}, jammed=jammed)
        bend = so3_exp(self.amount * normalize(cross(body.axes[i], FAULT_DIRECTION)))
        return replace(body, bends=body.bends | {i: transform(np.zeros(3), bend)})
