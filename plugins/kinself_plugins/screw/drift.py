"""Changes too small for an alarm: wear, and a camera that has been moved a little.

Both are followed by adding process noise to the covariance, as in a Kalman filter.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, norm
from kinself.learning import Arm, Samples
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.diagnosis.partial_refit import (
    USUAL,
    FreeParameterBlock,
    fit_blocks,
    steps_of,
)
from kinself_plugins.screw.least_squares import normal_equations, squared_norms
from kinself_plugins.screw.linalg import log_bayes_factors, log_mean
from kinself_plugins.screw.noise import MIN_DISTANCE
from kinself_plugins.screw.posterior import Posterior
from kinself_plugins.screw.prior import Prior
from kinself_plugins.screw.robust import t_weights
from kinself_plugins.screw.uncertainty import squared_innovations

WINDOW = 40  # the latest samples, which are tested for wear
THRESHOLD = 7.0  # the log Bayes factor that wear must reach
AMOUNTS = np.geomspace(2**-10, 2**-2, 9, dtype=np.float64)  # as shares of the usual sudden change
# No cheap arm or marker holds still to better than this, in radians along each axis. At the tip it
# counts times the arm's lever. A base marker that is seen from a new side is further off.
SLACK = 0.005
NEW_VIEW_SLACK = 0.015
BEYOND_SLACK = 16.0  # χ², which a sound sample exceeds once in a thousand times
MIN_SLIP = 0.03  # radians: a joint's zero that is further off has slipped
SLIP_THRESHOLD = 7.0  # the log Bayes factor that such a slip must reach
MIN_SLIP_SAMPLES = 3  # fewer may be misreadings
NEW_VIEW = 0.06  # of the usual sudden move of the base: 5 mm and 0.5°
CAMERA_WINDOW = 20  # samples; a model of fewer is also too rough to become a prior
CAMERA_JUMP = 0.005  # metres


def slack(arm: Arm, posterior: Posterior, earlier: Samples, samples: Samples) -> Array:
    """What backlash, a light load or a marker's bias may add to the noise: metres and radians."""
    jacobians = posterior.model.joint_jacobian(arm.spread(64, np.random.default_rng(0)))[1][:, :3]
    levers = np.sqrt((jacobians**2).sum(axis=1).mean(axis=0)) * radian_of(arm.slides)
    angle = NEW_VIEW_SLACK if camera_jumped(earlier, samples) else SLACK
    return np.asarray(angle * np.array([levers.max(), 1.0]))


def is_slight(posterior: Posterior, samples: Samples, slack: Array) -> bool:
    """Whether the slack could account for surprising samples, each taken by itself."""
    squares = squared_innovations(posterior, samples, slack)
    positions, orientations = (squares > BEYOND_SLACK).sum(axis=0)
    return bool(positions < 2 and orientations < 4)


def has_slipped(arm: Arm, posterior: Posterior, samples: Samples, slack: Array) -> bool:
    """Whether samples together show a joint's zero to be off, in spite of the slack."""
    if len(samples) < MIN_SLIP_SAMPLES:
        return False
    problem = posterior.problem(samples)
    noise = np.hypot(posterior.noise, slack)
    covariance = posterior.inflation * posterior.covariance
    zeros = [[FreeParameterBlock("zero", int(joint))] for joint in np.flatnonzero(~arm.slides)]
    unchanged, *slips = (
        fit_blocks(problem, posterior.model, covariance, blocks, noise) for blocks in [[], *zeros]
    )
    best = min(slips, key=lambda fit: fit.cost, default=unchanged)
    decisive = unchanged.cost - best.cost > 2 * SLIP_THRESHOLD
    return bool(decisive and abs(best.amounts[0]) * USUAL["zero"][1] > MIN_SLIP)


def camera_jumped(earlier: Samples, samples: Samples) -> bool:
    """Whether a camera that stood still is now somewhere new, by its view of the base marker."""
    if earlier.cameras is None or samples.cameras is None or len(earlier) < 3:
        return False
    positions = earlier.cameras[:, :3, 3]
    jitter = np.quantile(norm(np.diff(positions, axis=0)), 0.8)
    jump = np.median(norm(samples.cameras[:, None, :3, 3] - positions).min(axis=1))
    eye_in_hand = (norm(positions - earlier.positions) < MIN_DISTANCE).any()
    return bool(jump > CAMERA_JUMP + 3 * jitter and not eye_in_hand)


def last_new_view(samples: Samples) -> int:
    """The index of the first sample since the camera last moved, or 0."""
    if samples.cameras is None:
        return 0
    moves = norm(np.diff(samples.cameras[CAMERA_WINDOW - 1 :, :3, 3], axis=0))
    for row in CAMERA_WINDOW + np.flatnonzero(moves > CAMERA_JUMP)[::-1][:5]:
        if camera_jumped(samples[row - CAMERA_WINDOW : row], samples[row:]):
            return int(row)
    return 0


def new_view_prior(posterior: Posterior) -> Prior:
    """What is still known once the base marker is seen from a new side, with a new error."""
    model = posterior.model
    steps = NEW_VIEW * steps_of(model.chain, [FreeParameterBlock("base")], model.size)
    return _with_process_noise(posterior, steps)


def inflated_prior(posterior: Posterior, recent: Samples) -> Prior | None:
    """What is still known once the wear that these samples show is allowed for. None: no wear.

    Wear is a step s·B·x with x from N(0, I). B moves the joints' zeros, less so the base, the tip
    and the links, and more so the joint errors. Its Bayes factor is the mean over the `AMOUNTS` s.
    """
    model = posterior.model
    n = recent.joints.shape[1]
    zeros = [FreeParameterBlock("zero", joint) for joint in range(n)]
    links = [FreeParameterBlock("link", joint) for joint in range(n - 1)]
    parts = [FreeParameterBlock("base"), FreeParameterBlock("tip"), *links]
    steps = np.hstack(
        [
            steps_of(model.chain, zeros, model.size),
            0.2 * steps_of(model.chain, parts, model.size),
            10 * np.eye(model.size)[:, model.chain.size :],
        ]
    )
    problem = posterior.problem(recent)
    residuals, jacobians = problem.linearise(model)
    variances = posterior.noise**2
    shares = np.minimum(1.0, t_weights(squared_norms(residuals) / variances))
    weights = problem.measured * shares / variances
    factors = log_bayes_factors(*normal_equations(residuals, jacobians @ steps, weights), AMOUNTS)
    if log_mean(factors) < THRESHOLD:
        return None
    return _with_process_noise(posterior, 2 * AMOUNTS[factors.argmax()] * steps)


def _with_process_noise(posterior: Posterior, steps: Array) -> Prior:
    """The covariance grows by BBᵀ, for the steps B (size, m)."""
    covariance = posterior.inflation * posterior.covariance + steps @ steps.T
    return posterior.as_prior(posterior.model, covariance)
