"""The queue of goals: one runs at a time, and each gets exactly one final status."""

from __future__ import annotations

import asyncio
import contextlib
import time
import uuid
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, field
from functools import partial

import structlog

from kinself.condition import Condition
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.goal_history import GoalHistory, PastGoal, digest
from kinself.daemon.robot import LiveRobot
from kinself.daemon.safety_gate import SafetyGate, stopped
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.goals import execute, joints, plausibility
from kinself.goals.robot import Outcome
from kinself.mqtt.connection import Connection
from kinself.mqtt.stop_latch import StopLatch, StopState
from kinself.protocol.agent import Event, GoalState, GoalStatus
from kinself.protocol.goals import GOALS, ByHand, Goal, ListedGoal, Pick, Place
from kinself.protocol.values import MAX_WAITING_GOALS

log = structlog.get_logger()

MAX_WARNINGS = 10
LAST_SAMPLE_SECONDS = 1.0  # that a goal's end waits to learn whether its last sample shows a change
# These events reach the senders of the running and the waiting goals, as `warnings`.
WARNING_EVENTS = {
    *("zero_unknown", "objects_unseen"),
    *("learner_failed", "learner_changed", "poor_fit"),
    *("protection_changed", "boxes_changed", "tools_changed", "description_mismatch"),
    *("body_changed", "joint_silent", "arm_warning", "lens_changed", "camera_mismatch"),
    *("contact", "marker_moved", "camera_moved", "base_unsure", "boxes_misplaced"),
}
_KINDS = {model: kind for kind, model in GOALS.items()}


@dataclass(eq=False)
class _Job:
    """A goal that was accepted and has not ended."""

    id: str
    goal: Goal
    task: asyncio.Task[Outcome] | None = None
    ended_by: Refusal | None = None
    progress: float | None = None  # None while it waits
    warnings: list[str] = field(default_factory=list)
    paused: str | None = None  # why


