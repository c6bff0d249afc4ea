"""The simulated arm's true geometry, from a TOML file. It shares no kinematics with any learner."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from kinself.devices.sim.shape import ArmGeometry
from kinself.devices.sim.so101 import build_so101
from kinself.errors import KinselfError, Refusal, suggest
from kinself.files import read_toml
from kinself.geometry import Array, Mask, normalize, so3_exp, transform
from kinself.protocol.codec import validate
from kinself.protocol.devices import ArmInfo
from kinself.protocol.values import Name, Number, Position, Positive, StrictMessage

ARMS = Path(__file__).parent / "arms"
ORIGIN = (0.0, 0.0, 0.0)


class JointSpec(StrictMessage):
    """One `[[joint]]` of an arm's file."""

    name: Name
    kind: Literal["revolute", "prismatic", "gripper"] = "revolute"
    offset: Position = ORIGIN  # from the joint before, in its frame
    axis: Position = (0.0, 0.0, 1.0)
    min: Number
    max: Number
    home: Number | None = None
    max_velocity: Positive = 2.0

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if not any(self.axis):
            raise ValueError("the axis needs a direction, such as [0, 0, 1]")
        return self


class ArmSpec(StrictMessage):
    """An arm's file: the joints from the foot onwards, and the marker on the last link."""

    joint: Annotated[list[JointSpec], Field(min_length=1)]
    tip: Position


@dataclass
class GroundTruthArm(ArmGeometry):
    """A serial chain and its faults."""

    # Faults by joint index: where it is stuck, and a bend in the link after it.
    stuck: dict[int, float] = field(default_factory=dict)
    bends: dict[int, Array] = field(default_factory=dict)
    jammed: frozenset[int] = frozenset()  # stuck joints whose encoders read the true position

    @classmethod
    def of(cls, spec: ArmSpec) -> GroundTruthArm:
        """The intact arm. A joint's default home is the value within its limits nearest to zero."""
        home = [min(max(0.0, j.min), j.max) if j.home is None else j.home for j in spec.joint]
        info = validate(ArmInfo, {"joints": [j.model_dump() for j in spec.joint], "home": home})
        return cls(
            info,
            np.array([joint.offset for joint in spec.joint]),
            normalize(np.array([joint.axis for joint in spec.joint])),
            transform(np.array(spec.tip), np.eye(3)),
        )

    @classmethod
    def load(cls, name: str) -> GroundTruthArm:
        """A built-in arm, or the path of a file."""
        if name == "so101":
            return cls(**vars(build_so101()))
        built_in = {path.stem: path for path in ARMS.glob("*.toml")}
        path = built_in.get(name, Path(name))
        if not path.exists():
            raise KinselfError(
                f"{name!r} is no built-in arm and no file. {suggest(name, [*built_in, 'so101'])}"
            )
        try:
            return cls.of(validate(ArmSpec, read_toml(path)))
        except Refusal as error:
            raise KinselfError(f"{path}: {error}") from None

    @property
    def limits(self) -> tuple[Array, Array]:
        """The joints' lower and upper limits."""
        low, high = np.array([(joint.min, joint.max) for joint in self.info.joints]).T
        return low, high

    def readings(self, commanded: Array) -> Array:
        """What the encoders read once the arm has followed these configurations, (..., joints)."""
        readings = commanded.copy() if self.jammed else commanded
        for i in self.jammed:
            readings[..., i] = self.stuck[i]
        return readings

    def links(self, joints: Array) -> Array:
        """Forward kinematics: each link but the grippers, then the tip, (k, links + 1, 4, 4)."""
        frames = [np.broadcast_to(np.eye(4), (len(joints), 4, 4))]
        for i, joint in enumerate(self.info.joints):
            value = np.full(len(joints), self.stuck[i]) if i in self.stuck else joints[:, i]
            displacement = (value[:, None] + self.zero_offsets.get(i, 0.0)) * self.axes[i]
            if joint.kind == "prismatic":
                frames.append(frames[-1] @ transform(self.offsets[i] + displacement, np.eye(3)))
            elif joint.kind == "revolute":
                frames.append(frames[-1] @ transform(self.offsets[i], so3_exp(displacement)))
            if i in self.bends:
                frames[-1] = frames[-1] @ self.bends[i]
        return np.stack([*frames[1:], frames[-1] @ self.hand_from_tip], axis=1)

    def tips(self, joints: Array) -> Array:
        """`world_from_tip` (k, 4, 4)."""
        return self.links(joints)[:, -1]

    def touches(self, joints: Array, low: Array, high: Array) -> Mask:
        """For each configuration, whether the line from the second joint to the tip enters the box.

        The slab test: a segment is in the box where it is between all three pairs of faces.
        """
        points = self.links(joints)[:, 1:, :3, 3]
        if points.shape[1] == 1:
            points = points.repeat(2, axis=1)
        starts = points[:, :-1]
        directions = np.diff(points, axis=1) + 1e-15
        crossings = np.stack([(low - starts) / directions, (high - starts) / directions])
        enters = crossings.min(axis=0).max(axis=-1)
        leaves = crossings.max(axis=0).min(axis=-1)
        return np.asarray((np.maximum(enters, 0) <= np.minimum(leaves, 1)).any(axis=1))
