"""The serial line to the servos, in whole ticks, with retries.

A reply does not say which request it answers, so a late one would pass for the next. Therefore
each failure changes the number of bytes asked for, and a reply of another length is thrown away.
Writes are broadcasts, which get no reply, and are confirmed by reading back.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import rustypot

from kinself.devices.permissions import why_denied
from kinself.devices.servos.port_holder import UNKNOWN, other_holder
from kinself.devices.servos.vendors import OVERLOAD_BIT, TURN, Vendor
from kinself.errors import KinselfError
from kinself.geometry import Array

QUIET_SECONDS = 0.005, 0.015, 0.05, 0.15, 0.15  # after each failure, for stray replies to pass
ATTEMPTS = len(QUIET_SECONDS)
LENGTHS = 8  # more than ATTEMPTS, and few enough to stay inside both makes' tables

T = TypeVar("T")


class ServoFault(KinselfError):
    """The servos cannot be driven as they are."""


class NoReply(ServoFault):
    """Retrying did not help."""


@dataclass(frozen=True, eq=False)
class Reading:
    """What the servos answered to one request."""

    ticks: Array
    efforts: Array  # in the make's own unit, without a sign
    alarms: list[int]  # each reply's error byte

    def repeats(self, other: Reading) -> bool:
        same_ticks = np.array_equal(self.ticks, other.ticks)
        return same_ticks and np.array_equal(self.efforts, other.efforts)


class Bus:
    """`servos` gives each id the name to use in messages. Lists are in its order.

    For the servos in `multi_turn`, positions and goals are given within one turn, whichever turn
    the servo counts itself in. Those in `grippers` may be overloaded: squeezing is their job.
    """

    def __init__(
        self, port: str, baud: int, make: Vendor, servos: Mapping[int, str], timeout: float
    ) -> None:
        self.port = port
        self.make = make
        self.ids = list(servos)
        self.multi_turn: set[int] = set()
        self.grippers: set[int] = set()
        self._turns = dict.fromkeys(servos, 0)  # in ticks, at the latest reading
        self._names = servos
        self._baud = baud
        self._timeout = timeout
        self._controller = getattr(rustypot, make.controller)
        self._registers = {register.name: register for register in self._controller.registers()}
        self._failures = 0
        self._line = self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._line.close()

    def _open(self) -> Any:
        if holder := other_holder(self.port):
            raise NoReply(f"Cannot open {self.port}: {_busy(holder)}")
        try:
            return self._controller(self.port, self._baud, self._timeout)
        except OSError as error:
            raise NoReply(f"Cannot open {self.port}: {_remedy(self.port, error)}") from None

    def reopen(self) -> None:
        self._line.close()
        self._line = self._open()

    def label(self, servo: int) -> str:
        return f"{self._names[servo]} (servo {servo})"

    def sense(self) -> Reading:
        replies = self._retry(self.ids, lambda: self._read_motion(self.ids))
        start = self._registers[self._motion_start].addr
        ticks, efforts = (
            np.array([self._decode(name, data, start) for data, _ in replies], float)
            for name in ("present_position", self.make.effort)
        )
        alarms = []
        for index, (servo, (_, error)) in enumerate(zip(self.ids, replies, strict=True)):
            if servo in self.multi_turn:
                self._turns[servo] = TURN * int(ticks[index] // TURN)
                ticks[index] -= self._turns[servo]
            # LeRobot sets a Feetech gripper's overload threshold below the usual squeeze.
            squeezing = servo in self.grippers and self.make.alarm_register is None
            alarms.append(error & ~OVERLOAD_BIT if squeezing else error)
        return Reading(ticks, np.abs(efforts), alarms)

    def read(self, name: str, ids: Sequence[int] | None = None) -> list[int]:
        servos = list(ids or self.ids)
        register = self._registers[name]
        failures = self._failures

        def attempt() -> list[tuple[bytes, int]]:
            if self._failures != failures:  # a servo answers in order, so this outwaits late ones
                self._read_motion(servos)
            return self._sync_read(servos, register.addr, register.size)

        replies = zip(servos, self._retry(servos, attempt), strict=True)
        return [
            self._decode(name, data, register.addr) - self._origin(name, servo)
            for servo, (data, _) in replies
        ]

    def send(self, name: str, values: Sequence[int], ids: Sequence[int] | None = None) -> None:
        """Unconfirmed, for a value that the next step replaces."""
        servos = list(ids or self.ids)
        pairs = zip(servos, values, strict=True)
        counted = [value + self._origin(name, servo) for servo, value in pairs]
        try:
            self._line.sync_write_register(servos, name, counted)
        except RuntimeError:
            raise NoReply(f"{self.port} is gone. Check the USB cable.") from None

    def write(self, name: str, values: Sequence[int], ids: Sequence[int] | None = None) -> None:
        for _ in range(ATTEMPTS):
            self.send(name, values, ids)
            pairs = zip(ids or self.ids, self.read(name, ids), values, strict=True)
            refusing = [servo for servo, held, value in pairs if held != value]
            if not refusing:
                return
        raise ServoFault(
            f"{self.label(refusing[0])} does not accept its {name.replace('_', ' ')}. "
            "Support the arm, and switch its power off and on."
        )

    def model(self, servo: int) -> int | None:
        """One attempt, for a search."""
        return self._read_once("model_number", servo)

    def mixed_firmware(self) -> str:
        """Names the versions if they differ, or "". Each servo is asked by itself."""
        versions: dict[str, list[str]] = {}
        for servo in self.ids:
            parts = [self._read_once(name, servo) for name in self.make.firmware]
            if None not in parts:
                versions.setdefault(".".join(map(str, parts)), []).append(self.label(servo))
        if len(versions) < 2:
            return ""
        named = "; ".join(f"{version} in {', '.join(names)}" for version, names in versions.items())
        return (
            f"The servos' firmware differs, which can garble their replies: {named}. "
            "Update them all to one version with the maker's tool."
        )

    def alarms(self, reading: Reading) -> dict[int, list[str]]:
        """What each servo that complains is complaining of."""
        found = {}
        register = self.make.alarm_register
        for servo, error in zip(self.ids, reading.alarms, strict=True):
            if error:
                bits = self.read(register, [servo])[0] if register else error
                named = [text for bit, text in self.make.alarms.items() if bits & bit]
                found[servo] = named or [f"error {error:#04x}"]
        return found

    def _origin(self, name: str, servo: int) -> int:
        return self._turns[servo] if name == "goal_position" else 0

    def _read_once(self, name: str, servo: int) -> int | None:
        register = self._registers[name]
        try:
            [(data, _)] = self._sync_read([servo], register.addr, register.size)
        except RuntimeError:
            return None
        return self._decode(name, data, register.addr)

    @property
    def _motion_start(self) -> str:
        return min("present_position", self.make.effort, key=lambda n: self._registers[n].addr)

    def _read_motion(self, servos: list[int]) -> list[tuple[bytes, int]]:
        start = self._registers[self._motion_start].addr
        wanted = self._registers["present_position"], self._registers[self.make.effort]
        length = max(register.addr + register.size for register in wanted) - start
        return self._sync_read(servos, start, length + self._failures % LENGTHS)

    def _sync_read(self, servos: list[int], address: int, length: int) -> list[tuple[bytes, int]]:
        replies = self._line.sync_read_raw_data_with_error(servos, address, length)
        if any(len(data) != length for data, _ in replies):
            raise RuntimeError("a reply to an earlier request")
        return [(bytes(data), error) for data, error in replies]

    def _retry(self, servos: list[int], attempt: Callable[[], T]) -> T:
        for quiet in QUIET_SECONDS:
            try:
                return attempt()
            except RuntimeError:
                self._failures += 1
                time.sleep(quiet)
        raise NoReply(self._why_silent(servos))

    def _why_silent(self, servos: list[int]) -> str:
        silent = [servo for servo in servos if self.model(servo) is None]
        if len(silent) == len(self.ids):
            return (
                f"No {self.make.title} servo answers on {self.port} at {self._baud} baud. "
                "Check the arm's power supply, and the cables."
            )
        if silent:
            return (
                f"No answer from {', '.join(map(self.label, silent))}. "
                "Check the cable that leads there, and that each servo has its own id."
            )
        return self.mixed_firmware() or (
            "The servos' replies are garbled or late. Check the cables and the power supply."
        )

    def _decode(self, name: str, data: bytes, start: int) -> int:
        register = self._registers[name]
        field = data[register.addr - start :][: register.size]
        value = int.from_bytes(field, "little", signed=register.encoding == "twos_complement")
        if register.encoding == "sign_magnitude":
            sign: int = 1 << register.sign_bit
            return -(value % sign) if value & sign else value % sign
        return value


def _remedy(port: str, error: OSError) -> str:
    if not os.access(port, os.F_OK):
        return "there is no such port. Plug the arm in; `kinself init` lists the ports."
    if denied := why_denied(Path(port)):
        return denied
    if "lock" in str(error) or "busy" in str(error):
        return _busy(UNKNOWN)
    return f"{error}. Is it a serial port?"


def _busy(holder: str) -> str:
    return f"{holder} has it. End `kinself up`, `kinself arm` or LeRobot first."
