"""The learners, and the bodies that they have learned."""

from __future__ import annotations

import importlib
from pathlib import Path

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.base_watch import BaseWatch
from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import KinselfError, Refusal
from kinself.learning import discovery
from kinself.protocol.envelope import Request
from kinself.protocol.requests.learners import (
    BodyList,
    Described,
    ErrorPoint,
    KnownBody,
    LearnerList,
    UseLearner,
)
from kinself.store.store import Store


async def list_all(_request: Request, worker: WorkerSupervisor, plugins: Path) -> LearnerList:
    choice = worker.choice
    names = discovery.available(plugins)
    return LearnerList(active=choice.name, options=choice.options, available=names)


async def use(request: UseLearner, worker: WorkerSupervisor, plugins: Path) -> LearnerList:
    try:
        discovery.require(request.name, plugins)
    except KinselfError as error:
        raise Refusal("invalid", str(error)) from None
    await worker.use(request.name, request.options)
    listed = await list_all(request, worker, plugins)
    return listed.model_copy(update={"message": worker.protection_warning})


async def reload(request: Request, worker: WorkerSupervisor, plugins: Path) -> LearnerList:
    """The learner in charge starts again from its present code. The other files are tried."""
    importlib.invalidate_caches()
    choice = worker.choice
    failed = []
    for name in sorted(discovery.in_folder(plugins).keys() - {choice.name}):
        try:
            await worker.try_import(name)
        except Refusal as refusal:
            failed.append(refusal.message)
    await worker.use(choice.name, choice.options)
    listed = await list_all(request, worker, plugins)
    return listed.model_copy(update={"message": " ".join(failed) or None})


async def describe(_request: Request, worker: WorkerSupervisor) -> Described:
    found = await worker.api.describe()
    return Described(learner=worker.choice.name, model=found)


async def list_bodies(
    _request: Request, storage: AsyncStore, publisher: StatusPublisher
) -> BodyList:
    history = await storage.do(Store.history)
    bodies = []
    for body in history.bodies:
        samples = await storage.do(Store.count_in, history.ranges(body.id), publisher.state.samples)
        bodies.append(KnownBody(**body.model_dump(), samples=samples))
    points = await storage.do(Store.fact, "errors") or []
    errors = [ErrorPoint(time=time, expected_error=error) for time, error in points]
    return BodyList(current=history.current.id, bodies=bodies, errors=errors)


async def reset_body(
    request: Request,
    executor: GoalExecutor,
    worker: WorkerSupervisor,
    storage: AsyncStore,
    publisher: StatusPublisher,
    base_watch: BaseWatch,
) -> BodyList:
    executor.end(Refusal("cancelled", "The model was reset. Learn, and send the goal again."))
    await executor.idle(5)
    await worker.rewrite(Store.start_afresh)
    await worker.status()
    frame = await base_watch.reset()
    publisher.emit("body_reset", f"The arm starts from no model. The old samples are kept.{frame}")
    return await list_bodies(request, storage, publisher)
