"""Configurations that take the tip along straight lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, Mask, cross, norm, normalize, rotation_error, so3_exp
from kinself.learning import Learner
from kinself.planning.ik import IkSolver
from kinself.planning.tasks import PoseTask, tool_motion, tool_poses
from kinself.protocol.values import FARTHEST_METRES

STEP_METRES = 0.005
STEP_RADIANS = 0.03
MAX_METRES = 10
MAX_STEPS = 4000  # 2,000 for the length, one for each corner, and the rest for turning
ON_THE_LINE = 0.001  # metres, by the model
LONGEST_JOINT_STEP = 0.25  # for one step of the tip: more is a jump to another solution
BATCH = 8  # steps that are solved at once, for which numpy takes hardly longer than for one


class _Step(NamedTuple):
    """A pose on the way to the `corner` of that number."""

    corner: int
    task: PoseTask

    @property
    def where(self) -> str:
        return (
            f"On the way to path[{self.corner}], near {np.round(self.task.position, 3).tolist()},"
        )


def cartesian_path(
    learner: Learner, start: Array, corners: Sequence[PoseTask], first: int = 0
) -> Array:
    """From the configuration `start`. `first` is the place of `corners[0]` in the goal's path."""
    if any(norm(corner.position) > FARTHEST_METRES for corner in corners):
        message = "Positions are in metres. Is this path in millimetres?"
        raise Refusal("unreachable", message, wrong_unit=True)
    length = norm(np.diff(np.reshape([c.position for c in corners], (-1, 3)), axis=0)).sum()
    if length > MAX_METRES:
        message = f"The path is {length:.2f} m long, and the limit is {MAX_METRES} m."
        raise Refusal("invalid", f"{message} Send it in parts.")
    solver = IkSolver(learner)
    path = [start]
    # Where an orientation begins, the hand turns from the one that it has come to have.
    for _, run in groupby(enumerate(corners, first), key=lambda each: each[1].rotation is None):
        steps = _steps(learner, path[-1], list(run))
        ahead: list[_Step] = []
        while ahead := [*ahead, *islice(steps, BATCH - len(ahead))]:
            if len(path) > MAX_STEPS:
                where = f"by path[{ahead[0].corner}]"
                raise Refusal(
                    "invalid", f"The hand turns too much {where}. Send the path in parts."
                )
            found = _next_configurations(learner, solver, path[-1], ahead)
            path += list(found)
            del ahead[: len(found)]
    return np.array(path)


def _steps(learner: Learner, joints: Array, corners: list[tuple[int, PoseTask]]) -> Iterator[_Step]:
    """Poses on the way: positions interpolated linearly, and rotations by slerp."""
    marker = learner.predict(joints[None])
    positions, rotations = tool_poses(marker.positions, marker.rotations, corners[0][1].tool)
    position = positions[0]
    rotation = np.eye(3) if rotations is None else rotations[0]
    for index, corner in corners:
        offset, turn = corner.position - position, _turn(rotation, corner)
        count = np.ceil(np.max([norm(offset) / STEP_METRES, norm(turn) / STEP_RADIANS, 1]))
        fractions = np.arange(1, count + 1) / count
        rotations = so3_exp(fractions[:, None] * turn) @ rotation
        for fraction, rotated in zip(fractions, rotations, strict=True):
            task = replace(
                corner,
                position=position + fraction * offset,
                rotation=None if corner.rotation is None else rotated,
                direction=None if corner.direction is None else rotated[:, 2],
                tolerance=ON_THE_LINE,
            )
            yield _Step(index, task)
        position, rotation = corner.position, rotations[-1]


def _turn(rotation: Array, corner: PoseTask) -> Array:
    """The shortest rotation vector that meets the corner's orientation or direction."""
    if corner.rotation is not None:
        return rotation_error(rotation, corner.rotation)
    if corner.direction is None:
        return np.zeros(3)
    axis = cross(rotation[:, 2], corner.direction)
    return np.asarray(normalize(axis) * np.arctan2(norm(axis), rotation[:, 2] @ corner.direction))


def _meets(learner: Learner, joints: Array, tasks: PoseTask) -> Mask:
    tips = learner.motion(joints)
    distances, angles = tasks.errors(tips.positions, tips.rotations)
    return (distances <= tasks.tolerance) & (angles <= tasks.angle_tolerance)


def _next_configurations(
    learner: Learner, solver: IkSolver, last: Array, steps: list[_Step]
) -> Array:
    """The solutions for as many of `steps` as continue from `last` without leaving the line."""
    tasks = PoseTask.stack([step.task for step in steps])
    joints = solver.refine(tasks, np.tile(last, (len(steps), 1)))[0]
    earlier = np.vstack([last, joints[:-1]])
    markers = learner.motion(np.vstack([earlier, (earlier + joints) / 2]))
    before, midway = np.split(tool_motion(markers, tasks.tool).positions, 2)
    met = _meets(learner, joints, tasks)
    straight = norm(midway - (before + tasks.position) / 2) <= ON_THE_LINE
    smooth = np.abs(joints - earlier).max(axis=1) <= LONGEST_JOINT_STEP
    if count := np.cumprod(met & straight & smooth).sum():
        return joints[:count]
    # The joints also race just before the edge of the workspace, which is then the cause.
    for row in np.flatnonzero(~met):
        task = steps[row].task
        if not _meets(learner, solver.solve(task, last)[:1], task)[0]:
            advice = "Choose a nearer path" + (", or no orientation." if task.has_angle else ".")
            closest = tool_motion(learner.motion(joints[row, None]), task.tool).positions[0]
            message = f"{steps[row].where} the line is out of reach. {advice}"
            raise Refusal("unreachable", message, closest=closest)
    raise Refusal(
        "no_path",
        f"{steps[0].where} the arm would have to jump to another solution of its joints. "
        "Split the path there, and `reach` the start of each part.",
    )
