"""A sequential test of each sample against the model: has the body changed?

It is a CUSUM test (Page, "Continuous inspection schemes", 1954), with one sum S for position and
one for orientation:

    S ← max(0, S + min(1, (s - CHI2_REFERENCE) / (CHI2_SATURATION - CHI2_REFERENCE)))

where s is the sample's surprise, its squared residual in units of the expected variance. One sample
adds at most one, so no single misreading is an alarm: that takes three clear ones, or six of the
orientation alone. A camera repeats its error at the same configuration, so only the latest visit to
each is in the sum.

A slip of a few degrees hides in the noise of each single sample, but every sample points the same
way. So each joint has two more sums, for a slip of `SLIP` in either direction. A sample adds its
log-likelihood ratio (s - s') / 2, where s' is its surprise if that slip is allowed for (Basseville
and Nikiforov, "Detection of abrupt changes", 1993, section 2.2).
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from enum import Enum

import numpy as np

from kinself.geometry import Array, norm
from kinself.learning.contract import Learner
from kinself.learning.types import Samples

# A surprise is χ² with three degrees of freedom, whose mean is 3.
CHI2_REFERENCE = 8.0
CHI2_SATURATION = 20.0

ALARM = np.array([2.9, 5.9])  # a marker flips far more often than it is misplaced
SUSPICION = np.array([0.3, 1.9])
SLIP = 0.05  # radians
# Log-likelihood ratios. On logs of five real arms that did not change, the sums stayed below 7.
MAX_SLIP_EVIDENCE = 3.5  # of one sample
SLIP_SUSPICION = 5.0
SLIP_ALARM = 14.0
SAME_VIEW = 0.01  # of each joint's range: so near an earlier sample, the camera repeats its error
WARMUP_SAMPLES = 8  # samples in a row that fit, before a model is trusted to raise an alarm
MIN_RESIDUALS = 20
MAX_RESIDUALS = 100
MAX_SUMMED = 100  # samples


class Verdict(Enum):
    """How the sums stand against the two thresholds."""

    CALM = 0
    SUSPECT = 1
    ALARM = 2


def onset(surprises: Array) -> int:
    """Of the samples (k, 2) that led to an alarm, the first that the change explains.

    A misreading or a slight drift may have begun the sum before the change came. So the test is run
    again backwards, with a reference value that suits the size of the last surprise.
    """
    sizes = surprises.max(axis=1)
    reference = min(0.4 * float(sizes[-1]), 1.5 * CHI2_SATURATION)
    if reference <= CHI2_REFERENCE:
        return 0
    backwards = np.cumsum(np.where(sizes[::-1] > reference, 1.0, -1.01))
    return len(sizes) - 1 - int(backwards.argmax())


def slip_evidence(learner: Learner, sample: Samples) -> Array:
    """One sample's log-likelihood ratio for a slip of each revolute joint, in each direction.

    It is zero for a learner that states no surprise. A misreading fits no slip, and gives none.
    """
    slips = SLIP * np.eye(len(learner.arm.names))[~learner.arm.slides]
    offsets = np.vstack([np.zeros(len(learner.arm.names)), slips, -slips])
    copies = sample[np.zeros(len(offsets), int)]
    slipped = replace(copies, joints=copies.joints + offsets, commanded=copies.setpoints + offsets)
    if (surprises := learner.surprise(slipped)) is None:
        return np.zeros(len(offsets) - 1)
    costs = np.minimum(np.nan_to_num(surprises), CHI2_SATURATION).sum(axis=1) / 2
    return np.asarray(np.minimum(costs[0] - costs[1:], MAX_SLIP_EVIDENCE))


class CusumDetector:
    """The sums, and a scale for learners that state none. `span` is each joint's range."""

    def __init__(self, span: Array) -> None:
        self._span = span
        # Configuration and increment of each sample since all sums were zero.
        self._summed: deque[tuple[Array, Array]] = deque(maxlen=MAX_SUMMED)
        self._last: Array | None = None
        self._past_residuals: deque[tuple[float, float]] = deque(maxlen=MAX_RESIDUALS)
        self.calm_samples = 0

    def _residuals(self, learner: Learner, samples: Samples, known: Array) -> Array:
        """(k, 2): each position residual in metres, and divided by the model's sigma there.

        Where it states no sigma, the distance to the nearest `known` configuration stands in.
        """
        tips = learner.predict(samples.joints)
        residuals = norm(tips.positions - samples.positions)
        expected = tips.sigmas
        if expected is None:
            apart = norm((samples.joints[:, None] - known) / self._span)
            expected = apart.min(axis=1, initial=1.0) + SAME_VIEW
        return np.column_stack([residuals, residuals / (expected + 1e-9)])

    def calibrate(self, learner: Learner, samples: Samples, known: Array) -> None:
        """Takes the scale from samples of an unchanged body that the learner has not had yet."""
        residuals = self._residuals(learner, samples[-MAX_RESIDUALS:], known)
        self._past_residuals.extend(map(tuple, residuals.tolist()))

    @property
    def residual_scale(self) -> Array | None:
        """(2,): the 90th percentile of the earlier residuals, in both of their measures."""
        if len(self._past_residuals) < MIN_RESIDUALS:
            return None
        return np.asarray(np.quantile(self._past_residuals, 0.9, axis=0)) + 1e-6

    def surprise(self, learner: Learner, samples: Samples, known: Array) -> Array:
        """(k, 2). Without the learner's own, a residual must be large in both of its measures."""
        if (own := learner.surprise(samples)) is not None:
            return np.nan_to_num(own, nan=0.0, posinf=1e12)
        out = np.zeros((len(samples), 2))
        if (scale := self.residual_scale) is not None:
            out[:, 0] = 3 * (self._residuals(learner, samples, known) / scale).min(axis=1) ** 2
        return out

    def update(self, joints: Array, surprise: Array, slips: Array) -> Verdict:
        """Adds one sample, with its configuration (n,), surprise (2,) and `slip_evidence`."""
        increment = np.minimum((surprise - CHI2_REFERENCE) / (CHI2_SATURATION - CHI2_REFERENCE), 1)
        elsewhere = [entry for entry in self._summed if not self._same_view(entry[0], joints)]
        sums = np.zeros(2 + len(slips))
        self._summed.clear()
        for entry in [*elsewhere, (joints, np.append(increment, slips))]:
            sums = np.maximum(0, sums + entry[1])
            self._summed.append(entry)
            if not sums.any():
                self._summed.clear()
        suspect = bool((sums[:2] > SUSPICION).any() or (sums[2:] > SLIP_SUSPICION).any())
        if self._last is None or not self._same_view(self._last, joints):
            self._last = joints
            self.calm_samples = 0 if suspect else self.calm_samples + 1
        if (sums[:2] > ALARM).any() or (sums[2:] > SLIP_ALARM).any():
            return Verdict.ALARM
        return Verdict.SUSPECT if suspect else Verdict.CALM

    def reset(self) -> None:
        """Sets all sums to zero."""
        self._summed.clear()
        self._last = None

    def _same_view(self, one: Array, other: Array) -> bool:
        return bool(np.abs((one - other) / self._span).max() <= SAME_VIEW)
