"""Outlier rejection without a model of the arm, by standardised leave-one-out residuals.

A local polynomial through a sample's neighbours predicts it with the variance

    noise · (1 + Σ l_j²) + roughness · Σ l_j² d_j^(2 degree + 2) + (lever · distance from span)²

where l_j is a neighbour's weight in the prediction and d_j its distance. The last two terms keep a
sample that merely lies far from the others from being rejected. `lwpr` uses this filter too.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from kinself.geometry import Array, Indices, Mask, norm
from kinself.learning import Arm, Samples
from kinself_plugins.arrays import name_outliers
from kinself_plugins.neighbors.database import KinematicDatabase
from kinself_plugins.neighbors.forward import LocalFit, LocalFitParams, term_count

OUTLIER_FACTOR = 6.0  # times the median standardised residual
MIN_RESIDUAL = 0.005, 0.1  # of an outlier: in metres, and as the norm of a matrix difference
NEIGHBOURS_PER_TERM = 4
MAX_JOINTS_FOR_QUADRATIC = 4
REVIEW_GROWTH = 1.25  # of the samples, between two tests of them all
MAX_REVIEWED = 2500  # samples; beyond this, earlier ones are not tested again
CALIBRATION_SAMPLES = 300
# So many outliers among so many latest samples mean that the body has changed, and are accepted.
CHANGE_OUTLIERS = 4
CHANGE_WINDOW = 6
BATCH = 500


class _OutlierTest:
    """Tests one output, positions (k, 3) or rotation matrices (k, 9), against trusted samples."""

    def __init__(self, inputs: Array, known: Array, min_residual: float) -> None:
        self._min_residual = min_residual
        self._size = float(np.sqrt(known.var(axis=0).sum()))
        n = inputs.shape[1]
        enough_samples = len(known) > 2 * NEIGHBOURS_PER_TERM * term_count(n, 2)
        degree = 2 if n <= MAX_JOINTS_FOR_QUADRATIC and enough_samples else 1
        self._params = LocalFitParams(degree, NEIGHBOURS_PER_TERM * term_count(n, degree))
        self._database = KinematicDatabase(inputs, known, known, np.ones(n))
        rows = np.random.default_rng(0).permutation(len(known))[:CALIBRATION_SAMPLES]
        residuals, noise, truncation, _ = self._terms(inputs[rows], known[rows], rows >= 0)
        ratios = np.median(truncation) * np.logspace(-3, 3, 13)[:, None]
        relative_variances = ratios * noise + truncation
        scales = np.median(residuals**2 / relative_variances, axis=1, keepdims=True) + 1e-30
        # A Student-t likelihood, so that the outliers do not decide the ratio.
        variances = scales * relative_variances
        costs = 1.5 * np.log(variances) + 4 * np.log1p(residuals**2 / (2 * variances))
        best = int(costs.sum(axis=1).argmin())
        self._noise = float(scales[best, 0] * ratios[best, 0])
        self._roughness = float(scales[best, 0])

    def _terms(self, inputs: Array, outputs: Array, members: Mask) -> Array:
        """(4, k): residual norm, gain of the noise, gain of truncation, distance from the span."""
        terms = np.empty((4, len(inputs)))
        for skip in (0, 1):  # a member is its own nearest neighbour
            chosen = np.flatnonzero(members == skip)
            for start in range(0, len(chosen), BATCH):
                part = chosen[start : start + BATCH]
                fit = LocalFit(self._database, self._params, inputs[part], skip)
                noise, truncation = fit.error_gains()
                residuals = norm(fit.values(self._database.positions) - outputs[part])
                terms[:, part] = residuals, 1 + noise, truncation + 1e-30, fit.distance_from_span()
        return terms

    def outlying(self, inputs: Array, outputs: Array, members: Mask) -> Mask:
        """Which samples (k,) are outliers. `members` are those that are trusted samples too."""
        residuals, noise, truncation, off_span = self._terms(inputs, outputs, members)
        variances = (
            self._noise * noise + self._roughness * truncation + (self._size * off_span) ** 2
        )
        limits = np.maximum(OUTLIER_FACTOR * np.sqrt(variances), self._min_residual)
        return np.asarray(residuals > limits)


class OutlierFilter:
    """Keeps all samples, and passes on those that are not outliers."""

    def __init__(self, arm: Arm) -> None:
        self._units = np.where(arm.slides, np.maximum(arm.high - arm.low, 1e-3) / 2, 1.0)
        n = len(arm.names)
        self._min_samples = 2 * NEIGHBOURS_PER_TERM * term_count(n, 1)
        self._samples = Samples(np.empty((0, n)), np.empty((0, 3)), np.empty((0, 3, 3)))
        self._inputs = np.empty((0, n))
        self._outlier = np.empty((0, 2), bool)  # position, orientation
        self._rng = np.random.default_rng(0)
        self._reviewed = 0
        self._tests: dict[int, _OutlierTest] = {}  # for each part, as of the last review
        self._latest: deque[bool] = deque(maxlen=CHANGE_WINDOW)

    @property
    def distrusted(self) -> dict[int, str]:
        """The outliers: "position" or "orientation", by order of arrival."""
        return name_outliers(np.arange(len(self._outlier)), self._outlier)

    def add(self, samples: Samples) -> tuple[Samples, bool]:
        """Tests new samples. Returns the samples to learn, and whether earlier ones were revised.

        If they were, the result holds all trusted samples, and replaces those returned before.
        """
        old_count = len(self._samples)
        before = self._outlier
        plain = Samples(samples.joints, samples.positions, samples.rotations)
        self._samples = Samples.join(self._samples, plain)
        # With this jitter, a sample's nearest neighbour is itself and not a repeat of it.
        inputs = samples.joints / self._units + self._rng.normal(0, 1e-6, samples.joints.shape)
        self._inputs = np.vstack([self._inputs, inputs])
        self._outlier = np.vstack([before, np.zeros((len(samples), 2), bool)])
        count = len(self._samples)
        if count >= REVIEW_GROWTH * self._reviewed:
            self._review(np.arange(0 if old_count <= MAX_REVIEWED else old_count, count))
            self._reviewed = count
        else:
            for part, test in self._tests.items():
                outputs = _outputs(plain, part)
                rows = np.flatnonzero(np.isfinite(outputs[:, 0]))
                self._outlier[old_count + rows, part] = test.outlying(
                    inputs[rows], outputs[rows], rows < 0
                )
        if len(samples) == 1:
            self._latest.append(bool(self._outlier[-1].any()))
            self._outlier[-1] &= sum(self._latest) < CHANGE_OUTLIERS
        revised = not np.array_equal(before, self._outlier[:old_count])
        first = 0 if revised else old_count
        outlier = self._outlier[first:]
        result = self._samples[first:]
        rotations = np.where(outlier[:, 1, None, None], np.nan, result.rotations)
        return Samples(result.joints, result.positions, rotations)[~outlier[:, 0]], revised

    def _review(self, rows: Indices) -> None:
        """Tests these rows twice, because an outlier makes its neighbours look wrong at first."""
        for part in range(2):
            outputs = _outputs(self._samples, part)
            measured = np.isfinite(outputs[:, 0])
            suspects = rows[measured[rows]]
            outlier = self._outlier[:, part]
            for _ in range(2):
                trusted = measured & ~outlier
                if trusted.sum() < self._min_samples or not len(suspects):
                    break
                test = _OutlierTest(self._inputs[trusted], outputs[trusted], MIN_RESIDUAL[part])
                self._tests[part] = test
                inputs = self._inputs[suspects]
                outlier[suspects] = test.outlying(inputs, outputs[suspects], trusted[suspects])
                suspects = suspects[outlier[suspects]]


def _outputs(samples: Samples, part: int) -> Array:
    return samples.rotations.reshape(-1, 9) if part else samples.positions
