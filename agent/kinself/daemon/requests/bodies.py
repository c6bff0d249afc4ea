"""The bodies that the arm has had."""

from __future__ import annotations

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.base_watch import BaseWatch
from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.protocol.envelope import Request
from kinself.protocol.requests.learners import BodyList, KnownBody
from kinself.store.store import Store


async def list_all(_request: Request, storage: AsyncStore) -> BodyList:
    history = await storage.do(Store.history)
    bodies = []
    for body in history.bodies:
        ids = await storage.do(Store.sample_ids, history.ranges(body.id))
        bodies.append(KnownBody(**body.model_dump(), samples=len(ids)))
    return BodyList(current=history.current.id, bodies=bodies)


async def reset(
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
    return await list_all(request, storage)
