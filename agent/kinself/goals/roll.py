"""Finds the zero of the hand's roll, by moving the empty jaws before a camera."""

from __future__ import annotations

from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.goals.motion import move_to_joints, move_with_replanning, set_gripper
from kinself.goals.robot import Robot
from kinself.goals.trail import is_near

TRAVELS = (
    0.85,
    0.65,
    1.0,
)  # radians of the jaw, in each attempt. A near camera sees only a small one.
REMEDY = (
    "Let the camera see the fingers against another colour, and run: kinself learn --moves 1. "
    "Or run lerobot-calibrate with the hand as its picture shows, run kinself init --force, and "
    "set exact_zero = true for that joint."
)


async def roll_is_due(robot: Robot, *, verify: bool = True) -> bool:
    last = robot.layout.info.joints[np.flatnonzero(robot.layout.learned)[-1]]
    return last.swept is not None and await robot.jaw_watch.is_due(verify)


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


async def _watch_jaw(robot: Robot, sample: bool) -> bool:
    """The jaws open on the way, and are watched as they go back to where they began."""
    layout = robot.layout
    watch = robot.jaw_watch
    if layout.learned.all():
        raise Refusal("unseen", "The arm has no jaw to see it by.")
    span = float((layout.high - layout.low)[~layout.learned].max())
    start = float(np.clip(robot.opening, 0, 1))
    tried = np.empty((0, len(robot.present)))
    for travel in TRAVELS:
        if robot.holding:
            raise Refusal("unseen", "The jaws hold something: kinself grip 1.")
        step = min(travel / span, max(start, 1 - start))
        other = start + step if start + step <= 1 else start - step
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
            await move_with_replanning(robot, planning, layout.grippers_at(other), look=sample)
        tried = np.vstack([tried, robot.present])
        opened = robot.opening
        await watch.mark()
        await set_gripper(robot, start, look=False)
        await watch.compare(robot.present, (opened, robot.opening))
        if await watch.conclude():
            return True
    return False
