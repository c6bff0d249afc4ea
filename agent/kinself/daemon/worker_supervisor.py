"""Keeps a worker running and up to date with the store, swaps it, and replaces one that fails."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.camera_calibrations import CameraCalibrations
from kinself.daemon.error_history import note_error
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_process import WorkerFault, WorkerProcess
from kinself.errors import KinselfError, Refusal
from kinself.learning import discovery
from kinself.planning.results import ModelStatus, Workspace
from kinself.protocol.devices import ArmInfo
from kinself.scene.scene import Scene
from kinself.settings import DEFAULT_LEARNER, Settings
from kinself.store.store import Store
from kinself.worker.api import WorkerClient
from kinself.worker.config import LearnerSpec, WorkerConfig

CALL_SECONDS = 30.0
START_SECONDS = 30.0  # for each step of a new worker's start
LOAD_SECONDS_PER_SAMPLE = 0.03
MAX_LOAD_SECONDS = 150.0
FALLBACK_LEARNER = LearnerSpec(name=DEFAULT_LEARNER)


def first_choice(settings: Settings, store: Store) -> LearnerSpec:
    """A learner chosen while running stays, until the setting itself is changed."""
    saved = store.fact("learner")
    if saved and settings.learner in (None, saved["setting"], saved["name"]):
        return LearnerSpec(name=saved["name"], options=saved["options"])
    discovery.require(settings.learner or DEFAULT_LEARNER, settings.plugin_folder)
    return LearnerSpec(name=settings.learner or DEFAULT_LEARNER)


@dataclass(eq=False)
class WorkerSupervisor:
    """Owns the worker process. `api` calls it, once it is up to date with the store."""

    _settings: Settings
    choice: LearnerSpec
    _storage: AsyncStore
    _publisher: StatusPublisher
    _background: BackgroundTasks
    _scene: PlanningScene
    _arm: ArmProxy
    _calibrations: CameraCalibrations

    def __post_init__(self) -> None:
        self._call_lock = asyncio.Lock()
        self._swap_lock = asyncio.Lock()
        self._last_good = FALLBACK_LEARNER
        self._opened_for: ArmInfo | None = None
        self.worker: WorkerProcess | None = None
        self.latest: ModelStatus | None = None
        self.api = WorkerClient(self._call)
        self._synced: tuple[int, int] | None = None
        self._sent: tuple[WorkerProcess, Scene] | None = None

    @property
    def _revision(self) -> tuple[int, int]:
        """Changes with the stored samples and bodies, and with the scene."""
        return self._storage.revision, self._scene.current.revision

    @property
    def workspace(self) -> Workspace | None:
        return self.latest.workspace if self.latest else None

    @property
    def protection_warning(self) -> str | None:
        """Says so if boxes and the table are kept clear of the tip alone."""
        obstacles = self._scene.current.boxes or self._settings.table
        if not (obstacles and self.latest and self.latest.protected == "tip"):
            return None
        return (
            f"Only the tip is kept out of boxes, not the rest of the arm: the learner "
            f"{self.choice.name!r} does not know where its links are."
        )

    async def status(self) -> ModelStatus:
        await self._background.shielded(self._call_with_recovery(None, ()))
        assert self.latest
        return self.latest

    async def _call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return await self._background.shielded(self._call_with_recovery(method, arguments))

    async def use(self, name: str, options: dict[str, Any]) -> None:
        """The new worker reads the samples while the old learner works on."""
        async with self._swap_lock:
            arm = self._arm.known_layout.info
            try:
                choice = self._with_source(LearnerSpec(name=name, options=options))
                worker, status = await self._spawn(choice, arm)
            except WorkerFault as fault:
                outcome = f"{_named(self.choice, name)} stays in charge."
                if fault.bad_option:
                    raise Refusal("invalid", f"{fault} {outcome}") from None
                raise self._failed(name, fault, outcome) from None
            unused: WorkerProcess | None = worker
            try:
                await self._save(choice)
                async with self._call_lock:
                    if name != self.choice.name or choice.source != self.choice.source:
                        self._last_good = self.choice
                    if name != self.choice.name:
                        self._restart_curve()
                    unused = self.worker
                    self.worker = worker
                    self.choice = choice
                    self._opened_for = arm
                    self._synced = None
                    self._publish_status(status, bodies=False)
                    self._publisher.update_state(learner=name)
            finally:
                if unused:
                    await unused.close()
            self._publisher.emit(
                "learner_changed", f"The learner {name!r} is in charge.", learner=name
            )
            await self.status()

    async def try_import(self, name: str) -> None:
        worker = await WorkerProcess.spawn()
        try:
            await worker.api(CALL_SECONDS).import_learner(name, str(self._settings.plugin_folder))
        except WorkerFault as fault:
            raise self._failed(name, fault, "Mend the file, and reload.") from None
        finally:
            await worker.close()

    async def rewrite(self, method: Callable[[Store], None]) -> None:
        """Changes the stored bodies while the worker cannot."""
        async with self._call_lock:
            await self._storage.do(method)
            self._restart_curve()

    def _restart_curve(self) -> None:
        """A learning curve is that of one learner on one body."""
        self._background.start(self._storage.do(Store.set_fact, "curve", []))

    def _with_source(self, choice: LearnerSpec) -> LearnerSpec:
        try:
            source = choice.source or discovery.source(choice.name, self._settings.plugin_folder)
        except KinselfError as error:
            raise WorkerFault(str(error)) from None
        return choice.model_copy(update={"source": source})

    async def _save(self, choice: LearnerSpec) -> None:
        saved = {"name": choice.name, "options": choice.options, "setting": self._settings.learner}
        await self._storage.do(Store.set_fact, "learner", saved)

    async def _spawn(self, choice: LearnerSpec, arm: ArmInfo) -> tuple[WorkerProcess, ModelStatus]:
        config = WorkerConfig.of(self._settings, arm, choice)
        loading = START_SECONDS + LOAD_SECONDS_PER_SAMPLE * self._publisher.state.samples
        worker = await WorkerProcess.spawn()
        try:
            await worker.api(START_SECONDS).open(config.model_dump_json())
            status = await worker.api(min(loading, MAX_LOAD_SECONDS)).sync(
                self._scene.current, self._calibrations.reframed
            )
            await worker.api(START_SECONDS).self_test()
        except BaseException:
            await worker.close()
            raise
        return worker, status

    async def _call_with_recovery(self, method: str | None, arguments: tuple[Any, ...]) -> Any:
        async with self._call_lock:
            restarts = 2
            while True:
                try:
                    worker = await self._synchronized_worker()
                    return await worker.call(method, arguments, CALL_SECONDS) if method else None
                except WorkerFault as fault:
                    await self.close()
                    if fault.killed and restarts:  # from outside, so no fault of the learner's
                        restarts -= 1
                    else:
                        await self._fall_back(fault)

    async def _fall_back(self, fault: WorkerFault) -> None:
        failed = self.choice
        if failed == FALLBACK_LEARNER:
            refusal = self._failed(failed.name, fault, "It starts afresh when next needed.")
            self._publisher.show_problem("learner_failed", refusal.message)
            raise refusal from None
        self.choice = FALLBACK_LEARNER if self._last_good == failed else self._last_good
        self._last_good = FALLBACK_LEARNER
        self._failed(failed.name, fault, f"{_named(self.choice, failed.name)} takes over.")
        if self.choice.name != failed.name:
            self._restart_curve()
        self._publisher.update_state(learner=self.choice.name)
        with contextlib.suppress(Refusal):
            await self._save(self.choice)

    def _failed(self, name: str, fault: WorkerFault, outcome: str) -> Refusal:
        why = str(fault).removeprefix(f"The learner {name!r} ").rstrip(".")
        message = f"The learner {name!r} cannot be used: {why}. No sample is lost. {outcome}"
        self._publisher.emit("learner_failed", message, learner=name)
        return Refusal("learner_failed", message)

    async def _synchronized_worker(self) -> WorkerProcess:
        arm = self._arm.known_layout.info
        if not (self.worker and self.worker.alive and self._opened_for == arm):
            await self.close()
            self._synced = self._revision
            self.choice = self._with_source(self.choice)
            self.worker, status = await self._spawn(self.choice, arm)
            self._opened_for = arm
            await self._apply_status(self.worker.api(CALL_SECONDS), status)
        if self._synced != self._revision:
            self._synced = self._revision
            api = self.worker.api(CALL_SECONDS)
            if self._calibrations.in_use:  # first, so that the learner gets corrected samples
                await self._calibrations.apply(await api.calibrate_cameras())
            scene = self._scene.current
            known = self._sent == (self.worker, scene)  # one with many boxes takes long to send
            status = await api.sync(None if known else scene, self._calibrations.reframed)
            self._sent = self.worker, scene
            await self._apply_status(api, status)
        return self.worker

    async def _apply_status(self, api: WorkerClient, status: ModelStatus) -> None:
        with contextlib.suppress(Refusal):  # the worker offers them again
            if history := await api.unsaved_bodies():
                await self._storage.do(Store.save_history, history)
        self._publish_status(status, bodies=True)
        if any(notice.type == "body_changed" for notice in status.notices):
            self._restart_curve()
        if status.expected_error is not None:
            point = self._publisher.state.samples, status.expected_error
            self._background.start(self._storage.do(Store.extend_curve, *point))
            self._background.start(self._storage.do(note_error, time.time(), point[1]))

    def _publish_status(self, status: ModelStatus, *, bodies: bool) -> None:
        publisher = self._publisher
        protected_arm = self.latest is not None and self.latest.protected == "arm"
        self.latest = status
        if protected_arm and self.protection_warning:
            publisher.emit("protection_changed", self.protection_warning)
        for notice in status.notices:
            if bodies or not notice.type.startswith("body_"):
                publisher.publish({**notice.fields, "type": notice.type, "message": notice.message})
        publisher.update_state(expected_error=status.expected_error, protected=status.protected)
        publisher.show_problem("body_changed", status.change)
        publisher.show_problem("joint_failed", status.failed_joints)
        publisher.problem("description_mismatch", status.mismatch)
        publisher.show_problem("learner_failed", None)

    async def close(self) -> None:
        worker = self.worker
        self.worker = None
        if worker:
            await worker.close()


def _named(choice: LearnerSpec, failed: str) -> str:
    """A learner, in a sentence about the failure of one that may have the same name."""
    if choice.name == failed:
        return f"The older version of {failed!r}, as it was loaded before,"
    return repr(choice.name)
