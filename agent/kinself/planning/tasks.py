"""Tasks for inverse kinematics: what a goal wants of the hand's marker, or of a tool on it.

`errors`, `linearise` and `corrected` take poses of the marker, since that is all a learner knows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kinself.geometry import Array, Indices, cross, norm, normalize, rotation_error
from kinself.learning import Motion
from kinself.scene.objects import TableObject


def tool_poses(
    positions: Array, rotations: Array | None, tool: Array | None
) -> tuple[Array, Array | None]:
    """From poses of the marker to those of the tool at `marker_from_tool`."""
    if tool is None or rotations is None:
        return positions, rotations
    return positions + rotations @ tool[:3, 3], rotations @ tool[:3, :3]


def tool_motion(motion: Motion, tool: Array | None) -> Motion:
    """The same with the Jacobian, whose linear part gains ω x r for the lever r to the tool."""
    if tool is None or motion.rotations is None:
        return motion
    positions, rotations = tool_poses(motion.positions, motion.rotations, tool)
    jacobians = motion.jacobians.copy()
    jacobians[:, :3] += _vector_jacobian(jacobians[:, 3:], positions - motion.positions)
    return Motion(positions, rotations, jacobians)


def _vector_jacobian(angular: Array, vectors: Array) -> Array:
    """How vectors (k, 3) fixed to the hand change with each joint: ω x v, (k, 3, n)."""
    return cross(angular.swapaxes(1, 2), vectors[:, None]).swapaxes(1, 2)


def _angle_between(a: Array, b: Array) -> Array:
    return np.asarray(2 * np.arcsin(np.minimum(1, norm(a - b) / 2)))


def _metres_per_radian(tolerance: float, angle_tolerance: float) -> float:
    return min(1.0, max(0.02, tolerance / angle_tolerance))


@dataclass(frozen=True, eq=False)
class PoseTask:
    """A position, alone or with either a full `rotation` or a unit `direction` for the z axis.

    In a batch those three have a leading axis, and target i is compared with pose i.
    """

    position: Array  # (3,), metres
    rotation: Array | None = None  # (3, 3)
    tolerance: float = 0.01  # metres
    angle_tolerance: float = 0.05  # radians
    direction: Array | None = None  # (3,)
    tool: Array | None = None  # marker_from_tool

    @staticmethod
    def stack(tasks: Sequence[PoseTask]) -> PoseTask:
        """The batch of tasks that differ only in their targets."""
        first = tasks[0]
        return replace(
            first,
            position=np.array([task.position for task in tasks]),
            rotation=None if first.rotation is None else np.array([t.rotation for t in tasks]),
            direction=None if first.direction is None else np.array([t.direction for t in tasks]),
        )

    @property
    def count(self) -> int:
        return self.position.size // 3

    def take(self, targets: Indices | int) -> PoseTask:
        """Those targets of a batch. A single task stands for any number of its kind."""
        if self.position.ndim == 1:
            return self
        return replace(
            self,
            position=self.position[targets],
            rotation=None if self.rotation is None else self.rotation[targets],
            direction=None if self.direction is None else self.direction[targets],
        )

    @property
    def has_angle(self) -> bool:
        return self.rotation is not None or self.direction is not None

    @property
    def needs_rotation(self) -> bool:
        return self.has_angle or self.tool is not None

    @cached_property
    def row_weights(self) -> Array:
        """Of the three linear and the three angular residuals."""
        angular = _metres_per_radian(self.tolerance, self.angle_tolerance)
        return np.array([1.0, 1.0, 1.0, angular, angular, angular])

    def errors(self, positions: Array, rotations: Array | None) -> tuple[Array, Array]:
        """The distance and the angle left, for each pose of the marker."""
        positions, rotations = tool_poses(positions, rotations, self.tool)
        distances = norm(self.position - positions)
        if rotations is not None and self.rotation is not None:
            return distances, norm(rotation_error(rotations, self.rotation))
        if rotations is not None and self.direction is not None:
            return distances, _angle_between(self.direction, rotations[..., 2])
        return distances, np.zeros_like(distances)

    def linearise(self, motion: Motion) -> tuple[Array, Array]:
        """Residuals r (k, m) in metres, and Jacobians J (k, m, n): a step JΔq = r removes them.

        The angular rows are log(R* Rᵀ) for a rotation, and d - z for a direction, weighted by the
        ratio of the two tolerances.
        """
        motion = tool_motion(motion, self.tool)
        offsets = self.position - motion.positions
        if motion.rotations is not None and self.rotation is not None:
            angles = rotation_error(motion.rotations, self.rotation)
            jacobians = motion.jacobians
        elif motion.rotations is not None and self.direction is not None:
            angles = self.direction - motion.rotations[..., 2]
            angular = _vector_jacobian(motion.jacobians[:, 3:], motion.rotations[..., 2])
            jacobians = np.concatenate([motion.jacobians[:, :3], angular], axis=1)
        else:
            return offsets, motion.jacobians[:, :3]
        weights = self.row_weights
        return np.concatenate([offsets, angles], axis=1) * weights, jacobians * weights[:, None]

    def corrected(self, predicted: Array, measured: Array) -> PoseTask:
        """Where to aim, given that the marker is at `measured` when the model says `predicted`."""
        if self.tool is not None:
            predicted = predicted @ self.tool
            measured = measured @ self.tool
        correction = predicted[:3, :3] @ measured[:3, :3].T
        return replace(
            self,
            position=self.position + predicted[:3, 3] - measured[:3, 3],
            rotation=None if self.rotation is None else correction @ self.rotation,
            direction=None if self.direction is None else correction @ self.direction,
        )


@dataclass(frozen=True, eq=False)
class LookAtTask:
    """A point for the z axis to run through. The roll about that axis is free."""

    position: Array
    distance: float | None = None
    tolerance: float = 0.01
    angle_tolerance: float = 0.03
    tool: Array | None = None  # marker_from_tool

    has_angle = True
    needs_rotation = True
    count = 1

    def take(self, targets: Indices | int) -> LookAtTask:
        """It comes in no batches, so it stands for any number of its kind."""
        return self

    def errors(self, positions: Array, rotations: Array | None) -> tuple[Array, Array]:
        positions, rotations = tool_poses(positions, rotations, self.tool)
        assert rotations is not None
        sight = self.position - positions
        angles = _angle_between(normalize(sight), rotations[..., 2])
        if self.distance is None:
            return np.zeros_like(angles), angles
        return np.abs(norm(sight) - self.distance), angles

    def linearise(self, motion: Motion) -> tuple[Array, Array]:
        """With s the unit line of sight of length d, and z the axis, the residual is s - z.

        Its Jacobian is ω x z + (I - s sᵀ) v / d. A wanted distance adds the row sᵀ v.
        """
        motion = tool_motion(motion, self.tool)
        assert motion.rotations is not None
        sight = self.position - motion.positions
        distances = np.maximum(norm(sight), 1e-6)
        towards = normalize(sight)
        axes = motion.rotations[..., 2]
        linear = motion.jacobians[:, :3]
        radial = towards[:, None] @ linear
        angular = _vector_jacobian(motion.jacobians[:, 3:], axes)
        angular += (linear - towards[..., None] * radial) / distances[:, None, None]
        weight = _metres_per_radian(self.tolerance, self.angle_tolerance)
        residuals = weight * (towards - axes)
        if self.distance is None:
            return residuals, weight * angular
        excess = (distances - self.distance)[:, None]
        return np.hstack([residuals, excess]), np.concatenate([weight * angular, radial], axis=1)

    def corrected(self, predicted: Array, measured: Array) -> LookAtTask:
        from_marker = measured[:3, :3].T @ (self.position - measured[:3, 3])
        return replace(self, position=predicted[:3, 3] + predicted[:3, :3] @ from_marker)


Task = PoseTask | LookAtTask


@dataclass(frozen=True, eq=False)
class Approach:
    """One move of a goal that moves, measures and corrects."""

    task: Task
    aim: Task | None = None  # the task with the last measured error taken off
    since: int | None = None  # the last sample before the goal, if a learner may steer it
    closest: bool = False  # go as near as possible, even if that is not near enough


@dataclass(frozen=True, eq=False)
class GraspTarget:
    """Something to pick up, as an upright box."""

    top: Array  # (3,), the middle of its top
    height: float
    width: float | None  # between the jaws; None: about as wide as it is high
    yaws: list[float]  # the directions in which the jaws may close; none: as suits the arm
    thing: TableObject | None = None  # what the camera sees there, which the hand may touch
    sized: bool = False  # its shape gives the width and the yaws, where those are left open
    eye: Array | None = None  # (3,), from where it was seen
    heavy: bool = False  # it has slipped out of a gentle grip


@dataclass(frozen=True, eq=False)
class ReleaseTarget:
    """Where to set the held object down."""

    spot: Array  # (3,), for the middle of its underside
    yaw: float | None  # of the line along which the jaws close; None: as suits the arm
    into: TableObject | None = None  # a hollow object, in which any other spot will do as well
    unsure_level: float = 0.0  # metres by which the surface there may be higher
