"""What the posterior's covariance Σ tells of samples to come."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Mask
from kinself.learning import Arm, Samples
from kinself_plugins.screw.least_squares import LEVER_PRIOR
from kinself_plugins.screw.noise import MIN_DOF
from kinself_plugins.screw.outliers import leverages, loo_squared_residuals
from kinself_plugins.screw.posterior import Posterior

DOUBLED_AT_DOF = 100.0  # with so many degrees of freedom, Σ counts twice in an innovation
SENSOR_TAIL_DOF = 10.0
WORST_VIEW = 3.0  # times the usual variance


def squared_innovations(
    posterior: Posterior, samples: Samples, slack: Array | None = None
) -> Array:
    """The normalised innovation squared, rᵀ(R + JΣJᵀ)⁻¹r (k, 2), of samples not yet learned.

    It is mapped to the scale of χ² with three degrees of freedom, and is NaN where unmeasured
    or `beyond_linear`.
    `slack` (2,) is a further standard deviation in the noise R, in metres and radians.
    """
    problem = posterior.problem(samples)
    residuals, jacobians = problem.linearise(posterior.model)
    dof = np.maximum(posterior.dof, MIN_DOF)
    # A model of few samples lacks some joint errors, which matter most where it extrapolates.
    inflation = max(posterior.inflation, 1 + DOUBLED_AT_DOF / dof[0])
    leverage = leverages(jacobians, posterior.covariance * inflation, posterior.noise)
    if slack is not None:
        root = np.diag(np.repeat(slack, 3))[: 3 * jacobians.shape[1]]
        whitened = problem.by_parts(np.tile(root, (len(samples), 1, 1)))
        leverage = leverage + leverages(whitened, np.eye(6), posterior.noise)
    squares = loo_squared_residuals(residuals, leverage, np.zeros((len(samples), 2), bool))
    mapped = _as_chi_squared(squares / posterior.noise**2, dof)
    testable = problem.measured & ~beyond_linear(posterior, samples.joints)[:, None]
    return np.where(testable & (posterior.dof > 0), mapped, np.nan)


def beyond_linear(posterior: Posterior, joints: Array) -> Mask:
    """Where (k,) the model is too unsure for Σ to describe its error, as when a joint first moves.

    Σ is a first-order account. An error s that comes from a wrong axis brings one of about
    s² / lever in the directions that Σ takes as known. Beyond the noise, that looks like a change.
    """
    variances = posterior.position_variance(posterior.model.parameter_jacobian(joints, False)[1])
    return np.asarray((variances - posterior.misfit) / LEVER_PRIOR > posterior.noise[0])


def surprise(posterior: Posterior, samples: Samples) -> Array:
    """`squared_innovations`, discounted for the heavy tails of real sensors' errors.

    They are taken to follow Student's t, and far out a Gaussian of `WORST_VIEW` times the variance.
    """
    squares = squared_innovations(posterior, samples)
    return np.maximum(_as_chi_squared(squares, SENSOR_TAIL_DOF), squares / WORST_VIEW)


def _as_chi_squared(squares: Array, dof: Array | float) -> Array:
    """Maps the quantiles of 3·F(3, dof) onto about those of χ² with 3 degrees of freedom."""
    return np.asarray((dof + 0.5) * np.log1p(squares / dof))


def errors_after(
    arm: Arm, posterior: Posterior, joints: Array, pending: Array, oriented: bool
) -> Array:
    """The mean squared position error over the joint range (k,), after the samples `pending` (m, n)
    and one at each of the `joints`.

    This is I-optimal design. With a sample's Jacobian J divided by the noise, and A the mean of
    JᵀJ for positions all over the range, it is tr(AΣ') after the Kalman update

        Σ' = Σ - ΣJᵀ(I + JΣJᵀ)⁻¹JΣ
    """
    model = posterior.model
    everywhere = arm.spread(128, np.random.default_rng(0))
    rows = model.parameter_jacobian(everywhere, False)[1].reshape(-1, model.size)
    importance = rows.T @ rows / len(everywhere)

    def update(covariance: Array, at: Array) -> tuple[Array, Array]:
        """JΣ and (I + JΣJᵀ)⁻¹JΣ."""
        jacobians = np.ascontiguousarray(model.parameter_jacobian(at, oriented)[1])
        jacobians /= np.repeat(posterior.noise, 3)[: jacobians.shape[1], None]
        cross = jacobians @ covariance
        innovation = cross @ jacobians.swapaxes(1, 2) + np.eye(jacobians.shape[1])
        return cross, np.asarray(np.linalg.solve(innovation, cross), float)

    covariance = posterior.covariance
    for sample in pending:
        (cross,), (gain,) = update(covariance, sample[None])
        covariance = covariance - cross.T @ gain
    cross, gain = update(covariance, joints)
    traces = np.vdot(importance, covariance) - (gain * (cross @ importance)).sum(axis=(1, 2))
    return posterior.variance_of(traces)
