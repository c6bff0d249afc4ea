"""Bayesian model selection: of the joint errors, the noise model and the prior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.geometry import Array, Mask
from kinself.learning import Samples
from kinself_plugins.screw.batch_fit import estimate, neg2_log_evidence
from kinself_plugins.screw.forward_selection import ForwardSelection
from kinself_plugins.screw.joint_errors import KINDS, JointErrorModel, feature_count
from kinself_plugins.screw.least_squares import LeastSquaresProblem, normal_equations
from kinself_plugins.screw.linalg import schur_complement
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.noise import (
    ORIENTATION_DISCOUNT,
    AnisotropicNoise,
    MeasurementNoise,
    likeliest_anisotropy,
)
from kinself_plugins.screw.posterior import Posterior
from kinself_plugins.screw.prior import Prior

MAX_ROUNDS = 8
# Coordinates beyond the chain's unknowns. With fewer, a few outliers look like a joint error.
MIN_SPARE = 52
ORIENTATION_SHARE = 0.5  # of a position, which is measured more precisely
BLOCK_ROWS = 250  # samples linearised at a time, which bounds the memory
# Shares of the earlier noise, which allows for the unknowns that were fitted:
WORTH_A_ROUND = 0.97
WORTH_A_DISCOUNT = 0.94
WORTH_A_DEEPER_DISCOUNT = 0.99


def select_model(
    samples: Samples, inliers: Mask, posterior: Posterior, prior: Prior
) -> tuple[Posterior, Mask]:
    """The fit with the joint errors and the noise model that the samples show, and its inliers."""
    posterior, inliers = _alternate(samples, inliers, posterior, prior)
    reweigh = _select_orientation_weight if samples.approach is None else _select_backlash_noise
    reweighted, kept = reweigh(samples, inliers, posterior, prior)
    if reweighted is posterior:
        return posterior, inliers
    return _alternate(samples, kept, reweighted, prior)


def _alternate(
    samples: Samples, inliers: Mask, posterior: Posterior, prior: Prior
) -> tuple[Posterior, Mask]:
    """Selects and fits in turn, as each term found lowers the noise and so shows up the next."""
    for _ in range(MAX_ROUNDS):
        earlier = posterior
        noise_model = earlier.noise_model
        if len(samples) >= prior.dof[0]:
            noise_model = select_noise_model(samples, inliers, earlier, prior)
        model = select_joint_errors(samples, inliers, earlier, prior)
        same_terms = model.joint_errors.terms == earlier.model.joint_errors.terms
        if same_terms and noise_model == earlier.noise_model:
            break
        posterior, inliers = estimate(samples, model, prior, noise_model)
        if (posterior.noise > WORTH_A_ROUND * earlier.noise).all():
            break
    return posterior, inliers


def select_joint_errors(
    samples: Samples, inliers: Mask, posterior: Posterior, prior: Prior
) -> KinematicModel:
    """The posterior's chain with the prior's joint errors, and those that the samples show.

    The model is linearised with every weight of every kind as an unknown. The chain and the prior's
    terms are marginalised. The posterior's own terms are dropped, and must be selected anew.
    """
    model = posterior.model
    measured = 3 * (len(samples) + ORIENTATION_SHARE * samples.oriented.sum())
    if measured - model.chain.size < min(2 * model.chain.size, MIN_SPARE):
        return model
    none = replace(JointErrorModel.none(model.chain), centre=model.joint_errors.centre)
    inherited = none if prior.model is None else prior.model.joint_errors
    kept, dropped = np.split(model.joint_errors.coefficients, [len(inherited.coefficients)])
    fixed = model.chain.size + len(kept)
    n = samples.joints.shape[1]
    kinds = [kind for kind in KINDS if kind != "play" or samples.approach is not None]
    spare = 3 * (len(samples) + samples.oriented.sum()) - model.chain.size
    if spare < n * feature_count("smooth", n):  # its weights would fit the noise
        kinds.remove("smooth")

    def equations(rows: slice) -> tuple[Array, Array]:
        block = samples[rows]
        problem = posterior.problem(block)
        residuals, jacobians = problem.linearise(model)
        parts = jacobians.shape[1]
        residuals[:, :parts] += jacobians[..., fixed:] @ dropped
        true = model.joint_errors.corrected(block.joints, block.approach)
        by_joints = problem.by_parts(model.chain.joint_jacobian(true)[1][:, : 3 * parts])
        columns = [jacobians[..., :fixed]]
        for kind in kinds:
            features = inherited.features(kind, block.joints, block.approach)
            by_weights = by_joints[..., None] * features[:, None, None]
            columns.append(by_weights.reshape(len(block), parts, 3, -1))
        design = np.concatenate(columns, axis=3)
        return normal_equations(residuals, design, inliers[rows] / posterior.noise**2)

    hessian, gradient = equations(slice(BLOCK_ROWS))
    for start in range(BLOCK_ROWS, len(samples), BLOCK_ROWS):
        block_hessian, block_gradient = equations(slice(start, start + BLOCK_ROWS))
        hessian += block_hessian
        gradient += block_gradient
    precision = prior.precision(model)[:fixed, :fixed]
    hessian[:fixed, :fixed] += precision
    gradient[:fixed] += precision @ prior.step_to_mean(model)[:fixed]

    hessian, gradient = schur_complement(hessian, gradient, fixed)
    selection = ForwardSelection(hessian, gradient, inherited.reference, kinds)
    terms = selection.select()
    coefficients = np.concatenate([kept, selection.coefficients(terms)])
    errors = replace(inherited, terms=(*inherited.terms, *terms), coefficients=coefficients)
    return KinematicModel(model.chain, errors)


def select_noise_model(
    samples: Samples, inliers: Mask, posterior: Posterior, prior: Prior
) -> MeasurementNoise:
    """Each part's likeliest anisotropy, while the other part keeps the posterior's."""
    model, noise_model = posterior.model, posterior.noise_model
    problem = LeastSquaresProblem(samples, whitening=noise_model.backlash_whitening(samples))
    residuals, jacobians = problem.linearise(model)
    parts = range(jacobians.shape[1])
    rows = np.concatenate([jacobians, residuals[:, parts, :, None]], axis=3)  # [J, r]
    by_view = replace(noise_model, backlash_axis=()).whitening(samples)
    whitened = rows if by_view is None else by_view[:, parts] @ rows
    prior_rows = np.column_stack([np.eye(model.size), prior.step_to_mean(model)])
    prior_gram = prior_rows.T @ prior.precision(model) @ prior_rows

    def gram(part: int) -> Array:
        flat = whitened[inliers[:, part], part].reshape(-1, model.size + 1)
        return np.asarray(flat.T @ flat / posterior.noise[part] ** 2)

    found = [AnisotropicNoise(), AnisotropicNoise()]
    for part in parts:
        others = prior_gram + sum(gram(other) for other in parts if other != part)
        own = inliers[:, part]
        found[part] = likeliest_anisotropy(samples[own], rows[own, part], others, part == 1)
    return replace(noise_model, position=found[0], orientation=found[1])


def _select_orientation_weight(
    samples: Samples, inliers: Mask, posterior: Posterior, prior: Prior
) -> tuple[Posterior, Mask]:
    """The fit with its orientations discounted, if that leaves the positions clearly closer.

    An orientation's error that depends on the view pulls the chain, however many samples there are.
    This is for logs alone: a running arm's tools need the orientation as much as the position.
    """
    best = posterior, inliers
    enough = len(samples) >= 2 * posterior.model.chain.size and samples.oriented.any()
    if not enough or posterior.noise_model.orientation_floor:
        return best
    for discount in (ORIENTATION_DISCOUNT, ORIENTATION_DISCOUNT**2):
        floor = discount * float(posterior.noise[1])
        noise_model = replace(posterior.noise_model, orientation_floor=floor)
        discounted = estimate(samples, posterior.model, prior, noise_model)
        if discounted[0].noise[0] < WORTH_A_DISCOUNT * best[0].noise[0]:
            best = discounted
        elif discounted[0].noise[0] > WORTH_A_DEEPER_DISCOUNT * posterior.noise[0]:
            break
    return best


def _select_backlash_noise(
    samples: Samples, inliers: Mask, posterior: Posterior, prior: Prior
) -> tuple[Posterior, Mask]:
    """The fit with the first joint's backlash as noise, or without, whichever has more evidence."""
    chain, present = posterior.model.chain, posterior.noise_model
    if chain.slides[0] or len(samples) < prior.dof[0]:
        return posterior, inliers
    axis = () if present.backlash_axis else tuple(chain.frames[0, :3, 2:].T.ravel().tolist())
    other = estimate(samples, posterior.model, prior, replace(present, backlash_axis=axis))
    fits = (posterior, inliers), other
    return min(fits, key=lambda fit: neg2_log_evidence(samples, fit[0], prior))


def select_prior(
    samples: Samples, candidates: list[tuple[Prior, KinematicModel]], noise_model: MeasurementNoise
) -> tuple[Prior, Posterior]:
    """The prior with the most evidence. Each is fitted from its own start, with the same noise."""
    for _ in range(2):
        fits = [(each, *estimate(samples, start, each, noise_model)) for each, start in candidates]
        prior, best, inliers = min(fits, key=lambda fit: neg2_log_evidence(samples, fit[1], fit[0]))
        noise_model = select_noise_model(samples, inliers, best, prior)
        if noise_model == best.noise_model:
            break
    return prior, best
