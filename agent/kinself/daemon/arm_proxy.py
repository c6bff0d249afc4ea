"""The agent's end of the arm bridge: what the arm has said about itself."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kinself.condition import Condition
from kinself.daemon.camera_delay import TimedMove
from kinself.daemon.status_publisher import StatusPublisher
from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import Array, Mask
from kinself.planning.progress import advanced
from kinself.protocol.codec import decode
from kinself.protocol.devices import ArmInfo, ArmResult, ArmState, ArmStatus

SILENT_SECONDS = 5.0
READY_TIMEOUT_SECONDS = 3.0
VISIBLE_TRAVEL = 0.1  # radians or metres: a joint that moves so far changes the picture
MAX_WARNING = 500  # characters


@dataclass(eq=False)
class ActiveCommand:
    """A command that was sent, and its result once that has come."""

    id: str
    path: Array  # whole joint lists, from where the arm stood
    times: Array  # at which each is due
    sent: float = field(default_factory=time.monotonic)
    result: ArmResult | None = None
    result_time: float = 0.0
    final_joints: Array | None = None  # where the arm stood at the result
    halted_for: str | None = None  # the new box that it was halted for
    paused: bool = False  # it was halted for a pause
    # When the arm was lately read, and at which row of `path`.
    readings: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=100))

    @property
    def passed(self) -> int:
        return self.readings[-1][1] if self.readings else 0

    def timed(self, learned: Mask) -> TimedMove | None:
        """None for a move that was cut short, or is too small to show in a picture."""
        travel = np.abs(self.path[-1] - self.path[0])[learned].max()
        if not (self.result and self.result.outcome == "done" and travel > VISIBLE_TRAVEL):
            return None
        starts = [at - self.times[row] for at, row in self.readings if 0 < row < len(self.path) - 1]
        return TimedMove(self.sent, float(min(starts, default=self.sent)), float(self.times[-1]))

    @property
    def travelled(self) -> Array:
        """The part of the path that the arm has been along."""
        if self.final_joints is None or (self.result and self.result.outcome == "done"):
            return self.path
        starts = self.path[:-1]
        segments = np.diff(self.path, axis=0)
        fractions = ((self.final_joints - starts) * segments).sum(axis=1) / (
            (segments**2).sum(axis=1) + 1e-18
        )
        nearest = starts + np.clip(fractions, 0, 1)[:, None] * segments
        segment = int(np.linalg.norm(nearest - self.final_joints, axis=1).argmin())
        return np.vstack([self.path[: segment + 1], nearest[segment]])


class ArmProxy:
    """The arm as its bridge last reported it.

    `on_info` is called with the description of an arm that is online, and must `bind` it.
    Until then, the `stored` one holds.
    """

    def __init__(
        self,
        publisher: StatusPublisher,
        on_info: Callable[[ArmInfo], None],
        stored: ArmInfo | None = None,
    ) -> None:
        self._publisher = publisher
        self._on_info = on_info
        self._announced: ArmInfo | None = None
        self._state_at = 0.0
        self._why_offline: str | None = None
        self._warning: str | None = None
        self.changed = Condition()
        self.on_reading: Callable[[Array], None] | None = None
        self.on_command: Callable[[ActiveCommand], None] = lambda _command: None
        self.online = False
        self.stop_name: str | None = None  # of the stop that the bridge holds
        self.layout = JointLayout(stored) if stored else None
        self.joints: Array | None = None
        self.moving = False
        self.limps = False  # the bridge can switch the torque off
        self.limp = False
        self.last_result: ArmResult | None = None
        self.gripping: bool | None = None  # None: the bridge does not say
        self.rests_since = 0.0
        self._command: ActiveCommand | None = None

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        before = self.online, self._announced
        try:
            if topic == "arm/info" and payload:
                self._announced = decode(ArmInfo, payload)
                self._publisher.problem("bad_arm_info", None)
            elif topic == "arm/status":
                status = decode(ArmStatus, payload) if payload else ArmStatus(online=False)
                self.online = status.online
                self.stop_name = status.stopped
                self.limps = bool(status.limps)
                self._why_offline = status.message
                if not status.online:
                    self._show_warning(None)
            elif topic == "arm/state" and not retained:
                state = decode(ArmState, payload)
                self._read_joints(state.joints)
                if self.moving or state.moving:
                    self.rests_since = time.monotonic()
                self.moving = state.moving
                self.limp = bool(state.limp)
                self.gripping = state.gripping
                self._show_warning(state.warning)
            elif topic == "arm/result" and not retained:
                self._on_result(decode(ArmResult, payload))
        except Refusal as refusal:
            if topic == "arm/info":
                self._announced = None
                self._publisher.problem("bad_arm_info", f"The arm's arm/info is refused. {refusal}")
            else:
                self._publisher.warn("bad_arm_message", f"Ignored a message on {topic}. {refusal}")
        if self.online and self._announced and before != (self.online, self._announced):
            self._on_info(self._announced)
        self.changed.notify()

    def _show_warning(self, warning: str | None) -> None:
        if warning != self._warning:
            self._publisher.problem("arm_warning", warning[:MAX_WARNING] if warning else None)
        self._warning = warning

    def _read_joints(self, joints: list[float]) -> None:
        if self._announced and len(joints) != len(self._announced.joints):
            raise Refusal("invalid", "Its joints are not as many as in arm/info.")
        self.joints = np.array(joints)
        self._state_at = time.monotonic()
        if self.on_reading:
            self.on_reading(self.joints)
        command = self._command
        if command and not command.result and self.ready:
            learned = self.known_layout.learned
            path = command.path[:, learned]
            row = advanced(path, command.passed, self.joints[learned])
            command.readings.append((self._state_at, row))

    def _on_result(self, result: ArmResult) -> None:
        self.last_result = result
        command = self.command
        if not command or command.id != result.id or command.result:
            return
        if result.joints is not None:
            self._read_joints(result.joints)
        elif result.outcome == "done":
            self._read_joints(command.path[-1].tolist())
        command.result = result
        command.result_time = time.monotonic()
        self.rests_since = command.result_time
        self.moving = False
        self.gripping = result.gripping
        command.final_joints = self.joints

    def set_offline(self) -> None:
        self.online = False
        self.changed.notify()

    def bind(self, info: ArmInfo) -> bool:
        """Returns whether that changes the layout."""
        if changed := self.layout is None or self.layout.info != info:
            self.layout = JointLayout(info)
        self.changed.notify()
        return changed

    def begin(self, command: ActiveCommand) -> None:
        self._command = command
        self.on_command(command)

    def end(self) -> None:
        self._command = None

    @property
    def command(self) -> ActiveCommand | None:
        """From its sending until its result has been dealt with."""
        return self._command

    @property
    def known_layout(self) -> JointLayout:
        if self.layout is None:
            raise Refusal("arm_offline", "No arm has announced itself yet. Start its bridge.")
        return self.layout

    @property
    def whole(self) -> Array:
        """Every joint now, within its limits; `home` where the arm has not said."""
        layout = self.known_layout
        known = self.joints is not None and len(self.joints) == len(layout.low)
        return layout.clip(np.array(self.joints if known else layout.info.home))

    @property
    def in_motion(self) -> bool:
        """By the bridge's report, or by a command that has no result yet."""
        return self.moving or (self.command is not None and self.command.result is None)

    def settled_for(self, settle: float) -> float:
        """A bridge that makes up for lag has itself waited for the arm to settle."""
        waited = self.last_result and self.last_result.tracking_error
        return min(time.monotonic() - self.rests_since, SILENT_SECONDS) - (0 if waited else settle)

    @property
    def standing_joints(self) -> Array | None:
        """The learned joints, while the arm stands still."""
        if self.in_motion or not self.ready or self.layout is None or self.joints is None:
            return None
        return np.asarray(self.joints[self.layout.learned])

    @property
    def ready(self) -> bool:
        return (
            self.online
            and self.layout is not None
            and self.layout.info == self._announced
            and self.joints is not None
            and len(self.joints) == len(self.layout.low)
            and time.monotonic() - self._state_at < SILENT_SECONDS
        )

    async def need(self) -> None:
        """Waits a moment for an arm that is ready and at rest."""
        if await self.changed.until(
            lambda: self.ready and not (self.moving or self.stop_name), READY_TIMEOUT_SECONDS
        ):
            return
        if self.ready and self.stop_name:
            raise Refusal(
                "stopped", "The arm's bridge holds a stop. When it is safe: kinself resume"
            )
        if self.ready:
            raise Refusal(
                "busy", "The arm is moving, and not for this agent. Is another in charge?"
            )
        if not self.online and self._why_offline:
            raise Refusal("arm_offline", f"The arm is offline. It said: {self._why_offline[:300]}")
        if not self.online:
            raise Refusal("arm_offline", "The arm is offline. Start its bridge, and check --robot.")
        missing = "arm/state" if self._announced else "valid arm/info"
        raise Refusal("arm_offline", f"The arm is online but sends no {missing}. Check its bridge.")
