"""What a page may ask for."""

from __future__ import annotations

import asyncio
import base64

from kinself.client import Client, NoAnswer
from kinself.errors import Refusal
from kinself.integrations.view.feed import RobotFeed
from kinself.integrations.view.goal_sender import GoalSender
from kinself.integrations.view.reach import reach_outline
from kinself.integrations.view.stopper import Stopper
from kinself.protocol.codec import Fields

REQUEST_SECONDS = 120.0  # another learner may take that long over the stored samples


class Calls:
    """Answers the calls of static/core/link.js."""

    def __init__(
        self, client: Client, feed: RobotFeed, goals: GoalSender, stopper: Stopper
    ) -> None:
        self._client = client
        self._feed = feed
        self._goals = goals
        self._stopper = stopper

    async def answer(self, call: Fields) -> object:
        match call:
            case {"call": "stop"}:
                await self._stopper.stop(late=not self._feed.connected)
            case {"call": "goals", "goals": list(goals)} if goals:
                await self._goals.send(goals)
            case {"call": "request", "verb": str(verb), "fields": dict(fields)}:
                return await self._request(verb, fields)
            case {"call": "snapshot", "camera": str(camera)}:
                return base64.b64encode(await self._client.snapshot(camera)).decode()
            case {"call": "reach"} if self._feed.info:
                return await reach_outline(self._client, self._feed.info, call.get("tool"))
            case _:
                raise Refusal("invalid", "kinself view does not know that call. Reload the page.")
        return None

    async def _request(self, verb: str, fields: Fields) -> Fields:
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                return await self._client.request(verb, **fields)
        except TimeoutError:
            raise NoAnswer("The agent did not answer. Try again.") from None
