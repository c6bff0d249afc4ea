"""The expected error of a prediction, calibrated by cross-validation.

    variance = a · (LWPR's predictive variance) + b · (CURVATURE · ‖δ‖ ‖2c - δ‖)²

LWPR's variance assumes that each linear model is right but for noise. The second term is the error
of extrapolating it by an offset δ from the nearest sample, with a slope that holds at the centre of
the nearby samples, which is c away. Along a revolute joint, the second derivative of the tip's
position is as large as the first, so ‖δ‖² = Σ_j |∂y/∂x_j| δ_j². The factors a and b make the sum
match the held-out residuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kinself.geometry import Array, norm
from kinself_plugins.lwpr import batch_init
from kinself_plugins.lwpr.regression import Lwpr

FOLDS = 5
ENOUGH_HELD_OUT = 200  # samples, after which no more folds are run
MIN_LWPR_SHARE = 0.25  # of the held-out error that is put down to the first term
FAR_FACTOR = 30  # times the held-out samples' second term: well past this, b returns to 1
NEAREST = 10  # samples
CURVATURE = 0.7  # Taylor's ½, and some more for the mixed derivatives


def _terms(model: Lwpr, known: KDTree, inputs: Array) -> tuple[Array, Array]:
    """The two terms (B,) without their factors. `known` holds the training inputs."""
    rms_slopes = np.sqrt((model.fields.coefficients[:, 1:] ** 2).sum(axis=2).mean(axis=0))
    nearest = known.query(inputs, range(1, 1 + min(NEAREST, known.n)))[1]
    offsets = (inputs[:, None] - known.data[nearest]) * np.sqrt(rms_slopes)
    error = CURVATURE * norm(offsets[:, 0]) * norm(2 * offsets.mean(axis=1) - offsets[:, 0])
    return model.variance(inputs), error**2


@dataclass(frozen=True)
class Calibration:
    """The factors a and b, and the second term's value at which b is halfway back to 1."""

    lwpr_factor: float
    extrapolation_factor: float
    far_threshold: float

    @classmethod
    def of(cls, model: Lwpr, x: Array, y: Array) -> Calibration:
        """Cross-validates regressions like `model` on its training samples."""
        rows = np.random.default_rng(0).permutation(len(x))[: batch_init.MAX_BATCH_SAMPLES]
        parts = []
        for fold in range(min(FOLDS, len(x), 1 + ENOUGH_HELD_OUT * FOLDS // len(x))):
            test = rows[fold::FOLDS]
            train = np.setdiff1d(rows, test)
            trial, _ = batch_init.first_pass(model.params, x[train], y[train], model.widths)
            squares = ((trial.predict(x[test]) - y[test]) ** 2).sum(axis=1)
            parts.append([squares, *_terms(trial, KDTree(x[train]), x[test])])
        squared_error, lwpr_term, extrapolation = np.hstack(parts).mean(axis=1) + 1e-30
        explained = min(extrapolation, (1 - MIN_LWPR_SHARE) * squared_error)
        return cls(
            lwpr_factor=(squared_error - explained) / lwpr_term,
            extrapolation_factor=explained / extrapolation,
            far_threshold=FAR_FACTOR * extrapolation,
        )

    def variances(self, model: Lwpr, known: KDTree, inputs: Array) -> Array:
        """The expected squared error (B,), summed over the outputs."""
        lwpr_term, extrapolation = _terms(model, known, inputs)
        farness = extrapolation**2 / (extrapolation**2 + self.far_threshold**2)
        factor = self.extrapolation_factor * (1 - farness) + farness
        return self.lwpr_factor * lwpr_term + extrapolation * factor
