"""Saving, showing, listing and removing routines, and the end of teaching."""

from __future__ import annotations

import asyncio

from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.limp import LimpMode
from kinself.daemon.robot import LiveRobot
from kinself.daemon.routines import Routines
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.goals.routine_check import check_values
from kinself.protocol.envelope import Named, Request, Response
from kinself.protocol.requests.routines import KnownRoutine, RoutineList, SetRoutine, ShownRoutine
from kinself.protocol.steps import read_steps

SAVING_SECONDS = 60.0


async def set_routine(request: SetRoutine, robot: LiveRobot, worker: WorkerSupervisor) -> Response:
    steps = await asyncio.to_thread(read_steps, request.steps)
    check_values(request.name, steps, robot, worker.workspace)
    await robot.routines.save(request.name, request.steps)
    return Response()


async def show(request: Named, routines: Routines) -> ShownRoutine:
    return ShownRoutine(steps=await routines.written(request.name))


async def list_all(_request: Request, routines: Routines) -> RoutineList:
    known = sorted(routines.lengths.items())
    return RoutineList(routines=[KnownRoutine(name=name, steps=steps) for name, steps in known])


async def remove(request: Named, routines: Routines) -> Response:
    await routines.remove(request.name)
    return Response()


async def end_teaching(_request: Request, limp: LimpMode, executor: GoalExecutor) -> Response:
    """It answers when the goal has ended, so that the next one is taken."""
    limp.end()
    await executor.idle(SAVING_SECONDS)
    return Response()
