"""Judges a solution of inverse kinematics, and says why a target cannot be served."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.learning import Learner
from kinself.planning.results import IkSolution
from kinself.planning.tasks import Task, tool_poses
from kinself.protocol.values import FARTHEST_METRES
from kinself.scene.solids import Solid, Solids

MAX_SIGMA = 0.05  # metres: with a larger sigma than this the arm would be moving blind


def assess(learner: Learner, task: Task, joints: Array) -> IkSolution:
    """What the model expects at one configuration: the tool's position, errors and uncertainty."""
    marker = learner.predict(joints[None])
    distances, angles = task.errors(marker.positions, marker.rotations)
    position = tool_poses(marker.positions, marker.rotations, task.tool)[0][0]
    sigma = None if marker.sigmas is None else float(marker.sigmas[0])
    return IkSolution(joints, position, float(distances[0]), float(angles[0]), sigma)


def require_confidence(solution: IkSolution, task: Task) -> None:
    """Refuses a solution where the model is too uncertain to move there."""
    if solution.sigma is not None and solution.sigma > max(MAX_SIGMA, 3 * task.tolerance):
        raise Refusal(
            "untrained",
            f"The model may be off by {solution.sigma * 1000:.0f} mm there. "
            "Learn more first: kinself learn",
        )


def require_in_reach(solution: IkSolution, task: Task, slack: float = 0.0) -> None:
    """Refuses a solution outside the task's tolerances. `slack` adds metres to that of position."""
    if solution.error <= task.tolerance + slack and solution.angle_error <= task.angle_tolerance:
        return
    if solution.error < 3 * (solution.sigma or 0):
        require_confidence(solution, task)
    shortfall = f"{solution.error * 1000:,.0f} mm"
    advice = 'Choose a nearer target, or ask for the closest point ("or_closest").'
    if wrong_unit := bool(norm(task.position) > FARTHEST_METRES):
        advice = "Positions are in metres. Is this one in millimetres?"
    elif task.has_angle:
        shortfall += f" and {np.degrees(solution.angle_error):.0f}°"
        advice = "Choose another target, or ask less of the orientation."
    message = f"The arm cannot get closer than {shortfall}. {advice}"
    details = {"closest": solution.position, "error": solution.error, "wrong_unit": wrong_unit}
    raise Refusal("unreachable", message, **details)


def require_outside(solids: Sequence[Solid], positions: Array) -> None:
    """Refuses the first of the targets (..., 3) that is inside a keep-out box or an object."""
    shapes, points = Solids(solids), positions.reshape(-1, 3)
    near = shapes.overlapping(points.min(axis=0), points.max(axis=0))
    gaps = shapes.to_segments(points, points, near)
    for target in np.flatnonzero((gaps <= 0).any(axis=0))[:1]:
        solid = solids[near[gaps[:, target].argmin()]]
        message = f"The target lies inside {solid.label}. Choose another, or remove that."
        raise Refusal("no_path", message, **solid.fields)
