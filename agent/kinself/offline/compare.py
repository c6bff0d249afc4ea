"""Tries learners on the same samples: each is trained and tested on the same rows."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinself.errors import KinselfError
from kinself.geometry import Array, Indices, norm, rotation_error
from kinself.learning import Arm, Learner, Samples, discovery
from kinself.learning.cross_validation import train
from kinself.learning.isolation import ChildFailed, isolated

MIN_SAMPLES = 5
FOLDS = 5
ENOUGH_TESTED = 200  # further folds are left out once so many rows have been tested
MAX_TRAINED = 2000
MAX_TESTED = 1000
CURVE_POINTS = 6
CURVE_START = 8


@dataclass(frozen=True)
class Score:
    """On held-out rows, in metres and radians."""

    samples: int  # that it was trained on
    mean: float
    median: float
    p95: float
    sigma: float | None  # the RMS error that it expected
    angle: float | None  # the median error of the orientation
    seconds: float  # of CPU time, to learn and to make a first prediction


@dataclass
class Entry:
    """One learner's results, or why it has none."""

    learner: str
    score: Score | None = None
    failure: str | None = None
    curve: list[Score] = field(default_factory=list)


class Comparison:
    """The folds on which every learner is trained and tested."""

    def __init__(self, arm: Arm, samples: Samples) -> None:
        if len(samples) < MIN_SAMPLES:
            raise KinselfError(
                f"{len(samples)} samples are too few to compare learners. "
                f"Record {5 * len(arm.names) + 10} or more, spread over the joints' ranges."
            )
        self._arm = arm
        self._samples = samples
        rows = np.random.default_rng(0).permutation(len(samples))
        self._folds: list[tuple[Indices, Indices]] = []
        while len(self._folds) < FOLDS and self.tested < ENOUGH_TESTED:
            test = rows[len(self._folds) :: FOLDS][:MAX_TESTED]
            self._folds.append((rows[~np.isin(rows, test)], test))
        self.trained = min(MAX_TRAINED, *(len(rest) for rest, _ in self._folds))

    @property
    def tested(self) -> int:
        return sum(len(test) for _, test in self._folds)

    def enter(
        self,
        name: str,
        folder: Path | None,
        seconds: float,
        *,
        curve: bool,
        options: Mapping[str, Any] | None = None,
    ) -> Entry:
        """In a child process, which has `seconds` for each fit."""
        entry = Entry(name)
        try:
            for item in isolated(
                partial(self._scores, name, folder, options or {}, curve), seconds
            ):
                if item:
                    entry.curve.insert(0, Score(**item))
        except ChildFailed as error:
            entry.failure = str(error)
        if entry.curve:
            entry.score = entry.curve[-1]
        return entry

    def _scores(
        self, name: str, folder: Path | None, options: Mapping[str, Any], curve: bool
    ) -> Iterator[dict[str, Any]]:
        """From the most samples down. An empty item after each fit shows that it is alive."""
        kind = discovery.load(name, folder)
        sizes = np.geomspace(min(CURVE_START, self.trained), self.trained, CURVE_POINTS)
        for size in np.unique(sizes.round().astype(int))[::-1][: None if curve else 1].tolist():
            parts = []
            for rest, test in self._folds:
                if (part := self._try(kind, options, np.sort(rest[:size]), test)) is None:
                    if size < self.trained:
                        return
                    raise KinselfError(f"{size} samples are too few for it. Record more.")
                parts.append(part)
                yield {}
            yield vars(_score(size, np.hstack(parts)))

    def _try(
        self, kind: type[Learner], options: Mapping[str, Any], rows: Indices, test: Indices
    ) -> Array | None:
        """For each test row (4, k): the position error, sigma, the angle, and the fit's time."""
        training = self._samples[rows]
        truth = self._samples[test]
        training = training if kind.uses_markers else replace(training, markers={})
        start = time.process_time()
        learner = train(discovery.with_options(kind, options), self._arm, training)
        if not learner.trained:
            return None
        learner.predict(truth.joints[:1])
        out = np.full((4, len(test)), np.nan)
        out[3] = time.process_time() - start
        tips = learner.predict(truth.joints)
        out[0] = norm(tips.positions - truth.positions)
        if tips.sigmas is not None:
            out[1] = tips.sigmas
        if tips.rotations is not None:
            out[2] = norm(rotation_error(tips.rotations, truth.rotations))
        return out


def _score(samples: int, rows: Array) -> Score:
    errors, sigmas, angles, seconds = (row[~np.isnan(row)] for row in rows)
    return Score(
        samples,
        float(errors.mean()),
        float(np.median(errors)),
        float(np.quantile(errors, 0.95)),
        float(np.sqrt(np.mean(sigmas**2))) if len(sigmas) else None,
        float(np.median(angles)) if len(angles) else None,
        float(seconds.mean()),
    )
