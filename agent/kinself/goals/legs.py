"""Several legs of a pick or place as one move, so that the arm does not stand between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.looking import reveal
from kinself.goals.motion import (
    back_off,
    blocked,
    execute,
    has_landed,
    is_over,
    move_vertically,
    set_gripper,
)
from kinself.goals.robot import Robot
from kinself.planning.results import LIFT, Grasp, MotionPlan
from kinself.scene.objects import TableObject
from kinself.scene.scene import SceneChanged


async def go_down(robot: Robot, grasp: Grasp, opening: float | None, early: float | None) -> bool:
    """By way of `grasp.above`. False: the legs must be taken one by one, from where the arm is.

    A contact no more than `early` metres above the end is the arrival.
    """
    if robot.remembers_contacts or not robot.makes_up_for_lag:
        return False
    try:
        plan = await robot.planner.plan_descent(grasp, opening, robot.present)
    except Refusal:
        return False
    grippers = None if opening is None else robot.layout.grippers_at(opening)
    if grippers is not None and not _jaws_are_ready(robot, plan, grippers):
        return False
    robot.lowered = grasp
    try:
        result = await execute(robot, replace(plan, onward=True), grippers, look=False)
        if not result.blocked or await has_landed(robot, grasp, early):
            return True
        descending = await is_over(robot, grasp)
        await back_off(robot, result, plan)
    except SceneChanged:
        return False
    if descending:
        raise blocked(result)
    return False


def _jaws_are_ready(robot: Robot, plan: MotionPlan, grippers: Array) -> bool:
    """Whether they have got to those values before the hand is on its way down."""
    layout = robot.layout
    travel = np.abs(grippers - layout.grippers_at(robot.opening))
    jaws = (travel / layout.speeds[~layout.learned]).max(initial=0)
    path = plan.path[plan.tip_seconds == 0]
    arm = (np.abs(np.diff(path, axis=0)) / layout.speeds[layout.learned]).max(axis=1).sum()
    return bool(arm >= jaws)


async def let_go(robot: Robot, release: Grasp, things: list[TableObject]) -> None:
    """Opens the jaws, rises, goes on out of the camera's view of those things, and looks."""
    robot.lowered = release
    if robot.makes_up_for_lag and await _leave_at_once(robot, release, things):
        await robot.look_for_objects()
        return
    if (opened := await set_gripper(robot, release.opening, look=False)).blocked or robot.holding:
        raise blocked(opened, " as the gripper opened")
    if await is_over(robot, release):
        await move_vertically(robot, release, LIFT)
    await reveal(robot, things)


async def _leave_at_once(robot: Robot, release: Grasp, things: list[TableObject]) -> bool:
    """False: the legs must be taken one by one, from where the arm is."""
    try:
        plan = await robot.planner.plan_leaving(release, things, robot.viewpoint, robot.present)
    except Refusal:
        return False
    plan = replace(plan, after_jaws=True, onward=True)
    try:
        result = await execute(robot, plan, robot.layout.grippers_at(release.opening), look=False)
        if result.blocked:
            await back_off(robot, result, plan)
    except SceneChanged:
        return False
    if result.blocked or robot.holding:
        raise blocked(result, " as it let go")
    robot.lowered = None
    return True
