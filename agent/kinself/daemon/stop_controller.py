"""Everything that the agent does about a stop and a resume."""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import dataclass

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.safety_gate import SafetyGate, stopped
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal
from kinself.mqtt.stop_channel import StopChannel
from kinself.mqtt.stop_latch import StopLatch
from kinself.protocol import codec
from kinself.protocol.envelope import Response
from kinself.protocol.stop import Halt, Stop
from kinself.store.store import Store

CATCH_UP_SECONDS = 4.0


@dataclass(eq=False)
class StopController:
    """Keeps the arm, the goals, the store and the bridge in step with the latch.

    A stop that the bridge holds may be one that was sent while the agent was away, so the agent
    takes it over. After a resume on the present connection the agent knows better: it has received
    every later stop itself. From then on it lifts the bridge's stop whenever its own is lifted.
    """

    _latch: StopLatch
    _channel: StopChannel
    _gate: SafetyGate
    _arm: ArmProxy
    _executor: GoalExecutor
    _storage: AsyncStore
    _publisher: StatusPublisher
    _background: BackgroundTasks

    def __post_init__(self) -> None:
        self._announced = self._latch.stopped
        self._saving: asyncio.Task[None] | None = None  # the save since the last resume
        self._confirming: set[asyncio.Task[None]] = set()
        self._last = Stop()
        self._resume_received = False  # on the present connection
        self._bridge_check = asyncio.Event()

    def on_stop(self, payload: bytes, retained: bool) -> None:
        """For each copy of a stop, which the latch has taken already."""
        self._gate.halt()
        stop = codec.decode_or_default(Stop, payload)
        lasting = retained and not stop.until_saved
        note = ". The stop is retained, so it returns with every connection until cleared."
        self._enforce(note if lasting else "")
        if stop.id and (retained or stop != self._last):
            self._last = stop
            task = self._background.start(self._confirm(stop))
            self._confirming.add(task)
            task.add_done_callback(self._confirming.discard)

    def on_bridge_status(self) -> None:
        """After each `arm/status`."""
        if self._arm.stop_name and not self._resume_received and not self._latch.stopped:
            self._latch.stop_once()
            self._enforce(". The arm's bridge holds a stop from while the agent was away.")
        self._bridge_check.set()

    def on_resume(self) -> int:
        """At its arrival. Returns the mark for `resume`."""
        self._resume_received = True
        return self._latch.mark

    def on_disconnect(self) -> None:
        self._resume_received = False

    async def saved(self) -> None:
        """Returns when the stops received so far are on disk, or cannot be."""
        if self._saving:
            await asyncio.wait([self._saving, *self._confirming])

    async def resume(self, mark: int) -> Response:
        try:
            async with asyncio.timeout(CATCH_UP_SECONDS):
                await self._channel.catch_up()
        except TimeoutError:
            raise Refusal("busy", "The broker is slow to answer. Resume again.") from None
        self._need_newest(mark)
        self._saving = None
        await self._storage.do(Store.set_stopped, False)
        if self._latch.stopped and not (self._resume_received and self._latch.lifts(mark)):
            self._enforce("")
        self._need_newest(mark)
        self._latch.resume(mark)
        if self._announced:
            self._announced = False
            self._publisher.emit("resumed", "The stop is lifted, and goals are taken again.")
        self._executor.show_activity()
        self._bridge_check.set()
        return Response()

    async def run(self) -> None:
        """Lifts the bridge's stop, by its name, whenever the agent's own is lifted."""
        while True:
            await self._bridge_check.wait()
            self._bridge_check.clear()
            if (name := self._arm.stop_name) and not self._latch.stopped:
                await self._channel.catch_up()
                if self._resume_received and not self._latch.stopped:
                    self._channel.main.send("arm/halt", Halt(resume=name))

    def _need_newest(self, mark: int) -> None:
        if not self._resume_received:
            raise Refusal("busy", "The broker was lost meanwhile. Resume again.")
        if not self._latch.lifts(mark):
            raise Refusal(
                "stopped", "A stop may be newer than this resume. When it is safe, resume again."
            )

    def _enforce(self, note: str) -> None:
        self._executor.end(stopped())
        if not self._saving:
            self._saving = self._background.start(self._save(note))

    async def _save(self, note: str) -> None:
        announced = self._announced
        self._announced = True
        with contextlib.suppress(Refusal):  # `state` shows what the store could not take
            await self._storage.do(Store.set_stopped, True)
        self._executor.show_activity()
        if not announced:
            self._publisher.emit("stopped", stopped().message + note)

    async def _confirm(self, stop: Stop) -> None:
        if self._saving:
            await asyncio.wait([self._saving])
        if stop.until_saved:  # an empty message clears it, and counts as one more stop
            self._channel.direct.send("stop", b"", retain=True, held=True)
        self._channel.direct.send("response/stop", Response(id=stop.id))
