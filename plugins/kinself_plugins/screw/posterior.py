"""A fitted model with its uncertainty, and the Kalman update that adds samples to it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kinself.geometry import Array, Mask
from kinself.learning import Samples
from kinself_plugins.screw.least_squares import LeastSquaresProblem, normal_equations
from kinself_plugins.screw.linalg import inverse
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.noise import MIN_DOF, MeasurementNoise
from kinself_plugins.screw.outliers import leverages, loo_squared_residuals, outlier_limit
from kinself_plugins.screw.prior import Prior

MAX_INHERITED_DOF = 60  # what an earlier noise figure counts for in a prior
MAX_GAIN_FORM = 8  # samples; for more, the information form of the update is quicker


@dataclass(frozen=True, eq=False)
class Posterior:
    """A fitted model with its Gaussian uncertainty (Laplace's approximation) and the noise."""

    model: KinematicModel
    covariance: Array  # Σ, of a step from `model`
    noise: Array  # (2,): the standard deviation along one axis, in metres and radians
    dof: Array = field(metadata={"key": "freedom"})  # (2,): that each noise figure rests on
    misfit: float  # m²: the mean square of the position error that the model does not remove
    noise_model: MeasurementNoise = field(metadata={"key": "optics"})
    inflation: float = 1.0  # of `covariance` in `sigma`, for what the model lacks

    def position_variance(self, jacobians: Array) -> Array:
        """The expected squared position error (k,), from the positions' Jacobians J (k, 3, size).

            inflation · tr(JΣJᵀ) · dof / (dof - 2) + misfit

        The factor with dof is the variance of Student's t, as the noise is itself an estimate.
        """
        product = jacobians.reshape(-1, self.model.size) @ self.covariance
        traces = np.abs(np.einsum("kip,kip->k", product.reshape(jacobians.shape), jacobians))
        return self.variance_of(traces)

    def variance_of(self, traces: Array) -> Array:
        """The same from tr(JΣJᵀ)."""
        dof = max(self.dof[0], MIN_DOF)
        return np.asarray(self.inflation * traces * dof / (dof - 2) + self.misfit)

    def problem(self, samples: Samples) -> LeastSquaresProblem:
        """The samples, whitened by this noise model."""
        return LeastSquaresProblem(samples, whitening=self.noise_model.whitening(samples))

    def as_prior(self, model: KinematicModel, covariance: Array) -> Prior:
        """A prior for later samples, which keeps this noise."""
        return Prior(model, covariance, self.noise, np.minimum(self.dof, MAX_INHERITED_DOF))


def kalman_update(posterior: Posterior, samples: Samples) -> tuple[Posterior, Mask, float]:
    """Adds samples by a step of the extended Kalman filter, at a cost that is free of those before.

    With the inliers' Jacobians J and residuals r, both divided by the noise:

        Σ' = (Σ⁻¹ + JᵀJ)⁻¹ = Σ - ΣJᵀ(I + JΣJᵀ)⁻¹JΣ        step = Σ'Jᵀr

    Also returns the inliers (k, 2), and the largest uncertainty of a predicted position in units of
    the noise. Where that is large, one linear step is not enough.
    """
    problem = posterior.problem(samples)
    noise = posterior.noise
    residuals, jacobians = problem.linearise(posterior.model)
    leverage = leverages(jacobians, posterior.covariance, noise)
    innovations = loo_squared_residuals(residuals, leverage, np.zeros((len(samples), 2), bool))
    inliers = problem.measured & (innovations <= outlier_limit(posterior.dof) * noise**2)
    hessian, gradient = normal_equations(residuals, jacobians, inliers / noise**2)
    if len(samples) > MAX_GAIN_FORM:
        covariance = inverse(inverse(posterior.covariance) + hessian)
    else:
        parts = jacobians.shape[1]
        design = (jacobians / noise[:parts, None, None])[inliers[:, :parts]]
        design = design.reshape(-1, posterior.model.size)
        cross_covariance = design @ posterior.covariance
        gain = np.linalg.solve(cross_covariance @ design.T + np.eye(len(design)), cross_covariance)
        covariance = posterior.covariance - cross_covariance.T @ gain
    covariance = (covariance + covariance.T) / 2
    model = posterior.model.retract(covariance @ gradient)
    uncertainty = np.sqrt(np.abs(np.einsum("kii->k", leverage[:, 0])).max() / 3)
    return replace(posterior, model=model, covariance=covariance), inliers, float(uncertainty)
