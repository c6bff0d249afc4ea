"""Bundle adjustment: the most probable lens, chain and poses, given a marker's corner pixels.

A joint that is slightly off moves all four corners together, so a sample's eight residuals have the
covariance C = s_p² I + s_q² Jq Jq', where Jq is their derivative by the joints. They follow a
Student-t law, which sets outliers aside. The parameters have a Gaussian prior, and are
found by Levenberg-Marquardt steps. Between those, s_p and s_q are estimated by restricted maximum
likelihood (REML). The evidence is Laplace's approximation. With the squared Mahalanobis distance
d² = r' C⁻¹ r of each sample, f degrees of freedom and the prior N(m, P), the cost is

    Σ (f + 8) log(1 + d² / f) + |r_base / s_base|² + (x - m)' P⁻¹ (x - m).

Each step is one of iteratively reweighted least squares, with the weights w = (f + 8) / (f + d²).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, Indices
from kinself.perception.bundle_model import (
    METRES_PER_RADIAN,
    BundleModel,
    CornerSamples,
    Projection,
)

# s_p in pixels and s_q in radians.
PRIOR_NOISE = np.array([0.15, 0.004])
INITIAL_NOISE = np.array([1.5, 0.02])  # a rough start must not make outliers of everything
MIN_NOISE = np.array([0.03, 0.0005])
NOISE_PRIOR_WEIGHT = 3.0  # as many residuals as `PRIOR_NOISE` counts for
DEGREES_OF_FREEDOM = 6.0
MAX_DETECTOR_NOISE = 0.3  # pixels
PINNED_PIXELS = 0.002
MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """A Gaussian prior on some of the parameters."""

    indices: Indices
    mean: Array
    covariance: Array

    @staticmethod
    def around(indices: Indices | int, mean: Array | float, sigmas: Array | float) -> GaussianPrior:
        chosen = np.atleast_1d(indices)
        ones = np.ones(len(chosen))
        return GaussianPrior(chosen, mean * ones, np.diag((sigmas * ones) ** 2))


@dataclass(frozen=True, eq=False)
class Estimate:
    """The Gaussian approximation of the posterior."""

    x: Array
    covariance: Array
    noise: Array  # s_p and s_q
    distances: Array  # (k,): each sample's squared Mahalanobis distance; about 8 if it fits
    log_evidence: float

    def mahalanobis2(self, prior: GaussianPrior) -> float:
        """The squared Mahalanobis distance between this and a narrower prior."""
        difference = self.x[prior.indices] - prior.mean
        covariance = self.covariance[np.ix_(prior.indices, prior.indices)] + prior.covariance
        return float(difference @ np.linalg.solve(covariance, difference))


def sample_covariances(model: BundleModel, hand: Projection, noise: Array) -> Array:
    """The two variance components of C, the pixels' and the joints', (2, k, 8, 8)."""
    by_joints = hand.by_joints * np.where(model.slides, METRES_PER_RADIAN, 1.0)
    joints = by_joints @ by_joints.swapaxes(1, 2)
    return np.stack(
        [np.broadcast_to(noise[0] ** 2 * np.eye(8), joints.shape), noise[1] ** 2 * joints]
    )


def adjust(
    model: BundleModel,
    samples: CornerSamples,
    priors: list[GaussianPrior],
    start: Array,
    noise: Array = INITIAL_NOISE,
) -> Estimate:
    """The priors must cover every parameter. A later one replaces an earlier one."""
    problem = _Problem(model, samples, priors)
    point = problem.evaluate(start)
    damping = 1e-6
    for step in range(MAX_STEPS):
        system = problem.linearise(point, noise)
        scale = np.diag(np.diag(system.hessian))
        gain = 0.0
        for _ in range(8):
            trial = problem.evaluate(
                point.x + np.linalg.solve(system.hessian + damping * scale, system.gradient)
            )
            if (cost := problem.cost(trial, system)) < system.cost:
                gain = system.cost - cost
                point = trial
                damping /= 10
                break
            damping = max(10 * damping, 1e-9)
        if gain < 10 or step > MAX_STEPS // 3:
            previous = noise
            noise = problem.update_noise(point, system, noise)
            if gain < 0.05 and np.abs(np.log(noise / previous)).max() < 0.03:
                break
    return problem.estimate(point, noise)


@dataclass(frozen=True, eq=False)
class _Iterate:
    """The projections and residuals at one parameter vector."""

    x: Array
    hand: Projection
    base: Projection | None
    hand_residuals: Array
    base_residuals: Array


@dataclass(frozen=True, eq=False)
class _NormalEquations:
    """The normal equations at a point, and the weights that they were made with."""

    hessian: Array
    gradient: Array
    whitening: Array  # (k, 8, 8): the inverse of C's Cholesky factor
    base_sigmas: Array  # (p, 1)
    cost: float


class _Problem:
    """Twice the negative log posterior, and its derivatives."""

    def __init__(
        self, model: BundleModel, samples: CornerSamples, priors: list[GaussianPrior]
    ) -> None:
        self._model = model
        self._samples = samples
        self._mean = np.zeros(model.size)
        covariance = np.zeros((model.size, model.size))
        for prior in priors:
            covariance[prior.indices] = 0
            covariance[:, prior.indices] = 0
            covariance[np.ix_(prior.indices, prior.indices)] = prior.covariance
            self._mean[prior.indices] = prior.mean
        self._precision = _scaled_inverse(covariance)

    def evaluate(self, x: Array) -> _Iterate:
        samples = self._samples
        with np.errstate(all="ignore"):  # a step that overflows is turned down by its cost
            hand = self._model.project_hand(x, samples)
            residuals = samples.corners.reshape(-1, 8) - hand.pixels
            if samples.base_corners is None:
                return _Iterate(x, hand, None, residuals, np.zeros((1, 8)))
            base = self._model.project_base(x, samples)
            return _Iterate(
                x, hand, base, residuals, samples.base_corners.reshape(-1, 8) - base.pixels
            )

    def cost(self, point: _Iterate, weights: _NormalEquations) -> float:
        return self._cost(point, weights.whitening, weights.base_sigmas)

    def _cost(self, point: _Iterate, whitening: Array, base_sigmas: Array) -> float:
        deviation = point.x - self._mean
        with np.errstate(all="ignore"):
            losses = np.log1p(_distances(point, whitening) / DEGREES_OF_FREEDOM)
            base = ((point.base_residuals / base_sigmas) ** 2).sum()
            return float(
                (DEGREES_OF_FREEDOM + 8) * losses.sum()
                + base
                + deviation @ self._precision @ deviation
            )

    def linearise(self, point: _Iterate, noise: Array) -> _NormalEquations:
        covariances = sample_covariances(self._model, point.hand, noise).sum(axis=0)
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        weighted = whitening * np.sqrt(_weights(point, whitening))[:, None, None]
        design = (weighted @ point.hand.by_parameters).reshape(-1, len(point.x))
        residuals = (weighted @ point.hand_residuals[..., None]).ravel()
        pinned = False if self._samples.pinned is None else self._samples.pinned
        detector = min(noise[0], MAX_DETECTOR_NOISE)  # the rest of s_p is the chain's misfit
        measured = np.maximum(detector, self._samples.base_sigmas)
        sigmas = np.where(pinned, PINNED_PIXELS, measured).reshape(-1, 1)
        if point.base:
            rows = point.base.by_parameters / sigmas[..., None]
            design = np.vstack([design, rows.reshape(-1, len(point.x))])
            residuals = np.append(residuals, point.base_residuals / sigmas)
        hessian = design.T @ design + self._precision
        gradient = design.T @ residuals + self._precision @ (self._mean - point.x)
        return _NormalEquations(
            hessian, gradient, whitening, sigmas, self._cost(point, whitening, sigmas)
        )

    def update_noise(self, point: _Iterate, system: _NormalEquations, noise: Array) -> Array:
        """One fixed-point step of REML, shrunk towards `PRIOR_NOISE`.

        Each component Cᵢ is scaled by Σ w·r'C⁻¹CᵢC⁻¹r over its expectation Σ tr(Q Cᵢ), where
        Q = C⁻¹ - w·C⁻¹J H⁻¹ J'C⁻¹ allows for what the parameters have absorbed.
        """
        weights = _weights(point, system.whitening)
        precision = system.whitening.swapaxes(1, 2) @ system.whitening
        scores = (precision @ point.hand_residuals[..., None])[..., 0]
        design = precision @ point.hand.by_parameters
        absorbed = design @ _scaled_inverse(system.hessian) @ design.swapaxes(1, 2)
        projection = precision - weights[:, None, None] * absorbed
        components = sample_covariances(self._model, point.hand, noise)
        observed = np.einsum("ka,ckab,kb->c", weights[:, None] * scores, components, scores)
        expected = np.einsum("kab,ckab->c", projection, components)
        squares = observed * noise**2 + NOISE_PRIOR_WEIGHT * PRIOR_NOISE**2
        variances = squares / (expected.clip(0) + NOISE_PRIOR_WEIGHT)
        return np.asarray(np.maximum(np.sqrt(variances), MIN_NOISE))

    def estimate(self, point: _Iterate, noise: Array) -> Estimate:
        """The log evidence is -(cost + log det(H P) + Σ log det C) / 2, up to a constant."""
        system = self.linearise(point, noise)
        log_det_hp = np.linalg.slogdet(system.hessian)[1] - np.linalg.slogdet(self._precision)[1]
        log_det_c = -2 * np.log(np.einsum("kii->ki", system.whitening)).sum()
        evidence = -float(system.cost + log_det_hp + log_det_c) / 2
        distances = _distances(point, system.whitening)
        return Estimate(point.x, _scaled_inverse(system.hessian), noise, distances, evidence)


def _distances(point: _Iterate, whitening: Array) -> Array:
    return np.asarray(((whitening @ point.hand_residuals[..., None]) ** 2).sum(axis=(1, 2)))


def _weights(point: _Iterate, whitening: Array) -> Array:
    return (DEGREES_OF_FREEDOM + 8) / (DEGREES_OF_FREEDOM + _distances(point, whitening))


def _scaled_inverse(matrix: Array) -> Array:
    """Of a covariance or a precision whose entries differ by many orders of magnitude."""
    sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return np.asarray(np.linalg.inv(matrix / sizes) / sizes)
