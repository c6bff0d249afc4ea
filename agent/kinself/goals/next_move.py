"""Plans an exploring arm's next move while a sample is taken, to learn that during the move."""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import dataclass

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.measuring import contradicts
from kinself.goals.motion import execute
from kinself.goals.robot import MoveResult, Robot
from kinself.goals.roll import first_view
from kinself.goals.survey import Survey
from kinself.learning import Prediction
from kinself.planning.results import ModelStatus, MotionPlan

# Times the error that is asked for.
FORECAST_SLACK = 1.05  # a sample may bring more than was forecast
NEARLY = 1.75  # from here on, the samples lead towards the view of the jaws


@dataclass(frozen=True, eq=False)
class NextMove:
    """A plan by the model as it was before the newest sample, which it has `predicted`."""

    plan: MotionPlan
    status: ModelStatus | None  # None: that sample may be the last, so wait until it is learned
    predicted: Prediction

    def holds_after(self, result: MoveResult) -> bool:
        """A hand that is hidden, or not where it should be, calls for another plan."""
        if result.tip is None:
            return False
        sigmas = self.predicted.sigmas
        residual = result.tip[:3, 3] - self.predicted.positions[0]
        return not contradicts(residual, None if sigmas is None else float(sigmas[0]))


class Lookahead:
    """For one `learn`, which ends at the expected error `until`."""

    def __init__(self, robot: Robot, survey: Survey, until: float) -> None:
        self._robot = robot
        self._survey = survey
        self._until = until
        self._destination: Array | None = None  # a view of the jaws
        self.looked = False  # for objects after the last move, whichever way the next will go

    async def execute(self, plan: MotionPlan, *, ahead: bool) -> tuple[MoveResult, NextMove | None]:
        """With `ahead` there may be a next move, for which it has also looked for objects."""
        self.looked = False
        preparing = asyncio.ensure_future(self._prepare(ahead))
        try:
            result = await execute(self._robot, plan)
            ready = None if result.blocked else await preparing
        finally:
            preparing.cancel()
        return result, ready if ready and ready.holds_after(result) else None

    async def _prepare(self, ahead: bool) -> NextMove | None:
        robot = self._robot
        await robot.arrival()
        status = await robot.status()
        forecast = None if status.change else await robot.planner.forecast_error(robot.present)
        if forecast is None:  # the arm waits for the learner anyway
            self.looked = await self._survey.look_before(None)
            return None
        ready = None
        with contextlib.suppress(Refusal):  # the next model may find a way
            ready = await self._next_move(status, forecast) if ahead else None
        if ready:
            await self._survey.look_before(ready.plan.path if ready.status else None)
        return ready

    async def _next_move(self, status: ModelStatus, forecast: float) -> NextMove:
        robot = self._robot
        present = robot.present
        predicted = await robot.planner.predict(present[None])
        error = min(forecast, status.expected_error or forecast)
        if error <= NEARLY * self._until and self._destination is None:
            self._destination = await first_view(robot)
        plan = await robot.planner.plan_beyond(present, self._destination)
        return NextMove(plan, None if error <= FORECAST_SLACK * self._until else status, predicted)
