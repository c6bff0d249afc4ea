"""The STOP button: a stop is tried until a broker takes it, and all pages see how it stands."""

from __future__ import annotations

import asyncio
import time

from kinself.client import Client
from kinself.condition import Condition
from kinself.errors import KinselfError
from kinself.integrations.view.browsers import Browsers
from kinself.mqtt.stop_sender import StopReceipt

RETRY_SECONDS = 0.2  # an attempt itself waits for the broker


class Stopper:
    """Shows the part "stop" from a press until the resume after it.

    Its `phase` is "sending", "undelivered", "unconfirmed" or "confirmed".
    """

    def __init__(self, client: Client, browsers: Browsers) -> None:
        self._client = client
        self._browsers = browsers
        self._presses = 0
        self._attempts = 0  # under way
        self._ended = Condition()
        self._stopped = False
        self._resumed = False  # since the last press
        self.undelivered = False
        browsers.show("stop", None)

    def on_activity(self, activity: str) -> None:
        if self._stopped and activity != "stopped" and not self.undelivered:
            self._resumed = True
            self._browsers.show("stop", None)
        self._stopped = activity == "stopped"

    async def _attempt(self) -> StopReceipt:
        self._attempts += 1
        try:
            return await self._client.stop()
        finally:
            self._attempts -= 1
            self._ended.notify()

    async def stop(self, *, late: bool) -> None:
        """`late`: the broker was away at the press. A later press takes over from this one."""
        self._presses = press = self._presses + 1
        self._resumed = False
        self.undelivered = late = late or self.undelivered
        self._browsers.show("stop", {"phase": "undelivered" if late else "sending"})
        while press == self._presses:
            try:
                receipt = await self._attempt()
            except KinselfError as error:
                if press == self._presses:
                    self.undelivered = late = True
                    self._browsers.show("stop", {"phase": "undelivered", "message": str(error)})
                await asyncio.sleep(RETRY_SECONDS)
                continue
            # Resume is offered once the phase is final, so no earlier attempt may still arrive.
            await self._ended.until(lambda: not self._attempts, None)
            if press == self._presses:
                self.undelivered = False
                shown = {
                    "phase": "confirmed" if receipt.confirmed else "unconfirmed",
                    "message": receipt.message,
                    "delivered_late": time.time() if late else None,
                }
                self._browsers.show("stop", None if self._resumed else shown)
            return
