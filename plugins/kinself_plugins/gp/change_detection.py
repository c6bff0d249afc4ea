"""Failure awareness (section 4): tests a local model on each sample before it learns from it.

The paper tests validity on a window of recent samples. This uses a one-sided CUSUM test instead,
which reacts sooner and tells when the change began. With s the larger of a sample's two scores,

    S ← max(0, S + clip(s - CUSUM_ALLOWANCE, -1, 1))

No sample adds more than 1, so one misdetected marker cannot raise an alarm. While S > 0, samples
are kept pending and not learned, since they may come from a changed body.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array
from kinself.learning import Diagnosis
from kinself_plugins.arrays import name_outliers
from kinself_plugins.gp.local_model import MIN_RESIDUAL, Edge, LocalModel
from kinself_plugins.gp.observations import RelativePoses

CUSUM_ALLOWANCE = 2.0  # the score above which a sample raises the statistic
# Thresholds on the statistic.
CUSUM_WARNING = 1.2
CUSUM_ALARM = 3.5
CUSUM_ALARM_UNEXPLAINED = 7.5  # for a change that fits no known cause

MIN_SAMPLES_TO_TEST = 12  # that a model must have learned
MAX_PENDING = 30  # samples
RECALL_WINDOW = 15  # samples over which earlier models are compared with the present one
SAME_CONFIGURATION = 0.02  # of each joint's range


@dataclass(eq=False)
class Repair:
    """The state of an edge between the failure of its model and its recovery."""

    broken: LocalModel
    extra_variance: Array  # (2,): of the residuals, while the broken model is still in use
    searched_at: int = 0  # the number of samples at the last search for a replacement


class EdgeMonitor:
    """One edge's local model, its CUSUM statistic, and the samples that are pending for it."""

    def __init__(
        self, model: LocalModel, first_id: int, diagnosis: Diagnosis | None = None
    ) -> None:
        self.model = model
        self.first_id = first_id  # the first sample that it may have learned from
        self.diagnosis = diagnosis  # of the change that led to this model
        self.repair: Repair | None = None
        self.excess_variance = np.zeros(2)  # the part of the fitted noise that is model error
        self.cusum = 0.0
        self.pending = model.pairs[:0]
        self._scores = np.empty((0, 2))  # of the pending samples
        self.log_likelihoods: dict[int, float] = {}  # of the newest samples, by id

    @property
    def edge(self) -> Edge:
        return self.model.edge

    @property
    def awaits_replacement(self) -> bool:
        """Whether the model has failed, and is used only because there is no other yet."""
        return self.repair is not None and self.repair.broken is self.model

    @property
    def extra_variance(self) -> Array:
        """The variance (2,) to add to the model's own, for errors that it does not know of."""
        if self.repair and self.awaits_replacement:
            return self.repair.extra_variance
        return self.excess_variance

    def cusum_after(self, pairs: RelativePoses, scores: Array) -> Array:
        """The statistic after each of these samples (k,), without changing any state.

        A sample at the same configuration as the one before cannot raise it: the corrections of one
        reach would otherwise count the same residual several times.
        """
        steps = np.clip(scores.max(axis=1, initial=0) - CUSUM_ALLOWANCE, -1, 1)
        arm = self.model.arm
        moves = np.diff(np.vstack([self.pending.joints[-1:], pairs.joints]), axis=0)
        repeats = (np.abs(moves) < SAME_CONFIGURATION / 2 * (arm.high - arm.low)).all(axis=1)
        repeats = np.pad(repeats, (len(steps) - len(moves), 0))
        steps[repeats & (steps > 0)] = 0
        if self.model.count < MIN_SAMPLES_TO_TEST or self.awaits_replacement:
            return np.zeros(len(steps))
        # The recursion S ← max(0, S + step) is the random walk less its running minimum.
        walk = self.cusum + np.cumsum(steps)
        return np.asarray(walk - np.minimum(np.minimum.accumulate(walk), 0))

    def observe(self, pairs: RelativePoses, scores: Array, log_likelihoods: Array) -> None:
        """Updates the statistic, and learns all samples up to the last at which it was zero."""
        newest = zip(pairs.ids.tolist(), log_likelihoods.tolist(), strict=True)
        self.log_likelihoods = dict([*self.log_likelihoods.items(), *newest][-RECALL_WINDOW:])
        if self.awaits_replacement:
            return
        statistics = self.cusum_after(pairs, scores)
        self.pending = self.pending + pairs
        self._scores = np.vstack([self._scores, scores])
        self.cusum = min(float(statistics[-1]), CUSUM_ALARM_UNEXPLAINED)
        if len(at_zero := np.flatnonzero(statistics == 0)):
            self._learn_pending(len(self.pending) - len(pairs) + at_zero[-1] + 1)
        self.pending = self.pending[-MAX_PENDING:]
        self._scores = self._scores[-MAX_PENDING:]

    def accept_pending(self) -> None:
        """Learns the pending samples as inliers, and resets the statistic."""
        self._scores[:] = 0
        self.cusum = 0.0
        self._learn_pending(len(self.pending))

    def discard_pending(self) -> None:
        """Drops the pending samples, and resets the statistic."""
        self.pending = self.pending[:0]
        self._scores = self._scores[:0]
        self.cusum = 0.0

    def _learn_pending(self, count: int) -> None:
        if count:
            self.model.update(self.pending[:count], self._scores[:count])
            self.pending = self.pending[count:]
            self._scores = self._scores[count:]

    @property
    def fails_at_several_configurations(self) -> bool:
        """Whether each high score has two others at different configurations.

        At a single configuration, a camera may repeat the same error any number of times.
        """
        arm = self.model.arm
        joints = self.pending.joints[self._scores.max(axis=1) > CUSUM_ALLOWANCE]
        apart = np.abs(joints[:, None] - joints)
        differ = (apart > SAME_CONFIGURATION * (arm.high - arm.low)).any(axis=2)
        return bool(differ.sum(axis=1).min(initial=MAX_PENDING) >= 2)

    @property
    def distrusted(self) -> dict[int, str]:
        """The outliers, pending ones included: the part that is wrong, by sample id."""
        outlying = self._scores > CUSUM_ALLOWANCE + 1
        return self.model.distrusted | name_outliers(self.pending.ids, outlying)


def rms(residuals: Array) -> Array:
    """The root mean square (2,) of each column of (k, 2), ignoring NaN, plus `MIN_RESIDUAL`."""
    squares = np.nansum(residuals**2, axis=0) / np.maximum(np.isfinite(residuals).sum(axis=0), 1)
    return np.asarray(np.sqrt(squares) + MIN_RESIDUAL)
