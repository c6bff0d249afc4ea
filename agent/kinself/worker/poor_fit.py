"""Tells the owner when the arm is no serial chain, and which learner would do better.

Learners are compared by cross-validation on a bounded choice of the samples. On an arm of many
joints that is a chain, one small fit of `gp` settles it.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kinself.geometry import Array, Indices
from kinself.learning import Arm, Learner, Notice, Samples
from kinself.learning import cross_validation as validation
from kinself.learning.validation import ValidatedLearner
from kinself.worker.model_loader import fits_a_chain

log = logging.getLogger(__name__)

MIN_SAMPLES = 40  # and a check whenever they have grown by GROWTH
GROWTH = 1.5
MAX_SAMPLES = 200  # that are compared on
MAX_READ = 1000
MIN_SPACING = 0.04  # of a joint's range: nearer samples share an error, which favours the rivals
FOLDS = 4
SECONDS = 20.0  # for a comparison; the daemon waits 30 for the worker
MAX_ERROR_RATIO = 0.7  # of a rival's error to the chain's, for it to be recommended
OVERFITTING = 4.0  # a chain's error on new samples is at most so many times that on its own
SMALL_ERROR = 0.001  # metres: a chain that fits within this has no rival worth the trouble


class PoorFitMonitor:
    """Compares a chain learner with the others now and then, and reports at most once."""

    def __init__(self, read: Callable[[Indices], Samples], make: Callable[[], Learner]) -> None:
        """`read` gives the samples with these ids, and `make` a new learner of the kind in use."""
        self._make = make
        self._read = read
        self._due = MIN_SAMPLES
        self._reported = False

    def check(self, learner: ValidatedLearner, sample_ids: list[int]) -> list[Notice]:
        """`sample_ids` are those that the learner has had."""
        # A new body has fewer samples, and is due sooner.
        self._due = min(self._due, max(MIN_SAMPLES, int(GROWTH * len(sample_ids))))
        chain = fits_a_chain(type(learner.plugin))
        if self._reported or not chain or len(sample_ids) < self._due or not learner.trained:
            return []
        self._due = int(GROWTH * len(sample_ids))
        arm = learner.arm
        samples = self._read(np.array(sample_ids[-MAX_READ:], np.intp))
        samples = samples[_well_apart(samples.joints / (arm.high - arm.low))]
        if len(samples) < MIN_SAMPLES / 2:
            return []
        if not (found := self._better_learner(learner, samples)):
            return []
        best, error, rival_error = found
        self._reported = True
        message = (
            f"A serial chain explains this arm poorly: it misses the samples by {1000 * error:.1f} "
            f"mm, and the learner {best} by {1000 * rival_error:.1f} mm. "
            f"To switch: kinself learner use {best}"
        )
        fields = {"learner": best, "error": error, "learner_error": rival_error}
        return [Notice("poor_fit", message, fields)]

    def _better_learner(self, chain: Learner, samples: Samples) -> tuple[str, float, float] | None:
        """Its name, the chain's mean error and its own. The cheapest tests come first."""
        arm = chain.arm
        folds = validation.split(len(samples), FOLDS, MAX_SAMPLES)
        own = validation.position_errors(chain, samples)
        likeliest = validation.CHAINLESS_LEARNERS[:1]
        trial = _chainless_errors(arm, samples, folds[:1], likeliest)
        if (rival := next(iter(trial.values()), None)) is None:
            return None
        if np.nanmedian(rival) > OVERFITTING * np.median(own):
            return None
        if not validation.clearly_better(rival, own, MAX_ERROR_RATIO):
            # A chain with many correction terms may fit its own samples, and no others.
            own = validation.held_out_errors(lambda _: self._make(), arm, samples, folds[:1])
            if not np.isfinite(own).any():
                return None
            if np.nanmedian(rival) > MAX_ERROR_RATIO * np.nanmedian(own):
                return None
            own = np.fmax(
                own, validation.held_out_errors(lambda _: self._make(), arm, samples, folds[1:2])
            )
        if not (errors := _chainless_errors(arm, samples, folds)):
            return None
        best = validation.best_of(errors)
        error, rival_error = validation.comparable(own, errors[best]).mean(axis=1).tolist()
        worth_it = validation.clearly_better(errors[best], own, MAX_ERROR_RATIO)
        return (best, error, rival_error) if worth_it and error > SMALL_ERROR else None


def _chainless_errors(
    arm: Arm,
    samples: Samples,
    folds: Sequence[validation.Fold],
    names: Sequence[str] = validation.CHAINLESS_LEARNERS,
) -> dict[str, Array]:
    """In a child process, as the worker would never unload the optimiser that `gp` imports."""
    if "scipy.optimize" in sys.modules:
        return validation.chainless_errors(arm, samples, folds, names)
    from kinself.learning.isolation import ChildFailed, isolated  # 1 MB, for `multiprocessing`

    def work() -> Iterator[dict[str, Any]]:
        for name, errors in validation.chainless_errors(arm, samples, folds, names).items():
            yield {"name": name, "errors": [None if np.isnan(e) else e for e in errors.tolist()]}

    try:
        return {item["name"]: np.array(item["errors"], float) for item in isolated(work, SECONDS)}
    except (ChildFailed, OSError) as error:  # it is only advice, and is tried again later
        log.warning("The learners could not be compared: %s", error)
        return {}


def _well_apart(points: Array) -> Indices:
    """The newest rows of which no two are near each other."""
    kept: list[int] = []
    for row in reversed(range(len(points))):
        if np.abs(points[kept] - points[row]).max(axis=1).min(initial=np.inf) > MIN_SPACING:
            kept.append(row)
        if len(kept) == MAX_SAMPLES:
            break
    return np.array(kept[::-1], np.intp)
