"""Feeds the learner, and sees to it that it never trains on a mix of bodies.

| state      | a new sample is   | when                                     | next state |
|------------|-------------------|------------------------------------------|------------|
| WARMING_UP | learned           | eight in a row have fitted               | WATCHING   |
| WATCHING   | learned           | the CUSUM test suspects a change         | SUSPICIOUS |
| SUSPICIOUS | held back         | the suspicion passes, or the learner     | WATCHING   |
|            |                   | reconciles an alarm: they are learned    |            |
|            |                   | any other alarm: a new body begins       | RECOVERING |
| RECOVERING | learned by the    | that model is settled                    | WATCHING   |
|            | new body's model  |                                          |            |
| any        |                   | two surprising samples in a row fit an   | WATCHING   |
|            |                   | earlier body: its model returns          |            |

Repeats are tested like any sample, but not learned. A learner that `watches_itself` is not tested.
The samples that a model is loaded with count towards its warm-up. One that is derived from the
body before needs none.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial

import numpy as np

from kinself.geometry import Array
from kinself.learning import Diagnosis, Learner, Notice, Samples
from kinself.learning.change_detection import (
    CHI2_REFERENCE,
    CHI2_SATURATION,
    MIN_RESIDUALS,
    WARMUP_SAMPLES,
    CusumDetector,
    Verdict,
    onset,
    slip_evidence,
)
from kinself.learning.validation import ValidatedLearner
from kinself.store.bodies import BodyHistory
from kinself.store.measurements import SampleBatch
from kinself.worker.active_model import ActiveModel
from kinself.worker.earlier_bodies import EarlierBodies, return_notices
from kinself.worker.model_loader import BodyModel, ModelLoader
from kinself.worker.recovery import UNEXPLAINED, Recovery, announce
from kinself.worker.self_monitoring import SelfMonitoring

RETESTED = 4  # the newest samples are tested again at a start, as they may have been held back
MAX_HELD = 12
FLIPPED = 60.0  # the χ² from which an orientation is taken for a misreading


class State(Enum):
    """The states of the table above."""

    WARMING_UP = auto()
    WATCHING = auto()
    SUSPICIOUS = auto()
    RECOVERING = auto()

    @property
    def calm(self) -> bool:
        """Whether no change of the body is suspected."""
        return self in (State.WARMING_UP, State.WATCHING)


class OnlineTrainer:
    """Owns the present body's learner, and the history of bodies.

    It starts with the samples up to `last_id`. `on_samples` is called with every stored sample,
    learned or not.
    """

    def __init__(
        self,
        loader: ModelLoader,
        history: BodyHistory,
        last_id: int,
        on_samples: Callable[[SampleBatch], None],
        *,
        use_cache: bool = True,
    ) -> None:
        self.history = history
        self.last_id = last_id  # of the newest sample that was taken in
        self.flipped = False  # that sample's orientation is not to be believed
        self._loader = loader
        self._on_samples = on_samples
        self._detector = CusumDetector(loader.arm.high - loader.arm.low)
        self._held: list[SampleBatch] = []
        self._surprising: deque[SampleBatch] = deque(maxlen=2)
        self._earlier = EarlierBodies(loader, history)
        stored = loader.of_body(history, history.current, last_id)
        training = loader.training_set(stored)
        if not (self.recovering or loader.kind.watches_itself):
            self._detector.calm_samples = max(0, len(training.ids) - RETESTED)
        body = history.current
        inherits = bool(body.parent) and loader.diagnoses
        self._warmed_up = inherits or self._detector.calm_samples >= WARMUP_SAMPLES
        if self._warmed_up and self._detector.calm_samples:
            first = max(training.ids[-RETESTED], stored.ids[-MAX_HELD:][0], history.spans[-1][0])
            self.last_id = min(last_id, max(int(first) - 1, body.settled_at or 0))
        self._load(training, loader.read_cache(history, last_id) if use_cache else None)
        self._recovery = Recovery(self._fallback())
        self._self_monitoring = SelfMonitoring(self.model, history)
        on_samples(stored[stored.ids <= self.last_id])

    @property
    def state(self) -> State:
        if self.recovering:
            return State.RECOVERING
        if self._held:
            return State.SUSPICIOUS
        return State.WATCHING if self._warmed_up else State.WARMING_UP

    @property
    def recovering(self) -> bool:
        return not self.history.current.settled

    @property
    def learner(self) -> ValidatedLearner:
        return self.model.learner

    @property
    def acting_learner(self) -> ValidatedLearner:
        """The one to plan with: the old body's, for as long as a new one from nothing is worse."""
        return self._recovery.fallback or self.learner

    def _load(self, training: SampleBatch, cached: BodyModel | None) -> None:
        if cached:
            self.last_id = max(self.last_id, cached.sample_ids[-1])
        training = training[training.ids <= self.last_id]
        if cached:
            first = training[training.ids <= cached.sample_ids[-1]]
            start = cached
        else:
            held_out = MIN_RESIDUALS if self._needs_a_scale(training) else 0
            first = training[: len(training.ids) - held_out]
            learner = self._loader.learner(self.history, self.history.current, first)
            start = BodyModel(learner, first.ids.tolist())
        self.model = ActiveModel(self._loader, start, first, from_cache=bool(cached))
        rest = training[len(first.ids) :]
        if len(unseen := rest.with_tip().samples) and self.learner.trained:
            self._detector.calibrate(self.learner, unseen, self.model.configurations)
        self.model.learn(rest)
        self.model.notices = [n for n in self.model.notices if not n.type.startswith("body_")]

    def _needs_a_scale(self, training: SampleBatch) -> bool:
        """Whether the test must take its scale from residuals on samples that were held out."""
        kind = self._loader.kind
        own_scale = kind.watches_itself or kind.surprise is not Learner.surprise
        return len(training.ids) > 1.5 * MIN_RESIDUALS and not own_scale

    def _fallback(self) -> ValidatedLearner | None:
        """At a start during a recovery, the old body's learner, if the new one began empty."""
        parent = self.history.current.parent
        inherits = self._loader.kind.watches_itself or self.learner.diagnosis()
        if inherits or not (self.recovering and parent):
            return None
        learner = self._earlier.model(self.history.body(parent), self.last_id).learner
        return learner if learner.trained else None

    def update(self) -> list[Notice]:
        """Takes in the samples that were stored since the last call. Returns the new notices."""
        batch = self._loader.after(self.last_id)
        self._on_samples(batch)
        for row in range(len(batch.ids)):
            self.last_id = int(batch.ids[row])
            self._take(batch[row : row + 1])
        if not self.recovering:
            self.model.cache_if_grown(self.history)
        return self.model.take_notices()

    def _take(self, sample: SampleBatch) -> None:
        self.flipped = False
        if self._loader.kind.watches_itself:
            self._self_monitoring.learn(sample)
            # It will never end an alarm from before it was in charge.
            if self.recovering and not self._self_monitoring.alarm_open and self.learner.trained:
                self._settle(None)
        elif self.model.can_test(sample):
            self._step(sample, self._test(sample))
        elif self._held:
            self._held.append(sample)
        else:
            self.model.learn(sample)

    def _step(self, sample: SampleBatch, verdict: Verdict) -> None:
        """One transition of the table above."""
        if len(self._surprising) == 2 and self._return_to_earlier_body():
            return
        if self.state is State.RECOVERING:
            self._recover(sample)
        elif self.state is State.WARMING_UP or verdict is Verdict.CALM:
            self._accept(sample, verdict)
        else:
            self._held.append(sample)
            if verdict is Verdict.ALARM:
                self._on_alarm()
            elif len(self._held) > MAX_HELD:
                self.model.learn(self._held.pop(0))

    def _surprise(self, learner: ValidatedLearner, samples: Samples) -> Array:
        return self._detector.surprise(learner, samples, self.model.configurations)

    def _test(self, sample: SampleBatch) -> Verdict:
        surprise = self._surprise(self.acting_learner, sample.samples)[0]
        self.flipped = bool(surprise[0] < CHI2_SATURATION and surprise[1] > FLIPPED)
        surprise = self._beyond_earlier_visits(sample.samples, surprise)
        if surprise.max() > CHI2_SATURATION:
            self._surprising.append(sample)
        else:
            self._surprising.clear()
        slips = slip_evidence(self.acting_learner, sample.samples)
        return self._detector.update(sample.samples.joints[0], surprise, slips)

    def _beyond_earlier_visits(self, sample: Samples, surprise: Array) -> Array:
        """A residual that each earlier visit had too is the camera's, and no sign of change."""
        if surprise.max() <= CHI2_REFERENCE:
            return surprise
        if not len(visits := self.model.repeats.earlier_visits(sample)):
            return surprise
        before = self._surprise(self.acting_learner, visits).min(axis=0)
        beyond = np.maximum(0, np.sqrt(surprise) - np.sqrt(before)) ** 2
        return np.where(before > CHI2_REFERENCE, beyond, surprise)

    def _accept(self, sample: SampleBatch, verdict: Verdict) -> None:
        """Learns the sample, after any that were held back."""
        if verdict is Verdict.ALARM:  # during the warm-up
            self._detector.reset()
        if not self.model.repeats.is_repeat(sample.samples):
            self._detector.calibrate(self.learner, sample.samples, self.model.configurations)
        for held in [*self._held, sample]:
            self.model.learn(held)
        self._held = []
        self._warmed_up |= self._detector.calm_samples >= WARMUP_SAMPLES

    def _on_alarm(self) -> None:
        """Begins a new body with the held samples, unless the present one accounts for them."""
        held = SampleBatch.join(*self._held)
        seen = held.with_tip()
        first = onset(self._surprise(self.learner, seen.samples))
        self._reset_test()
        # The present body must account for the samples before the onset, or else for them all.
        leading = held[held.ids < seen.ids[first]] if first else held
        if first == 1:  # a single stray sample needs no explanation
            self.model.learn(leading)
        elif not self.model.reconcile(leading):
            self._begin_body(self._loader.training_set(held))
            return
        for row in range(len(leading.ids), len(held.ids)):
            self._take(held[row : row + 1])

    def _begin_body(self, evidence: SampleBatch) -> None:
        old = self.learner
        self._earlier.keep(self.history.current, BodyModel(old, self.model.sample_ids))
        self.history.begin(int(evidence.ids[0]), self.history.current.id)
        if successor := old.changed(evidence.samples):
            self._switch_to(BodyModel(successor, evidence.ids.tolist()))
        else:
            self._switch_to(BodyModel(self._loader.make(), []))
            self.model.learn(evidence)
            self._recovery = Recovery(old)
        diagnosis = self.learner.diagnosis() or UNEXPLAINED
        self.model.notices.append(announce(self.history, diagnosis))

    def _recover(self, sample: SampleBatch) -> None:
        if self.model.repeats.is_repeat(sample.samples):
            return
        self._recovery.compare(self.learner, sample.samples)
        self.model.learn(sample)
        diagnosis = self.learner.diagnosis()
        if diagnosis and self.history.current.is_revised_by(diagnosis):
            self.model.notices.append(announce(self.history, diagnosis))
        if self._recovery.is_over(self.learner, len(self.model.sample_ids), self._detector):
            self._settle(diagnosis)

    def _settle(self, diagnosis: Diagnosis | None) -> None:
        body = self.history.current
        body.settled, body.settled_at = True, self.last_id
        body.first_sample = min(set(self.model.sample_ids) - set(self.model.misfits), default=0)
        self._warmed_up = True
        self._detector.reset()
        self.model.notices.append(announce(self.history, diagnosis or body.diagnosis))

    def _return_to_earlier_body(self) -> bool:
        """If one explains the two samples in a row that the present model cannot."""
        evidence = SampleBatch.join(*self._surprising)
        # A learner allows for a camera that has moved since, and then nearly any body would fit.
        surprise = partial(self._surprise, samples=replace(evidence.samples, cameras=None))
        body = self._earlier.best_match(surprise, self.acting_learner, self.last_id)
        if body is None:
            return False
        left = self.history.current
        if self._held and self._held[-1].ids[0] >= evidence.ids[0]:
            for held in self._held:
                if held.ids[0] < evidence.ids[0]:
                    self.model.learn(held)
            self._earlier.keep(left, BodyModel(self.learner, self.model.sample_ids))
        self.history.return_to(int(evidence.ids[0]), body.id)
        self._switch_to(self._earlier.take(body))
        self.model.learn(evidence)
        self._warmed_up = True
        self.model.notices += return_notices(left, body)
        return True

    def _switch_to(self, model: BodyModel) -> None:
        self.model.replace(model)
        self._recovery = Recovery()
        self._earlier.trim()
        self._reset_test()

    def _reset_test(self) -> None:
        self._held = []
        self._surprising.clear()
        self._detector.reset()
