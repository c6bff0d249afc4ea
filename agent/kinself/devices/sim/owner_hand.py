"""The hand of a simulated owner, which holds a limp arm and guides it."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncIterator

import numpy as np
import structlog

from kinself.condition import until_set
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.protocol.codec import decode
from kinself.protocol.devices import ArmInfo
from kinself.protocol.values import Joints, Positive, StrictMessage

log = structlog.get_logger()

TOPIC = "sim/guide"
TICK_SECONDS = 0.01
MAX_WAITING = 1000


class Guide(StrictMessage):
    """Take the limp arm to `joints`, after the earlier ones, in so many real `seconds`."""

    joints: Joints
    seconds: Positive = 1.0


class OwnerHand:
    """It has hold of the arm for as long as that is limp, so a simulated arm never falls."""

    def __init__(self, info: ArmInfo) -> None:
        self._info = info
        self._waiting: deque[Guide] = deque(maxlen=MAX_WAITING)
        self.holds = False
        self.done = 0  # moves so far

    def guide(self, guide: Guide) -> None:
        if not self.holds:
            raise Refusal("invalid", "The arm is not limp, so no hand can move it.")
        if objection := self._info.objection(guide.joints):
            raise Refusal("invalid", objection)
        self._waiting.append(guide)

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if topic == TOPIC and not retained:
                self.guide(decode(Guide, payload))
        except Refusal as refusal:
            log.warning(f"ignored a message on {TOPIC}", why=refusal.message)

    async def moves(self, halt: asyncio.Event) -> AsyncIterator[tuple[Array, float]]:
        """Each configuration to go to, and the seconds for that, until `halt` is set."""
        self.holds = True
        try:
            while not await until_set(halt, 0 if self._waiting else TICK_SECONDS):
                if self._waiting:
                    yield np.array(self._waiting[0].joints), self._waiting[0].seconds
                    self._waiting.popleft()
                    self.done += 1
        finally:
            self.holds = False
            self._waiting.clear()
