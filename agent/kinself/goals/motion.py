"""One planned move. If it is blocked, the arm backs off the way it came and tries another way."""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm, transform
from kinself.goals.grip_state import MIN_RELEASE
from kinself.goals.robot import MoveResult, Robot
from kinself.goals.trail import is_near
from kinself.planning.results import LIFT, Grasp, MotionPlan
from kinself.scene.scene import HeldObject, SceneChanged

MAX_CONTACTS = 4
MAX_PLANS = 20
OVER = 0.025  # metres from a vertical line, which a soft arm may stray after a contact

Planning = Callable[[Array], Awaitable[MotionPlan]]  # from the present configuration


async def execute(
    robot: Robot, plan: MotionPlan, grippers: Array | None = None, *, look: bool = True
) -> MoveResult:
    result = await robot.execute(plan, grippers, look=look)
    robot.trail.extend(result.executed)
    robot.trail.passed = {thing.id for thing in robot.objects or []}
    return result


async def move_with_replanning(
    robot: Robot, plan: Planning, grippers: Array | None = None, *, look: bool = True
) -> tuple[MotionPlan, MoveResult]:
    """`plan` is asked again after each contact, and whenever the scene has changed."""
    await rise(robot)
    traversed: list[Array] = []
    contacts: list[MoveResult] = []
    for _ in range(MAX_PLANS):
        try:
            planned = await plan(robot.present)
        except Refusal as refusal:
            if contacts and refusal.reason == "no_path":
                raise blocked(contacts[-1], ", and finds no way round") from None
            if (way_out := await _by_way_out(robot, plan, refusal)) is None:
                raise
            planned = way_out
        try:
            result = await execute(robot, planned, grippers, look=look)
            if not result.blocked:
                if robot.remembers_contacts:
                    await robot.planner.note_traversed(np.vstack([*traversed, planned.path]))
                return planned, result
            contacts.append(result)
            traversed.append(await back_off(robot, result, planned))
            at_once = is_near(result.joints, planned.path[0])
            if len(contacts) > 1 and at_once and await _leave(robot):
                traversed = []
        except SceneChanged:
            traversed = []
        if len(contacts) >= MAX_CONTACTS:
            raise blocked(contacts[-1], f" {len(contacts)} times")
    raise scene_keeps_changing()


async def _by_way_out(robot: Robot, plan: Planning, refusal: Refusal) -> MotionPlan | None:
    """For an arm that objects have shut in: a plan that begins with a retreat."""
    if refusal.reason == "no_path" and "object" in refusal.details:
        for way in await robot.planner.plan_ways_out(robot.trail.back_from(robot.present)):
            with contextlib.suppress(Refusal):
                onwards = await plan(way.path[-1])
                path = np.vstack([way.path, onwards.path[1:]])
                return replace(onwards, path=path, revision=way.revision)
    return None


async def move_to_joints(
    robot: Robot,
    goal: Array,
    opening: float | None = None,
    grippers: Array | None = None,
    *,
    look: bool = True,
) -> tuple[MotionPlan, MoveResult]:
    """The gripper goes to `opening` meanwhile, or each of several to its value in `grippers`."""
    if grippers is not None and len(grippers):
        opening = robot.layout.opening_of(grippers)
    elif opening is not None:
        grippers = robot.layout.grippers_at(opening)
    return await move_with_replanning(
        robot,
        lambda present: robot.planner.plan_to_joints(goal, present, opening),
        grippers,
        look=look,
    )


async def back_off(robot: Robot, result: MoveResult, plan: MotionPlan) -> Array:
    """Returns the part of the plan up to where the arm now stands."""
    # A soft arm that has met something stands beside its path, so the way back starts from there.
    retreat = await robot.planner.plan_retreat(np.vstack([robot.present, result.executed[-2::-1]]))
    if (await execute(robot, retreat)).blocked:
        raise blocked(result, ", also when it tried to back off")
    kept = result.executed[: len(result.executed) - len(retreat.path) + 1]
    corners = [np.abs(plan.path - joints).sum(axis=1).min() < 1e-6 for joints in kept]
    return np.vstack([plan.path[:1], kept[corners]])


