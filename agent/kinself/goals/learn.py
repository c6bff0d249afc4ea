"""The `learn` goal: takes samples until the moves are spent or the expected error is small."""

from __future__ import annotations

import contextlib

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.motion import MAX_CONTACTS, back_off, blocked, execute, rise
from kinself.goals.next_move import Lookahead, NextMove
from kinself.goals.robot import Outcome, Robot
from kinself.goals.roll import find_roll, roll_is_due
from kinself.goals.survey import Survey
from kinself.planning.results import MotionPlan
from kinself.protocol.goals import Learn
from kinself.scene.scene import SceneChanged

MOVES_FOR_UNTIL = 300  # where the goal names no budget
MAX_UNSEEN_IN_A_ROW = 10
MAX_UNSEEN_AT_FIRST = 6
MAX_SEARCHING = 20  # moves in which a camera on the hand looks for the base marker
STEADY_ERROR = 0.02  # metres: the arm is told from objects as well without the newest sample
USELESS_ERROR = 0.1  # metres
UNFOLDED_MOVES = 12  # after which a free arm has long left the neighbourhood of its first sample
CONFINED = 0.15  # of each joint's range


async def learn(goal: Learn, robot: Robot) -> Outcome:
    if robot.held:
        raise Refusal("invalid", "The hand holds something, which bends the arm. Place it first.")
    await rise(robot)
    budget = goal.moves or MOVES_FOR_UNTIL
    at_first = min(MAX_SEARCHING if robot.camera_is_tip else MAX_UNSEEN_AT_FIRST, budget)
    unseen = 0  # moves in a row, as are the contacts
    contacts = 0
    visited = []
    looked = True  # for objects, where the arm stands
    survey = Survey(robot)
    lookahead = Lookahead(robot, survey, goal.until or 0.0)
    ready: NextMove | None = None
    while True:
        status = ready.status if ready and ready.status else await robot.status()
        expected = status.expected_error
        if goal.until and status.trained and expected is None and not goal.moves:
            raise Refusal("invalid", 'This learner states no expected error. Give "moves" instead.')
        if goal.until and expected is not None and expected <= goal.until and not status.change:
            break
        # The move that shows the jaws to the camera takes the last sample.
        if robot.moves >= budget or (0 < robot.moves == budget - 1 and await roll_is_due(robot)):
            break
        await robot.need_camera()
        with contextlib.suppress(SceneChanged):
            plan = ready.plan if ready else await _plan(robot, survey, status.trained, looked)
            ready, looked = None, False
            steady = expected is not None and (expected < STEADY_ERROR or status.described)
            if steady and not status.change:
                # The last moves of a budget wait for the model, which decides how the goal ends.
                result, ready = await lookahead.execute(plan, ahead=robot.moves < budget - 2)
                looked = lookahead.looked
            else:
                result = await execute(robot, plan)
            visited.append(result.joints)
            contacts = contacts + 1 if result.blocked else 0
            unseen = unseen + 1 if result.tip is None and not result.measures_lens else 0
            if contacts and robot.moves < budget:
                await back_off(robot, result, plan)
            if contacts >= MAX_CONTACTS:
                raise blocked(result, f" {contacts} times in a row")
            if unseen >= (MAX_UNSEEN_IN_A_ROW if status.samples else at_first):
                await robot.need_camera()
                raise Refusal("unseen", result.why_unseen)
        robot.report(robot.moves / budget)
    if expected is not None and expected > USELESS_ERROR and _was_confined(robot, visited):
        raise Refusal(
            "not_converged",
            f"After {robot.moves} moves the expected error is {expected * 1000:.0f} mm, because "
            "the arm had hardly any room. Clear the table around it, and keep its marker in view. "
            "To see what is in its way: kinself objects, and kinself keepout list",
            expected_error=expected,
        )
    await find_roll(robot, verify=True, sample=robot.moves == budget - 1)
    reached = expected is not None and expected <= (goal.until or 0) and not status.change
    if goal.until and not reached and (expected is not None or not status.trained):
        found = "unknown" if expected is None else f"{expected * 1000:.3g} mm"
        raise Refusal(
            "not_converged",
            f"After {robot.moves} moves the expected error is {found}, not "
            f"{goal.until * 1000:.3g} mm. Learn on, or bring the camera closer.",
            expected_error=expected,
        )
    return Outcome(expected_error=expected)


def _was_confined(robot: Robot, visited: list[Array]) -> bool:
    """Whether no joint got far, in so many moves that one should have."""
    arm = robot.layout.arm
    if len(visited) < UNFOLDED_MOVES:
        return False
    return bool((np.ptp(visited, axis=0) < CONFINED * (arm.high - arm.low)).all())


async def _plan(robot: Robot, survey: Survey, trained: bool, looked: bool) -> MotionPlan:
    """Each move may uncover an object. A plan is checked against it before it is sent."""
    if not (looked or trained):  # the length of these first steps depends on what is near
        await survey.look_before(None)
    plan = await robot.planner.plan_exploration(robot.present)
    if trained and not looked:
        await survey.look_before(plan.path)
    return plan
