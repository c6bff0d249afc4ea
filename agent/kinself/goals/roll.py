"""Finds the zero of the hand's roll, by moving the empty jaws before a camera."""

from __future__ import annotations

import contextlib
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.motion import Planning, move_to_joints, move_with_replanning, set_gripper
from kinself.goals.robot import Robot
from kinself.goals.trail import is_near
from kinself.planning.results import MotionPlan

TRAVELS = (
    0.85,
    0.65,
    1.0,
)  # radians of the jaw, in each attempt. A near camera sees only a small one.
UNMOVED = 0.01  # radians or metres
REMEDY = (
    "Let the camera see the fingers against another colour, and run: kinself learn --moves 1. "
    "Or run lerobot-calibrate with the hand as its picture shows, run kinself init --force, and "
    "set exact_zero = true for that joint."
)


async def roll_is_due(robot: Robot, *, verify: bool = True) -> bool:
    last = robot.layout.info.joints[np.flatnonzero(robot.layout.learned)[-1]]
    return last.swept is not None and await robot.jaw_watch.is_due(verify)


async def first_view(robot: Robot) -> Array | None:
    """Where `find_roll` would go from here. None: the zero is not due, or there is no way."""
    with contextlib.suppress(Refusal):
        if await roll_is_due(robot):
            other = _other_opening(robot, TRAVELS[0], robot.opening)
            view = await robot.jaw_watch.plan_view(_none_tried(robot), other, robot.present)
            return np.asarray(view.path[-1])
    return None


async def find_roll(robot: Robot, *, verify: bool = False, sample: bool = False) -> str | None:
    """Does nothing unless that zero is due. Returns why it was not found, with the remedy.

    With `sample`, the move that shows the jaws takes one.
    """
    if not await roll_is_due(robot, verify=verify):
        return None
    try:
        if await _watch_jaw(robot, sample):
            return None
        cause = "The camera did not see clearly where the jaw moves."
    except Refusal as refusal:
        if refusal.reason not in ("unseen", "no_path"):
            raise
        cause = refusal.message
    why = f"The zero of {robot.layout.arm.names[-1]} was not found. {cause} {REMEDY}"
    robot.jaw_watch.give_up(why)
    return why


def _none_tried(robot: Robot) -> Array:
    return np.empty((0, len(robot.present)))


def _other_opening(robot: Robot, travel: float, start: float) -> float:
    layout = robot.layout
    if layout.learned.all():
        raise Refusal("unseen", "The arm has no jaw to see it by.")
    if robot.holding:
        raise Refusal("unseen", "The jaws hold something: kinself grip 1.")
    start = float(np.clip(start, 0, 1))
    span = float((layout.high - layout.low)[~layout.learned].max())
    step = min(travel / span, max(start, 1 - start))
    return start + step if start + step <= 1 else start - step


async def _watch_jaw(robot: Robot, sample: bool) -> bool:
    """The jaws open on the way, and are watched as they go back to where they began."""
    layout = robot.layout
    watch = robot.jaw_watch
    start = 0.0 if layout.learned.all() else float(np.clip(robot.opening, 0, 1))
    tried = _none_tried(robot)
    for travel in TRAVELS:
        other = _other_opening(robot, travel, start)
        planning = partial(watch.plan_view, tried, other)
        try:
            view = await planning(robot.present)
        except Refusal as refusal:
            if refusal.reason != "unseen":
                raise
            await move_to_joints(robot, layout.arm.home)  # the arm may have hidden the markers
            view = await planning(robot.present)
        await watch.mark()  # nothing moves for a camera that does not answer
        if is_near(view.path[-1], robot.present):
            await set_gripper(robot, other, look=False)
        else:
            grippers = layout.grippers_at(other)
            await move_with_replanning(robot, _first(view, planning), grippers, look=sample)
        tried = np.vstack([tried, robot.present])
        opened = robot.opening
        await watch.mark()
        await set_gripper(robot, start, look=False)
        await watch.compare(robot.present, (opened, robot.opening))
        if await watch.conclude():
            return True
    return False


def _first(plan: MotionPlan, planning: Planning) -> Planning:
    """That plan for the first try, if the arm still stands at its start."""
    unused = [plan]

    async def planned(present: Array) -> MotionPlan:
        if unused and np.abs(unused.pop().path[0] - present).max() < UNMOVED:
            return plan
        return await planning(present)

    return planned
