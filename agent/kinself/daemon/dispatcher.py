"""Reads goals and requests, and has them take effect in the order in which they came."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial

import structlog

from kinself.condition import Condition
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.requests import Handler
from kinself.daemon.stop_controller import StopController
from kinself.errors import Refusal, suggest
from kinself.mqtt.connection import Connection
from kinself.protocol import codec
from kinself.protocol.envelope import Refused, Request, Response
from kinself.protocol.requests import VERBS

log = structlog.get_logger()

MAX_QUEUED = 1000
ROOM_FOR_CANCELS = 1000  # beyond that: a dead client cannot send its will again
MAX_SLOW_REQUESTS = 100


@dataclass(eq=False)
class Dispatcher:
    """The queue of goals and requests. A slow request starts in its turn, and runs beside it.

    `check(request)` may refuse a request just before it is handled.
    """

    _connection: Connection
    _executor: GoalExecutor
    _stops: StopController
    _handlers: Mapping[str, Handler]
    _check: Callable[[Request], None]
    _background: BackgroundTasks

    def __post_init__(self) -> None:
        self._queue: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue()
        self._slow_requests = 0
        self._answered = Condition()
        self._closed: str | None = None

    async def run(self) -> None:
        while True:
            work = await self._queue.get()
            try:
                await work()
            except Refusal:
                pass  # `state` shows what the store could not take
            except Exception:  # one failure must not end the queue
                log.exception("a goal or request could not be handled")
            finally:
                self._queue.task_done()

    def in_order(self, work: Callable[[], Awaitable[None]]) -> None:
        """Does the work after all that has been queued so far."""
        self._queue.put_nowait(work)

    async def idle(self) -> None:
        """Returns when all queued work has been done, or started if it is slow."""
        await self._queue.join()

    async def answered(self, seconds: float) -> None:
        """Waits for the slow requests."""
        await self._answered.until(lambda: not self._slow_requests, seconds)

    def close(self, why: str) -> None:
        """Ends all goals, and refuses every goal and request from now on."""
        self._closed = why
        self._executor.close(Refusal("busy", f"{why} Send the goal again later, with a new id."))
        self.end_goals(Refusal("cancelled", f"{why} Send the goal again later."))

    def end_goals(self, refusal: Refusal) -> None:
        """Ends the goals that are known now, and those that came but are not yet admitted."""

        async def end_the_rest() -> None:
            self._executor.end(refusal)

        self._executor.end(refusal)
        self.in_order(end_the_rest)

    def on_goal(self, payload: bytes) -> None:
        goal_id = None
        try:
            fields = codec.read_object(payload)
            goal_id = codec.read_id(fields)
            goal = codec.validate_goal(fields)
        except Refusal as refusal:
            self._executor.reject(goal_id, refusal)
            return
        if self._queue.qsize() >= MAX_QUEUED:
            self._executor.reject_unsaved(goal, _queue_full())
        else:
            self.in_order(self._executor.receive(goal))

    def on_request(self, verb: str, payload: bytes) -> None:
        request_id = None
        try:
            fields = codec.read_object(payload or b"{}")
            request_id = codec.read_id(fields)
            if self._closed:
                raise Refusal("busy", f"{self._closed} Try again when it is back.")
            if self._queue.qsize() >= MAX_QUEUED + (ROOM_FOR_CANCELS if verb == "cancel" else 0):
                raise _queue_full()
            if verb not in VERBS:
                hint = "To stop the arm, publish on the topic stop." if verb == "stop" else None
                raise Refusal(
                    "invalid", f"There is no request {verb[:40]!r}. {hint or suggest(verb, VERBS)}"
                )
            self._queue_request(verb, codec.validate(VERBS[verb][0], fields))
        except Refusal as refusal:
            self._refuse(verb, request_id, refusal)

    def _queue_request(self, verb: str, request: Request) -> None:
        if verb == "resume":  # which stops it lifts depends on when it came
            resume = partial(self._stops.resume, self._stops.on_resume())
            self.in_order(partial(self._answer, verb, request, resume))
            return
        handler = self._handlers[verb]
        answer = partial(self._answer, verb, request, partial(handler.answer, request))
        if not handler.slow:
            self.in_order(answer)
            return
        if self._slow_requests >= MAX_SLOW_REQUESTS:
            raise Refusal("busy", f"{MAX_SLOW_REQUESTS} requests are waiting. Wait for answers.")

        async def answer_slowly() -> None:
            try:
                await answer()
            finally:
                self._slow_requests -= 1
                self._answered.notify()

        async def start() -> None:
            self._background.start(answer_slowly())

        self._slow_requests += 1
        self.in_order(start)

    async def _answer(
        self, verb: str, request: Request, handle: Callable[[], Awaitable[Response]]
    ) -> None:
        try:
            self._check(request)
            response = await handle()
        except Refusal as refusal:
            self._refuse(verb, request.id, refusal)
        except Exception as error:
            log.exception("a request failed", verb=verb)
            message = f"A fault in kinself: {error!r}. Please report it."
            self._refuse(verb, request.id, Refusal("internal", message))
        else:
            self._connection.send(
                f"response/{verb}", response.model_copy(update={"id": request.id})
            )

    def _refuse(self, verb: str, request_id: str | None, refusal: Refusal) -> None:
        fields = {"reason": refusal.reason, "message": refusal.message, **refusal.details}
        self._connection.send(f"response/{verb}", Refused(id=request_id, ok=False, **fields))


def _queue_full() -> Refusal:
    return Refusal("busy", "Goals and requests come faster than they are stored. Send fewer.")
