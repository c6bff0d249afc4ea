"""The goal `place`: sets the held object down, and looks where it has come to lie."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.goals.going_above import go_above, shifted
from kinself.goals.legs import let_go
from kinself.goals.looking import (
    found_again,
    has_moved,
    reveal,
    second_look,
    uncover,
    with_id,
)
from kinself.goals.measuring import MAX_RESIDUAL, measure
from kinself.goals.motion import move_to_joints, move_vertically
from kinself.goals.release_targets import TOLERANCE, release_target, support_of
from kinself.goals.robot import Outcome, Robot
from kinself.planning.grasps import AMPLE
from kinself.planning.results import Grasp
from kinself.planning.tasks import ReleaseTarget
from kinself.protocol.goals import Place
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject
from kinself.scene.solids import Solids, depth_in, solids_of

# Lengths are in metres.
BACKING_OFF = 0.008  # by which an arm stands short of what it has touched
RELEASE_CLEARANCE = 0.003  # of the fixed jaw from an object that it has let go, not to drag it
TRUSTED_SECONDS = 15.0  # for which an object that the arm now hides is taken to be where it was
SIGMAS = np.array([0.002, 0.002, 0.002, 0.1])  # of an object that was let go, and not yet seen


def require_load(robot: Robot) -> HeldObject:
    if not robot.holding:
        raise Refusal("invalid", "The hand holds nothing. Pick something first.")
    if not robot.held:
        raise Refusal(
            "invalid",
            "What the hand holds was not picked, so its size is unknown. Take hold of it, and "
            "open the hand: kinself grip 1",
        )
    return robot.held


async def place(goal: Place, robot: Robot) -> Outcome:
    if own := require_load(robot).seen_as:  # a place that was cut short may have left it listed
        robot.take_object(own.id)
    target, release, correction = await _go_above_target(goal, robot)
    robot.report(0.5)
    known = robot.objects or []
    if not robot.lowered:
        await move_vertically(robot, release, 0.0, _early(release.held, target))
    robot.report(0.8)
    expected = _expected(robot, shifted(release, -correction))
    if robot.objects is not None:  # an obstacle from now on, also if the goal is cut short
        expected = replace(expected, id=robot.expect_object(expected))
    closing = release.closing
    supports = [each for each in known if each.id in release.supports]
    to_see = [] if robot.objects is None else [expected, *supports]
    leaving = replace(shifted(release, -RELEASE_CLEARANCE * closing), target=expected.id)
    await let_go(robot, leaving, to_see)
    found = _arrived_in(robot, target.into, expected, known) or found_again(robot, expected, known)
    if found and not found.hidden and found.shape != "unsure":
        if found.id != expected.id:  # or that would be remembered as a second one
            robot.take_object(expected.id)
        outcome = _judge(found, target)
        if not target.into:
            beyond = float((found.position - expected.position) @ (closing * [1, 1, 0]))
            robot.grip_offset.note(beyond, float(found.sigmas[0]))
        return outcome
    unseen = found is None or (target.into and found.hidden)
    if unseen and _must_show(release, target.into) and _is_seen_without(robot, expected):
        raise Refusal(
            "misplaced",
            f"The camera does not see {expected.name} where it was set down. It may have fallen "
            "or been taken. Look what is there: kinself objects",
            verified=True,
        )
    plan, result = await move_to_joints(robot, robot.present)  # the hand is the only evidence
    hand = await measure(robot, plan, result, for_tool=False)
    error = float(norm(hand.residual - correction)) if hand.verified else hand.sigma
    if hand.contradicts_model and error and error > MAX_RESIDUAL:
        raise Refusal(
            "misplaced",
            f"The arm changed while it set the object down, which may lie {error * 1000:.0f} mm "
            "off. Check the arm, and pick the object again.",
            error=error,
        )
    position = expected.fields["position"]
    return Outcome(error, verified=False, object=found.id if found else None, position=position)


async def _go_above_target(goal: Place, robot: Robot) -> tuple[ReleaseTarget, Grasp, Array]:
    await uncover(goal, support_of(goal, robot), robot, TRUSTED_SECONDS)
    support = support_of(goal, robot)
    known = robot.objects or []
    looked = False
    while True:
        target = release_target(goal, support, robot)
        try:
            choose = partial(robot.planner.choose_release, target)
            above = await go_above(
                robot, choose, opens=False, early=_early(require_load(robot), target)
            )
        except Refusal as refusal:
            if looked or not (looked := await second_look(robot, refusal, target.spot)):
                raise
            support = support and (with_id(robot, support.id) or support)
            continue
        if not (support and has_moved(robot, support)):
            return target, *above
        await reveal(robot, [support])
        name = support.name
        if (support := found_again(robot, support, known)) is None:
            raise Refusal("unseen", f"The camera no longer sees {name}. Choose another place.")


def _early(held: HeldObject, target: ReleaseTarget) -> float:
    """It may have slid down in the jaws, by as much as they were meant to overlap it.

    In a hollow object it may also come to rest on what the camera has not seen there.
    """
    unseen = target.into.top - target.into.level if target.into else 0.0
    return min(held.height / 2, AMPLE.depth) + BACKING_OFF + unseen


def _expected(robot: Robot, release: Grasp) -> TableObject:
    held = release.held
    centre = release.base_from_marker @ np.append(held.centre, 1)
    x, y, _ = release.base_from_marker[:3, :3] @ held.axes[:, held.size[:2].argmax()]
    supports = [each for each in robot.objects or [] if each.id in release.supports]
    thing = held.seen_as or TableObject(0, "box", centre[:3], held.size)
    sides = [held.width] * 2 if thing.shape == "cylinder" else sorted(held.size[:2], reverse=True)
    return replace(
        thing,
        position=np.append(centre[:2], release.level + held.height),
        size=np.array([*sides, held.height]),
        yaw=float((np.arctan2(y, x) + np.pi / 2) % np.pi - np.pi / 2),
        sigmas=SIGMAS,
        room=np.zeros((0, 6)),
        support=max(supports, key=lambda each: each.level).id if supports else None,
        pixel=None,
    )


def _arrived_in(
    robot: Robot, hollow: TableObject | None, expected: TableObject, known: list[TableObject]
) -> TableObject | None:
    """Whatever is newly seen in there, since one that has tumbled may look like another."""
    earlier = {each.id for each in known} - {expected.id}
    news = [
        each
        for each in robot.objects or []
        if hollow and depth_in(hollow, each.position) > 0 and each.size[1] < hollow.size[1] / 2
        if each.id not in earlier and not each.hidden
    ]
    return min(news, key=lambda each: each.id != expected.id, default=None)


def _must_show(release: Grasp, hollow: TableObject | None) -> bool:
    """A bowl may hide what is in it, and what falls out shows beside it, unless it rolls away."""
    thing = release.held.seen_as
    if thing is None or hollow is None:
        return thing is not None
    return bool(thing.shape == "cylinder" and release.level + thing.size.min() > hollow.top)


def _is_seen_without(robot: Robot, expected: TableObject) -> bool:
    """It may be part of an outline that no shape fits."""
    if robot.objects is None:
        return False
    unsure = [each for each in robot.objects if each.shape == "unsure"]
    solids = Solids([solid for each in unsure for solid in solids_of(each)])
    middle = expected.position - [0, 0, expected.size[2] / 2]
    return not (solids.to_segments(middle, middle) < 0).any()


def _judge(found: TableObject, target: ReleaseTarget) -> Outcome:
    """By where the camera sees it. Anywhere in a hollow object is right."""
    if target.into:
        error = max(0.0, -float(depth_in(target.into, found.position)))
        where = f"outside {target.into.name}" if error else None
    else:
        error = float(norm((found.position - target.spot)[:2]))
        where = "from its spot" if error > TOLERANCE + found.sigmas[0] else None
    if where:
        message = f"The camera sees {found.name} {error * 1000:.0f} mm {where}. Pick it again."
        raise Refusal("misplaced", message, error=error, verified=True, **found.fields)
    return Outcome(error=error, verified=True, **found.fields)
