"""Hyperparameters of the Gaussian processes, by maximising the marginal likelihood (evidence).

The d columns of `values` are independent processes that share their hyperparameters: the three
coordinates of a position, or the nine entries of a rotation matrix. Either way a sample has three
degrees of freedom, so a log likelihood has the factor 3/2 where one process would have 1/2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from kinself.geometry import Array, Mask, norm
from kinself_plugins.gp.kernel import DEFAULT_ROUGHNESS, Kernel

NOISE_RATIOS = np.logspace(-10, 4, 43)  # the values of λ = noise variance / signal variance tried
ROUGHNESS_BOUNDS = 1e-6, 10.0
OUTLIER_FACTOR = 4.0  # times the median residual
MAX_OUTLIER_SHARE = 0.2
PRIOR_MEAN_LOG_ODDS = 4.0  # in favour of a prior mean needing no correction


@dataclass(frozen=True)
class Hyperprior:
    """Weak priors on the noise and the signal. They matter only while there are few samples."""

    noise: float  # the typical standard deviation of one column's noise
    signal: float | None  # the least plausible one of the signal; None if there is a prior mean


@dataclass(frozen=True, eq=False)
class WeightPosterior:
    """The posterior of a Bayesian linear regression of d outputs on m features, from k samples.

    Leading axes, if there are any, run over alternative models.
    """

    eigenvectors: Array  # (..., m, m): V, in whose basis the weights are independent
    precisions: Array  # (..., m): of the weights in that basis, times the noise variance
    weights: Array  # (..., m, d): their mean in that basis
    feature_mean: Array  # (..., 1, m)
    value_mean: Array  # (..., 1, d)
    noise: Array  # σ², the noise variance
    ratio: Array  # λ, the noise variance over the signal variance
    log_evidence: Array
    loo_residuals: Array  # (..., k): the norm of each leave-one-out residual
    standardized_residuals: Array  # (..., k): scaled so that all have the same variance

    @property
    def effective_parameters(self) -> Array:
        """The trace of the hat matrix, Σ_i s_i / (s_i + λ)."""
        return np.asarray((1 - self.ratio[..., None] / self.precisions).sum(axis=-1))

    def inliers(self) -> Mask:
        """The samples (..., k) that are not outliers. Fewer than 8 are too few to tell."""
        residuals = self.standardized_residuals
        count = residuals.shape[-1]
        if count < 8:
            return np.ones(residuals.shape, bool)
        ranked = np.sort(residuals, axis=-1)
        median = ranked[..., count // 2]
        largest_always_kept = ranked[..., -1 - int(MAX_OUTLIER_SHARE * count)]
        limit = np.maximum(OUTLIER_FACTOR * median, largest_always_kept)
        return np.asarray(residuals <= np.maximum(limit, 1e-5)[..., None])


def fit_weights(features: Array, values: Array, used: Mask, prior: Hyperprior) -> WeightPosterior:
    """Bayesian linear regression, with the noise ratio λ that maximises the evidence.

    `features` Φ are (..., k, m) and `values` Y are (k, d). Only the `used` samples (..., k) are
    fitted, but all get a residual. One eigendecomposition ΦᵀΦ = V diag(s) Vᵀ serves every λ:

        W = diag(1 / (s + λ)) VᵀΦᵀY
        σ² = (|Y|² - Σ_i |(VᵀΦᵀY)_i|² / (s_i + λ)) / (dof · d)
        ln evidence = -3/2 (dof · ln σ² + Σ_i ln(1 + s_i / λ)) + ln hyperprior

    A sample with residual r and leverage h has the leave-one-out residual r / (1 - h). An
    intercept is fitted too, unless the values are corrections to a prior mean.
    """
    intercepts = float(prior.signal is not None)
    mask = used[..., None].astype(float)
    count = mask.sum(axis=-2)
    averaging = intercepts * (mask / count[..., None]).swapaxes(-1, -2)
    feature_mean = averaging @ features
    value_mean = averaging @ values
    features = features - feature_mean
    values = values - value_mean
    masked = features * mask
    eigenvalues, eigenvectors = np.linalg.eigh(masked.swapaxes(-1, -2) @ masked)
    eigenvalues = np.maximum(eigenvalues, 0)
    features = features @ eigenvectors
    projected = features.swapaxes(-1, -2) @ (values * mask)

    # The evidence for each λ.
    precisions = eigenvalues[..., None, :] + NOISE_RATIOS[:, None]
    explained = ((projected**2).sum(axis=-1)[..., None, :] / precisions).sum(axis=-1)
    total = (values**2 * mask).sum(axis=(-1, -2))[..., None]
    dof = np.maximum(count - intercepts, 1)
    noises = np.maximum((total - explained) / (dof * values.shape[-1]), 1e-14)
    log_determinant = np.log(precisions / NOISE_RATIOS[:, None]).sum(axis=-1)
    log_evidence = -1.5 * (dof * np.log(noises) + log_determinant)
    log_evidence -= (np.log(noises / prior.noise**2) / 3) ** 2 / 2
    if prior.signal is None:
        log_evidence[..., -1] += PRIOR_MEAN_LOG_ODDS  # the largest λ leaves the mean as it is
    else:
        log_evidence -= np.minimum(np.log(noises / NOISE_RATIOS / prior.signal**2), 0) ** 2

    # The posterior at the best λ.
    best = log_evidence.argmax(axis=-1)
    ratio = np.asarray(NOISE_RATIOS[best])
    precisions = eigenvalues + ratio[..., None]
    weights = projected / precisions[..., None]
    residuals = norm(values - features @ weights)
    leverage = (features**2 / precisions[..., None, :]).sum(axis=-1) + intercepts / count
    shrinkage = np.where(used, np.maximum(1 - leverage, 1e-10), 1.0)
    relative_variance = np.where(used, shrinkage, 1 + leverage)
    return WeightPosterior(
        eigenvectors=eigenvectors,
        precisions=precisions,
        weights=weights,
        feature_mean=feature_mean,
        value_mean=value_mean,
        noise=np.take_along_axis(noises, best[..., None], axis=-1)[..., 0],
        ratio=ratio,
        log_evidence=log_evidence.max(axis=-1),
        loo_residuals=residuals / shrinkage,
        standardized_residuals=residuals / np.sqrt(relative_variance),
    )


def optimize_kernel(
    kernel: Kernel, x: Array, values: Array, ratio: float, prior: Hyperprior
) -> Kernel:
    """Maximises the exact marginal likelihood over θ = (logit w, ln b, ln λ), by L-BFGS-B.

    `x` are the kernel's inputs (k, p), and `ratio` is the λ to start from. With K the covariance
    matrix plus λI, and the signal variance at its optimum, the cost and its gradient are

        C = 3/2 (k ln tr(YᵀK⁻¹Y) + ln det K) + a Gaussian prior on θ
        ∂C/∂K = 3/2 (K⁻¹ - k AAᵀ / tr(YᵀA))        where A = K⁻¹Y
    """
    count, joint_count = x.shape
    constant = 0.0
    if prior.signal is not None:
        values = values - values.mean(axis=0)
        constant = 1.0
    squared_distances = cdist(x, x, "sqeuclidean")
    joint_covariance = [kernel.joint_covariance(x, x, j) for j in range(joint_count)]
    identity = np.eye(count)
    prior_centre = np.array([*np.zeros(joint_count), np.log(DEFAULT_ROUGHNESS), np.log(1e-4)])
    prior_sigma = np.array([*np.full(joint_count, 1.5), 2.5, 5.0])

    def kernel_at(theta: Array) -> Kernel:
        return replace(kernel, weights=expit(theta[:-2]), roughness=float(np.exp(theta[-2])))

    def cost(theta: Array) -> tuple[float, Array]:
        trial = kernel_at(theta)
        noise = np.exp(theta[-1])
        factors = [trial.factor(joint_covariance[j], j) for j in range(joint_count)]
        covariance = np.exp(-trial.roughness / 2 * squared_distances)
        for factor in factors:
            covariance *= factor
        cholesky = cho_factor(covariance + constant + noise * identity, check_finite=False)
        inverse = cho_solve(cholesky, identity, check_finite=False)
        alpha = cho_solve(cholesky, values, check_finite=False)
        data_fit = (alpha * values).sum() + 1e-20
        d_cost = 1.5 * (inverse - count / data_fit * alpha @ alpha.T)
        weighted = d_cost * covariance
        gradient = [
            w * (1 - w) * np.vdot(weighted, (joint_covariance[j] - 1) / factors[j])
            for j, w in enumerate(trial.weights)
        ]
        gradient += [
            -trial.roughness / 2 * np.vdot(weighted, squared_distances),
            noise * np.trace(d_cost),
        ]
        deviation = (theta - prior_centre) / prior_sigma
        value = 1.5 * (count * np.log(data_fit) + 2 * np.log(np.diag(cholesky[0])).sum())
        return float(value + deviation @ deviation / 2), gradient + deviation / prior_sigma

    start = np.array([*logit(kernel.weights), np.log(kernel.roughness), np.log(ratio)])
    bounds = [
        *[(-9.0, 4.0)] * joint_count,
        tuple(np.log(ROUGHNESS_BOUNDS)),
        (np.log(1e-9), np.log(1e4)),
    ]
    result = minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-4, options={"maxfun": 25}
    )
    return kernel_at(result.x)
