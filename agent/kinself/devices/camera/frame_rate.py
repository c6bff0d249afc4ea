"""Lowers the frame rate while the agent has no use for frames."""

from __future__ import annotations

import asyncio
import time

from kinself.condition import until_set
from kinself.errors import Refusal
from kinself.protocol import codec

AWAKE_SECONDS = 3.0  # at the full rate after a goal or a request, since another often follows
IDLE_ACTIVITIES = "idle", "stopped"
AGENT_TOPICS = "status", "state"
# The requests whose answers depend on what the camera sees now.
REQUEST_TOPICS = tuple(
    f"request/{verb}" for verb in ("locate", "objects", "solve", "plan", "camera/list")
)


class AgentActivity:
    """Whether the agent is online, and has a goal, by its topics."""

    def __init__(self) -> None:
        self.online = False
        self.idle = False

    @property
    def busy(self) -> bool:
        return self.online and not self.idle

    def on_message(self, topic: str, payload: bytes, _retained: bool) -> None:
        if topic not in AGENT_TOPICS:
            return
        try:
            fields = codec.read_object(payload)
        except Refusal:
            fields = {}
        if topic == "status":
            self.online = fields.get("online") is True
        else:
            self.idle = fields.get("activity") in IDLE_ACTIVITIES


class FrameRateGovernor:
    """Decides from the agent's topics whether the camera may rest at `rest_fps`.

    It rests only on the word of an agent that is online and idle. So a camera that is used alone,
    or that the broker does not let read those topics, keeps its full rate.
    """

    def __init__(self, rest_fps: float | None) -> None:
        self._period = 1 / rest_fps if rest_fps else None
        self.topics = (*AGENT_TOPICS, *(REQUEST_TOPICS if rest_fps else ()))
        self.agent = AgentActivity()
        self._awake_until = 0.0
        self._woken = asyncio.Event()

    @property
    def resting(self) -> bool:
        idle = self.agent.online and self.agent.idle
        return bool(self._period) and idle and time.monotonic() >= self._awake_until

    def wake(self) -> None:
        self._awake_until = time.monotonic() + AWAKE_SECONDS
        self._woken.set()

    def on_connection(self, connected: bool) -> None:
        """The agent may end unnoticed while the broker is away."""
        if not connected:
            self.agent.online = False

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic not in AGENT_TOPICS:
            if not retained:
                self.wake()
            return
        before = self.agent.online, self.agent.idle
        self.agent.on_message(topic, payload, retained)
        if (self.agent.online, self.agent.idle) != before:
            self.wake()

    async def rest(self, since: float) -> None:
        """Returns one period after the monotonic time `since`, or as soon as it is woken."""
        if self._period is None or not self.resting:
            return
        self._woken.clear()
        await until_set(self._woken, since + self._period - time.monotonic())
