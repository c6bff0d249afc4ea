"""Two legs of a pick or place as one move, so that the arm does not stand between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.description.joints import RAMP_SECONDS
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.looking import reveal
from kinself.goals.motion import back_off, blocked, execute, has_landed, is_over, move_vertically
from kinself.goals.robot import Robot
from kinself.planning.results import LIFT, Grasp, MotionPlan
from kinself.scene.objects import TableObject
from kinself.scene.scene import SceneChanged


def joined(first: MotionPlan, second: MotionPlan) -> MotionPlan:
    """`second` begins where `first` ends. Each keeps its own limit on the tip's speed."""
    before, after = (
        np.zeros(len(plan.path)) if plan.tip_seconds is None else plan.tip_seconds
        for plan in (first, second)
    )
    path = np.vstack([first.path, second.path[1:]])
    return replace(first, path=path, tip_seconds=np.append(before, before[-1] + after[1:]))


async def go_down(robot: Robot, grasp: Grasp, opening: float | None, early: float | None) -> bool:
    """By way of `grasp.above`. False: the legs must be taken one by one, from where the arm is.

    A contact no more than `early` metres above the end is the arrival.
    """
    if robot.remembers_contacts or not robot.makes_up_for_lag:
        return False
    try:
        travel = await robot.planner.plan_to_joints(grasp.above, robot.present, opening)
        descent = await robot.planner.plan_vertical(grasp, 0.0, travel.path[-1])
    except Refusal:
        return False
    grippers = None if opening is None else robot.layout.grippers_at(opening)
    if grippers is not None and not _jaws_are_ready(robot, travel.path, grippers):
        return False
    plan = joined(travel, descent)
    robot.lowered = grasp
    try:
        result = await execute(robot, plan, grippers, look=False)
        if not result.blocked or (early is not None and await has_landed(robot, grasp, early)):
            return True
        descending = await is_over(robot, grasp)
        await back_off(robot, result, plan)
    except SceneChanged:
        return False
    if descending:
        raise blocked(result)
    return False


def _jaws_are_ready(robot: Robot, path: Array, grippers: Array) -> bool:
    """Whether they have got to those values by the end of that path."""
    layout = robot.layout
    travel = np.abs(grippers - layout.grippers_at(robot.opening))
    jaws = (travel / layout.speeds[~layout.learned]).max(initial=0)
    arm = (np.abs(np.diff(path, axis=0)) / layout.speeds[layout.learned]).max(axis=1).sum()
    return bool(arm >= jaws + RAMP_SECONDS)


async def leave(robot: Robot, release: Grasp, things: list[TableObject]) -> None:
    """Rises from a release, goes on out of the camera's view of those things, and looks."""
    robot.lowered = release
    if (eye := robot.viewpoint) is not None:
        up = await robot.planner.plan_vertical(release, LIFT, robot.present)
        plan = joined(up, await robot.planner.plan_reveal(things, eye, up.path[-1]))
        try:
            if (result := await execute(robot, plan, look=False)).blocked:
                await back_off(robot, result, plan)
                raise blocked(result)
        except SceneChanged:
            pass
        else:
            robot.lowered = None
            await robot.look_for_objects()
            return
    if await is_over(robot, release):
        await move_vertically(robot, release, LIFT)
    await reveal(robot, things)
