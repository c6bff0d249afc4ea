"""The arm's side of the protocol: one command at a time, checked, with one result."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import numpy as np
import structlog
from numpy.typing import ArrayLike

from kinself.condition import alongside, until_set
from kinself.description.joints import JointLayout
from kinself.devices.driver import ArmDriver, LimpDriver, TrimmingDriver
from kinself.devices.stop_file import StopFile
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.mqtt.stop_channel import StopChannel
from kinself.mqtt.stop_latch import StopLatch
from kinself.protocol import codec
from kinself.protocol.devices import (
    LIMP_LEASE_SECONDS,
    ArmCommand,
    ArmLimp,
    ArmResult,
    ArmState,
    ArmStatus,
    Outcome,
)
from kinself.protocol.stop import Halt
from kinself.settings import Address

log = structlog.get_logger()

STATE_SECONDS = 0.2
LIMP_STATE_SECONDS = 0.04  # the agent records these states
MAX_UNECHOED = 8  # states that the broker has not sent back, before it counts as lost
SPEED_SLACK = 1.05, 2e-3  # a factor, and a distance for the encoders' noise


class ArmBridge:
    """Puts an `ArmDriver` on MQTT. While `fault()` gives a reason, the arm is offline.

    It holds a stop by itself, until the agent lifts that very stop. With a `stop_file`, the stop
    outlasts the bridge too.
    """

    def __init__(
        self,
        address: Address,
        driver: ArmDriver,
        fault: Callable[[], str | None] = lambda: None,
        stop_file: Path | None = None,
    ) -> None:
        self._find_fault = fault
        self._fault: str | None = None
        self._unechoed: int | None = None  # None: this broker has never sent a state back
        self._driver = driver
        self._layout = JointLayout(driver.info)
        self._halt = asyncio.Event()
        self._motion: asyncio.Task[None] | None = None
        self._limp_id: str | None = None
        self._limp_until = 0.0
        self._recent_ids: deque[str] = deque(maxlen=1000)
        self._stop_file = StopFile(stop_file) if stop_file else None
        self._latch = StopLatch(stopped=bool(self._stop_file and self._stop_file.stopped))
        self._stop_name = uuid.uuid4().hex if self._latch.stopped else None
        self._ending = False
        self._channel = StopChannel(
            address,
            ["arm/command", "arm/limp", "arm/halt", "arm/state"],
            self._on_message,
            role="arm",
            will=("arm/status", ArmStatus(online=False)),
            changed=self._on_connection_change,
            latch=self._latch,
            on_stop=self._on_stop,
        )
        self.connection = self._channel.main

    async def run(self, shutdown: asyncio.Event) -> None:
        self.connection.send("arm/info", self._driver.info, retain=True)
        self._send_status()
        async with alongside(self._channel.run()):
            try:
                while not shutdown.is_set():
                    self._report_fault()
                    self._send_state()
                    self._check_echoes()
                    await until_set(shutdown, STATE_SECONDS)
            finally:
                self._ending = True
                self._halt.set()
                if self._motion:
                    await asyncio.wait([self._motion])
            self._send_status()
            await self.connection.flush()
            if self._stop_file:
                await self._stop_file.close()

    def _on_connection_change(self, connected: bool) -> None:
        self._unechoed = None
        if connected:
            self._send_state()
        else:  # without the broker no stop could arrive
            self._halt.set()

    def _check_echoes(self) -> None:
        """A dead network closes no socket, and MQTT's keep-alive takes many seconds to tell."""
        if self._unechoed is not None and not self._fault:
            self._unechoed += 1
            if self._unechoed > MAX_UNECHOED:
                self._halt.set()

    def _report_fault(self) -> None:
        fault = self._find_fault()
        if fault == self._fault or self._motion:  # a command's result goes first
            return
        self._fault = fault
        if fault:
            log.error("the arm is offline", why=fault)
        else:
            log.info("the arm is back")
        self._send_status()

    def _send_status(self) -> None:
        status = ArmStatus(
            online=not self._fault,
            message=self._fault,
            latches=True,
            stopped=self._stop_name,
            limps=isinstance(self._driver, LimpDriver) or None,
        )
        self.connection.send(
            "arm/status", ArmStatus(online=False) if self._ending else status, retain=True
        )

    def _send_state(self) -> None:
        if self._find_fault():
            return
        state = ArmState(
            joints=self._driver.joints.tolist(),
            moving=self._motion is not None,
            limp=getattr(self._driver, "is_limp", None) or None,
            temperatures=_if_complete(self._driver.temperatures),
            warning=self._driver.warning or None,
            gripping=self._driver.gripping,
        )
        self.connection.send("arm/state", state, qos=0)

    def _on_stop(self, _payload: bytes, _retained: bool) -> None:
        self._halt.set()
        self._stop_name = uuid.uuid4().hex  # new each time, so that no older resume fits it
        self._save_stop()
        self._send_status()
        self._send_state()

    def _save_stop(self) -> None:
        if self._stop_file:
            self._stop_file.save(self._latch.stopped)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == "arm/halt":
            self._on_halt(payload)
        elif retained:
            return
        elif topic == "arm/state":
            self._unechoed = 0
        elif topic == "arm/command":
            self._on_command(payload, self._start_trajectory)
        elif topic == "arm/limp":
            self._on_command(payload, self._start_limp)

    def _on_halt(self, payload: bytes) -> None:
        halt = codec.decode_or_default(Halt, payload)
        if halt.resume is None:
            self._halt.set()
        elif halt.resume == self._stop_name:
            self._latch.resume(self._latch.stops)
            self._stop_name = None
            self._save_stop()
            self._send_status()

    def _on_command(self, payload: bytes, start: Callable[[codec.Fields], None]) -> None:
        command_id = None
        try:
            fields = codec.read_object(payload)
            command_id = codec.read_id(fields)
            if command_id and command_id == self._limp_id:
                self._limp_until = time.monotonic() + LIMP_LEASE_SECONDS
            if command_id in self._recent_ids:  # QoS 1 may deliver twice
                return
            self._recent_ids.extend([command_id] if command_id else [])
            start(fields)
        except Refusal as refusal:
            if command_id:
                result = ArmResult(id=command_id, outcome="rejected", message=refusal.message)
                self.connection.send("arm/result", result)

    def _require_idle(self) -> None:
        if self._latch.stopped:
            raise Refusal("stopped", "The arm is stopped. When it is safe to go on: kinself resume")
        if self._ending:
            raise Refusal("busy", "The bridge is shutting down.")
        if self._motion:
            raise Refusal(
                "busy", "The arm is limp." if self._limp_id else "Another command is running."
            )

    def _start_limp(self, fields: codec.Fields) -> None:
        command = codec.validate(ArmLimp, fields)
        self._require_idle()
        if not isinstance(self._driver, LimpDriver):
            raise Refusal("invalid", "This arm cannot go limp.")
        if command.keep:
            raise Refusal("invalid", "The bridge has restarted since the arm went limp.")
        self._limp_id = command.id
        self._limp_until = time.monotonic() + LIMP_LEASE_SECONDS
        self._halt.clear()
        self._motion = asyncio.create_task(self._report(command.id, self._limp(self._driver)))

    async def _limp(self, driver: LimpDriver) -> tuple[Outcome, str]:
        """Only for as long as the agent keeps asking, so a frozen or dead one ends it."""

        async def stream() -> None:
            while time.monotonic() < self._limp_until:
                self._send_state()
                await asyncio.sleep(LIMP_STATE_SECONDS)
            self._halt.set()

        try:
            async with alongside(stream()):
                ended = await driver.go_limp(self._halt)
        finally:
            self._limp_id = None
        return ended

    def _start_trajectory(self, fields: codec.Fields) -> None:
        command = codec.validate(ArmCommand, fields)
        self._require_idle()
        for waypoint in command.waypoints:
            if objection := self._driver.info.objection(waypoint):
                raise Refusal("invalid", objection)
        path = np.vstack([self._driver.joints, command.waypoints])
        times = np.array([0.0, *command.times])
        allowed = SPEED_SLACK[0] * np.diff(times)[:, None] * self._layout.speeds
        allowed[0] += SPEED_SLACK[1]
        for _, joint in np.argwhere(np.abs(np.diff(path, axis=0)) > allowed)[:1]:
            info = self._driver.info.joints[joint]
            raise Refusal(
                "invalid", f"{info.name} would exceed {info.max_velocity:g}{info.unit}/s."
            )
        self._halt.clear()
        self._motion = asyncio.create_task(self._move(command, path, times))

    async def _move(self, command: ArmCommand, path: Array, times: Array) -> None:
        driver = self._driver
        follow = driver.follow
        if isinstance(driver, TrimmingDriver):
            rough, onward = bool(command.rough), bool(command.onward)
            follow = partial(driver.follow_briefly, rough=rough, onward=onward)
        await self._report(command.id, follow(path, times, self._halt))

    async def _report(self, command_id: str, work: Awaitable[tuple[Outcome, str]]) -> None:
        try:
            outcome, message = await work
        except Exception as error:  # every command gets its result
            log.exception("the driver failed")
            outcome = "stopped"
            message = f"The bridge failed: {error!r}"
        finally:
            self._motion = None
        joints = self._driver.joints.tolist() if self._driver.has_encoders else None
        self._send_state()
        result = ArmResult(
            id=command_id,
            outcome=outcome,
            joints=joints,
            tracking_error=_if_complete(self._driver.tracking_error),
            gripping=self._driver.gripping,
            message=message or None,
        )
        self.connection.send("arm/result", result, held=True)


def _if_complete(reading: ArrayLike | None) -> list[float] | None:
    """One that is incomplete is left out, so that it cannot cost the rest of a message."""
    values = np.array([] if reading is None else reading, float)
    return values.tolist() if values.size and np.isfinite(values).all() else None
