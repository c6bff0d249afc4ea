"""Checks the model against the camera, so that no goal rests on a model that nobody looked at."""

from __future__ import annotations

from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import norm, rotation_error
from kinself.goals.measuring import contradicts, measure
from kinself.goals.motion import move_with_replanning
from kinself.goals.recovery import ModelContradicted, relearn
from kinself.goals.robot import MoveResult, Robot
from kinself.planning.tasks import Task, tool_poses

MAX_VIEWS = 3


async def check_standing(robot: Robot) -> None:
    """Before the first move: after a slip, the model would steer the hand into things."""
    await robot.need_camera()
    seen = robot.standing_hand()
    if seen is None or not (await robot.status()).trained:
        return
    model = await robot.planner.predict(robot.present[None])
    sigma = None if model.sigmas is None else float(model.sigmas[0])
    if contradicts(seen[:3, 3] - model.positions[0], sigma):
        await relearn(robot)


async def check_nearby(robot: Robot, task: Task) -> float:
    """For a hand that is hidden where it stands: moves it into view, and leaves it there.

    Returns the model's residual there in metres, if that is within the task's tolerances.
    """
    hidden = robot.present[None]
    for _ in range(MAX_VIEWS):
        plan_view = partial(robot.planner.plan_view, hidden, task.tool)
        plan, result = await move_with_replanning(robot, plan_view)
        hand = await measure(robot, plan, result, for_tool=task.needs_rotation)
        if hand.verified:
            break
        hidden = np.vstack([hidden, result.joints])
    else:
        raise Refusal(
            "unseen",
            f"The hand is hidden at the target, and at {MAX_VIEWS} poses nearby, so the model "
            f"cannot be checked. {result.why_unseen}"
            if result.tip is None
            else "The hand's marker is not turned as the model expects. A joint of the wrist may "
            "have slipped. Check it, and run: kinself learn",
        )
    poses = np.array([hand.measured, hand.modelled])
    measured, modelled = tool_poses(poses[:, :3, 3], poses[:, :3, :3], task.tool)[0]
    distance = float(norm(measured - modelled))
    angle = norm(rotation_error(hand.measured[:3, :3], hand.modelled[:3, :3]))
    if distance > task.tolerance or (task.has_angle and angle > task.angle_tolerance):
        raise ModelContradicted(distance)
    return distance


def too_unsure(result: MoveResult, where: str) -> Refusal:
    """For a hidden hand, where the model's sigma exceeds the tolerance."""
    return Refusal("unseen", f"The model alone is not sure enough {where}. {result.why_unseen}")