@dataclass(eq=False)
class GoalExecutor:
    """Admits goals, runs them one after another, and publishes their statuses."""

    _connection: Connection
    _latch: StopLatch
    _robot: LiveRobot
    _gate: SafetyGate
    _worker: WorkerSupervisor
    _history: GoalHistory
    _publisher: StatusPublisher
    _background: BackgroundTasks

    def __post_init__(self) -> None:
        self._waiting: deque[_Job] = deque()
        self._running: _Job | None = None
        self._closed: Refusal | None = None
        self._ending = 0
        self._changed = Condition()
        self._publisher.listeners.append(self._on_event)
        self._robot.on_step = self._prepare

    def reject(self, goal_id: str | None, refusal: Refusal) -> None:
        """For a goal that cannot be read. Its id stays free."""
        self._publish(_refused(goal_id, "rejected", refusal))

    def reject_unsaved(self, goal: Goal, refusal: Refusal) -> None:
        """Rejects a sound goal without asking the store."""
        if goal.id is None:
            self.reject(None, refusal)
        elif not self._history.recent(goal.id):
            self._history.note_goal(goal.id, goal)
            self._history.note_status(status := _refused(goal.id, "rejected", refusal))
            self._publish(status)

    def close(self, refusal: Refusal) -> None:
        """From now on every goal is rejected."""
        self._closed = refusal

    def receive(self, goal: Goal) -> Callable[[], Awaitable[None]]:
        """At a goal's arrival. Returns its admission, to be awaited in the goal's turn."""
        return partial(self._admit, goal, before_stop=self._latch.state is not StopState.LATCHED)

    async def _admit(self, goal: Goal, *, before_stop: bool) -> None:
        job = _Job(goal.id or uuid.uuid4().hex, goal)
        try:
            past = await self._history.recall(job.id)
        except Refusal as refusal:
            self.reject(job.id, stopped() if self._latch.stopped else refusal)
            return
        if past and not past.is_corrected_by(goal):
            self._answer_duplicate(job, past)
            return
        self._history.note_goal(job.id, goal)
        try:
            self._check_admission(goal)
            await self._history.save_start(job.id, goal)
            self._check_admission(goal)  # a stop may have come meanwhile
        except Refusal as refusal:
            overtaken = before_stop and refusal.reason == "stopped"
            await self._finish(_refused(job.id, "cancelled" if overtaken else "rejected", refusal))
            return
        if goal.preempt:
            self.end(Refusal("cancelled", f"The goal {job.id!r} took its place."))
        self._waiting.append(job)
        self._report(job)
        self._changed.notify()

    def _answer_duplicate(self, job: _Job, past: PastGoal) -> None:
        message = f"The goal {job.id!r} was seen before, so it does not run. Use a new id."
        self._publisher.emit("duplicate_goal", message, goal=job.id)
        recent = self._history.recent(job.id)
        if recent and not recent.has_ended:  # its one end is still to come
            status = recent.status
        elif past.status and past.digest == digest(job.goal):
            status = past.status
        else:
            status = _refused(job.id, "rejected", Refusal("invalid", message))
        if status:
            self._connection.send("goal/status", status)

    def _check_admission(self, goal: Goal) -> None:
        if self._latch.stopped:
            raise stopped()
        if self._closed:
            raise self._closed.with_traceback(None)
        ahead = [job.goal for job in self._jobs if not job.ended_by]
        if any(isinstance(other, ByHand) for other in ahead):
            raise Refusal("busy", "The arm is in somebody's hands. Send the goal after that.")
        if isinstance(goal, ByHand) and goal.held and ahead:
            raise Refusal("busy", "Another goal is moving the arm. Let go, and wait for its end.")
        if ahead and self._robot.has_pixel_of_arm(goal):
            raise Refusal(
                "busy",
                "That pixel's camera is on the arm, which another goal is moving. Wait for its "
                "end, and take a new picture. Or `locate` the pixel first, and give its position.",
            )
        if len(self._waiting) >= MAX_WAITING_GOALS and not goal.preempt:
            raise Refusal("busy", f"{MAX_WAITING_GOALS} goals are waiting. Wait, or cancel some.")
        self._check_values(goal)

    def _check_values(self, goal: Goal) -> None:
        plausibility.check(goal, self._worker.workspace)
        if self._robot.arm.ready:
            joints.check(goal, self._robot)

    def _on_event(self, event: Event) -> None:
        if event.type in WARNING_EVENTS:
            for job in self._jobs:
                self._warn(job, event.message)
        elif event.type in ("paused", "continued") and self._running:
            self._running.paused = event.message if event.type == "paused" else None
            self._report(self._running)

    def _warn(self, job: _Job, sentence: str) -> None:
        if sentence not in job.warnings:
            job.warnings = [*job.warnings, sentence][-MAX_WARNINGS:]
            if job.progress is not None and not job.ended_by:
                self._report(job)

    def _report(self, job: _Job, progress: float | None = None) -> None:
        if progress is not None:
            job.progress = min(1.0, progress)
        status = GoalStatus(
            id=job.id,
            state="accepted" if job.progress is None else "running",
            progress=job.progress,
            paused=True if job.paused else None,
            message=job.paused,
            warnings=job.warnings or None,
        )
        self._history.note_status(status)
        self._connection.send("goal/status", status)

    @property
    def _jobs(self) -> list[_Job]:
        return [self._running, *self._waiting] if self._running else list(self._waiting)

    def listed(self) -> list[ListedGoal]:
        return [
            ListedGoal(
                id=job.id,
                state="running" if job is self._running else "accepted",
                progress=job.progress,
                **job.goal.model_dump(include={"kind", "name", "pose", "object", "opening"}),
            )
            for job in self._jobs
        ]

    def end(
        self, refusal: Refusal, only: str | None = None, client: str | None = None
    ) -> list[str]:
        """Ends the running and the waiting goals, one of them, or a client's. Returns their ids."""
        jobs = [job for job in self._jobs if only in (None, job.id) and not job.ended_by]
        jobs = [job for job in jobs if client in (None, job.goal.client)]
        for job in jobs:
            job.ended_by = refusal
            if job.task:
                job.task.cancel()
                self._robot.mover.halt()
            else:
                self._waiting.remove(job)
                self._ending += 1
                self._background.start(self._finish_waiting(job.id, refusal))
        return [job.id for job in jobs]

    async def _finish_waiting(self, goal_id: str, refusal: Refusal) -> None:
        await self._finish(_refused(goal_id, _state_for(refusal), refusal))
        self._ending -= 1
        self._changed.notify()

    async def close_old_goals(self) -> None:
        """Tells whoever still waits for a goal of the agent's previous run."""
        refusal = Refusal("cancelled", "The agent restarted, and no goal resumes. Send it again.")
        for goal_id in await self._history.unfinished():
            await self._finish(_refused(goal_id, "cancelled", refusal))

    async def run(self) -> None:
        while True:
            await self._changed.until(lambda: self._waiting, None)
            job = self._waiting.popleft()
            self._running = job
            self._robot.on_progress = partial(self._report, job)
            self._robot.mover.begin_goal()
            job.task = asyncio.create_task(self._execute(job))
            self.show_activity()
            try:
                await asyncio.wait([job.task])
            finally:
                job.task.cancel()
            status = self._outcome(job, job.task)
            await self._robot.mover.come_to_rest()
            status = status.model_copy(update={"warnings": job.warnings or None})
            await self._finish(status, last=True)
            self._changed.notify()

    async def _execute(self, job: _Job) -> Outcome:
        self._report(job, 0.0)
        await self._prepare(job.goal, alone=True)
        outcome = await execute(job.goal, self._robot)
        with contextlib.suppress(TimeoutError, Refusal):
            async with asyncio.timeout(LAST_SAMPLE_SECONDS):
                await self._worker.status()
        return outcome

    async def _prepare(self, goal: Goal | None, *, alone: bool = False) -> None:
        """Before a goal that comes `alone`, and before a routine's steps."""
        # The owner may have to move the arm by hand when the boxes keep it from moving itself.
        await (self._robot.arm.need() if isinstance(goal, ByHand) else self._gate.need())
        exempt = False
        if goal:
            self._check_values(goal)  # the arm or its model may have changed while it waited
            exempt = alone and joints.works_with_owner(goal, self._robot)
        asked = time.monotonic()
        looking = asyncio.ensure_future(self._look_before(goal))
        try:
            await self._robot.mover.pause.begin(exempt=exempt)  # by the same frame
            await looking
        finally:
            looking.cancel()
        await self._robot.refresh_markers(goal, asked)  # the look's frames mostly suffice

    async def _look_before(self, goal: Goal | None) -> None:
        """`pick` and `place` look again by themselves, if a new object is in the way."""
        if not isinstance(goal, ByHand):  # a resting camera would keep the owner waiting
            await self._robot.look_for_objects(confirm=not isinstance(goal, Pick | Place))

    def _outcome(self, job: _Job, task: asyncio.Task[Outcome]) -> GoalStatus:
        moves = self._robot.moves
        error = job.ended_by if task.cancelled() else task.exception()
        job.ended_by = job.ended_by or Refusal("cancelled", "It had already ended.")
        if error is None:
            return GoalStatus(id=job.id, state="succeeded", moves=moves, **asdict(task.result()))
        if not isinstance(error, Refusal):
            log.error("a goal failed", goal=job.id, exc_info=error)
            error = Refusal("internal", f"A fault in kinself: {error!r}. Please report it.")
        elif error.reason == "unreachable" and not error.details.get("wrong_unit"):
            message = f"{error.message} {plausibility.hint(job.goal, self._worker.workspace)}"
            error = Refusal(error.reason, message.strip(), **error.details)
        return _refused(job.id, _state_for(error, moves), error, moves=moves)

    async def _finish(self, status: GoalStatus, *, last: bool = False) -> None:
        """The end is saved first, so that a restart cannot announce a second one."""
        await self._history.save_end(status)
        if last:
            self._running = None
            self.show_activity()
        self._history.note_status(status)
        self._publish(status)

    def _publish(self, status: GoalStatus) -> None:
        log.info(f"goal {status.state}", **status.model_dump(exclude_none=True, exclude={"state"}))
        self._connection.send("goal/status", status, held=True)

    def show_activity(self) -> None:
        job = next(iter(self._jobs), None)
        activity = _KINDS[type(job.goal)] if job else "idle"
        self._publisher.update_state(activity="stopped" if self._latch.stopped else activity)

    async def idle(self, seconds: float) -> None:
        await self._changed.until(
            lambda: not (self._running or self._waiting or self._ending), seconds
        )


def _state_for(refusal: Refusal, moves: int = 0) -> GoalState:
    if refusal.reason in ("stopped", "cancelled"):
        return "cancelled"
    return "rejected" if refusal.reason == "invalid" and not moves else "failed"


def _refused(goal_id: str | None, state: GoalState, refusal: Refusal, moves: int = 0) -> GoalStatus:
    fields = {"reason": refusal.reason, "message": refusal.message, **refusal.details}
    return GoalStatus(id=goal_id, state=state, moves=moves, **fields)
