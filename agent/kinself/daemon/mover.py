"""Carries out one planned move: sends it through the gate, waits for its end, and looks."""

from __future__ import annotations

import asyncio
import contextlib
import time
from dataclasses import dataclass, replace

import numpy as np
import structlog

from kinself.condition import Condition
from kinself.daemon.arm_proxy import ActiveCommand, ArmProxy
from kinself.daemon.gripper import Gripper
from kinself.daemon.pause import Pause
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.recorder import SampleRecorder
from kinself.daemon.safety_gate import SafetyGate, has_left
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.goals.robot import MoveResult
from kinself.planning.progress import remainder
from kinself.planning.results import MotionPlan
from kinself.recording.samples import Measurement
from kinself.scene.scene import Contact, HeldObject, SceneChanged

log = structlog.get_logger()

HALT_SECONDS = 2.0
COLLISION_CHECK_SECONDS = 0.15  # a running move is halted if the worker takes longer to clear it
MIN_LAG = 0.004  # of its range: a joint that rests nearer its command is as near as it gets


@dataclass(eq=False)
class Mover:
    """Runs the arm's commands, one at a time. `moves` counts those of the running goal."""

    _arm: ArmProxy
    _gate: SafetyGate
    _worker: WorkerSupervisor
    _recorder: SampleRecorder
    _scene: PlanningScene
    _publisher: StatusPublisher
    pause: Pause

    def __post_init__(self) -> None:
        self.pause.brake = self._brake
        self._blocked = False  # the running goal's last move
        self.moves = 0
        self.arrivals = 0  # moves that were done
        self.arrived = Condition()
        self.ahead = 0.0  # of the last command's path, in configuration space
        self.gripper = Gripper(self._arm, self._scene, self._publisher)
        self._arrival: tuple[Array, Array] | None = None  # the last free move's command and reading

    def begin_goal(self) -> None:
        self.moves = 0
        self.gripper.dropped = False
        self._blocked = False

    async def execute(
        self, plan: MotionPlan, grippers: Array | None, look: bool, expected: HeldObject | None
    ) -> MoveResult:
        """A pause divides the move into several commands, which count as one."""
        before: list[Array] = []
        while True:
            command, seconds = await self._send(plan, grippers, expected)
            self.moves += not before
            began = time.monotonic()
            await self._gate.wait(command, seconds)
            log.debug("moved", planned=round(seconds, 2), took=round(time.monotonic() - began, 2))
            unpassed = command.path[command.passed :, self._arm.known_layout.learned]
            self.ahead = float(norm(np.diff(unpassed, axis=0)).sum())
            if not await self._is_interrupted(command):
                break
            # Somebody may be holding the arm, so this is no sample, and no contact to plan around.
            self._arm.end()
            self._recorder.note_move(command)
            await self.gripper.end()
            before.append(self._executed(command))
            plan = self._remainder(plan)
        result = await self._arrive(command, look=look, for_sample=plan.for_sample)
        await self._look_after_backing_off(result)
        return replace(result, executed=np.vstack([*before, result.executed]))

    async def _send(
        self, plan: MotionPlan, grippers: Array | None, expected: HeldObject | None
    ) -> tuple[ActiveCommand, float]:
        while True:
            await self.pause.wait()
            await self._gate.need()
            layout = self._arm.known_layout
            rest = self._arm.whole
            rest[~layout.learned] = await self.gripper.begin(grippers, expected)
            plan = await self._rechecked(plan, grippers)
            if not self.pause.due:
                break
            await self.gripper.end()
        present = self._arm.whole
        if has_left(layout, present, layout.complete(plan.path[0], present)):  # pushed, or slipped
            if np.ptp(plan.path, axis=0).any() or grippers is None:
                raise SceneChanged("A push against the standing arm")
            plan = replace(plan, path=np.array([present[layout.learned]] * 2))
        known = self._worker.latest
        careful = self.pause.just_ended or not (known and known.trained and known.change is None)
        lag_offset = self._lag() if plan.holds_lag else None
        sent = self._gate.send(plan, layout.clip(rest), careful=careful, lag_offset=lag_offset)
        self._arrival = None
        return sent

    def _brake(self) -> None:
        if (command := self._arm.command) and not command.paused:
            command.paused = self.halt()

    async def _is_interrupted(self, command: ActiveCommand) -> bool:
        """Whether it was halted for a pause, or has touched something while somebody is there."""
        assert command.result
        if command.result.outcome != "blocked":
            return command.paused and command.result.outcome == "stopped"
        self._publisher.emit("contact", f"The arm touched something.{_said(command)}")
        await self.pause.look()
        return self.pause.due

    def _remainder(self, plan: MotionPlan) -> MotionPlan:
        if not np.ptp(plan.path, axis=0).any():  # only the jaws move
            return plan
        return remainder(plan, self._arm.whole[self._arm.known_layout.learned], self.ahead)

    async def _look_after_backing_off(self, result: MoveResult) -> None:
        """The arm may have hidden what it touched. If that is somebody, it is no obstacle."""
        backed_off, self._blocked = self._blocked and not result.blocked, result.blocked
        if backed_off:
            await self.pause.look()
            if self.pause.due:
                await self._scene.keep_contacts(self._scene.contacts[:-1])

    def _executed(self, command: ActiveCommand) -> Array:
        layout = self._arm.known_layout
        return layout.clip(command.travelled)[:, layout.learned]  # it may have begun outside

    async def _rechecked(self, plan: MotionPlan, grippers: Array | None) -> MotionPlan:
        """A plan outlasts a change of the scene that leaves its path free."""
        revision = self._scene.current.revision
        if plan.revision in (None, revision):
            return plan
        opening = (
            None
            if grippers is None or not len(grippers)
            else self._arm.known_layout.opening_of(grippers)
        )
        free = await self._worker.api.path_is_free(plan.path, opening)
        return replace(plan, revision=revision) if free else plan

    async def keep_out_of(self, box: str) -> None:
        """Halts the running move if the rest of it would enter that new box."""
        command = self._arm.command
        if not command or command.result:
            return
        learned = self._arm.known_layout.learned
        path = command.path[:, learned]
        ahead = np.vstack([self._arm.whole[learned], path[command.passed :]])
        enters = True
        with contextlib.suppress(TimeoutError, Refusal):
            async with asyncio.timeout(COLLISION_CHECK_SECONDS):
                enters = await self._worker.api.path_hits_box(ahead, box)
        if enters and not command.result:
            command.halted_for = f"The box {box!r}"
            self._gate.halt()

    def _lag(self) -> Array | None:
        """How far soft servos rest short of their command, if their bridge does not make up for it.

        A path starts at the readings, so without this offset each move would lag once more.
        """
        layout = self._arm.known_layout
        if self._arrival is None or len(self._arrival[0]) != len(layout.low):
            return None
        commanded, reading = self._arrival
        threshold = MIN_LAG * (layout.high - layout.low)
        lag = (commanded - reading) * layout.learned
        unmoved = (np.abs(self._arm.whole - reading) < threshold)[layout.learned].all()
        return lag if unmoved and (np.abs(lag) > threshold).any() else None

    async def _arrive(self, command: ActiveCommand, *, look: bool, for_sample: bool) -> MoveResult:
        result = command.result
        assert result
        learned = self._arm.known_layout.learned
        bridge_message = _said(command)
        self._arm.end()
        if result.outcome == "rejected":
            raise Refusal(
                "arm_refused", f"The arm rejected a command. Check its bridge.{bridge_message}"
            )
        if result.outcome == "done":
            self.pause.just_ended = False
            if result.tracking_error is None:  # a bridge that reports it makes up for lag itself
                self._arrival = command.path[-1], self._arm.whole
            if result.tracking_error and len(result.tracking_error) == len(learned):
                self._scene.note_tracking_error(np.abs(result.tracking_error)[learned])
        await self.gripper.end(completed=result.outcome == "done")
        self.arrivals += result.outcome == "done"
        self.arrived.notify()
        sample = await self._look(command, look=look, for_sample=for_sample)
        if result.outcome == "stopped":
            raise self._why_halted(command, bridge_message)
        executed = self._executed(command)
        if result.outcome == "blocked":
            await self._remember_contact(command, sample.view.tip)
        self.gripper.require_no_drop()
        joints = executed[-1] if result.joints is None else np.array(result.joints)[learned]
        view = sample.view
        frames = self._recorder.frames
        from_corners = not view.fused and any(
            frames.tip in i.corners for i in sample.images.values()
        )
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
        move = command.timed(self._arm.known_layout.learned)
        sample = await self._recorder.record(
            command, move, store=for_sample or self._scene.current.held is None
        )
        log.debug("looked", took=round(time.monotonic() - began, 2))
        return sample

    def _why_halted(self, command: ActiveCommand, bridge_message: str) -> Exception:
        if command.halted_for:
            return SceneChanged(command.halted_for)
        if not self._arm.online:
            return Refusal("arm_offline", f"The arm went offline during a move.{bridge_message}")
        return Refusal(
            "cancelled", f"The arm was halted from outside. Send the goal again.{bridge_message}"
        )

    async def _remember_contact(self, command: ActiveCommand, tip: Array | None) -> None:
        path = command.path[:, self._arm.known_layout.learned]
        executed = command.travelled[:, self._arm.known_layout.learned]
        heading = path[min(len(executed), len(path) - 1)] - path[max(0, len(executed) - 3)]
        if heading.any():
            seen = None if tip is None else tip[:3, 3]
            await self._scene.add_contact(Contact(executed[-1], heading, time.time(), seen))

    def halt(self) -> bool:
        """Returns whether a move was running."""
        if running := bool(self._arm.command and not self._arm.command.result):
            self._gate.halt()
        return running

    async def come_to_rest(self) -> None:
        """After any goal: halts a move that it left running, and keeps the sample of its end."""
        await self._recorder.finish()
        if (command := self._arm.command) and self.halt():
            await self._arm.changed.until(
                lambda: command.result or not self._arm.online, HALT_SECONDS
            )
        outcome = command.result.outcome if command and command.result else None
        await self.gripper.end(completed=outcome == "done")
        if command and outcome not in (None, "rejected"):
            with contextlib.suppress(Refusal):
                await self._look(command, look=True)
        self._arm.end()


def _said(command: ActiveCommand) -> str:
    message = command.result and command.result.message
    return f" It said: {message[:200]}" if message else ""
