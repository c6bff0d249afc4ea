"""The outlier test: externally studentised residuals, three numbers at a time.

For one number at a time, see `OLSInfluence.resid_studentized_external` in statsmodels.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Mask
from kinself_plugins.screw.noise import MIN_DOF

FALSE_REJECTION = 1e-4  # the probability that a sound measurement is taken for an outlier
# The logarithm of `outlier_limit`, as a polynomial in MIN_DOF / dof that is within 1e-6 of it.
# Importing scipy for the quantile would add a tenth to the time of `kinself fit`.
_LOG_LIMIT = np.array([0.0079078, -0.0285025, -0.025839, 0.4028514, 1.6756125, 3.0496295])


def outlier_limit(dof: Array) -> Array:
    """The squared residual, in noise variances, past which a measurement is an outlier.

    With a variance that is estimated on `dof` degrees of freedom, it follows 3·F(3, dof), and the
    limit is the quantile 1 - FALSE_REJECTION of that.
    """
    return np.asarray(np.exp(np.polyval(_LOG_LIMIT, MIN_DOF / np.maximum(dof, MIN_DOF))))


def leverages(jacobians: Array, covariance: Array, noise: Array) -> Array:
    """The diagonal blocks L = JΣJᵀ / s² of the hat matrix: (k, parts, 3, 3)."""
    product = (jacobians.reshape(-1, len(covariance)) @ covariance).reshape(jacobians.shape)
    variances = noise[: jacobians.shape[1], None, None] ** 2
    return np.asarray(product @ jacobians.swapaxes(-1, -2) / variances)


def loo_squared_residuals(residuals: Array, leverage: Array, fitted: Mask) -> Array:
    """Each squared residual (k, 2) as a fit without that measurement would see it: rᵀ(I ∓ L)⁻¹r.

    The leverage L is subtracted for a measurement that was `fitted`, and added otherwise. A lone
    outlier at a far configuration bends the chain to itself, so its plain residual is small.
    """
    parts = leverage.shape[1]
    residuals = residuals[:, :parts]
    sign = np.where(fitted[:, :parts, None, None], -1.0, 1.0)
    solved = np.linalg.solve(np.eye(3) * (1 + 1e-9) + sign * leverage, residuals[..., None])
    squares = np.zeros(fitted.shape)
    squares[:, :parts] = np.abs((solved[..., 0] * residuals).sum(axis=-1))
    return squares
