"""The nominal chain of a URDF as a prior, and the learned chain in a URDF's terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.geometry import Array, rotation_with_z, transform
from kinself.kinematics import Chain, RegisteredChain, register
from kinself.learning import Arm, Blueprint, Samples
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.batch_fit import fixed_weights, refine
from kinself_plugins.screw.diagnosis.partial_refit import SIZES, FreeParameterBlock, steps_of
from kinself_plugins.screw.joint_errors import EACH, JointErrorModel, Term
from kinself_plugins.screw.least_squares import LeastSquaresProblem
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.multistart import SEARCH_ROWS, spread_rows
from kinself_plugins.screw.outline import OutlineEstimator
from kinself_plugins.screw.poe import PoeChain
from kinself_plugins.screw.posterior import Posterior
from kinself_plugins.screw.prior import Prior

# How far each link may be from nominal, as shares of a usual bend: a factory's arm is within
# 0.1 mm and 0.03°, a printed one within 1 mm and 0.3°, a rough one within 3 mm and 1°.
TOLERANCES = (0.0035, 0.035, 0.1)
SCALE_ERROR = 0.3  # of the whole arm, for each such share: a marker is never printed true to size
SAG = 0.05  # radians for each metre of lever: about 1° at the shoulder of a desk arm
BACKLASH = 0.008  # radians: about the half degree that hobby servos state
ZERO_SIGMA = 0.8  # radians
MOUNT_SIGMA = 0.2  # metres, of the marker from the URDF's tip
ZEROS_FOUND = 0.01  # metres: a median residual


def priors_from_urdf(
    arm: Arm, blueprint: Blueprint, samples: Samples, rng: np.random.Generator, guesses: int
) -> list[Prior]:
    """One for each tolerance, one with sag, and two with backlash.

    The samples place the base, the marker and the zeros. The zeros are first taken to be about
    right. Failing that, `guesses` random ones are tried.
    """
    n = len(arm.names)
    subset = samples[spread_rows(samples.joints, SEARCH_ROWS)]
    measured = [transform(subset.positions, subset.rotations)]
    zero_sigmas = np.zeros(n)  # the first joint's zero is part of the base, the last's of the tip
    zero_sigmas[1:-1] = ZERO_SIGMA * radian_of(arm.slides)[1:-1]
    prior = RegisteredChain.prior(
        Chain(blueprint, arm.slides), zero_sigma=zero_sigmas, mount_sigma=MOUNT_SIGMA
    )
    fits = []
    for offset in [prior.zeros, *rng.uniform(-np.pi, np.pi, (guesses, n)) * ~arm.slides]:
        fits.append(register(replace(prior, zeros=offset), subset.joints, measured, guesses=1))
        if fits[-1].residual < ZEROS_FOUND:
            break
    chain = _as_poe(arm, min(fits, key=lambda fit: fit.cost))
    zeros = [FreeParameterBlock("zero", joint) for joint in range(1, n - 1)]
    blocks = [FreeParameterBlock("base"), FreeParameterBlock("tip"), *zeros]
    free = SIZES[-1] * steps_of(chain, blocks, chain.size)
    priors = [
        Prior(KinematicModel.rigid(chain), share**2 * _build_covariance(chain) + free @ free.T)
        for share in TOLERANCES
    ]
    upright = tuple(chain.frames[0, :3, 2].tolist())
    more = [_with_term(chain, priors[1].covariance, Term("sag", EACH, SAG, along=upright))]
    if samples.approach is not None:
        backlash = Term("play", EACH, BACKLASH)
        more += [_with_term(chain, prior.covariance, backlash) for prior in priors[:2]]
    return priors + more


def _as_poe(arm: Arm, fit: RegisteredChain) -> PoeChain:
    """The same chain as a product of exponentials about the arm's home."""
    links = fit.base_from_links(arm.home[None])[0, 1:]
    frames = links @ transform(np.zeros(3), rotation_with_z(fit.chain.blueprint.axes))
    return PoeChain(frames, links[-1] @ fit.hand_from_marker, arm.slides, arm.home)


def _build_covariance(chain: PoeChain) -> Array:
    """Of a step, for a tolerance of one: each link bends on its own, and the whole arm scales."""
    links = [FreeParameterBlock("link", joint) for joint in range(len(chain.slides))]
    bends = steps_of(chain, [FreeParameterBlock("base"), *links], chain.size)
    scaled = chain.frames_and_tip
    scaled[:, :3, 3] += SCALE_ERROR * (scaled[:, :3, 3] - scaled[0, :3, 3])
    steps = np.column_stack([bends, chain.step_to(chain.with_frames_and_tip(scaled))])
    return np.asarray(steps @ steps.T)


def _with_term(chain: PoeChain, covariance: Array, term: Term) -> Prior:
    """The prior of an arm with one kind of joint error, which has one coefficient a joint."""
    n = len(chain.slides)
    errors = replace(JointErrorModel.none(chain), terms=(term,), coefficients=np.zeros(n))
    extended = np.eye(chain.size + n)
    extended[: chain.size, : chain.size] = covariance
    return Prior(KinematicModel(chain, errors), extended)


def blueprint_of(posterior: Posterior, visited: Array, oriented: bool) -> Blueprint:
    """The rigid chain nearest to the whole model at the `visited` configurations.

    Every joint's frame is parallel to the base's while all joints are at zero.
    """
    model = posterior.model
    chain = model.chain
    if model.joint_errors.terms:
        visited = visited[spread_rows(visited, 400)]
        tips = model.tips(visited)
        joints = model.joint_errors.with_stuck_joints(visited)
        predicted = Samples(joints, tips[:, :3, 3], tips[:, :3, :3])
        weights = fixed_weights(np.tile([1, oriented] / posterior.noise**2, (len(visited), 1)))
        problem = LeastSquaresProblem(predicted)
        chain = refine(problem, KinematicModel.rigid(chain), Prior(), weights, 20).chain
    zeros = np.zeros((1, len(chain.slides)))
    frames = chain.forward_kinematics(zeros)[:, 0]
    points = OutlineEstimator(chain, np.zeros((chain.size, chain.size))).at(zeros).points[0, :-1]
    origins = transform(np.diff(points, axis=0, prepend=np.zeros((1, 3))), np.eye(3))
    tip = transform(frames[-1, :3, 3] - points[-1], frames[-1, :3, :3])
    return Blueprint(origins, frames[:-1, :3, 2], tip)
