"""Bundle adjustment: the most probable lens, chain and poses, given a marker's corner pixels.

A joint that is slightly off moves all four corners together, so a sample's eight residuals have the
covariance C = s_p² I + s_q² Jq Jq', where Jq is their derivative by the joints. They follow a
Student-t law, which sets outliers aside. The parameters have a Gaussian prior, and are
found by Levenberg-Marquardt steps. Between those, s_p and s_q are estimated by restricted maximum
likelihood (REML). The evidence is Laplace's approximation. With the squared Mahalanobis distance
d² = r' C⁻¹ r of each sample, f degrees of freedom and the prior N(m, P), the cost is

    Σ (f + 8) log(1 + d² / f) + |r_base / s_base|² + (x - m)' P⁻¹ (x - m).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from kinself.calibration.bundle_model import (
    METRES_PER_RADIAN,
    BundleModel,
    CornerSamples,
    Projection,
)
from kinself.geometry import Array, Indices
from kinself.kinematics import Residual, Solution, least_squares

# s_p in pixels and s_q in radians.
PRIOR_NOISE = np.array([0.15, 0.004])
INITIAL_NOISE = np.array([1.5, 0.02])  # a rough start must not make outliers of everything
MIN_NOISE = np.array([0.03, 0.0005])
NOISE_PRIOR_WEIGHT = 3.0  # as many residuals as `PRIOR_NOISE` counts for
DEGREES_OF_FREEDOM = 6.0
MAX_DETECTOR_NOISE = 0.3  # pixels
PINNED_PIXELS = 0.002
MAX_ROUNDS = 15
STEPS = 20  # in each round, at one estimate of the noise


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
    for _ in range(MAX_ROUNDS):
        whitening = problem.whitening(point, noise)
        linearise = partial(problem.linearise, whitening=whitening, noise=noise)
        solution = least_squares(linearise, point, problem.retract, max_steps=STEPS, tolerance=0.05)
        gain = sum(residual.cost for residual in linearise(point)) - solution.cost
        point = solution.state
        previous = noise
        noise = problem.update_noise(solution, whitening, noise)
        if gain < 1 and np.abs(np.log(noise / previous)).max() < 0.03:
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
        self._prior_whitening = np.linalg.inv(np.linalg.cholesky(covariance))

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

    def retract(self, point: _Iterate, step: Array) -> _Iterate:
        return self.evaluate(point.x + step)

    def whitening(self, point: _Iterate, noise: Array) -> Array:
        """The inverse of C's Cholesky factor (k, 8, 8)."""
        covariances = sample_covariances(self._model, point.hand, noise).sum(axis=0)
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariances)))

    def linearise(self, point: _Iterate, whitening: Array, noise: Array) -> list[Residual]:
        """Of the hand's marker, of the prior, and of the base marker if there is one."""
        hand = (whitening @ point.hand_residuals[..., None])[..., 0]
        prior = self._prior_whitening[None]
        found = [
            Residual(hand, whitening @ point.hand.by_parameters, tail_dof=DEGREES_OF_FREEDOM),
            Residual(prior @ (self._mean - point.x), prior),
        ]
        if point.base:
            pinned = False if self._samples.pinned is None else self._samples.pinned
            detector = min(noise[0], MAX_DETECTOR_NOISE)  # the rest of s_p is the chain's misfit
            measured = np.maximum(detector, self._samples.base_sigmas)
            sigmas = np.where(pinned, PINNED_PIXELS, measured).reshape(-1, 1)
            jacobians = point.base.by_parameters / sigmas[..., None]
            found.append(Residual(point.base_residuals / sigmas, jacobians))
        return found

    def update_noise(self, solution: Solution[_Iterate], whitening: Array, noise: Array) -> Array:
        """One fixed-point step of REML with the robust weights w, shrunk towards `PRIOR_NOISE`.

        Each component Cᵢ is scaled by Σ w·r'C⁻¹CᵢC⁻¹r over its expectation Σ tr(Q Cᵢ), where
        Q = C⁻¹ - w·C⁻¹J H⁻¹ J'C⁻¹ allows for what the parameters have absorbed.
        """
        point = solution.state
        weights = solution.residuals[0].weights
        precision = whitening.mT @ whitening
        scores = (precision @ point.hand_residuals[..., None])[..., 0]
        design = precision @ point.hand.by_parameters
        absorbed = design @ solution.covariance @ design.swapaxes(1, 2)
        projection = precision - weights[:, None, None] * absorbed
        components = sample_covariances(self._model, point.hand, noise)
        observed = np.einsum("ka,ckab,kb->c", weights[:, None] * scores, components, scores)
        expected = np.einsum("kab,ckab->c", projection, components)
        squares = observed * noise**2 + NOISE_PRIOR_WEIGHT * PRIOR_NOISE**2
        variances = squares / (expected.clip(0) + NOISE_PRIOR_WEIGHT)
        return np.asarray(np.maximum(np.sqrt(variances), MIN_NOISE))

    def estimate(self, point: _Iterate, noise: Array) -> Estimate:
        """The log evidence is -(cost + log det(H P) + Σ log det C) / 2, up to a constant."""
        whitening = self.whitening(point, noise)
        linearise = partial(self.linearise, whitening=whitening, noise=noise)
        solution = least_squares(linearise, point, self.retract, max_steps=0)
        log_det_p = -2 * np.log(self._prior_whitening.diagonal()).sum()
        log_det_c = -2 * np.log(np.einsum("kii->ki", whitening)).sum()
        log_dets = np.linalg.slogdet(solution.hessian)[1] + log_det_p + log_det_c
        evidence = -float(solution.cost + log_dets) / 2
        return Estimate(
            point.x, solution.covariance, noise, solution.residuals[0].squares, evidence
        )
