"""Holds the running goal up while somebody is within reach, or the camera cannot tell."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from typing import Protocol

from kinself.condition import Condition
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal

CLEAR_SECONDS = 2.0
PATIENCE_SECONDS = 60.0


class Watch(Protocol):
    """Whoever reports the causes. Both methods are called with the arm at rest."""

    async def begin(self) -> None:
        """Returns once it has reported on the present."""

    async def keep_watching(self) -> None:
        """Before each move."""


class Pause:
    """Is told the `cause` of a pause by whoever watches, and makes goals `wait` until it is gone.

    `brake` is called whenever there is a cause. Each of `looks` is awaited before the arm goes on.
    """

    def __init__(self, publisher: StatusPublisher) -> None:
        self._publisher = publisher
        self._changed = Condition()
        self._clear_at = 0.0
        self._last_cause = ""
        self.cause: str | None = None  # in sentences, with the remedy
        self.exempt = False  # the running goal needs the owner's hand on the arm
        self.just_ended = False  # no move has been completed since a pause
        self.watch: Watch | None = None
        self.brake: Callable[[], None] = lambda: None
        self.looks: list[Callable[[], Awaitable[object]]] = []

    @property
    def due(self) -> bool:
        return not self.exempt and (self.cause is not None or time.monotonic() < self._clear_at)

    def report(self, cause: str | None) -> None:
        """For each frame. None: the place is clear."""
        self.cause = cause
        if cause is not None:
            self._last_cause = cause
            self._clear_at = time.monotonic() + CLEAR_SECONDS
            if not self.exempt:
                self.brake()
        self._changed.notify()

    async def begin(self, *, exempt: bool) -> None:
        """At a goal's start, so that it plans nothing around a hand."""
        self.exempt = exempt
        if self.watch and not exempt:
            await self.watch.begin()
        await self.wait()

    async def look(self) -> None:
        for look in self.looks:
            await look()

    async def wait(self) -> None:
        """Refuses as `interrupted` if there is still a cause after a minute."""
        if self.watch:
            await self.watch.keep_watching()
        if not self.due:
            return
        deadline = time.monotonic() + PATIENCE_SECONDS
        self.just_ended = True
        self._publisher.update_state(paused=True)
        self._publisher.emit("paused", f"Paused. {self._last_cause}")
        try:
            while self.due:
                if not await self._changed.until(
                    lambda: self.cause is None, deadline - time.monotonic()
                ):
                    raise Refusal("interrupted", f"It gave up after a minute. {self.cause}")
                await self._changed.until(lambda: self.cause, self._clear_at - time.monotonic())
                if not self.due:
                    await self.look()
        finally:
            self._publisher.update_state(paused=False)
        self._publisher.emit("continued", "The place is clear, so the arm goes on.")
