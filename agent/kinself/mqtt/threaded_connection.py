"""A connection that lasts as long as its process runs, however busy the caller's event loop is."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

from pydantic import BaseModel

from kinself.condition import until_set
from kinself.mqtt.connection import Connection
from kinself.settings import Address

P = ParamSpec("P")
T = TypeVar("T")

KEEPALIVE_SECONDS = 3  # a broker publishes the will after one and a half times that in silence
PING_SECONDS = 1.0  # paho would ping only when the keepalive is up, which leaves Wi-Fi no slack


def on_selector_loop(
    function: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    """Windows's usual event loop cannot watch paho's socket. There, this runs in another thread."""

    @functools.wraps(function)
    async def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        work = function(*arguments, **keywords)
        if isinstance(asyncio.get_running_loop(), asyncio.SelectorEventLoop):
            return await work
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, _spare_loop()))

    return run


@functools.cache
def _spare_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.SelectorEventLoop()
    threading.Thread(target=loop.run_forever, name="kinself-sockets", daemon=True).start()
    return loop


class ThreadedConnection:
    """A `Connection` on a thread of its own, with a short keepalive and a will that is an order.

    So the will is published when the process dies, freezes or loses the network, and not when it
    blocks its event loop. The callbacks run in the loop that called `open`.
    """

    def __init__(
        self,
        address: Address,
        topics: Sequence[str],
        on_message: Callable[[str, bytes, bool], None],
        *,
        will: tuple[str, BaseModel],
        changed: Callable[[bool], None],
        refused: Callable[[str], None],
    ) -> None:
        self._connection = Connection(
            address,
            topics,
            self._in_callers_loop(on_message),
            will=will,
            retain_will=False,
            keepalive=KEEPALIVE_SECONDS,
            changed=self._in_callers_loop(changed),
            refused=self._in_callers_loop(refused),
            quiet=True,
        )
        self._loop: asyncio.AbstractEventLoop | None = None

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def failure(self) -> str | None:
        """Why the last attempt to connect ended."""
        return self._connection.failure

    def open(self) -> None:
        """Starts to connect, and reconnects until `close`."""
        self._callers_loop = asyncio.get_running_loop()
        self._loop = loop = asyncio.SelectorEventLoop()
        self._closing = asyncio.Event()
        self._closed: Future[None] = Future()
        self._closed.set_running_or_notify_cancel()  # so that a cancelled `close` still closes

        def serve() -> None:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                try:
                    runner.run(self._run())
                finally:
                    self._closed.set_result(None)

        threading.Thread(target=serve, name="kinself-mqtt", daemon=True).start()

    def send(self, topic: str, message: BaseModel | bytes) -> None:
        """Keeps the order. What is sent without a connection is dropped."""
        if self._loop:
            self._loop.call_soon_threadsafe(self._connection.send, topic, message)

    async def flush(self) -> None:
        """Waits until the broker has what was sent, for two seconds at most."""
        if self._loop:
            flushing = asyncio.run_coroutine_threadsafe(self._connection.flush(), self._loop)
            await asyncio.wrap_future(flushing)

    async def close(self) -> None:
        """Waits for what was sent, and disconnects."""
        if self._loop:
            self._loop.call_soon_threadsafe(self._closing.set)
            self._loop = None
            await asyncio.wrap_future(self._closed)

    async def _run(self) -> None:
        async with self._connection.running():
            while not self._closing.is_set():
                self._connection.ping()
                await until_set(self._closing, PING_SECONDS)
            await self._connection.flush()

    def _in_callers_loop(self, callback: Callable[P, None]) -> Callable[P, None]:
        def relay(*arguments: P.args, **_: P.kwargs) -> None:
            with contextlib.suppress(RuntimeError):  # that loop has ended
                self._callers_loop.call_soon_threadsafe(callback, *arguments)

        return relay
