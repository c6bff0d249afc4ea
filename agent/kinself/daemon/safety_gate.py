"""The one place that sends commands. It enforces the stop, limits, speeds and keep-outs."""

from __future__ import annotations

import uuid
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from kinself.daemon.arm_proxy import ActiveCommand, ArmProxy
from kinself.daemon.planning_scene import PlanningScene
from kinself.description.joints import CAREFUL_SHARE, JointLayout
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.mqtt.stop_channel import StopChannel
from kinself.mqtt.stop_latch import StopLatch
from kinself.planning.results import MotionPlan
from kinself.planning.trajectory import SHORTEST_SECONDS, time_parameterise
from kinself.protocol.devices import ArmCommand, ArmLimp
from kinself.scene.scene import SceneChanged

LATE_SECONDS = 5.0  # beyond twice its planned time, before a command is given up
MOVED_SHARE = 0.03  # of its range: a joint further than this from a plan's start has left it
OUTSIDE_SHARE = 0.1  # of its range: a joint further outside its limits than this is misread


def stopped() -> Refusal:
    return Refusal("stopped", "The arm is stopped. When it is safe to go on: kinself resume")


@dataclass(eq=False)
class SafetyGate:
    """Checks a planned path against the arm as it is now, times it, and sends it."""

    _channel: StopChannel
    _latch: StopLatch
    _arm: ArmProxy
    _scene: PlanningScene
    _speed: float
    _need_boxes_placed: Callable[[], Awaitable[None]]

    def halt(self) -> None:
        self._channel.main.send("arm/halt", b"{}", held=True)

    async def need(self) -> None:
        """Before a goal and each of its moves: waits until the arm may move, or refuses."""
        await self._arm.need()
        await self._need_boxes_placed()

    def send(
        self, plan: MotionPlan, rest: Array, *, careful: bool, lag_offset: Array | None = None
    ) -> tuple[ActiveCommand, float]:
        """Returns the command and its planned seconds.

        `rest` gives the grippers' values. `lag_offset` is added to every waypoint.
        """
        layout, start = self._require_open()
        if plan.revision not in (None, self._scene.current.revision):
            raise SceneChanged("A change of the scene")
        path = layout.complete(plan.path, rest)
        _check(layout, start, path)
        speed = self._speed * min(plan.pace, CAREFUL_SHARE if careful else 1)
        waypoints, times = _trajectory(layout, start, path, plan, speed)
        if lag_offset is not None:  # added from the first moment, or the arm would dip by its lag
            waypoints = layout.clip(np.vstack([start, waypoints]) + lag_offset)
            delay = 2 * float(np.max(np.abs(waypoints[0] - start) / layout.speeds))
            times = np.append(0, times) + max(SHORTEST_SECONDS, delay)
        command = ActiveCommand(
            uuid.uuid4().hex, np.vstack([start, waypoints]), np.append(0, times)
        )
        message = ArmCommand(
            id=command.id,
            waypoints=waypoints.tolist(),
            times=times.tolist(),
            rough=plan.rough or plan.for_sample or None,
            onward=plan.onward or None,
        )
        self._arm.begin(command)
        self._channel.main.send("arm/command", message)
        return command, float(times[-1])

    def go_limp(self, *, held: bool) -> str:
        """Switches the torque off, if the arm cannot fall. Returns the command's id."""
        layout, joints = self._require_open()
        if not self._arm.limps:
            raise Refusal(
                "invalid",
                "This arm's bridge cannot switch the torque off, so the arm cannot be moved by "
                'hand. Update the bridge: it must obey arm/limp, and say "limps" in arm/status.',
            )
        if not (held or layout.is_at_rest(joints)):
            rest = ', or send it to the pose "rest" first' if layout.info.rest else ""
            message = f'The arm would fall. Hold it and say "held": true{rest}.'
            raise Refusal("not_at_rest", message)
        command = ArmLimp(id=uuid.uuid4().hex)
        self._channel.main.send("arm/limp", command)
        return command.id

    def keep_limp(self, command_id: str) -> None:
        self._channel.main.send("arm/limp", ArmLimp(id=command_id, keep=True))

    def _require_open(self) -> tuple[JointLayout, Array]:
        """Before any command. Returns the arm's joints, and their readings."""
        if self._latch.stopped or self._arm.stop_name:
            raise stopped()
        layout = self._arm.layout
        joints = self._arm.joints
        if not (self._arm.ready and self._channel.connected) or layout is None or joints is None:
            raise Refusal("arm_offline", "The arm went offline. Check its bridge and the broker.")
        if self._arm.limp:
            raise Refusal("busy", "The arm is limp. Send the goal when it holds again.")
        return layout, joints

    async def wait(self, command: ActiveCommand, seconds: float) -> None:
        arm = self._arm
        await arm.changed.until(
            lambda: command.result or not arm.online, 2 * seconds + LATE_SECONDS
        )
        if not command.result:
            what = "never answered a command" if arm.online else "went offline during a move"
            raise Refusal("arm_offline", f"The arm {what}. Check its bridge.")


