"""Sends the pages' goals, and ends them when nobody has STOP in sight."""

from __future__ import annotations

import asyncio
import json
from itertools import pairwise

from kinself.client import Client
from kinself.errors import Refusal
from kinself.integrations.view.browsers import Browsers
from kinself.integrations.view.stopper import Stopper
from kinself.protocol import codec
from kinself.protocol.codec import Fields

RELOAD_SECONDS = 3.0  # that goals go on without an open page


class GoalSender:
    """Shows the part "next": the `goal` that is to be sent `after` the one with that id."""

    def __init__(self, client: Client, browsers: Browsers, stopper: Stopper) -> None:
        self._client = client
        self._browsers = browsers
        self._stopper = stopper
        self._running: dict[str, asyncio.Task[object]] = {}  # by what its goals ask for
        self._next: Fields | None = None
        self._show_next(None)

    async def send(self, goals: list[Fields]) -> None:
        """One after the other, up to the first that fails. A repeated press joins the first."""
        if self._stopper.undelivered:
            raise Refusal("stopped", "STOP was pressed, and is still being delivered.")
        for goal in goals:
            codec.validate_goal(goal)
        asked = json.dumps([goal | {"id": None} for goal in goals], sort_keys=True)
        if asked not in self._running:
            if self._next:  # it would come between a pick and its place
                raise Refusal("busy", "The arm is in the middle of a job. Try again in a moment.")
            self._running[asked] = self._browsers.start(self._in_turn(goals))
            self._running[asked].add_done_callback(lambda _: self._running.pop(asked))
        await asyncio.shield(self._running[asked])

    async def _in_turn(self, goals: list[Fields]) -> None:
        for goal, following in pairwise(goals):
            self._show_next({"after": goal.get("id"), "goal": following})
            try:
                await self._client.goal(**goal)
            finally:
                self._show_next(None)
        await self._client.goal(**goals[-1])

    def _show_next(self, following: Fields | None) -> None:
        self._next = following
        self._browsers.show("next", following)

    def cancel(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def cancel_when_unwatched(self) -> None:
        while True:
            await self._browsers.until_closed_for(RELOAD_SECONDS)
            self.cancel()
