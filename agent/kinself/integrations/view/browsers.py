"""The open pages. All are shown the same named parts, and each gets the answers to its calls.

A page sends `{id, call, ...}`. It receives `{id, answer}`, `{id, refusal}` and `{part, value}`.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import structlog
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from kinself.client import NoAnswer
from kinself.condition import Condition, alongside
from kinself.errors import KinselfError, Refusal
from kinself.protocol import codec
from kinself.protocol.codec import Fields

log = structlog.get_logger()

Answering = Callable[[Fields], Awaitable[object]]


class _Outbox:
    """What waits for one page. Of each part, only the newest value waits for a slow connection."""

    def __init__(self) -> None:
        self._unsent: dict[object, Fields] = {}
        self._queued = Condition()

    def put(self, message: Fields) -> None:
        self._unsent[message.get("part", object())] = message
        self._queued.notify()

    async def send_to(self, connection: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed):
            while True:
                await self._queued.until(lambda: self._unsent, None)
                await connection.send(json.dumps(self._unsent.pop(next(iter(self._unsent)))))


class Browsers:
    """Also owns the tasks that their calls start, which outlast the page that made the call."""

    def __init__(self) -> None:
        self._shown: dict[str, object] = {}
        self._open: set[_Outbox] = set()
        self._changed = Condition()
        self._tasks: set[asyncio.Task[Any]] = set()

    def show(self, part: str, value: object) -> None:
        """On every page, and on those that open later."""
        if part not in self._shown or self._shown[part] != value:
            self._shown[part] = value
            for outbox in self._open:
                outbox.put({"part": part, "value": value})

    def start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def serve(self, connection: ServerConnection, answer: Answering) -> None:
        """Each call has its own task, so that a stop waits for no other."""
        outbox = _Outbox()
        for part, value in self._shown.items():
            outbox.put({"part": part, "value": value})
        self._open.add(outbox)
        self._changed.notify()
        try:
            async with alongside(outbox.send_to(connection)):
                with contextlib.suppress(ConnectionClosed):
                    while True:
                        payload = await connection.recv(decode=False)
                        with contextlib.suppress(Refusal):
                            self.start(_reply(outbox, codec.read_object(payload), answer))
        finally:
            self._open.discard(outbox)
            self._changed.notify()

    async def until_closed_for(self, seconds: float) -> None:
        """Returns when no page has been open for so long."""
        while await self._changed.until(lambda: self._open, seconds):
            await self._changed.until(lambda: not self._open, None)


async def _reply(outbox: _Outbox, call: Fields, answer: Answering) -> None:
    reply: Fields
    try:
        reply = {"answer": await answer(call)}
    except Refusal as refusal:
        said = {"reason": refusal.reason, "message": refusal.message}
        reply = {"refusal": said | {"state": refusal.details.get("state")}}
    except KinselfError as error:
        reason = "no_answer" if isinstance(error, NoAnswer) else "invalid"
        reply = {"refusal": {"reason": reason, "message": str(error)}}
    except Exception as error:
        log.exception("a call failed", call=call.get("call"))
        message = f"A fault in kinself: {error!r}. Please report it."
        reply = {"refusal": {"reason": "internal", "message": message}}
    outbox.put(reply | {"id": call.get("id")})
