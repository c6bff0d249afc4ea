"""After a change of the body or a bump, a goal may spend a few moves on finding out what it was."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TypeVar

from kinself.errors import Refusal
from kinself.goals.measuring import HandPose, measure
from kinself.goals.motion import move_with_replanning
from kinself.goals.robot import Robot

R = TypeVar("R")
MAX_DIAGNOSIS_MOVES = 10
MAX_MOVES = 30  # after which no further attempt begins, as each may take samples of its own
MAX_RELEARNING_MOVES = 6  # enough for the alarm, and for a first estimate of the change
MAX_CONTRADICTIONS = 2  # that one goal relearns after
MODEL_DEPENDENT_REASONS = "untrained", "no_path", "unreachable", "unseen", "not_converged"


class ModelContradicted(Refusal):
    """The camera sees the hand `distance` metres from where the model puts it."""

    def __init__(self, distance: float) -> None:
        super().__init__(
            "not_converged",
            f"The hand is {distance * 1000:.1f} mm from where the model puts it. Check the arm "
            "and its marker, and learn more: kinself learn",
            error=distance,
        )


async def with_recovery(robot: Robot, attempt: Callable[[], Awaitable[R]]) -> R:
    """Where a refusal may be the model's fault, it takes samples, and tries again."""
    contradictions, last_move = 0, robot.moves + MAX_MOVES
    for _ in range(MAX_DIAGNOSIS_MOVES):
        try:
            return await attempt()
        except ModelContradicted:
            if (contradictions := contradictions + 1) > MAX_CONTRADICTIONS:
                raise
            await relearn(robot)
            await finish_diagnosis(robot)
        except Refusal as refusal:
            hopeful = refusal.reason in MODEL_DEPENDENT_REASONS and robot.moves < last_move
            if not (hopeful and await _diagnosing(robot)):
                raise
            await take_a_sample(robot)
    return await attempt()


async def relearn(robot: Robot) -> None:
    """Takes samples until the model agrees with one. After a misreading, that is the first."""
    contradicted = False
    for _ in range(MAX_RELEARNING_MOVES):
        if (hand := await take_a_sample(robot)) and hand.verified:
            if not hand.contradicts_model:
                break
            contradicted = True
    if contradicted and robot.aimed_by_model:
        await finish_diagnosis(robot)
        raise Refusal(
            "unseen",
            "The arm has changed, so its camera was not where the model put it when it saw the "
            "target. Point the camera at the target again, and take a new picture.",
        )


async def finish_diagnosis(robot: Robot) -> None:
    """Takes samples until the diagnosis has ended, for work that needs an accurate model."""
    for _ in range(MAX_DIAGNOSIS_MOVES):
        if not await _diagnosing(robot):
            return
        await take_a_sample(robot)


async def _diagnosing(robot: Robot) -> bool:
    status = await robot.status()
    return status.change is not None or (status.trained and robot.base_in_doubt)


async def take_a_sample(robot: Robot) -> HandPose | None:
    """None while there is no model to compare it with."""
    plan, result = await move_with_replanning(robot, robot.planner.plan_exploration)
    if not (await robot.status()).trained:
        return None
    return await measure(robot, plan, result, for_tool=False)