def has_left(layout: JointLayout, reading: Array, start: Array) -> bool:
    """Whether the arm stands too far from a path's start. Both are whole joint lists."""
    far = np.abs(start - reading) > MOVED_SHARE * (layout.high - layout.low)
    return bool(far[layout.learned].any())


def _check(layout: JointLayout, start: Array, path: Array) -> None:
    inside = layout.clip(start)
    span = layout.high - layout.low
    if (np.abs(start - inside) > OUTSIDE_SHARE * span).any():
        raise Refusal(
            "arm_refused",
            f"The arm reads far outside its limits. {layout.info.objection(start.tolist())} "
            "Check its calibration, or move it back by hand.",
        )
    if has_left(layout, inside, path[0]):
        raise Refusal("busy", "The arm was moved while its path was planned. Send the goal again.")
    if not (np.abs(path - layout.clip(path)) <= 1e-9).all():
        raise Refusal("invalid", "The planned path leaves the joint limits, so it was not sent.")


def _trajectory(
    layout: JointLayout, start: Array, path: Array, plan: MotionPlan, speed: float
) -> tuple[Array, Array]:
    inside = layout.clip(start)
    speeds = layout.speeds * speed
    outside = np.abs(start - inside)
    path = np.vstack([inside, path[1:] if len(path) > 1 else path])
    # The tip's speed limit acts as one more joint: each waypoint's earliest time, at speed 1.
    clock = np.zeros(len(path)) if plan.tip_seconds is None else plan.tip_seconds / plan.pace
    learned, accelerations = layout.learned, layout.accelerations * speed
    points, times = time_parameterise(
        np.column_stack([path[:, learned], clock]),
        np.append(speeds[learned], 1),
        np.append(accelerations[learned], 4),
    )
    waypoints = layout.complete(points[:, :-1], path[-1])
    if np.abs(path[-1] - inside)[~learned].any():
        ends = path[[0, -1]][:, ~learned]
        jaws = time_parameterise(ends, speeds[~learned], accelerations[~learned])
        if plan.after_jaws:
            waypoints, times = np.vstack([inside, waypoints]), np.append(0, times) + jaws[1][-1] / 3
        waypoints, times = _with_jaws(layout, inside, (waypoints, times), jaws)
    waypoints = layout.clip(waypoints)
    if outside.any():  # a joint that rests just outside first creeps back in
        delay = max(SHORTEST_SECONDS, 4 * float((outside / speeds).max()))
        return np.vstack([inside, waypoints]), np.append(delay, delay + times)
    return waypoints, times


def _with_jaws(
    layout: JointLayout, start: Array, arm: tuple[Array, Array], jaws: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Joins two trajectories. The jaws set out at once, and put no bend into its path."""
    (waypoints, times), (openings, jaw_times) = arm, jaws
    grippers = ~layout.learned
    if len(times) == 1:  # the arm stands
        waypoints, times = waypoints.repeat(len(jaw_times), axis=0), jaw_times
    times = times * max(1.0, jaw_times[-1] / times[-1])
    columns = np.vstack([start[grippers], openings]).T
    waypoints[:, grippers] = np.transpose([np.interp(times, [0, *jaw_times], c) for c in columns])
    return waypoints, times
