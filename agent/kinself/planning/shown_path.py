"""A path that was shown by hand, as the hand's poses, and the joints that follow it today."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.learning import Learner
from kinself.planning.tasks import PoseTask
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject

METRES_PER_RADIAN = 0.25  # by which sliding joints compare with turning ones
END_TOLERANCE = 0.005  # metres by which the hand may miss the last point, where it does its work
WAY_TOLERANCE = 0.02  # and any other, as where the owner took a joint past its limit
ANGLE_TOLERANCE = 0.25
ORIENTATION_WEIGHT = 0.05  # metres for a radian
STIFFNESS = 0.003  # metres for a radian of a joint: it decides only what the pose leaves open
NEAR = 0.01  # metres beside an object, where it still counts as the one that was meant
STEPS = 6
MAX_STEP = 0.3


@dataclass(frozen=True, eq=False)
class Recording:
    """The readings of a limp arm."""

    times: Array  # (k,), seconds
    joints: Array  # (k, n)
    openings: Array | None  # (k,), from 0 to 1; None without a gripper
    from_rest: bool
    to_rest: bool
    objects: list[int]  # the ids of those that were seen shortly before

    @staticmethod
    def of(layout: JointLayout, times: Array, whole: Array, objects: list[int]) -> Recording:
        span = layout.grippers_at(1.0) - layout.grippers_at(0.0)
        shares = (layout.clip(whole)[:, ~layout.learned] - layout.grippers_at(0.0)) / span
        openings = shares.mean(axis=1) if len(span) else None
        start, end = map(layout.is_at_rest, whole[[0, -1]])
        return Recording(times, whole[:, layout.learned], openings, start, end, objects)


@dataclass(frozen=True, eq=False)
class ShownPath:
    """The poses of the marker, or of `tool`, in the base frame."""

    times: Array  # (k,)
    positions: Array  # (k, 3)
    rotations: Array | None  # (k, 3, 3)
    joints: Array  # (k, n), as they read then
    tool: Array | None  # marker_from_tool
    table: float  # the least clearances that it was shown with
    itself: float


@dataclass(frozen=True, eq=False)
class Carrying:
    """The state of the hand along a path, and the objects that it is meant to touch.

    An object may be touched if it is at a row (x, y) of `touches`. So may one at a row (x, y, z) of
    `spots`, if its own `level` is no higher than z. Without `spots`, all objects are left out.
    """

    opening: float | None
    held: HeldObject | None = None
    spots: Array | None = None  # of the grasps and releases
    touches: Array = field(default_factory=lambda: np.zeros((0, 2)))


def is_at(thing: TableObject, point: Array) -> bool:
    """Whether the point is over or under the object, or nearly."""
    boxes = np.vstack([[*thing.position, *thing.size[:2], thing.yaw], thing.room])
    offsets = (point[:2] - boxes[:, :2]) @ [1, 1j] * np.exp(-1j * boxes[:, 5])
    outside = np.abs([offsets.real, offsets.imag]).T - boxes[:, 3:5] / 2
    return bool((outside.max(axis=1) <= NEAR).any())


def joint_scale(learner: Learner) -> Array:
    return np.where(learner.arm.slides, 1 / METRES_PER_RADIAN, 1.0)


def solve(learner: Learner, shown: ShownPath) -> Array:
    """The configurations (k, n) that put the hand on those poses, with the arm bent as it was.

    A slipped joint shifts all of them alike. So the median shift is found first, and each is then
    sought near its own shifted joints. That keeps the path smooth through a singularity.
    """
    if shown.joints.shape[1] != len(learner.arm.names):
        names = ", ".join(learner.arm.names)
        raise Refusal("invalid", f"Each point needs the joints {names}, and no gripper.")
    angle = WAY_TOLERANCE / ORIENTATION_WEIGHT
    task = PoseTask(shown.positions, shown.rotations, WAY_TOLERANCE, angle, tool=shown.tool)
    some = np.arange(0, task.count, 1 + task.count // 50)
    shifts = _descend(learner, task.take(some), shown.joints[some]) - shown.joints[some]
    joints = _descend(learner, task, shown.joints + np.median(shifts, axis=0))
    hand = learner.predict(joints)
    distances, angles = task.errors(hand.positions, hand.rotations)
    allowed = np.append(np.full(task.count - 1, WAY_TOLERANCE), END_TOLERANCE)
    for index in np.flatnonzero((distances > allowed) | (angles > ANGLE_TOLERANCE))[:1]:
        arm = learner.arm
        limited = np.flatnonzero((joints[index] <= arm.low) | (joints[index] >= arm.high))
        why = f", with {arm.names[limited[0]]} at its limit" if len(limited) else ""
        raise Refusal(
            "unreachable",
            f"At points[{index}] the hand would be {distances[index] * 1000:.0f} mm and "
            f"{np.degrees(angles[index]):.0f}° off{why}. Teach it again, within the arm's limits.",
        )
    return joints


def _descend(learner: Learner, task: PoseTask, guesses: Array) -> Array:
    """Gauss-Newton on ‖r(q)‖² + λ²‖q - guess‖² (Tikhonov), for all points at once.

    A joint that is pushed against its limit is locked there, so that the others make up for it.
    """
    low, high = learner.arm.low, learner.arm.high
    joints: Array = np.clip(guesses, low, high)
    stiffness = (STIFFNESS * joint_scale(learner)) ** 2
    for _ in range(STEPS):
        residuals, jacobians = task.linearise(learner.motion(joints))
        downhill = (jacobians.mT @ residuals[..., None])[..., 0] + stiffness * (guesses - joints)
        locked = joints == np.where(downhill > 0, high, low)
        damping = np.where(locked, 1e12, stiffness)[..., None] * np.eye(len(low))
        step = np.linalg.solve(jacobians.mT @ jacobians + damping, downhill[..., None])[..., 0]
        largest = np.abs(step).max(axis=1, keepdims=True)
        joints = np.clip(joints + step * MAX_STEP / np.maximum(largest, MAX_STEP), low, high)
        if largest.max() < 1e-4:
            break
    return joints
