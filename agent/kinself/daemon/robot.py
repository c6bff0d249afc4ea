"""Joins arm, cameras, store and worker into the robot that goals drive."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

import numpy as np
import structlog

from kinself.daemon.arm_proxy import ActiveCommand, ArmProxy
from kinself.daemon.observations import ObservationBuffer
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.recorder import SampleRecorder
from kinself.daemon.safety_gate import SafetyGate
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.robot import MoveResult
from kinself.planning.api import PlanningClient
from kinself.planning.collision.contacts import Contact
from kinself.planning.results import ModelStatus, MotionPlan
from kinself.planning.scene import HeldObject, SceneChanged
from kinself.store.measurements import Measurement

log = structlog.get_logger()

HALT_SECONDS = 2.0
SQUEEZE = 0.07  # of its range: how far a gripper is told to close into what it holds
DROPPED = 0.04  # of its range: a gripper that has closed so much further has lost it
MIN_SAG = 0.004  # of its range: a joint that rests nearer its command is as near as it gets
DROP_MESSAGE = "The hand has lost what it held. Pick it again."


class LiveRobot:
    """`goals.robot.Robot`, which documents the methods, for a real arm behind the broker."""

    def __init__(
        self,
        arm: ArmProxy,
        gate: SafetyGate,
        cameras: ObservationBuffer,
        worker: WorkerSupervisor,
        recorder: SampleRecorder,
        scene: PlanningScene,
        publisher: StatusPublisher,
        poses: dict[str, list[float]],
    ) -> None:
        self.arm = arm
        self.poses = poses
        self.planner: PlanningClient = worker.api
        self.moves = 0
        self.on_progress: Callable[[float], None] = lambda _progress: None
        self._gate = gate
        self._cameras = cameras
        self._worker = worker
        self._recorder = recorder
        self._scene = scene
        self._publisher = publisher
        self._grippers: Array | None = None  # as last commanded
        self._arrival: tuple[Array, Array] | None = None  # the last free move's command and reading

    def report(self, progress: float) -> None:
        self.on_progress(progress)

    @property
    def remembers_contacts(self) -> bool:
        return bool(self._scene.contacts)

    @property
    def layout(self) -> JointLayout:
        if self.arm.layout is None:
            raise Refusal("arm_offline", "No arm has announced itself yet. Start its bridge.")
        return self.arm.layout

    @property
    def whole(self) -> Array:
        """Every joint now, within its limits; `home` where the arm has not said."""
        joints = self.arm.joints
        known = joints is not None and len(joints) == len(self.layout.low)
        return self.layout.clip(np.array(joints if known else self.layout.info.home))

    @property
    def present(self) -> Array:
        return np.asarray(self.whole[self.layout.learned])

    @property
    def opening(self) -> float:
        return self.layout.opening_of(self.whole[~self.layout.learned])

    @property
    def held(self) -> HeldObject | None:
        return self._scene.current.held

    async def set_held(self, held: HeldObject | None) -> None:
        await self._scene.set_held(held)

    async def status(self) -> ModelStatus:
        return await self._worker.status()

    async def need_camera(self) -> None:
        await self._cameras.need()

    async def refresh_markers(self, message: object) -> None:
        """Before a goal or request that names a marker or a pixel: a resting camera lags behind."""
        marker = getattr(message, "frame", None)
        if marker or getattr(message, "pixel", None):
            await self._cameras.refresh(marker)

    def base_from(self, marker: str | None, height: float | None = None) -> Array:
        if marker is None or marker == self._recorder.frames.base:
            return np.eye(4)
        level = None if height is None else self._cameras.locator.marker_at_height(marker, height)
        return self._cameras.locator.base_from(marker) if level is None else level

    def locate(self, pixel: tuple[float, float], height: float) -> Array:
        return self._cameras.locator.locate(pixel, height)

    async def execute(
        self, plan: MotionPlan, grippers: Array | None = None, *, look: bool = True
    ) -> MoveResult:
        await self._gate.need()
        layout = self.layout
        lets_go = self._lets_go(grippers)
        grippers = self._grippers_for(grippers, lets_go=lets_go)
        rest = self.whole
        if grippers is not None:
            rest[~layout.learned] = grippers
        known = self._worker.latest
        careful = not (known and known.trained and known.change is None)
        sag_offset = self._sag() if plan.holds_sag else None
        command, seconds = self._gate.send(
            plan, layout.clip(rest), careful=careful, sag_offset=sag_offset
        )
        self._arrival = None
        self.moves += 1
        if lets_go:
            await self.set_held(None)
        began = time.monotonic()
        await self._gate.wait(command, seconds)
        log.debug("moved", planned=round(seconds, 2), took=round(time.monotonic() - began, 2))
        return await self._arrive(command, grippers, look=look)

    def _sag(self) -> Array | None:
        """How far soft servos rest short of their command, if their bridge does not make up for it.

        A path starts at the readings, so without this offset each move would sag once more.
        """
        layout = self.layout
        if self._arrival is None or len(self._arrival[0]) != len(layout.low):
            return None
        commanded, reading = self._arrival
        threshold = MIN_SAG * (layout.high - layout.low)
        sag = (commanded - reading) * layout.learned
        unmoved = (np.abs(self.whole - reading) < threshold)[layout.learned].all()
        return sag if unmoved and (np.abs(sag) > threshold).any() else None

    def _lets_go(self, grippers: Array | None) -> bool:
        if self.held is None or grippers is None:
            return False
        return self.layout.opening_of(grippers) > self.held.opening + DROPPED / 2

    def _grippers_for(self, wanted: Array | None, *, lets_go: bool) -> Array | None:
        """A gripper that holds something reads wider than it was told, and must go on squeezing."""
        if self.held and not lets_go:
            return self.layout.grippers_at(max(0.0, self.held.opening - SQUEEZE))
        same_arm = (
            self._grippers is not None and len(self._grippers) == (~self.layout.learned).sum()
        )
        return self._grippers if wanted is None and same_arm else wanted

    async def watch_gripper(self) -> bool:
        """Puts the gripper's position in the scene. True if it shows that an object was dropped."""
        if self.arm.command or not self.arm.ready or self.layout.learned.all():
            return False
        self._scene.set_opening(self.opening)
        held = self.held
        if held is None or self.opening > held.opening - min(DROPPED, held.opening / 2):
            return False
        with contextlib.suppress(Refusal):  # a full disk is reported where it is met
            await self._scene.drop_held(DROP_MESSAGE)
        return True

    async def _arrive(
        self, command: ActiveCommand, grippers: Array | None, *, look: bool
    ) -> MoveResult:
        result = command.result
        assert result
        learned = self.layout.learned
        bridge_message = f" It said: {result.message[:200]}" if result.message else ""
        self.arm.command = None
        if result.outcome == "rejected":
            raise Refusal(
                "arm_refused", f"The arm rejected a command. Check its bridge.{bridge_message}"
            )
        if result.outcome == "done":
            self._grippers = grippers
            if result.tracking_error is None:  # a bridge that reports it makes up for sag itself
                self._arrival = command.path[-1], self.whole
            if result.tracking_error and len(result.tracking_error) == len(learned):
                self._scene.note_tracking_error(np.abs(result.tracking_error)[learned])
        dropped = await self.watch_gripper()
        sample = await self._look(command, look=look)
        if result.outcome == "stopped":
            raise self._why_halted(command, bridge_message)
        executed = self.layout.clip(command.travelled)[:, learned]  # it may have begun outside
        if result.outcome == "blocked":
            log.info(f"A move was blocked.{bridge_message}")
            await self._remember_contact(command, sample.view.tip)
        if dropped:
            raise Refusal("dropped", DROP_MESSAGE)
        joints = executed[-1] if result.joints is None else np.array(result.joints)[learned]
        view = sample.view
        frames = self._recorder.frames
        from_corners = any(frames.tip in image.corners for image in sample.images.values())
        return MoveResult(
            blocked=result.outcome == "blocked",
            executed=executed,
            joints=joints,
            message=bridge_message,
            tip=view.tip,
            markers=view.markers,
            why_unseen=frames.why_unseen(sample.detections) if look and view.tip is None else "",
            viewpoint=view.camera[:3, 3] if from_corners and view.camera is not None else None,
        )

    async def _look(self, command: ActiveCommand, *, look: bool) -> Measurement:
        """A load bends the arm, so nothing is learned while the hand holds one."""
        if not look:
            return self._recorder.note_move(command)
        began = time.monotonic()
        sample = await self._recorder.record(command, store=self.held is None)
        log.debug("looked", took=round(time.monotonic() - began, 2))
        return sample

    def _why_halted(self, command: ActiveCommand, bridge_message: str) -> Exception:
        if command.halted_for:
            return SceneChanged(command.halted_for)
        if not self.arm.online:
            return Refusal("arm_offline", f"The arm went offline during a move.{bridge_message}")
        return Refusal(
            "cancelled", f"The arm was halted from outside. Send the goal again.{bridge_message}"
        )

    async def _remember_contact(self, command: ActiveCommand, tip: Array | None) -> None:
        path = command.path[:, self.layout.learned]
        executed = command.travelled[:, self.layout.learned]
        heading = path[min(len(executed), len(path) - 1)] - path[max(0, len(executed) - 3)]
        if heading.any():
            seen = None if tip is None else tip[:3, 3]
            await self._scene.add_contact(Contact(executed[-1], heading, time.time(), seen))

    async def come_to_rest(self) -> None:
        """After any goal: halts a move that it left running, and keeps the sample of its end."""
        await self._recorder.finish()
        command = self.arm.command
        if command and not command.result:
            self._gate.halt()
            await self.arm.changed.until(
                lambda: command.result or not self.arm.online, HALT_SECONDS
            )
        if command and command.result and command.result.outcome != "rejected":
            with contextlib.suppress(Refusal):
                await self._look(command, look=True)
        self.arm.command = None
