"""Turns a finished command into a stored sample: waits for the arm to settle, looks, and saves."""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kinself.daemon.arm_proxy import ActiveCommand
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.base_watch import BaseWatch
from kinself.daemon.camera_calibrations import CameraCalibrations
from kinself.daemon.camera_delay import TimedMove
from kinself.daemon.locator import lost_lens
from kinself.daemon.observations import ObservationBuffer
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.perception.frames import BaseFramePoses, FrameResolver
from kinself.recording.samples import Measurement, add_sample
from kinself.store.store import Store

MAX_SAMPLES = 200_000  # samples
MAX_APPROACH = 0.5  # radians or metres: beyond any gear's backlash
ANSWER_SECONDS = 0.1  # a busy worker must not hold up a sample


@dataclass(eq=False)
class SampleRecorder:
    """Takes one sample at the end of each move."""

    _cameras: ObservationBuffer
    frames: FrameResolver
    _calibrations: CameraCalibrations
    _watch: BaseWatch
    _storage: AsyncStore
    _worker: WorkerSupervisor
    _publisher: StatusPublisher
    _background: BackgroundTasks
    _settle: float

    def __post_init__(self) -> None:
        self._task: asyncio.Task[Measurement] | None = None
        self._approach: Array | None = None

    async def record(
        self, command: ActiveCommand, move: TimedMove | None, *, store: bool = True
    ) -> Measurement:
        """The sample is saved even if the caller is cancelled meanwhile, unless `store` is off."""
        task = self._background.start(self._record(command, move, store))
        self._task = task
        await asyncio.wait([task])
        return task.result()

    def note_move(self, command: ActiveCommand) -> Measurement:
        """Ends a move without looking: keeps each joint's direction of travel, stores nothing."""
        result = command.result
        assert result
        path = command.travelled
        measured = None if result.joints is None else np.array(result.joints)
        approach = self._update_approach(path)
        return Measurement(result.outcome, path[-1], measured, approach, {}, BaseFramePoses())

    async def finish(self) -> None:
        if self._task:
            await asyncio.wait([self._task])

    async def _record(
        self, command: ActiveCommand, move: TimedMove | None, store: bool
    ) -> Measurement:
        moved = self.note_move(command)
        is_hidden = partial(self._is_hidden, moved.joints)
        seen = await self._cameras.look(command.result_time, self._settle, move, is_hidden)
        detections, images = await self._watch.correct(*seen, moved.joints)
        self._calibrations.note(images)
        sample = self._resolve(replace(moved, detections=detections, images=images))
        if store and detections and (sample.outcome == "done" or sample.measured is not None):
            await self._storage.do(add_sample, sample, self.frames, self._watch.saved())
            samples = self._publisher.state.samples + 1
            if samples > MAX_SAMPLES:
                samples = await self._storage.do(Store.thin)
            self._publisher.update_state(samples=samples)
            self._background.start(self._worker.status())
        return sample

    async def _is_hidden(self, whole: Array) -> bool:
        with contextlib.suppress(TimeoutError, Refusal):
            async with asyncio.timeout(ANSWER_SECONDS):
                return await self._worker.api.hides_tip(whole)
        return False

    def _resolve(self, sample: Measurement) -> Measurement:
        """A guessed lens does for a first model, but would contradict one that exists."""
        frames, model = self.frames, self._worker.latest
        lost = [name for name, image in sample.images.items() if frames.has_lost_lens(name, image)]
        lost = lost if model and model.trained else []
        usable = {name: seen for name, seen in sample.detections.items() if name not in lost}
        view = frames.resolve(usable, sample.images)
        if view.tip is not None:
            return replace(sample, view=view)
        if unmeasured := [name for name in lost if frames.shows_tip(name, sample.detections[name])]:
            return replace(sample, why_unseen=lost_lens(unmeasured[0]), measures_lens=True)
        why = self._watch.why_unseen or frames.why_unseen(sample.detections)
        return replace(sample, view=view, why_unseen=why)

    def _update_approach(self, path: Array) -> Array:
        """Each joint's signed travel since it last reversed, which backlash depends on."""
        travel = self._approach
        if travel is None or len(travel) != path.shape[1]:
            travel = np.zeros(path.shape[1])
        for step in np.diff(path, axis=0):
            travel = np.where(travel * step < -1e-12, step, travel + step)
        self._approach = np.clip(travel, -MAX_APPROACH, MAX_APPROACH)
        return self._approach
