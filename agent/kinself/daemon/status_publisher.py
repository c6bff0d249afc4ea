"""Publishes the agent's `state` and `event`."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import structlog

from kinself.mqtt.connection import Connection
from kinself.protocol.agent import Event, Problem, State

log = structlog.get_logger()

QUIET_SECONDS = 30.0


class StatusPublisher:
    """Keeps the retained `state` current. Each of `listeners` is also given every event."""

    def __init__(self, connection: Connection, state: State) -> None:
        self._connection = connection
        self.state = state
        self.listeners: list[Callable[[Event], None]] = []
        self._problems: dict[str, str] = {}
        self._warned: dict[str, float] = {}
        connection.send("state", state, retain=True)

    def update_state(self, **changes: Any) -> None:
        if any(getattr(self.state, name) != value for name, value in changes.items()):
            self.state = self.state.model_copy(update=changes)
            self._connection.send("state", self.state, retain=True)

    def emit(self, kind: str, message: str, **fields: Any) -> None:
        self.publish({"type": kind, "message": message, **fields})

    def publish(self, fields: dict[str, Any]) -> None:
        event = Event.model_validate(fields)
        log.info(event.type, message=event.message)
        self._connection.send("event", event, held=True)
        for listener in self.listeners:
            listener(event)

    def warn(self, kind: str, message: str, **fields: Any) -> None:
        """For faults that may repeat with every frame: one event of a kind in half a minute."""
        now = time.monotonic()
        if now - self._warned.get(kind, -QUIET_SECONDS) >= QUIET_SECONDS:
            self._warned[kind] = now
            self.emit(kind, message, **fields)

    def problem(self, kind: str, message: str | None) -> None:
        """A lasting fault: one event, and a line in `state` until it is cleared with None."""
        if message is not None and kind not in self._problems:
            self.emit(kind, message)
        self.show_problem(kind, message)

    def show_problem(self, kind: str, message: str | None) -> None:
        """The line in `state` alone."""
        if message is None:
            self._problems.pop(kind, None)
        else:
            self._problems[kind] = message
        each = [Problem(type=name, message=text) for name, text in self._problems.items()]
        self.update_state(problem=" ".join(self._problems.values()) or None, problems=each or None)
