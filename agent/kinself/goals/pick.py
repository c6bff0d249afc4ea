"""The goals `pick` and `place`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm, transform
from kinself.goals.evidence import check_nearby, check_standing, too_unsure
from kinself.goals.measuring import MAX_RESIDUAL, measure
from kinself.goals.motion import blocked, move_to_joints, move_vertically, rise, set_gripper
from kinself.goals.recovery import ModelContradicted, finish_diagnosis, with_recovery
from kinself.goals.robot import Outcome, Robot
from kinself.perception.frames import oriented
from kinself.planning.results import LIFT, Grasp
from kinself.planning.tasks import GraspTarget, PoseTask, ReleaseTarget
from kinself.protocol.goals import Pick, Place

DEFAULT_HEIGHT = 0.03  # metres, of an object known by a pixel alone
MIN_HEIGHT = 0.003
EARLY_RELEASE_HEIGHT = 0.005  # above the planned release, for an object that meets the table sooner
RELEASE_CLEARANCE = 0.003  # of the fixed jaw from an object that it has let go, not to drag it
MIN_CORRECTION = 0.003  # a smaller residual of the hand is noise
MAX_CORRECTION = 0.015  # a larger one may be quite another at the fingertips
UNSEEN_TOLERANCE = 0.006  # of the model, for a hand that is hidden above the object


async def pick(goal: Pick, robot: Robot) -> Outcome:
    if robot.holding:
        remedy = "Place that first." if robot.held else "Open it first: kinself grip 1"
        raise Refusal("invalid", f"The hand already holds something. {remedy}")
    choose = partial(robot.planner.choose_grasp, _grasp_target(goal, robot))
    grasp, _ = await _go_above(robot, choose, opens=True)
    robot.report(0.4)
    await move_vertically(robot, grasp, 0.0)
    await set_gripper(robot, grasp.squeeze, look=False, expected=grasp.held)
    if grasp.squeeze and not robot.held:  # the object may be narrower than expected
        await set_gripper(robot, 0.0, look=False, expected=grasp.held)
    held = robot.held and await robot.planner.held_after(grasp, robot.opening)
    if held is None:
        await set_gripper(robot, grasp.opening, look=False)
        await move_vertically(robot, grasp, LIFT)
        raise Refusal("missed", 'The gripper closed on nothing. Check the place and the "height".')
    await robot.set_load(held)
    robot.report(0.8)
    await move_vertically(robot, grasp, LIFT)
    return Outcome()


async def place(goal: Place, robot: Robot) -> Outcome:
    if not robot.holding:
        raise Refusal("invalid", "The hand holds nothing. Pick something first.")
    if not robot.held:
        raise Refusal(
            "invalid",
            "What the hand holds was not picked, so its size is unknown. Take hold of it, and "
            "open the hand: kinself grip 1",
        )
    if goal.pixel:
        spot = robot.locate(goal.pixel, 0.0)
    else:
        spot = np.array(goal.position) if goal.position else robot.base_from(goal.frame)[:3, 3]
    choose = partial(robot.planner.choose_release, ReleaseTarget(spot, goal.yaw))
    release, correction = await _go_above(robot, choose, opens=False)
    robot.report(0.5)
    try:
        await move_vertically(robot, release, 0.0)
    except Refusal as refusal:
        if refusal.reason != "blocked":
            raise
        # Most likely the object has met the table.
        await move_vertically(robot, release, EARLY_RELEASE_HEIGHT)
    opened = await set_gripper(robot, release.opening, look=False)
    if opened.blocked or robot.holding:
        raise blocked(opened, " as the gripper opened")
    aside = -RELEASE_CLEARANCE * release.base_from_marker[:3, :3] @ release.held.closing
    plan, result = await move_vertically(robot, _shifted(release, aside), LIFT, look=True)
    hand = await measure(robot, plan, result, for_tool=False)
    if hand.contradicts_model and (error := float(norm(hand.residual - correction))) > MAX_RESIDUAL:
        raise Refusal(
            "misplaced",
            f"The arm changed while it set the object down, which may lie {error * 1000:.0f} mm "
            "off. Check the arm, and pick the object again.",
            error=error,
        )
    return Outcome()


def _grasp_target(goal: Pick, robot: Robot) -> GraspTarget:
    yaws = [] if goal.yaw is None else [goal.yaw, goal.yaw + np.pi]
    if goal.pixel:
        top = robot.locate(goal.pixel, goal.height or DEFAULT_HEIGHT)
    elif goal.position:
        top = np.array(goal.position)
    else:
        marker = robot.base_from(goal.frame, goal.height)
        top = marker[:3, 3]
        if not yaws and oriented(marker):
            yaws = list(np.arctan2(marker[1, 0], marker[0, 0]) + np.arange(4) * np.pi / 2)
    height = goal.height or float(top[2])
    if height < MIN_HEIGHT:
        raise Refusal(
            "invalid",
            f"That top is {height * 1000:.0f} mm above the table. Name the middle of the object's "
            'top, or give its "height".',
        )
    return GraspTarget(top, height, goal.width, yaws)


async def _go_above(
    robot: Robot, choose: Callable[[Array], Awaitable[Grasp]], *, opens: bool
) -> tuple[Grasp, Array]:
    """Returns the grasp, shifted by the residual that the camera sees there, and that shift."""

    async def attempt(*, checked: bool = False) -> tuple[Grasp, Array]:
        await finish_diagnosis(robot)
        grasp = await choose(robot.present)
        plan, result = await move_to_joints(robot, grasp.above, grasp.opening if opens else None)
        hand = await measure(robot, plan, result, for_tool=True)
        if not hand.is_known_to(UNSEEN_TOLERANCE):
            raise too_unsure(result, "there")
        if not (hand.verified or checked):
            await check_nearby(robot, PoseTask(hand.modelled[:3, 3], tolerance=UNSEEN_TOLERANCE))
            return await attempt(checked=True)
        if hand.contradicts_model or hand.distance_from_model > MAX_CORRECTION:
            raise ModelContradicted(hand.distance_from_model)
        correction = hand.residual * (hand.distance_from_model > MIN_CORRECTION)
        return _shifted(grasp, correction), correction

    await check_standing(robot)
    await rise(robot)
    return await with_recovery(robot, attempt)


def _shifted(grasp: Grasp, by: Array) -> Grasp:
    return replace(grasp, base_from_marker=transform(by, np.eye(3)) @ grasp.base_from_marker)