async def _leave(robot: Robot) -> bool:
    """An arm that is blocked again as it sets out may be caught: it leaves the way it came."""
    way_back = robot.trail.back_from(robot.present)
    if len(way_back) < 2:
        return False
    retreat = await robot.planner.plan_way_out(way_back)
    if len(retreat.path) < 2:
        return False
    if (result := await execute(robot, retreat)).blocked:
        await back_off(robot, result, retreat)
    return True


async def move_straight(
    robot: Robot,
    plan: Planning,
    *,
    look: bool = True,
    from_anywhere: bool = False,
    landed: Callable[[], Awaitable[bool]] | None = None,
) -> tuple[MotionPlan, MoveResult]:
    """For a Cartesian path, which a way round would leave. A contact ends the goal.

    `from_anywhere`: a new plan from the middle of the path repeats none of it.
    `landed` says whether a contact at the present configuration is as good as the path's end.
    """
    moves = robot.moves
    for _ in range(MAX_PLANS):
        planned = await plan(robot.present)
        try:
            result = await execute(robot, planned, look=look)
            if not result.blocked or (landed and await landed()):
                return planned, result
            await back_off(robot, result, planned)
            raise blocked(result)
        except SceneChanged as change:
            if robot.moves > moves and not from_anywhere:
                message = f"{change} changed the way. Send the goal again."
                raise Refusal("no_path", message) from None
    raise scene_keeps_changing()


async def move_vertically(
    robot: Robot, grasp: Grasp, height: float, early: float | None = None
) -> None:
    """To `height` above a grasp or release. A contact up to `early` metres above it is arrival."""

    async def plan(present: Array) -> MotionPlan:
        return replace(await robot.planner.plan_vertical(grasp, height, present), onward=True)

    robot.lowered = grasp
    landed = partial(has_landed, robot, grasp, early)
    await move_straight(robot, plan, look=False, from_anywhere=True, landed=landed)
    robot.lowered = grasp if height < LIFT else None


async def offset_from(robot: Robot, grasp: Grasp) -> Array:
    """Of the point between the jaws, from its place at that grasp."""
    tool = transform(grasp.held.centre, np.eye(3))
    here = (await robot.planner.predict(robot.present[None], tool)).positions[0]
    return np.asarray(here - (grasp.base_from_marker @ tool)[:3, 3])


async def is_over(robot: Robot, grasp: Grasp) -> bool:
    """Whether the hand is on the vertical line that leads to that grasp."""
    offset = await offset_from(robot, grasp)
    return bool(norm(offset[:2]) < OVER and offset[2] < max(LIFT, grasp.rise) + OVER)


async def has_landed(robot: Robot, release: Grasp, early: float | None) -> bool:
    if early is None:
        return False
    offset = await offset_from(robot, release)
    return bool(norm(offset[:2]) < OVER and offset[2] <= early)


async def rise(robot: Robot) -> None:
    """After a pick or place that was cut short: a sideways move would drag the object along."""
    if (grasp := robot.lowered) is None:
        return
    with contextlib.suppress(Refusal):
        if not await is_over(robot, grasp):  # it was cut short on its way there, or away
            robot.lowered = None
            return
    # Jaws that were halted beside an object may still touch it, and lift it by friction alone.
    if not robot.holding and robot.opening < grasp.opening - MIN_RELEASE:
        await set_gripper(robot, grasp.opening, look=False)
    try:
        await move_vertically(robot, grasp, LIFT)
    except Refusal as refusal:
        if refusal.reason not in ("unreachable", "no_path", "untrained", "invalid", "blocked"):
            raise
        robot.lowered = None  # the planner finds another way out


async def set_gripper(
    robot: Robot, opening: float, *, look: bool = True, expected: HeldObject | None = None
) -> MoveResult:
    standing = MotionPlan(
        np.array([robot.present] * 2), None, holds_lag=True, onward=bool(expected)
    )
    grippers = robot.layout.grippers_at(opening)
    return await robot.execute(standing, grippers, look=look, expected=expected)


def blocked(result: MoveResult, how: str = "") -> Refusal:
    return Refusal("blocked", f"The arm met resistance{how}. Clear its way.{result.message}")


def scene_keeps_changing() -> Refusal:
    return Refusal("busy", "The boxes or objects keep changing. Send the goal when they are set.")
