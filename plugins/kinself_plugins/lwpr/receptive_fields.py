"""The state of LWPR's receptive fields, held in arrays with one row for each field.

A field has a centre c, a distance metric D, and a local linear model. Its activation is

    w(x) = exp(-½ (x - c)ᵀ D (x - c))        (equation 5)

Inputs are homogeneous, (1, x). A linear model and a squared distance are then one matrix each, and
every sum over samples or fields is one matrix product.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, Indices, Mask
from kinself_plugins.arrays import Rows, outer_products

INITIAL_PROJECTIONS = 2


def homogeneous(inputs: Array) -> Array:
    """The inputs (B, n) with a leading column of ones (B, n + 1)."""
    return np.hstack([np.ones((len(inputs), 1)), inputs])


def quadratic_forms(x: Array, forms: Array) -> Array:
    """xᵀAx (B, K), for each row x and each matrix A."""
    return outer_products(x, x) @ forms.reshape(len(forms), x.shape[1] ** 2).T


def weighted_sums(weights: Array, a: Array, b: Array) -> Array:
    """Σ w abᵀ over the rows of `a` and `b`, for each field's column of `weights` (B, K)."""
    return (weights.T @ outer_products(a, b)).reshape(weights.shape[1], a.shape[1], b.shape[1])


def linear_forms(x: Array, matrices: Array) -> Array:
    """xᵀA (B, K, m), for each row x and each matrix A."""
    count, rows, columns = matrices.shape
    return (x @ matrices.swapaxes(0, 1).reshape(rows, -1)).reshape(len(x), count, columns)


@dataclass(eq=False)
class ReceptiveFields(Rows):
    """The state of all receptive fields, with one field to each leading index."""

    centres: Array  # (K, n)
    metric_factors: Array  # (K, n, n): M, where the distance metric is D = MᵀM
    prior_slopes: Array  # (K, n, m): they hold in the directions in which a field has no data
    projections: Array  # (K,): the number of projections that partial least squares uses
    # Sufficient statistics, discounted by the forgetting factor
    xx: Array  # (K, n + 1, n + 1): Σ w xxᵀ
    xy: Array  # (K, n + 1, m): Σ w xyᵀ
    yy: Array  # (K,): Σ w |y|²
    # Statistics for `metric`, of the residuals e and the leverages h
    press: Array  # (K,): Σ w |e|² / (1 - h)², the predicted residual sum of squares
    residual_sums: Array  # (K, n + 1, m): Σ w xeᵀ / (1 - h)²
    leverage_sums: Array  # (K, n + 1, n + 1): Σ w² |e|² xxᵀ / (1 - h)³
    # The results of `pls`
    coefficients: Array  # (K, n + 1, m): the intercept, then the slopes
    leverage_forms: Array  # (K, n + 1, n + 1): P, such that a sample's leverage is h = w xᵀPx

    @classmethod
    def empty(cls, centres: Array, metric_factors: Array, prior_slopes: Array) -> ReceptiveFields:
        """Fields that have had no samples."""
        count, n, m = prior_slopes.shape
        return cls(
            centres=centres,
            metric_factors=metric_factors,
            prior_slopes=prior_slopes,
            projections=np.full(count, float(min(n, INITIAL_PROJECTIONS))),
            xx=np.zeros((count, n + 1, n + 1)),
            xy=np.zeros((count, n + 1, m)),
            yy=np.zeros(count),
            press=np.zeros(count),
            residual_sums=np.zeros((count, n + 1, m)),
            leverage_sums=np.zeros((count, n + 1, n + 1)),
            coefficients=np.zeros((count, n + 1, m)),
            leverage_forms=np.zeros((count, n + 1, n + 1)),
        )

    def __setitem__(self, rows: Indices | Mask, other: ReceptiveFields) -> None:
        for name, part in vars(self).items():
            part[rows] = getattr(other, name)

    @property
    def weights(self) -> Array:
        """Σ w (K,): each field's effective number of samples."""
        return self.xx[:, 0, 0]

    @property
    def metrics(self) -> Array:
        """The distance metrics D (K, n, n)."""
        return self.metric_factors.swapaxes(1, 2) @ self.metric_factors

    @property
    def distance_forms(self) -> Array:
        """Q (K, n + 1, n + 1), such that (1, x)ᵀ Q (1, x) = (x - c)ᵀ D (x - c)."""
        factors = self.metric_factors
        offsets = np.concatenate([-factors @ self.centres[..., None], factors], axis=2)
        return offsets.swapaxes(1, 2) @ offsets

    def log_activations(self, x: Array) -> Array:
        """ln w (B, K) at homogeneous inputs."""
        return np.minimum(quadratic_forms(x, -0.5 * self.distance_forms), 0)

    def discount(self, factors: Array) -> None:
        """Multiplies each field's statistics by its factor (K,)."""
        for sums in (self.xx, self.xy, self.yy, self.press, self.residual_sums, self.leverage_sums):
            sums *= factors.reshape(-1, *[1] * (sums.ndim - 1))
