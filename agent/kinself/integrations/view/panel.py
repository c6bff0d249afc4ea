"""The control panels in open browsers: named values go out to them, and actions come back."""

from __future__ import annotations

import asyncio
import contextlib
import json
import time
from collections import deque
from collections.abc import Callable

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from kinself.condition import Condition
from kinself.errors import Refusal
from kinself.protocol import codec
from kinself.protocol.codec import Fields

MAX_EVENTS = 50
MAX_TEXT = 600


class Panel:
    """One browser's panel. Only the newest value of each part waits for a slow connection."""

    def __init__(self, connection: ServerConnection) -> None:
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._unsent: dict[str, str | bytes] = {}
        self._queued = Condition()
        self.wants_picture = False
        self.latest_click = 0

    def show(self, part: str, value: object) -> None:
        """Queues a value, from any thread. Bytes go as they are, and anything else as JSON."""
        message = value if isinstance(value, bytes) else json.dumps([part, value])
        with contextlib.suppress(RuntimeError):  # the server has ended
            self._loop.call_soon_threadsafe(self._queue, part, message)

    def _queue(self, part: str, message: str | bytes) -> None:
        self._unsent[part] = message
        self._queued.notify()

    async def send_forever(self) -> None:
        """Sends the queued values until the browser disconnects."""
        with contextlib.suppress(ConnectionClosed):
            while True:
                await self._queued.until(lambda: self._unsent, None)
                await self._connection.send(self._unsent.pop(next(iter(self._unsent))))


class Panels:
    """What all panels show. It lives in the loop that made it; only `serve` runs in viser's."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._shown: dict[str, object] = {}
        self._events: deque[Fields] = deque(maxlen=MAX_EVENTS)
        self.open: set[Panel] = set()
        self.changed = Condition()  # which are open, or want the picture
        self.on_action: Callable[[Panel, Fields], None] = lambda _panel, _action: None

    async def serve(self, connection: ServerConnection) -> None:
        """Passes on one browser's actions, all of them and in order."""
        panel = Panel(connection)
        sending = asyncio.create_task(panel.send_forever())
        self._loop.call_soon_threadsafe(self._on_opened, panel)
        try:
            with contextlib.suppress(ConnectionClosed):
                while True:
                    payload = await connection.recv(decode=False)
                    with contextlib.suppress(Refusal):
                        action = codec.read_object(payload)
                        self._loop.call_soon_threadsafe(self.on_action, panel, action)
        finally:
            sending.cancel()
            with contextlib.suppress(RuntimeError):  # the view has ended
                self._loop.call_soon_threadsafe(self._on_closed, panel)

    def _on_opened(self, panel: Panel) -> None:
        self.open.add(panel)
        self.changed.notify()
        for part, value in self._shown.items():
            panel.show(part, value)

    def _on_closed(self, panel: Panel) -> None:
        self.open.discard(panel)
        self.changed.notify()

    async def until_closed_for(self, seconds: float) -> None:
        """Returns when no panel has been open for so long."""
        while await self.changed.until(lambda: self.open, seconds):
            await self.changed.until(lambda: not self.open, None)

    def show(self, part: str, value: object) -> None:
        """Shows a value on every panel, and on those that open later."""
        if part not in self._shown or self._shown[part] != value:
            self._shown[part] = value
            for panel in self.open:
                panel.show(part, value)

    def forget(self, part: str) -> None:
        """Forgets a part's value, so that the next is sent even if it is the same."""
        self._shown.pop(part, None)

    def note(self, text: str, bad: bool = False) -> None:
        """Adds a line to the list of events."""
        event = {"time": time.strftime("%H:%M:%S"), "text": text[:MAX_TEXT], "bad": bad}
        self._events.appendleft(event)
        self.show("events", list(self._events))
