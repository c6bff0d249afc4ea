"""Configurations that take the tip along straight lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, cross, norm, normalize, rotation_error, so3_exp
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
    for index, corner in enumerate(corners, first):
        for step in _steps(learner, path[-1], corner):
            if len(path) > MAX_STEPS:
                raise Refusal(
                    "invalid", f"The hand turns too much by path[{index}]. Send the path in parts."
                )
            path.append(_next_configuration(learner, solver, path[-1], step, index))
    return np.array(path)


def _steps(learner: Learner, joints: Array, corner: PoseTask) -> list[PoseTask]:
    """Poses on the way to `corner`: positions interpolated linearly, and rotations by slerp."""
    marker = learner.predict(joints[None])
    positions, rotations = tool_poses(marker.positions, marker.rotations, corner.tool)
    position = positions[0]
    rotation = np.eye(3) if rotations is None else rotations[0]
    rotation_vector = np.zeros(3)
    if corner.rotation is not None:
        rotation_vector = rotation_error(rotation, corner.rotation)
    elif corner.direction is not None:
        axis = cross(rotation[:, 2], corner.direction)
        rotation_vector = normalize(axis) * np.arctan2(
            norm(axis), rotation[:, 2] @ corner.direction
        )
    count = np.max(
        [norm(corner.position - position) / STEP_METRES, norm(rotation_vector) / STEP_RADIANS, 1]
    )
    fractions = np.arange(1, min(np.ceil(count), MAX_STEPS + 1) + 1) / np.ceil(count)
    rotations = so3_exp(fractions[:, None] * rotation_vector) @ rotation
    return [
        replace(
            corner,
            position=position + fraction * (corner.position - position),
            rotation=None if corner.rotation is None else rotated,
            direction=None if corner.direction is None else rotated[:, 2],
            tolerance=ON_THE_LINE,
        )
        for fraction, rotated in zip(fractions, rotations, strict=True)
    ]


def _meets(learner: Learner, joints: Array, step: PoseTask) -> bool:
    tip = learner.motion(joints[None])
    distance, angle = step.errors(tip.positions, tip.rotations)
    return bool(distance[0] <= step.tolerance and angle[0] <= step.angle_tolerance)


def _next_configuration(
    learner: Learner, solver: IkSolver, last: Array, step: PoseTask, index: int
) -> Array:
    """The solution for `step` that continues from `last` without leaving the line."""
    joints: Array = solver.refine(step, last[None])[0][0]
    where = f"On the way to path[{index}], near {np.round(step.position, 3).tolist()},"
    if _meets(learner, joints, step):
        markers = learner.motion(np.array([last, (last + joints) / 2]))
        before, midway = tool_motion(markers, step.tool).positions
        straight = norm(midway - (before + step.position) / 2) <= ON_THE_LINE
        if straight and np.abs(joints - last).max() <= LONGEST_JOINT_STEP:
            return joints
    elif not _meets(learner, solver.solve(step, last)[0], step):
        advice = "Choose a nearer path" + (", or no orientation." if step.has_angle else ".")
        closest = tool_motion(learner.motion(joints[None]), step.tool).positions[0]
        raise Refusal("unreachable", f"{where} the line is out of reach. {advice}", closest=closest)
    raise Refusal(
        "no_path",
        f"{where} the arm would have to jump to another solution of its joints. "
        "Split the path there, and `reach` the start of each part.",
    )
