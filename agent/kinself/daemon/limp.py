"""The agent's side of a limp arm: it renews the bridge's lease, and records the readings."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.safety_gate import SafetyGate
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.protocol.devices import LIMP_LEASE_SECONDS, ArmResult

ANSWER_SECONDS = 3.0
RENEWAL_SECONDS = LIMP_LEASE_SECONDS / 5
MAX_RATE = 60  # readings a second that are kept, however fast a bridge sends them


class LimpMode:
    """Lets the arm go for one goal at a time, and has it hold again however that ends."""

    def __init__(self, arm: ArmProxy, gate: SafetyGate, publisher: StatusPublisher) -> None:
        self._arm = arm
        self._gate = gate
        self._publisher = publisher
        self._command: str | None = None
        self._ending = False

    def end(self) -> None:
        if self._command is None:
            raise Refusal("invalid", "The arm is not limp, so there is nothing to end.")
        self._ending = True
        self._arm.changed.notify()

    async def record(
        self, held: bool, seconds: float, report: Callable[[float], None]
    ) -> tuple[Array, Array]:
        """The readings' times and the readings, until `end` or for so many seconds."""
        await self._arm.need()
        self._command = self._gate.go_limp(held=held)
        self._ending = False
        try:
            await self._await_limpness()
            readings = await self._read(self._command, seconds, report)
        finally:
            early = self._result
            result = await self._hold()
        if not (result and result.outcome == "done"):
            raise Refusal("arm_offline", _not_holding(result))
        if early:
            raise Refusal("cancelled", "The arm was halted from outside, and holds. Begin again.")
        return readings

    @property
    def _result(self) -> ArmResult | None:
        result = self._arm.last_result
        return result if result and result.id == self._command else None

    async def _await_limpness(self) -> None:
        arm = self._arm
        await arm.changed.until(lambda: arm.limp or self._result or not arm.online, ANSWER_SECONDS)
        if result := self._result:
            said = f" It said: {result.message[:200]}" if result.message else ""
            raise Refusal("arm_refused", f"The arm did not go limp. Check its bridge.{said}")
        if not arm.limp:
            raise Refusal(
                "arm_offline",
                "The arm did not go limp. Check its bridge, and that the broker's access list "
                "has the topic arm/limp.",
            )

    async def _read(
        self, command: str, seconds: float, report: Callable[[float], None]
    ) -> tuple[Array, Array]:
        arm = self._arm
        began = time.monotonic()
        rows = [np.append(0.0, arm.whole)]
        reported = -np.inf

        def note(joints: Array) -> None:
            now = time.monotonic() - began
            if len(rows) <= MAX_RATE * now and len(joints) == len(rows[0]) - 1:
                rows.append(np.append(now, joints))

        def over() -> bool:
            return not arm.ready or self._ending or self._result is not None

        arm.on_reading = note
        try:
            while not over() and (now := time.monotonic() - began) < seconds:
                if now - reported >= seconds / 100:
                    reported = now
                    report(max(now, 1e-3) / seconds)
                self._gate.keep_limp(command)
                await arm.changed.until(over, RENEWAL_SECONDS)
        finally:
            arm.on_reading = None
        table = np.array([*rows, [time.monotonic() - began, *rows[-1][1:]]])
        return table[:, 0], table[:, 1:]

    async def _hold(self) -> ArmResult | None:
        try:
            if not self._result:
                self._gate.halt()
                arm = self._arm
                await arm.changed.until(lambda: self._result or not arm.online, ANSWER_SECONDS)
            result = self._result
            if (result and result.outcome == "stopped") or (not result and self._arm.limp):
                self._publisher.emit("arm_warning", _not_holding(result))
            return result
        finally:
            self._command = None


def _not_holding(result: ArmResult | None) -> str:
    said = f" It said: {result.message[:400]}" if result and result.message else ""
    return f"The arm has not confirmed that it holds. Keep hold of it, and check its bridge.{said}"
