"""The goal `pick`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

from kinself.errors import Refusal
from kinself.goals.going_above import go_above, shifted
from kinself.goals.grasp_targets import as_seen, grasp_target, lower, unlisted
from kinself.goals.looking import (
    found_again,
    has_moved,
    listed_object,
    reveal,
    second_look,
    uncover,
    with_id,
)
from kinself.goals.motion import move_vertically, offset_from, set_gripper
from kinself.goals.robot import Outcome, Robot
from kinself.goals.roll import find_roll
from kinself.planning.results import LIFT, Grasp
from kinself.planning.tasks import GraspTarget
from kinself.protocol.goals import Pick
from kinself.scene.scene import HeldObject

FURTHER = 0.03  # of the gripper's range
MIN_CHORD = 0.65  # of its diameter: a cylinder that is held by less will slip out
LEAST_PUSH = 0.0015  # metres between the fixed jaw and the top of a stack, before the jaws close
ON_NOTHING = 'The gripper closed on nothing. Check the place and the "height".'


def require_empty_hand(robot: Robot) -> None:
    if robot.holding:
        remedy = "Place that first." if robot.held else "Open it first: kinself grip 1"
        raise Refusal("invalid", f"The hand already holds something. {remedy}")


async def pick(goal: Pick, robot: Robot) -> Outcome:
    require_empty_hand(robot)
    await uncover(goal, listed_object(goal, robot), robot)
    target = grasp_target(goal, listed_object(goal, robot), robot)
    known = robot.objects or []
    if why := await find_roll(robot):
        raise Refusal("untrained", why)
    try:
        result = await _grasp(robot, target)
    except Refusal as refusal:
        if robot.holding or not await second_look(robot, refusal, target.top):
            raise
        target = grasp_target(goal, listed_object(goal, robot), robot)
        result = await _grasp(robot, target)
    if result == "lifted":
        return Outcome(object=target.thing.id if target.thing else None)
    if not (thing := target.thing if target.sized else unlisted(goal, target, robot)):
        raise Refusal("missed", ON_NOTHING)
    await reveal(robot, [thing])
    if (found := found_again(robot, thing, known)) is None:
        if not target.sized:
            raise Refusal("missed", ON_NOTHING)
        message = f"The hand found nothing, and the camera no longer sees {thing.name} there."
        raise Refusal("missed", f"{message} Look what is there: kinself objects", **thing.fields)
    target = as_seen(goal, found, robot)
    if result == "empty" and thing.id and not (goal.height or has_moved(robot, thing)):
        target = lower(goal, target, robot)
    heavy = result == "slipped" and found.shape != "cylinder"  # which force wedges out sideways
    if await _grasp(robot, replace(target, heavy=heavy), last_try=True) != "lifted":
        message = f"The gripper missed {found.name} twice. It may be too flat or too slippery."
        raise Refusal("missed", f'{message} Try another "yaw".', **found.fields)
    return Outcome(object=found.id)


async def _grasp(
    robot: Robot, target: GraspTarget, *, last_try: bool = False
) -> Literal["lifted", "empty", "elsewhere", "slipped"]:
    """Unless the hand has lifted it, it holds nothing. "empty": the jaws have met nothing."""
    listed = target.thing and (with_id(robot, target.thing.id) or target.thing)
    choose = partial(robot.planner.choose_grasp, target)
    try:
        grasp, _ = await go_above(robot, choose, opens=True)
        if target.sized and listed and has_moved(robot, listed):
            return "elsewhere"
        robot.report(0.4)
        if not robot.lowered:
            await move_vertically(robot, grasp, 0.0)
        if grasp.supports and grasp.push > LEAST_PUSH:
            grasp = await _bring_fixed_jaw_near(robot, grasp)
    except Refusal as refusal:
        if refusal.reason != "blocked" or not (robot.lowered and target.sized) or last_try:
            raise
        return "elsewhere"  # most likely a finger has come down on it
    held = await _close(robot, grasp)
    empty = held is None
    round_ = target.sized and target.thing and target.thing.shape == "cylinder"
    if held and round_ and not last_try and held.width < MIN_CHORD * grasp.held.width:
        held = None
    if held is None:
        await set_gripper(robot, grasp.opening, look=False)
    else:
        # Jaws that diverge wedge a soft arm upwards and aside as they close. It rises from there.
        offset = await offset_from(robot, grasp)
        grasp = shifted(grasp, offset * [1, 1, 0])
        if target.thing:
            robot.take_object(target.thing.id)
        centre = held.centre - offset[2] * held.up + robot.grip_offset.value * held.closing
        await robot.set_load(replace(held, centre=centre))
        robot.report(0.8)
    try:
        await move_vertically(robot, grasp, LIFT if held else max(LIFT, grasp.rise))
    except Refusal as refusal:
        if refusal.reason != "dropped" or last_try or not target.sized:
            raise
        return "slipped"
    return "lifted" if held else "empty" if empty else "elsewhere"


async def _bring_fixed_jaw_near(robot: Robot, grasp: Grasp) -> Grasp:
    """An object that the closing jaws push would drag along what it stands on."""
    near = shifted(grasp, (grasp.push - LEAST_PUSH) * grasp.closing * [1, 1, 0])
    try:
        await move_vertically(robot, near, 0.0)
    except Refusal as refusal:
        if refusal.reason not in ("no_path", "unreachable"):
            raise
        return grasp
    return near


async def _close(robot: Robot, grasp: Grasp) -> HeldObject | None:
    """In steps, since the object may be soft, or narrower than expected."""
    for opening in dict.fromkeys([grasp.squeeze, max(grasp.squeeze - FURTHER, 0.0), 0.0]):
        await set_gripper(robot, opening, look=False, expected=grasp.held)
        if robot.held:
            return await robot.planner.held_after(grasp, robot.opening)
    return None
