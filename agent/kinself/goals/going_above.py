"""What `pick` and `place` share: the way to the point from which the hand comes straight down."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm, rotation_error, transform
from kinself.goals.evidence import check_nearby, check_standing, too_unsure
from kinself.goals.legs import go_down
from kinself.goals.measuring import ORIENTATION_NOISE, measure
from kinself.goals.motion import move_to_joints, rise, set_gripper
from kinself.goals.recovery import ModelContradicted, finish_diagnosis, with_recovery
from kinself.goals.robot import MoveResult, Robot
from kinself.perception.frames import oriented
from kinself.planning.results import Grasp, MotionPlan
from kinself.planning.tasks import PoseTask

# Lengths are in metres.
MIN_CORRECTION = 0.003  # a smaller residual of the hand is noise
MAX_CORRECTION = 0.015  # a larger one may be quite another at the fingertips
UNSEEN_TOLERANCE = 0.006  # of the model, for a hand that is hidden above the object

Choice = Callable[[Array], Awaitable[Grasp]]  # from the present configuration


async def go_above(
    robot: Robot, choose: Choice, *, opens: bool, early: float | None = None
) -> tuple[Grasp, Array]:
    """Returns the grasp, shifted by the residual that the camera sees there, and that shift.

    Where the camera sees objects, it will show the result. So a hand that was seen in its place as
    it set out is not looked at again, if the model is surer there than one sighting would be.
    It may then go on down without a stop, which `robot.lowered` tells. `early` is as for `go_down`.
    """

    async def attempt(*, checked: bool = False) -> tuple[Grasp, Array]:
        await finish_diagnosis(robot)
        confirmed = robot.objects is not None and await _stands_as_modelled(robot)
        grasp = await choose(robot.present)
        sigmas = (await robot.planner.predict(grasp.above[None])).sigmas
        look = not confirmed or sigmas is None or bool(sigmas[0] > MIN_CORRECTION)
        if not look and await go_down(robot, grasp, grasp.opening if opens else None, early):
            return grasp, np.zeros(3)
        plan, result = await _move_above(robot, grasp, opens=opens, look=look)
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


async def _move_above(
    robot: Robot, grasp: Grasp, *, opens: bool, look: bool
) -> tuple[MotionPlan, MoveResult]:
    """The jaws are set on the way, or beforehand if they are too wide for the place."""
    try:
        return await move_to_joints(robot, grasp.above, grasp.opening if opens else None, look=look)
    except Refusal as refusal:
        if not opens or refusal.reason != "no_path" or robot.opening <= grasp.opening:
            raise
    await set_gripper(robot, grasp.opening, look=False)
    return await move_to_joints(robot, grasp.above, grasp.opening, look=look)


def shifted(grasp: Grasp, by: Array) -> Grasp:
    return replace(grasp, base_from_marker=transform(by, np.eye(3)) @ grasp.base_from_marker)
