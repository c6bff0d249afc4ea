"""Follows the store with a trainer and a registration, and gives the model that results."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from kinself.calibration.online_registration import OnlineRegistration
from kinself.calibration.registration import Registration
from kinself.description.arm import ArmDescription
from kinself.learning import Notice, Samples
from kinself.learning.validation import ValidatedLearner
from kinself.store.bodies import BodyHistory, BodyRecord
from kinself.store.measurements import SampleBatch
from kinself.store.store import Store
from kinself.worker.model_loader import ModelLoader, fits_a_chain
from kinself.worker.poor_fit import PoorFitMonitor
from kinself.worker.trainer import OnlineTrainer, State

# A learner with more samples starts again from the loader's bounded choice. A chain has some tens
# of parameters, and gains nothing from more; the other learners do.
MAX_SAMPLES = 20_000
MAX_CHAIN_SAMPLES = 1500
NOTICEABLE_SHIFT = 0.0003  # metres, RMS


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """What is known of the arm after an update, and until the next."""

    learner: ValidatedLearner  # the present body's
    acting_learner: ValidatedLearner  # the one to plan with
    sample_ids: list[int]  # that `learner` has had
    last_id: int  # of the newest sample that was taken in
    flipped: bool  # that sample's orientation is not to be believed
    state: State
    history: BodyHistory
    registration: Registration | None
    mismatch: str | None  # why the description has none
    notices: list[Notice]
    restarted: bool  # from the store, so that the samples of earlier updates are void
    new_samples: SampleBatch  # since the last update, learned or not


class Training:
    """Owns the trainer, and replaces it when it is out of date or holds too many samples."""

    def __init__(
        self, store: Store, loader: ModelLoader, description: ArmDescription | None, on_table: bool
    ) -> None:
        self._store = store
        self._loader = loader
        self._registration = description and OnlineRegistration(
            description, self._trusted, on_table
        )
        self._poor_fit = PoorFitMonitor(
            lambda ids: loader.read(ids).with_tip().samples, loader.make
        )
        self._trainer: OnlineTrainer | None = None
        self._restarted = False
        self._new_samples: list[SampleBatch] = []
        self._rebuilt = False
        self._reframed = 0.0
        self._advice: deque[tuple[str, str]] = deque(maxlen=20)

    def update(self, reframed: float) -> TrainedModel:
        """`reframed`: how far calibrations have moved the stored samples in all, in metres."""
        trainer = self._trainer = self._up_to_date(self._trainer, reframed)
        notices = list(filter(self._is_new, trainer.update()))
        if online := self._registration:
            online.update(trainer.history, trainer.last_id, trainer.acting_learner)
        if not trainer.recovering:
            notices += self._poor_fit.check(trainer.learner, trainer.model.sample_ids)
        model = TrainedModel(
            learner=trainer.learner,
            acting_learner=trainer.acting_learner,
            sample_ids=trainer.model.sample_ids,
            last_id=trainer.last_id,
            flipped=trainer.flipped,
            state=trainer.state,
            history=trainer.history,
            registration=online.registration if online else None,
            mismatch=online.mismatch if online else None,
            notices=notices,
            restarted=self._restarted,
            new_samples=SampleBatch.join(*self._new_samples),
        )
        self._restarted = False
        self._new_samples.clear()
        return model

    def _trusted(self, history: BodyHistory, body: BodyRecord, up_to: int) -> Samples:
        """After a change, a few samples from before it could misplace the fingertips."""
        batch = self._loader.of_body(history, body, up_to).with_tip()
        misfits = self._trainer.model.misfits if self._trainer and body.parent else []
        return batch[~np.isin(batch.ids, misfits)].samples

    def _up_to_date(self, trainer: OnlineTrainer | None, reframed: float) -> OnlineTrainer:
        stored = self._store.history()
        if moved := trainer is None or reframed - self._reframed > NOTICEABLE_SHIFT:
            self._reframed = reframed
        if trainer is None or stored.supersedes(trainer.history):
            return self._restart(stored, self._store.last_sample(), use_cache=True)
        # While a change is suspected, a new learner would lose the evidence for it.
        early = trainer.state.calm and fits_a_chain(self._loader.kind)
        full = len(trainer.model.sample_ids) > (MAX_CHAIN_SAMPLES if early else MAX_SAMPLES)
        if moved or full:
            self._rebuilt = True
            return self._restart(trainer.history, trainer.last_id, use_cache=not full)
        return trainer

    def _restart(self, history: BodyHistory, last_id: int, *, use_cache: bool) -> OnlineTrainer:
        self._restarted = True
        self._new_samples.clear()
        if self._registration:
            self._registration.reset()
        observe = self._new_samples.append
        return OnlineTrainer(self._loader, history, last_id, observe, use_cache=use_cache)

    def _is_new(self, notice: Notice) -> bool:
        """A learner that is rebuilt from corrected samples would give its advice again."""
        repeated = self._rebuilt and (notice.type, notice.message) in self._advice
        if not notice.type.startswith("body_"):
            self._advice.append((notice.type, notice.message))
        return not repeated
