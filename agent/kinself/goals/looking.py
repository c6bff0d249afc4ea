"""Which object a goal means, and what the camera shows of it once the arm is out of the way."""

from __future__ import annotations

import time
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.goals.evidence import check_standing
from kinself.goals.motion import move_straight, rise
from kinself.goals.robot import Robot
from kinself.protocol.goals import Spot
from kinself.scene.objects import TableObject
from kinself.scene.solids import depth_in

MOVED = 0.005  # metres: an object that is seen so far from where it was has moved
STRAYED = 0.15  # metres that one may have rolled or been pushed
ALIKE = 1.6  # the ratio of two objects' longest sides, within which they may be the same
SURROUNDINGS = np.array([0.12, 0.12, 0.03])  # metres: the place that the open jaws come down on
NEIGHBOURHOOD = 0.08  # metres within which an object may be in the hand's way
WELL_SEEN = 0.004  # metres: the largest sigma of an object that needs no better look


async def uncover(
    goal: Spot, thing: TableObject | None, robot: Robot, trusted_seconds: float = 0
) -> None:
    """For the object that the goal means, or else for what its pixel may show.

    If the arm hides it, or may, it moves aside for a look, unless that was seen so recently. So it
    does if the object has come since it last moved, as others may have come to lie behind it.
    """
    if robot.objects is None or goal.camera:  # a camera on the arm would move with it
        return
    if thing is None and goal.pixel and not getattr(goal, "height", None):
        doubtful = [_around(robot.locate(goal.pixel, SURROUNDINGS[2] / 2))]
    elif thing and thing.id not in robot.trail.passed:
        doubtful = [thing, _around(thing.position)]
    elif thing and is_doubtful(thing, trusted_seconds):
        doubtful = [thing]
    else:
        return
    await check_standing(robot)
    if await _step_aside(robot, doubtful):
        await robot.look_for_objects()


def _around(point: Array) -> TableObject:
    return TableObject(0, "cylinder", np.append(point[:2], SURROUNDINGS[2]), SURROUNDINGS)


async def second_look(robot: Robot, refusal: Refusal, place: Array) -> bool:
    """Looks again at what may have caused a refusal at that place. False: no object can have.

    What the arm hides may be gone, what it partly hides is given more room than it takes, and what
    only one picture has shown may be a flicker.
    """
    if refusal.reason not in ("crowded", "no_path") or robot.lowered or not robot.objects:
        return False
    doubtful = [
        each
        for each in robot.objects
        if is_doubtful(each)
        and (each.id == refusal.details.get("object") or depth_in(each, place) > -NEIGHBOURHOOD)
    ]
    await reveal(robot, doubtful)
    return True


def is_doubtful(thing: TableObject, trusted_seconds: float = 0) -> bool:
    remembered = thing.hidden and time.monotonic() - thing.seen > trusted_seconds
    return bool(remembered or thing.shape == "unsure" or thing.sigmas[:3].max() > WELL_SEEN)


def listed_object(goal: Spot, robot: Robot) -> TableObject | None:
    if goal.object is None:
        return robot.object_at(goal.pixel, goal.camera) if goal.pixel and robot.objects else None
    if robot.objects is None:
        raise Refusal(
            "unseen",
            "Objects are not seen, so they have no ids. The camera must see the table's marker "
            'and send outlines. Or else give a "position" or a "pixel".',
        )
    if (thing := with_id(robot, goal.object)) is None:
        known = ", ".join(each.name for each in robot.objects[:20]) or "none"
        raise Refusal("invalid", f"There is no object {goal.object}. On the table: {known}.")
    return thing


def with_id(robot: Robot, number: int | None) -> TableObject | None:
    return next((each for each in robot.objects or [] if each.id == number), None)


def has_moved(robot: Robot, thing: TableObject) -> bool:
    """Since the goal began. The objects are looked at again after a pause for a person."""
    now = with_id(robot, thing.id)
    return robot.objects is not None and not (now and norm(now.position - thing.position) < MOVED)


def found_again(robot: Robot, thing: TableObject, known: list[TableObject]) -> TableObject | None:
    """As the last look showed it: under its id, or as the nearest like it that was not `known`."""
    same = with_id(robot, thing.id)
    if same and not same.hidden:
        return same
    ids = {each.id for each in known}
    alike = [
        each
        for each in robot.objects or []
        if each.id not in ids
        and not each.hidden
        and 1 / ALIKE < each.size.max() / thing.size.max() < ALIKE
        and norm(each.position - thing.position) < STRAYED
    ]
    return min(alike, key=lambda each: float(norm(each.position - thing.position)), default=same)


async def reveal(robot: Robot, things: list[TableObject]) -> None:
    """Takes the arm out of the camera's view of them if need be, and looks at the objects."""
    await _step_aside(robot, things)
    await robot.look_for_objects()


async def _step_aside(robot: Robot, things: list[TableObject]) -> bool:
    await rise(robot)
    if (eye := robot.viewpoint) is None or not things:
        return False
    plan = partial(robot.planner.plan_reveal, things, eye)
    if moves := bool(np.ptp((await plan(robot.present)).path, axis=0).any()):
        await move_straight(robot, plan, look=False, from_anywhere=True)
    return moves
