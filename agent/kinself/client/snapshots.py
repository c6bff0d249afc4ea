"""Asks cameras for pictures, on a connection of its own so that none can delay a stop."""

from __future__ import annotations

import asyncio

from kinself.errors import Refusal
from kinself.mqtt.connection import Connection
from kinself.mqtt.threaded_connection import on_selector_loop
from kinself.settings import Address

ANSWER_SECONDS = 6.0
_JPEG_START = b"\xff\xd8"


class Snapshots:
    """It connects when first asked, so a client that wants no pictures receives none."""

    def __init__(self, address: Address) -> None:
        self._connection = Connection(address, ["camera/+/snapshot"], self._on_message)
        self._running: asyncio.Task[None] | None = None
        self._waiting: dict[asyncio.Future[bytes], str] = {}  # each with its answer's topic

    @on_selector_loop
    async def take(self, camera: str) -> bytes:
        """One fresh JPEG."""
        if not camera or set(camera) & set("/+#") or not camera.isprintable():
            raise Refusal("invalid", f"{camera!r} is no camera's name, which has no /, + or #.")
        topic = f"camera/{camera}/snapshot"
        answer = asyncio.get_running_loop().create_future()
        self._waiting[answer] = topic
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                self._running = self._running or asyncio.create_task(self._connection.run())
                await self._connection.until_connected()
                self._connection.send(f"{topic}/get", b"{}")
                jpeg: bytes = await answer
        except TimeoutError:
            raise Refusal(
                "camera_offline",
                f"The camera {camera!r} sent no picture. Check that it runs, that it is a camera "
                f"with pictures, and that the broker lets this user write {topic}/get.",
            ) from None
        finally:
            del self._waiting[answer]
        if not jpeg:
            raise Refusal(
                "snapshots_off",
                f"The camera {camera!r} gives out no pictures. Its owner can set "
                "snapshots = true under [webcam].",
            )
        if not jpeg.startswith(_JPEG_START):
            raise Refusal("internal", f"The camera {camera!r} sent something that is no JPEG.")
        return jpeg

    @on_selector_loop
    async def close(self) -> None:
        """Ends the connection, if there is one."""
        if self._running:
            self._running.cancel()
            await asyncio.wait([self._running])
        self._running = None

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        for answer, wanted in self._waiting.items():
            if topic == wanted and not retained and not answer.done():
                answer.set_result(payload)
