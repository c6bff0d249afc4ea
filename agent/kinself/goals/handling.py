"""What `pick` and `place` share: finding an object, going above it, and looking at it again."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm, rotation_error, transform
from kinself.goals.evidence import check_nearby, check_standing, too_unsure
from kinself.goals.measuring import ORIENTATION_NOISE, measure
from kinself.goals.motion import move_straight, move_to_joints, rise, set_gripper
from kinself.goals.recovery import ModelContradicted, finish_diagnosis, with_recovery
from kinself.goals.robot import MoveResult, Robot
from kinself.perception.frames import oriented
from kinself.planning.results import Grasp, MotionPlan
from kinself.planning.tasks import PoseTask
from kinself.protocol.goals import Spot
from kinself.scene.objects import TableObject

# Lengths are in metres.
MIN_CORRECTION = 0.003  # a smaller residual of the hand is noise
MAX_CORRECTION = 0.015  # a larger one may be quite another at the fingertips
UNSEEN_TOLERANCE = 0.006  # of the model, for a hand that is hidden above the object
MOVED = 0.005  # an object that is seen so far from where it was has moved
STRAYED = 0.15  # how far one may have rolled or been pushed
ALIKE = 1.6  # the ratio of two objects' longest sides, within which they may be the same


def named_object(goal: Spot, robot: Robot) -> TableObject | None:
    """The one that the goal names by its id, or that its pixel shows."""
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
    if (eye := robot.viewpoint) is not None:
        plan = partial(robot.planner.plan_reveal, things, eye)
        if np.ptp((await plan(robot.present)).path, axis=0).any():
            await move_straight(robot, plan, look=False, from_anywhere=True)
    await robot.look_for_objects()


async def go_above(
    robot: Robot, choose: Callable[[Array], Awaitable[Grasp]], *, opens: bool
) -> tuple[Grasp, Array]:
    """Returns the grasp, shifted by the residual that the camera sees there, and that shift."""

    async def attempt(*, checked: bool = False) -> tuple[Grasp, Array]:
        await finish_diagnosis(robot)
        grasp = await choose(robot.present)
        plan, result = await _move_above(robot, grasp, opens=opens)
        hand = await measure(robot, plan, result, for_tool=True)
        if not hand.is_known_to(UNSEEN_TOLERANCE):
            raise too_unsure(result, "there")
        if not (hand.verified or checked or confirmed):
            await check_nearby(robot, PoseTask(hand.modelled[:3, 3], tolerance=UNSEEN_TOLERANCE))
            return await attempt(checked=True)
        if hand.contradicts_model or hand.distance_from_model > MAX_CORRECTION:
            raise ModelContradicted(hand.distance_from_model)
        correction = hand.residual * (hand.distance_from_model > MIN_CORRECTION)
        return shifted(grasp, correction), correction

    await check_standing(robot)
    # Where the camera will show the result, a sighting before the move does for the way down.
    confirmed = robot.objects is not None and await _stands_as_modelled(robot)
    await rise(robot)
    return await with_recovery(robot, attempt)


async def _stands_as_modelled(robot: Robot) -> bool:
    seen = robot.standing_hand()
    if seen is None or not oriented(seen) or not (await robot.status()).trained:
        return False
    model = await robot.planner.predict(robot.present[None])
    if model.rotations is None or norm(seen[:3, 3] - model.positions[0]) > UNSEEN_TOLERANCE:
        return False
    return bool(norm(rotation_error(seen[:3, :3], model.rotations[0])) < ORIENTATION_NOISE)


async def _move_above(robot: Robot, grasp: Grasp, *, opens: bool) -> tuple[MotionPlan, MoveResult]:
    """The jaws are set on the way, or beforehand if they are too wide for the place."""
    try:
        return await move_to_joints(robot, grasp.above, grasp.opening if opens else None)
    except Refusal as refusal:
        if not opens or refusal.reason != "no_path" or robot.opening <= grasp.opening:
            raise
    await set_gripper(robot, grasp.opening, look=False)
    return await move_to_joints(robot, grasp.above, grasp.opening)


def shifted(grasp: Grasp, by: Array) -> Grasp:
    return replace(grasp, base_from_marker=transform(by, np.eye(3)) @ grasp.base_from_marker)
