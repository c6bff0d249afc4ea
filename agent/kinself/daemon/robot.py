"""Joins arm, cameras, store and worker into the robot that goals drive."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

import numpy as np
import structlog

from kinself.daemon.arm_proxy import ActiveCommand, ArmProxy
from kinself.daemon.gripper import Gripper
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
from kinself.goals.trail import Trail
from kinself.planning.api import PlanningClient
from kinself.planning.collision.contacts import Contact
from kinself.planning.results import Grasp, ModelStatus, MotionPlan
from kinself.planning.scene import HeldObject, SceneChanged
from kinself.store.measurements import Measurement

log = structlog.get_logger()

HALT_SECONDS = 2.0
MIN_SAG = 0.004  # of its range: a joint that rests nearer its command is as near as it gets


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
        self.trail = Trail()
        self.lowered: Grasp | None = None
        self._on_progress: Callable[[float], None] = lambda _progress: None
        self._gate = gate
        self._cameras = cameras
        self._worker = worker
        self._recorder = recorder
        self._scene = scene
        self._publisher = publisher
        self._gripper = Gripper(arm, scene, publisher)
        self._arrival: tuple[Array, Array] | None = None  # the last free move's command and reading

    def begin_goal(self, on_progress: Callable[[float], None]) -> None:
        self.moves = 0
        self._on_progress = on_progress
        self._gripper.dropped = False

    def report(self, progress: float) -> None:
        self._on_progress(progress)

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
        return self.layout.clip(self.arm.whole)

    @property
    def present(self) -> Array:
        return np.asarray(self.whole[self.layout.learned])

    @property
    def opening(self) -> float:
        return self._gripper.opening

    @property
    def holding(self) -> bool:
        return self._gripper.state.holding

    @property
    def held(self) -> HeldObject | None:
        return self._scene.current.held

    async def set_load(self, load: HeldObject) -> None:
        await self._gripper.set_load(load)

    async def watch_gripper(self) -> None:
        await self._gripper.watch()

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

    def standing_hand(self) -> Array | None:
        return self._cameras.locator.hand_since(self.arm.rests_since)

    def locate(self, pixel: tuple[float, float], height: float) -> Array:
        return self._cameras.locator.locate(pixel, height)

    async def execute(
        self,
        plan: MotionPlan,
        grippers: Array | None = None,
        *,
        look: bool = True,
        expected: HeldObject | None = None,
    ) -> MoveResult:
        await self._gate.need()
        layout = self.layout
        rest = self.whole
        rest[~layout.learned] = await self._gripper.begin(grippers, expected)
        known = self._worker.latest
        careful = not (known and known.trained and known.change is None)
        sag_offset = self._sag() if plan.holds_sag else None
        command, seconds = self._gate.send(
            plan, layout.clip(rest), careful=careful, sag_offset=sag_offset
        )
        self._arrival = None
        self.moves += 1
        began = time.monotonic()
        await self._gate.wait(command, seconds)
        log.debug("moved", planned=round(seconds, 2), took=round(time.monotonic() - began, 2))
        return await self._arrive(command, look=look, for_sample=plan.for_sample)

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

    async def _arrive(self, command: ActiveCommand, *, look: bool, for_sample: bool) -> MoveResult:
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
            if result.tracking_error is None:  # a bridge that reports it makes up for sag itself
                self._arrival = command.path[-1], self.whole
            if result.tracking_error and len(result.tracking_error) == len(learned):
                self._scene.note_tracking_error(np.abs(result.tracking_error)[learned])
        await self._gripper.end(completed=result.outcome == "done")
        sample = await self._look(command, look=look, for_sample=for_sample)
        if result.outcome == "stopped":
            raise self._why_halted(command, bridge_message)
        executed = self.layout.clip(command.travelled)[:, learned]  # it may have begun outside
        if result.outcome == "blocked":
            self._publisher.emit("contact", f"The arm touched something.{bridge_message}")
            await self._remember_contact(command, sample.view.tip)
        self._gripper.require_no_drop()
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
            why_unseen=sample.why_unseen,
            measures_lens=sample.measures_lens,
            viewpoint=view.camera[:3, 3] if from_corners and view.camera is not None else None,
        )

    async def _look(
        self, command: ActiveCommand, *, look: bool, for_sample: bool = False
    ) -> Measurement:
        """A load bends the arm, so a sample with one is kept only to mend a wrong model."""
        if not look:
            return self._recorder.note_move(command)
        began = time.monotonic()
        sample = await self._recorder.record(command, store=for_sample or self.held is None)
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
        outcome = command.result.outcome if command and command.result else None
        await self._gripper.end(completed=outcome == "done")
        if command and outcome not in (None, "rejected"):
            with contextlib.suppress(Refusal):
                await self._look(command, look=True)
        self.arm.command = None
