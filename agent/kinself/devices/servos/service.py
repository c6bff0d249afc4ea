"""The servo bridge: the servos as an arm's driver, on the broker."""

from __future__ import annotations

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import structlog

from kinself.condition import alongside
from kinself.devices.bridge import ArmBridge
from kinself.devices.servos import health
from kinself.devices.servos.bus import Bus, NoReply, ServoFault
from kinself.devices.servos.caps import Caps
from kinself.devices.servos.joint_mapping import JointMapping
from kinself.devices.servos.options import ServoOptions
from kinself.devices.servos.scan import connect, inspect
from kinself.devices.servos.stepper import STEP_SECONDS, Clock
from kinself.devices.servos.torque import hold, release
from kinself.devices.servos.trajectory_follower import TrajectoryFollower
from kinself.geometry import Array
from kinself.protocol.devices import Outcome
from kinself.settings import Address

log = structlog.get_logger()

POLL_SECONDS = 0.2
TEMPERATURE_SECONDS = 2.0
AT_REST_TICKS = 0.5  # a command must name the rest pose, not merely end near it


class ServoArm:
    """An arm of servos, as the driver of a bridge.

    Use it in a `with`. It writes nothing to the servos before the first command, and puts their
    caps back at the end.
    """

    def __init__(self, bus: Bus, options: ServoOptions, clock: Clock = time) -> None:
        self._bus = bus
        self._clock = clock
        self._stored = inspect(bus)
        self.mapping = JointMapping(options, self._stored)
        self.info = self.mapping.info
        self._follower = TrajectoryFollower(bus, self.mapping, options, clock)
        self._thread = ThreadPoolExecutor(1, "servos")
        self._caps = Caps(bus, self.mapping, clock)
        self._fault: ServoFault | None = None
        self._temperatures_due = 0.0
        self.is_limp = False
        self.temperatures: list[int] = []
        self.warning: str | None = None
        self._check_health()

    def __enter__(self) -> ServoArm:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        try:
            self._caps.restore()
        except ServoFault as fault:
            log.warning("the caps on speed and effort stay until the power is cut", why=str(fault))

    @property
    def joints(self) -> Array:
        return self.mapping.values(self._follower.stepper.reading.ticks)

    @property
    def has_encoders(self) -> bool:
        """An old reading must not become a sample."""
        return self._fault is None

    @property
    def tracking_error(self) -> Array:
        """How far each joint strayed from the latest command's path, at most."""
        per_tick = [servo.per_tick for servo in self.mapping.each]
        return self._follower.tracking_error * np.abs(per_tick)

    @property
    def gripping(self) -> bool | None:
        """None before the first command, when the servos' goals have not been read."""
        return self._follower.stepper.gripping if self._follower.engaged else None

    def fault(self) -> str | None:
        return str(self._fault) if self._fault else None

    async def follow(self, path: Array, times: Array, halt: asyncio.Event) -> tuple[Outcome, str]:
        return await asyncio.wrap_future(self._thread.submit(self._follow, path, times, halt))

    async def follow_briefly(
        self, path: Array, times: Array, halt: asyncio.Event, *, rough: bool, onward: bool
    ) -> tuple[Outcome, str]:
        following = self._thread.submit(self._follow, path, times, halt, rough=rough, onward=onward)
        return await asyncio.wrap_future(following)

    async def go_limp(self, halt: asyncio.Event) -> tuple[Outcome, str]:
        return await asyncio.wrap_future(self._thread.submit(self._go_limp, halt))

    async def poll(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._poll))

    def _follow(
        self,
        path: Array,
        times: Array,
        halt: asyncio.Event,
        *,
        rough: bool = False,
        onward: bool = False,
    ) -> tuple[Outcome, str]:
        if self._fault:
            return "rejected", str(self._fault)
        try:
            self._follower.engage()
            self._caps.apply(self._follower.stepper.squeezes_gently(path[-1], self._caps.gentle))
        except ServoFault as fault:
            return "rejected", str(fault)
        resting = self._is_rest(path[-1])
        try:
            outcome, message = self._follower.follow(
                path, times, halt.is_set, landing=resting, rough=rough, onward=onward
            )
            if resting and outcome == "done":
                if self._follower.stepper.gripping:
                    return outcome, "The torque stays on, because the gripper holds something."
                release(self._bus)
        except ServoFault as fault:
            self._fault = fault
            return "stopped", str(fault)
        return outcome, message

    def _go_limp(self, halt: asyncio.Event) -> tuple[Outcome, str]:
        if self._fault or halt.is_set():
            return "rejected", str(self._fault or "It was halted first.")
        stepper = self._follower.stepper
        try:
            self._caps.apply()
            self._follower.engaged = False  # its lag model is of no use wherever the arm ends
            try:
                release(self._bus)
                self.is_limp = True
                while not halt.is_set():
                    stepper.reading = self._bus.sense()  # a hand may turn a joint out of range
                    self._check_health()
                    self._clock.sleep(STEP_SECONDS)
            finally:
                self.is_limp = False
                hold(self._bus, self.mapping)
            stepper.sense()
        except ServoFault as fault:
            self._fault = fault
            return "stopped", f"A joint may still be limp, so lay the arm down. {fault}"
        return "done", ""

    def _is_rest(self, joints: Array) -> bool:
        if self.info.rest is None:
            return False
        apart = self.mapping.ticks(joints) - self.mapping.ticks(np.array(self.info.rest))
        return bool(np.abs(apart[~self.mapping.grippers]).max() <= AT_REST_TICKS)

    def _check_health(self) -> None:
        if (now := self._clock.monotonic()) >= self._temperatures_due:
            self._temperatures_due = now + TEMPERATURE_SECONDS
            self.temperatures = self._bus.read("present_temperature")
        alarm = health.alarm(self._bus, self._follower.stepper.reading)
        warning = alarm or health.heat(self._bus, self.temperatures) or None
        if warning and warning != self.warning:
            log.warning(warning)
        self.warning = warning

    def _poll(self) -> None:
        try:
            if isinstance(self._fault, NoReply):  # a cable plugged in again is a new device
                self._bus.reopen()
            if self._fault and inspect(self._bus) != self._stored:
                raise ServoFault("The servos' settings have changed. Start the bridge again.")
            self._follower.stepper.sense()
            self._check_health()
        except ServoFault as fault:
            self._fault = fault
        else:
            self._fault = None


async def serve(
    address: Address,
    options: ServoOptions,
    shutdown: asyncio.Event,
    clock: Clock = time,
    stop_file: Path | None = None,
) -> None:
    """Runs the bridge until `shutdown` is set."""
    with connect(options) as bus:
        with ServoArm(bus, options, clock) as arm:
            for note in arm.mapping.notes:
                log.warning(note)
            log.info("the arm is ready", port=bus.port, servos=bus.ids, on_exit=options.on_exit)
            async with alongside(_poll_forever(arm)):
                await ArmBridge(address, arm, arm.fault, stop_file).run(shutdown)

        if options.on_exit == "release":
            release(bus)


async def _poll_forever(arm: ServoArm) -> None:
    while True:
        await asyncio.sleep(POLL_SECONDS)
        await arm.poll()
