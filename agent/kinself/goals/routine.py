"""The goal `run`: a routine's steps, one after another, up to the first that fails."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from kinself.errors import Refusal
from kinself.goals import choosing
from kinself.goals.replay import TaughtSteps, prepare_model
from kinself.goals.robot import Outcome, Robot
from kinself.goals.routine_check import check_hand, check_targets, check_values
from kinself.protocol.goals import Goal, Grip, Run
from kinself.protocol.steps import Loop, Path, Step, Wait, flattened
from kinself.scene.objects import TableObject

Execute = Callable[[Goal, Robot], Awaitable[Outcome]]


async def run(goal: Run, robot: Robot, execute: Execute) -> Outcome:
    runner = _Runner(robot, execute)
    await runner.load(goal.name)
    check_hand(runner.routines[goal.name], robot)
    await runner.check(goal.name)
    return await runner.run(goal)


@dataclass(eq=False)
class _Runner:
    """One routine and those that it runs, as they were when it began."""

    _robot: Robot
    _execute: Execute
    routines: dict[str, list[Step]] = field(default_factory=dict)
    _taught: dict[str, TaughtSteps] = field(default_factory=dict)
    _model_ready: bool = False

    async def load(self, name: str, callers: tuple[str, ...] = ()) -> None:
        if name in callers:
            raise Refusal("invalid", f"The routine {name!r} would run itself.")
        if name not in self.routines:
            steps = await self._robot.routines.load(name)
            check_values(name, steps, self._robot, (await self._robot.status()).workspace)
            for step in flattened(steps):
                if isinstance(step.action, Run):
                    with step.naming():
                        await self.load(step.action.name, (*callers, name))
            self.routines[name] = steps

    async def check(self, name: str) -> None:
        if name in self._taught:
            return
        steps = self.routines[name]
        self._taught[name] = TaughtSteps(steps, self._robot)
        if not self._model_ready and any(isinstance(s.action, Path) for s in flattened(steps)):
            self._model_ready = True
            await prepare_model(self._robot)
        await check_targets(steps, self._robot)
        await self._taught[name].check()
        for step in flattened(steps):
            if isinstance(step.action, Run):
                with step.naming():
                    await self.check(step.action.name)

    async def run(self, goal: Run) -> Outcome:
        with self._part(0, 1, goal.speed):
            return await self._run_all(self.routines[goal.name], self._taught[goal.name])

    @contextlib.contextmanager
    def _part(self, index: int, count: int, pace: float = 1.0) -> Iterator[None]:
        robot = self._robot
        outer = robot.context
        robot.context = outer.part(index, count, pace, robot.moves)
        try:
            robot.report(0.0)
            yield
        finally:
            robot.context = outer

    async def _run_all(
        self, steps: list[Step], taught: TaughtSteps, turn: TableObject | None = None
    ) -> Outcome:
        """`turn` is a loop's object. The outcome is the last that says anything."""
        last = Outcome()
        for index, step in enumerate(steps):
            following = steps[index + 1] if index + 1 < len(steps) else None
            with step.naming(), self._part(index, len(steps)):
                outcome = await self._run_step(step, following, taught, turn)
            last = last if outcome == Outcome() else outcome
        return last

    async def _run_step(
        self, step: Step, following: Step | None, taught: TaughtSteps, turn: TableObject | None
    ) -> Outcome:
        robot = self._robot
        match step.action:
            case Wait(wait=seconds):
                await asyncio.sleep(seconds)
                await robot.prepare(None)  # things may have been moved meanwhile
                return Outcome()
            case Loop() as loop:
                return await self._repeat(loop, taught)
            case Run() as goal:
                return await self.run(goal)
            case Grip() as goal:  # the hand may be down at an object, and hide it
                return await self._execute(goal, robot)
            case Goal() as goal:
                await robot.prepare(goal)
                return await self._execute(choosing.filled_in(step, goal, robot, turn), robot)
        return await taught.perform(step, following)

    async def _repeat(self, loop: Loop, taught: TaughtSteps) -> Outcome:
        """The objects are those that are there at its start, so it ends."""
        robot = self._robot
        await robot.prepare(None)
        things = choosing.each_of(loop, robot)
        for index, thing in enumerate(things):
            with self._part(index, len(things)):
                await robot.prepare(None)
                if turn := choosing.found_again(thing, robot):
                    await self._run_all(loop.steps, taught, turn)
        return Outcome(message=None if things else f"No object with {loop.each} was left to do.")
