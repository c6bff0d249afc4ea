"""The goals `reach` and `look_at`: move, measure, correct."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.evidence import check_nearby, check_standing, too_unsure
from kinself.goals.measuring import HandPose, measure
from kinself.goals.motion import move_with_replanning
from kinself.goals.recovery import ModelContradicted, with_recovery
from kinself.goals.robot import MoveResult, Outcome, Robot
from kinself.goals.targets import look_at_task, pose_task, settled_tool, tool_named
from kinself.planning.results import MotionPlan
from kinself.planning.tasks import Approach, Task
from kinself.protocol.goals import LookAt, Reach

MAX_MOVES = 6
MAX_HIDDEN = 2  # moves in a row that end with the marker out of sight
# A learner that steers chooses small steps of its own, and so gets more of them.
MAX_STEERED_MOVES = 60
MAX_STEERED_HIDDEN = 4

TaskFactory = Callable[[Array | None, Array], Task]  # from the tool, and the goal's frame


async def reach(goal: Reach, robot: Robot) -> Outcome:
    if goal.pixel:  # once, since the camera may move with the arm, or fail
        position = tuple(pose_task(goal, robot, None, np.eye(4)).position.tolist())
        goal = goal.model_copy(update={"pixel": None, "position": position})
    make_task = partial(pose_task, goal, robot)
    frame = robot.base_from(goal.frame)
    try:
        return await _serve(goal, robot, make_task, frame)
    except Refusal as refusal:
        if goal.or_closest and refusal.reason == "unreachable":
            task = make_task(await tool_named(goal.tool, robot), frame)
            await _move(robot, Approach(task, closest=True))
        raise


async def look_at(goal: LookAt, robot: Robot) -> Outcome:
    return await _serve(goal, robot, partial(look_at_task, goal), robot.base_from(goal.frame))


async def _serve(
    goal: Reach | LookAt, robot: Robot, make_task: TaskFactory, frame: Array
) -> Outcome:
    await check_standing(robot)
    return await with_recovery(robot, partial(_move_and_correct, goal, robot, make_task, frame))


async def _move_and_correct(
    goal: Reach | LookAt, robot: Robot, make_task: TaskFactory, frame: Array
) -> Outcome:
    """Each further move aims off the target by the residual that the camera has just measured."""
    tool = await settled_tool(goal.tool, robot)
    task = make_task(tool, frame)
    approach = Approach(task, since=(await robot.status()).last_sample)
    hidden = 0
    nearby: float | None = None  # the model's residual, where the hand was last brought into view
    for moves in range(1, MAX_STEERED_MOVES + 1):
        plan, result = await _move(robot, approach)
        if goal.frame in result.markers:  # the target moves with its marker
            task = make_task(tool, result.markers[goal.frame])
        hand = await measure(robot, plan, result, for_tool=tool is not None)
        if (tool is not None or robot.aimed_by_model) and hand.contradicts_model:
            # Only the marker may have moved, not the tool. Or the target is as wrong as the model.
            raise ModelContradicted(hand.distance_from_model)
        hidden = 0 if hand.is_known_to(task.tolerance) else hidden + 1
        if hidden >= (MAX_STEERED_HIDDEN if plan.steered else MAX_HIDDEN):
            raise too_unsure(result, "at the target")
        outcome = _outcome(task, hand)
        arrived = not hidden and _within_tolerance(outcome, task)
        if arrived and hand.verified:
            return outcome
        if arrived and nearby is not None:
            return replace(outcome, error=max(outcome.error or 0.0, nearby))
        if moves >= (budget := MAX_STEERED_MOVES if plan.steered else MAX_MOVES):
            break
        if arrived:
            nearby = await check_nearby(robot, task)
        elif hand.verified:
            nearby = None
        aim = None if hidden else task.corrected(hand.predicted, hand.measured)
        approach = replace(approach, task=task, aim=aim, closest=not hidden)
        robot.report(moves / budget)
    if hidden or arrived:
        raise too_unsure(result, "at the target")
    raise _not_converged(outcome, robot.moves)


async def _move(robot: Robot, approach: Approach) -> tuple[MotionPlan, MoveResult]:
    return await move_with_replanning(robot, partial(robot.planner.plan_to, approach))


def _outcome(task: Task, hand: HandPose) -> Outcome:
    distance, angle = task.errors(hand.measured[:3, 3], hand.measured[:3, :3])
    return Outcome(float(distance), float(angle) if task.has_angle else None, hand.verified)


def _within_tolerance(outcome: Outcome, task: Task) -> bool:
    near = (outcome.error or 0) <= task.tolerance
    return near and (outcome.angle_error or 0) <= task.angle_tolerance


def _not_converged(outcome: Outcome, moves: int) -> Refusal:
    left = f"{(outcome.error or 0) * 1000:.1f} mm"
    if outcome.angle_error is not None:
        left += f" and {np.degrees(outcome.angle_error):.1f}°"
    return Refusal(
        "not_converged",
        f"After {moves} moves the tip is still {left} off. Allow a larger tolerance, learn more, "
        "or check the arm and the marker for backlash.",
        **asdict(outcome),
    )
