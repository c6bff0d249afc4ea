"""Builds the learner of any body from the store, quickly: from a bounded choice of its samples,
and from a cached fit where there is one.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinself.description.joints import JointLayout
from kinself.errors import KinselfError
from kinself.files import write_text
from kinself.geometry import Indices
from kinself.learning import Learner
from kinself.learning.validation import ValidatedLearner
from kinself.store.bodies import END, MAX_ANCESTORS, BodyHistory, BodyRecord
from kinself.store.measurements import SampleBatch
from kinself.store.store import Store
from kinself.worker.repeat_filter import RepeatFilter, first_visits

# A learner starts with so many of the newest samples, and an even choice of as many older ones.
NEWEST = 2000
NEWEST_FOR_A_CHAIN = 500  # which fix it far better than an arm repeats its moves
LATEST = 100  # samples that are read even if they are repeats: the trainer and the view use them
CHUNK = 2000  # samples read at a time
MIN_INDEPENDENT = 300  # samples, with which a body needs nothing from the one before
MIN_CACHED = 200  # samples


class BodyModel(NamedTuple):
    """A learner, and the ids of the samples that it has had."""

    learner: ValidatedLearner
    sample_ids: list[int]


class ModelLoader:
    """Reads samples from the store, and makes learners of one kind from them.

    `make` gives an untrained learner. `identity` is whatever a cached fit depends on, besides its
    samples.
    """

    def __init__(
        self, store: Store, layout: JointLayout, make: Callable[[], ValidatedLearner], identity: str
    ) -> None:
        self.make = make
        self.kind: type[Learner] = type(make().plugin)
        self.diagnoses = self.kind.changed is not Learner.changed
        self.arm = layout.arm
        self._newest = NEWEST_FOR_A_CHAIN if fits_a_chain(self.kind) else NEWEST
        self._store = store
        self._layout = layout
        self._identity = identity
        self._cache = store.folder / "model-cache.json"
        # The ids that `_first_visits` last went through, those that it kept, and their points.
        self._scan: tuple[NDArray[Any], ...] = (np.empty(0, np.intp),)

    def after(self, last_id: int) -> SampleBatch:
        return self.read(self._store.sample_ids([(last_id + 1, END)]))

    def of_body(self, history: BodyHistory, body: BodyRecord, up_to: int) -> SampleBatch:
        """A bounded choice of a body's samples, in which repeats crowd out no others."""
        ranges = [(first, min(end, up_to + 1)) for first, end in history.ranges(body.id)]
        ids = self._store.sample_ids(ranges)
        batch = self.read(self._bounded(ids))
        repeats = self.repeat_filter()
        if len(ids) <= self._newest or not len(batch.ids):
            return batch
        if first_visits(repeats.points(batch.samples)).mean() > 0.9:
            return batch
        return self.read(np.union1d(self._bounded(self._first_visits(ids)), ids[-LATEST:]))

    def _first_visits(self, ids: Indices) -> Indices:
        """Of the samples that the last call went through, it reads none again."""
        repeats = self.repeat_filter()
        scanned, *known = self._scan
        found = [tuple(known)]
        if not (len(scanned) and np.array_equal(ids[: len(scanned)], scanned)):
            scanned, found = ids[:0], []
        for start in range(len(scanned), len(ids), CHUNK):
            chunk = self.read(ids[start : start + CHUNK])
            found.append((chunk.ids, repeats.points(chunk.samples)))
        readable, points = (np.concatenate(part) for part in zip(*found, strict=True))
        kept = first_visits(points)
        self._scan = ids, readable[kept], points[kept]
        return np.asarray(readable[kept])

    def _bounded(self, ids: Indices) -> Indices:
        """The newest, and the older ones at an even stride."""
        older = ids[: -self._newest]
        return np.append(older[:: 1 + len(older) // self._newest], ids[-self._newest :])

    def read(self, ids: Indices) -> SampleBatch:
        return self._store.read_samples(self._layout, ids, markers=self.kind.uses_markers)

    def repeat_filter(self) -> RepeatFilter:
        return RepeatFilter(self.arm, self.kind)

    def training_set(self, batch: SampleBatch, repeats: RepeatFilter | None = None) -> SampleBatch:
        """The part that this kind of learner takes, less repeats of itself and of `repeats`."""
        usable = batch if self.kind.uses_markers else batch.with_tip()
        return usable[(repeats or self.repeat_filter()).novel(usable.samples)]

    def learner(
        self, history: BodyHistory, body: BodyRecord, own: SampleBatch, depth: int = 0
    ) -> ValidatedLearner:
        """A learner of a body, from its training set `own` and what it needs of an ancestor."""
        parent = None
        if ancestor := self._ancestor(history, body, len(own.ids), depth):
            before = self.of_body(history, ancestor, history.ranges(body.id)[0][0] - 1)
            parent = self.learner(history, ancestor, self.training_set(before), depth + 1)
        if parent and parent.trained and len(own.ids):
            if self.kind.watches_itself:
                parent.learn(own.samples)
                return parent
            # Later samples may show wear or a new view too, and would keep the diagnosis open.
            evidence = np.clip((own.ids <= (body.settled_at or END)).sum(), 1, MIN_INDEPENDENT)
            if successor := parent.changed(own.samples[:evidence]):
                successor.learn(own.samples[evidence:])
                return successor
        learner = self.make()
        learner.learn(own.samples)
        return learner

    def _ancestor(
        self, history: BodyHistory, body: BodyRecord, samples: int, depth: int
    ) -> BodyRecord | None:
        """The body whose model this one's must be derived from, if any.

        A dead encoder or a stuck joint is known only by comparison with the body before. So it is
        derived anew, however many samples and changes have followed.
        """
        if not (body.parent and (self.diagnoses or self.kind.watches_itself)):
            return None
        if samples < MIN_INDEPENDENT and depth < MAX_ANCESTORS:
            return history.body(body.parent)
        if self.kind.watches_itself:
            return None
        if body.has_failed_joint:
            return history.body(body.parent)
        failed = [b for b in history.lineage(body.parent) if history.body(b).has_failed_joint]
        return history.body(max(failed)) if failed else None

    def read_cache(self, history: BodyHistory, up_to: int) -> BodyModel | None:
        """The present body's model, if the cache is of use."""
        try:
            cache = json.loads(self._cache.read_bytes())
            ids = np.array(cache["ids"], dtype=np.intp)
            learned = self.read(ids)
            learned = learned if self.kind.uses_markers else learned.with_tip()
            key = self._key(history, learned)
            if cache["key"] != key or len(learned.ids) != len(ids) or ids[-1] > up_to:
                return None
            learner = self.make()
            learner.restore(cache["fit"], learned.samples)
            learner.predict(learned.samples.joints[:1])
        except Exception:  # it is only a cache, in whatever state
            return None
        return BodyModel(learner, ids.tolist())

    def write_cache(self, history: BodyHistory, learner: ValidatedLearner, ids: Indices) -> None:
        if len(ids) >= MIN_CACHED and (fit := learner.save()) is not None:
            key = self._key(history, self.read(ids[-8:]))
            with contextlib.suppress(KinselfError):
                write_text(self._cache, json.dumps({"key": key, "ids": ids.tolist(), "fit": fit}))

    def _key(self, history: BodyHistory, learned: SampleBatch) -> str:
        """The last samples' values are in it, so it differs for other frames or another store."""
        last = learned.samples[-8:]
        values = np.nan_to_num(np.hstack([last.joints, last.positions]))
        return f"{self._identity} {history.current.id} {math.fsum(values.ravel())}"


def fits_a_chain(kind: type[Learner]) -> bool:
    """Whether its model is a serial chain, whose size does not depend on the number of samples."""
    return kind.blueprint is not Learner.blueprint
