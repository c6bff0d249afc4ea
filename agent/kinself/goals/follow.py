"""The `follow` goal: the tip along straight lines, checked in full before the arm moves."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from kinself.errors import Refusal
from kinself.goals.evidence import check_nearby, check_standing, too_unsure
from kinself.goals.measuring import measure
from kinself.goals.motion import move_straight, move_to_joints
from kinself.goals.recovery import ModelContradicted
from kinself.goals.robot import Outcome, Robot
from kinself.goals.targets import direction_in, pose_in, settled_tool
from kinself.planning.tasks import PoseTask
from kinself.protocol.goals import Follow


async def follow(goal: Follow, robot: Robot) -> Outcome:
    """A path is never followed twice, so a wrong model is relearned before it, or fails it."""
    frame = robot.base_from(goal.frame)
    await check_standing(robot)
    tool = await settled_tool(goal.tool, robot)
    direction = direction_in(frame, goal.direction)
    corners = [
        PoseTask(*pose_in(frame, at.position, at.orientation), direction=direction, tool=tool)
        for at in goal.path
    ]
    plan, result = await move_straight(
        robot, partial(robot.planner.plan_cartesian, corners, goal.speed)
    )
    robot.lowered = None
    hand = await measure(robot, plan, result, for_tool=tool is not None)
    end = replace(corners[-1], rotation=None, direction=None, tolerance=goal.tolerance)
    error = float(end.errors(hand.measured[:3, 3], hand.measured[:3, :3])[0])
    if not hand.is_known_to(goal.tolerance):
        raise too_unsure(result, "at the end")
    if not hand.verified:
        error = math.hypot(error, await check_nearby(robot, end))
        await move_to_joints(robot, plan.path[-1])
    if error > goal.tolerance:
        raise Refusal(
            "not_converged",
            f"The path ended {error * 1000:.1f} mm off. Allow a larger tolerance, or learn more: "
            "kinself learn",
            error=error,
            verified=hand.verified,
        )
    if tool is not None and hand.contradicts_model:  # the marker may have moved, and not the tool
        raise ModelContradicted(hand.distance_from_model)
    return Outcome(error=error, verified=hand.verified)
