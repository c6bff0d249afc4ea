"""The goals `limp` and `teach`, during which the owner moves the arm by hand."""

from __future__ import annotations

import contextlib
import time

from kinself.errors import Refusal
from kinself.goals.measuring import contradicts
from kinself.goals.replay import TaughtSteps, is_at_rest
from kinself.goals.robot import Outcome, Robot
from kinself.planning.shown_path import Recording
from kinself.protocol.goals import ByHand, Limp, Teach
from kinself.protocol.steps import read_steps

MAX_SECONDS = 900.0
FRESH_SECONDS = 60.0  # an object that was last seen earlier may have gone


async def limp(goal: Limp, robot: Robot) -> Outcome:
    return Outcome(message=_overrun(await _record(goal, robot)) or None)


async def teach(goal: Teach, robot: Robot) -> Outcome:
    """All that could keep the routine from being saved is checked before the owner shows it."""
    robot.routines.require_room(goal.name)
    await robot.planner.predict(robot.present[None])
    if (await robot.status()).change or await _model_is_wrong(robot):
        raise Refusal(
            "untrained",
            "The arm has changed, so its model would misplace the path. Learn first: kinself learn",
        )
    recording = await _record(goal, robot)
    notes = [_overrun(recording)]
    written = await robot.planner.taught_steps(recording)
    steps = read_steps(written)
    await robot.routines.save(goal.name, written)
    kinds = [step.kind for step in steps]
    seconds = sum(step["points"][-1]["time"] for step in written if "points" in step)
    notes.append(
        f"The routine {goal.name!r} is saved: {seconds:.0f} s of motion, with "
        f"{kinds.count('grasp')} grasp{'s' * (kinds.count('grasp') != 1)}."
    )
    try:
        await TaughtSteps(steps, robot).check(among_objects=False)
    except Refusal as refusal:
        notes.append(f"It cannot run as things are. {refusal}")
    if await _model_is_wrong(robot):
        notes.append("The hand is not where the model puts it. Learn, and teach it again.")
    return Outcome(message=" ".join(filter(None, notes)))


async def _record(goal: ByHand, robot: Robot) -> Recording:
    if robot.holding:
        raise Refusal("invalid", "The hand would drop what it holds. Place that, or open it first.")
    there = [
        each.id for each in robot.objects or [] if time.monotonic() - each.seen < FRESH_SECONDS
    ]
    times, readings = await robot.go_limp(goal.held, MAX_SECONDS)
    robot.lowered = None
    return Recording.of(robot.layout, times, readings, there)


def _overrun(recording: Recording) -> str:
    if recording.times[-1] < MAX_SECONDS:
        return ""
    return f"The arm holds again, as it stays limp for {MAX_SECONDS / 60:g} minutes at most."


async def _model_is_wrong(robot: Robot) -> bool:
    """By one look at the standing hand. At rest it lies beyond the limits, and so is not judged."""
    seen = robot.standing_hand()
    if seen is not None and not is_at_rest(robot):
        with contextlib.suppress(Refusal):
            model = await robot.planner.predict(robot.present[None])
            sigma = None if model.sigmas is None else float(model.sigmas[0])
            return contradicts(seen[:3, 3] - model.positions[0], sigma)
    return False
