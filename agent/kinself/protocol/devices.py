"""Messages of an arm bridge."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from kinself.protocol.values import (
    FARTHEST_METRES,
    MAX_JOINTS,
    MAX_WAYPOINTS,
    Flag,
    Id,
    Joints,
    LenientMessage,
    Name,
    Number,
    Positive,
)

Outcome = Literal["done", "blocked", "stopped", "rejected"]
WIDEST_TURN = 8 * math.pi  # a joint limit beyond this is taken for degrees
LIMP_LEASE_SECONDS = 2.0  # after its last `arm/limp`, a limp arm holds again


class JointInfo(LenientMessage):
    """One joint and its limits."""

    name: Name
    kind: Literal["revolute", "prismatic", "gripper"]
    min: Number
    max: Number
    max_velocity: Positive
    max_acceleration: Positive | None = None
    swept: tuple[Number, Number] | None = None  # its values at its end stops, if 0 was set by eye

    @property
    def unit(self) -> str:
        return {"revolute": " rad", "prismatic": " m", "gripper": ""}[self.kind]

    @model_validator(mode="after")
    def _sound_limits(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"{self.name}: min must be below max")
        if self.swept and self.swept[0] >= self.swept[1]:
            raise ValueError(f"{self.name}: swept must be the lower end, and then the higher")
        widest = max(-self.min, self.max)
        if self.kind == "revolute" and widest > WIDEST_TURN:
            raise ValueError(f"{self.name}: a limit of {widest:g} rad. Is it in degrees?")
        if self.kind == "prismatic" and widest > FARTHEST_METRES:
            raise ValueError(f"{self.name}: a limit of {widest:g} m. Is it in millimetres?")
        return self


class ArmInfo(LenientMessage):
    """What a bridge says of its arm, retained."""

    joints: Annotated[list[JointInfo], Field(max_length=2 * MAX_JOINTS, fail_fast=True)]
    home: Joints
    rest: Joints | None = None  # where the bridge switches the torque off

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        moving = sum(joint.kind != "gripper" for joint in self.joints)
        if not 1 <= moving <= MAX_JOINTS:
            raise ValueError(f"an arm has 1 to {MAX_JOINTS} joints besides grippers, not {moving}")
        if len({joint.name for joint in self.joints}) < len(self.joints):
            raise ValueError("two joints have the same name")
        if problem := self.objection(self.home):
            raise ValueError(f"home: {problem}")
        if self.rest and len(self.rest) != len(self.joints):
            raise ValueError(f"rest: {self.objection(self.rest)}")
        return self

    def objection(self, values: list[float]) -> str | None:
        """Why these are not joint values within this arm's limits."""
        if len(values) != len(self.joints):
            names = ", ".join(joint.name for joint in self.joints)
            return f"Give {len(self.joints)} joint values ({names}), not {len(values)}."
        for joint, value in zip(self.joints, values, strict=True):
            if not joint.min - 1e-6 <= value <= joint.max + 1e-6:
                return (
                    f"{joint.name}: {value:g} is outside {joint.min:g} to {joint.max:g}"
                    f"{joint.unit}.{_likely_unit(joint, value)}"
                )
        return None


def _likely_unit(joint: JointInfo, value: float) -> str:
    if joint.kind == "revolute" and abs(value) > math.pi:
        return " Is it in degrees?"
    if joint.kind == "prismatic" and abs(value) > 3 * max(-joint.min, joint.max):
        return " Is it in millimetres?"
    return ""


class ArmStatus(LenientMessage):
    """Whether the arm takes commands."""

    online: Flag
    message: str | None = None  # why it is offline
    latches: Flag | None = None  # after a stop, this bridge refuses commands until a resume
    stopped: Id | None = None  # its name for the stop that it holds now
    limps: Flag | None = None  # this bridge obeys `arm/limp`


class ArmState(LenientMessage):
    """The joints' readings, sent a few times a second."""

    joints: Joints
    moving: Flag = False  # also while it is limp
    limp: Flag | None = None  # the torque is off, as `arm/limp` asked
    temperatures: Joints | None = None  # of the motors, in °C
    warning: str | None = None  # a lasting fault that does not keep the arm from moving
    gripping: Flag | None = None  # the jaws press on something


class ArmCommand(LenientMessage):
    """A trajectory: waypoints, and the time at which each is reached."""

    id: Id
    waypoints: Annotated[
        list[Joints], Field(min_length=1, max_length=MAX_WAYPOINTS, fail_fast=True)
    ]
    times: Annotated[list[Positive], Field(max_length=MAX_WAYPOINTS, fail_fast=True)]
    rough: Flag | None = None  # the arm may come to rest a little beside the last waypoint
    onward: Flag | None = None  # it is done once it is there, and need not stand quite still yet

    @model_validator(mode="after")
    def _increasing(self) -> Self:
        if len(self.times) != len(self.waypoints) or any(a >= b for a, b in pairwise(self.times)):
            raise ValueError("times must rise, one for each waypoint")
        return self


class ArmLimp(LenientMessage):
    """A command to switch the torque off until a halt. With `keep`, it only renews the lease."""

    id: Id
    keep: Flag = False


class ArmResult(LenientMessage):
    """How a command ended."""

    id: Id
    outcome: Outcome
    joints: Joints | None = None
    tracking_error: Joints | None = None  # how far each joint strayed from the path, at most
    gripping: Flag | None = None
    message: str | None = None
