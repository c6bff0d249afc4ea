"""Finds out whether an agent is alive. Its retained `status` may outlast it by a power cut."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Callable

from kinself.condition import Condition
from kinself.errors import Refusal
from kinself.mqtt.connection import Connection
from kinself.protocol import codec
from kinself.protocol.agent import Status
from kinself.protocol.envelope import Request, Response
from kinself.settings import Address

ANSWER_SECONDS = 3.0
_VERB = "pose/list"  # the agent answers it without its learner


class AgentProbe:
    """Asks under a client id of its own, and so does not disturb the agent that it asks."""

    def __init__(self, address: Address, refused: Callable[[str], object]) -> None:
        topics = "status", f"response/{_VERB}"
        self._connection = Connection(address, topics, self._on_message, refused=refused)
        self._request_id = ""
        self._online = False
        self._answered = False
        self._changed = Condition()

    async def answers(self) -> bool:
        """Waits for the broker first, however long that takes. One call at a time."""
        self._request_id = uuid.uuid4().hex
        self._online = False
        self._answered = False
        async with self._connection.running():
            await self._connection.drain()
            if self._online:
                self._connection.send(f"request/{_VERB}", Request(id=self._request_id))
                await self._changed.until(
                    lambda: self._answered or not self._online, ANSWER_SECONDS
                )
        return self._answered

    def _on_message(self, topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(Refusal):
            if topic == "status":
                self._online = codec.decode(Status, payload).online
            elif codec.decode(Response, payload).id == self._request_id:
                self._answered = True
        self._changed.notify()
