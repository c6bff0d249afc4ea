"""The present body's learner, with a record of the samples that it was given."""

from __future__ import annotations

import gc

import numpy as np

from kinself.learning import Notice
from kinself.store.bodies import BodyHistory
from kinself.store.measurements import SampleBatch
from kinself.worker.model_loader import BodyModel, ModelLoader
from kinself.worker.repeat_filter import WINDOW

MAX_CONFIGURATIONS = 400
CACHE_GROWTH = 1.1  # the fit is cached again when its samples have grown by this factor


class ActiveModel:
    """Gives the learner no repeats, and collects its notices.

    `start` has had the samples `learned`. `from_cache`: its fit is on disk already.
    """

    def __init__(
        self,
        loader: ModelLoader,
        start: BodyModel,
        learned: SampleBatch,
        *,
        from_cache: bool,
    ) -> None:
        self.learner = start.learner
        self.sample_ids = start.sample_ids  # of all that it has learned, in order
        self.configurations = learned.with_tip().samples.joints[-MAX_CONFIGURATIONS:]  # the latest
        self.repeats = loader.repeat_filter()
        self.repeats.add(learned.samples)
        self.notices: list[Notice] = []
        self._loader = loader
        self._cached_count = len(start.sample_ids) if from_cache else 0

    def can_test(self, sample: SampleBatch) -> bool:
        return bool(sample.shows_tip[0]) and self.learner.trained

    @property
    def misfits(self) -> list[int]:
        """The ids of the samples whose position the learner distrusts."""
        distrusted = self.learner.distrusted() if self.learner.trained else {}
        rows = enumerate(self.sample_ids)
        return [sample for row, sample in rows if distrusted.get(row) == "position"]

    def learn(self, batch: SampleBatch) -> None:
        training = self._loader.training_set(batch, self.repeats)
        self.learner.learn(training.samples)
        self._record(training)

    def reconcile(self, batch: SampleBatch) -> bool:
        """Learns surprising samples, if the learner can explain them without a change of body."""
        training = self._loader.training_set(batch)
        if reconciled := self.learner.reconcile(training.samples):
            self._record(training)
        return reconciled

    def _record(self, learned: SampleBatch) -> None:
        if len(learned.ids):
            self.sample_ids += learned.ids.tolist()
            self.repeats.add(learned.samples)
            joints = learned.with_tip().samples.joints
            self.configurations = np.vstack([self.configurations, joints])[-MAX_CONFIGURATIONS:]
        self.notices += self.learner.notices()

    def take_notices(self) -> list[Notice]:
        notices = self.notices
        self.notices = []
        return notices

    def replace(self, model: BodyModel) -> None:
        """Puts another body's model in charge."""
        self.learner = model.learner
        self.sample_ids = model.sample_ids
        self.repeats.clear()
        self.repeats.add(self._loader.read(np.array(self.sample_ids[-WINDOW:], np.intp)).samples)
        self._cached_count = 0

    def cache_if_grown(self, history: BodyHistory) -> None:
        if self.learner.trained and len(self.sample_ids) > CACHE_GROWTH * self._cached_count:
            self._loader.write_cache(history, self.learner, np.array(self.sample_ids))
            # Saving makes a float of every number in the fit. A full collection empties CPython's
            # free lists, whose few floats would keep megabytes of its arenas resident.
            gc.collect()
            self._cached_count = len(self.sample_ids)
