"""Fits a known arm to samples when a few rigid parts of it may have moved by any amount."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kinself.geometry import Array, norm, so3_exp, transform
from kinself_plugins.encoders import METRES_PER_RADIAN
from kinself_plugins.screw.least_squares import (
    LeastSquaresProblem,
    normal_equations,
    squared_norms,
)
from kinself_plugins.screw.linalg import (
    covariance_sqrt,
    inverse,
    log_bayes_factors,
    log_mean,
    schur_complement,
)
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.poe import PoeChain
from kinself_plugins.screw.robust import t_costs, t_weights

# The usual size of a change, in metres and radians. Each may be any of SIZES times that.
USUAL = {"base": (0.08, 0.15), "tip": (0.05, 0.3), "link": (0.03, 0.15), "zero": (0.0, 0.2)}
SIZES = np.array([0.1, 0.3, 1.0, 4.0])
MAX_STEP = 3.0  # in usual sizes
MAX_ITERATIONS = 16


@dataclass(frozen=True)
class FreeParameterBlock:
    """The base, the tip, the link after a joint, or a joint's zero."""

    part: Literal["base", "tip", "link", "zero"]
    joint: int = 0

    def twists(self, chain: PoeChain) -> tuple[int, Array, Array]:
        """The first link that moves, a pivot, and a twist of the usual size for each dof (m, 6)."""
        origins = chain.frames_and_tip[:, :3, 3]
        usual = USUAL[self.part]
        every_way = np.diag(np.repeat(usual, 3))
        if self.part == "link":
            return self.joint + 1, origins[self.joint : self.joint + 2].mean(axis=0), every_way
        if self.part != "zero":
            return 0 if self.part == "base" else len(chain.slides), origins[-1], every_way
        amounts = [METRES_PER_RADIAN * usual[1], 0.0] if chain.slides[self.joint] else usual
        screw = np.outer(amounts, chain.frames[self.joint, :3, 2]).reshape(1, 6)
        return self.joint + 1, origins[self.joint], screw


@dataclass(frozen=True, eq=False)
class PartialFit:
    """A known arm, refitted with some blocks of its parameters set free."""

    moved: KinematicModel  # the known arm with only the blocks changed
    prior_covariance: Array  # of a step from `moved`, under which to fit the same samples
    fitted: KinematicModel
    covariance: Array  # of a step from `fitted`
    amounts: Array  # of each block, in usual sizes
    cost: float  # -2 log evidence, but for a constant that depends on the noise alone
    squared_residuals: Array  # (k, 2), in noise variances


def steps_of(chain: PoeChain, blocks: list[FreeParameterBlock], size: int) -> Array:
    """The step (size, m) for one usual amount of each of the blocks' dof."""
    steps = [chain.link_move_steps(*block.twists(chain)) for block in blocks]
    stacked = np.vstack([np.zeros((0, chain.size)), *steps])
    return np.pad(stacked, ((0, 0), (0, size - chain.size))).T


def fit_blocks(
    problem: LeastSquaresProblem,
    known: KinematicModel,
    covariance: Array,
    blocks: list[FreeParameterBlock],
    noise: Array,
) -> PartialFit:
    """Robust Gauss-Newton, then the evidence by Laplace's method.

    The model is `known` after the step L·x + B·y, where LLᵀ is its `covariance` and B are the
    blocks' steps. The state [x, y] has the prior N(0, I) for x, and N(0, SIZES[-1]²·I) for y.
    With the Hessian H of the state in units of its prior,

        -2 log evidence = Σ t_costs + ‖state / prior‖² + log det H
    """
    root = covariance_sqrt(covariance)
    size = known.size
    moved = known
    fitted = known
    widths = np.ones(size + steps_of(known.chain, blocks, size).shape[1])
    widths[size:] = SIZES[-1]
    state = np.zeros(len(widths))
    previous = np.inf
    for remaining in reversed(range(MAX_ITERATIONS)):
        residuals, jacobians = problem.linearise(fitted)
        basis = np.hstack([root, steps_of(fitted.chain, blocks, size)])
        design = (jacobians.reshape(-1, size) @ basis).reshape(*jacobians.shape[:-1], -1)
        squares = squared_norms(residuals) / noise**2
        cost = float(t_costs(squares).sum() + ((state / widths) ** 2).sum())
        if not remaining or abs(previous - cost) < 0.05 + 0.003 * cost:
            break
        previous = cost
        # While most samples are far off, none of them is an outlier.
        excess = np.maximum(1.0, np.quantile(squares, 0.5, axis=0, method="lower") / 3)
        weights = problem.measured * t_weights(squares / excess) / noise**2 / np.sqrt(excess)
        hessian, gradient = normal_equations(residuals, design, weights)
        step = np.linalg.solve(hessian + np.diag(widths**-2), gradient - state / widths**2)
        step = np.asarray(step, float)
        step /= max(1.0, float(norm(step[size:])) / MAX_STEP)
        state = state + step
        moved = replace(moved, chain=_with_blocks_moved(moved.chain, blocks, step[size:]))
        fitted = moved.retract(root @ state[:size])
    weights = problem.measured * np.minimum(1.0, t_weights(squares)) / noise**2
    hessian = normal_equations(residuals, design * widths, weights)[0] + np.eye(len(widths))
    cost += float(np.linalg.slogdet(hessian)[1])
    fitted_covariance = basis * widths @ inverse(hessian) @ (basis * widths).T
    if blocks:
        precision = schur_complement(hessian, state, size)[0]
        correction, spread = _over_all_sizes(precision, state[size:] / SIZES[-1])
        cost += correction
        steps = steps_of(moved.chain, blocks, size)
        covariance = covariance + steps @ spread @ steps.T
    return PartialFit(moved, covariance, fitted, fitted_covariance, state[size:], cost, squares)


def _over_all_sizes(precision: Array, mean: Array) -> tuple[float, Array]:
    """From the posterior of the blocks' amounts, in units of the largest size.

    The fit allowed that size, but the evidence is the mean over all `SIZES`: this returns the
    change in -2 log evidence. It also returns a covariance of the amounts that is far wider than
    the samples leave it, so that they can be fitted again under it. In a direction that they leave
    open, it is as wide as the change that they do show.
    """
    identity = np.eye(len(mean))
    of_data = precision - identity
    factors = log_bayes_factors(of_data, precision @ mean, SIZES / SIZES[-1])
    likeliest = SIZES[factors.argmax()]
    covariance = np.linalg.inv(of_data / (20 * SIZES[-1]) ** 2 + identity / likeliest**2)
    return -2 * float(log_mean(factors) - factors[-1]), np.asarray(covariance, float)


def _with_blocks_moved(
    chain: PoeChain, blocks: list[FreeParameterBlock], amounts: Array
) -> PoeChain:
    for block in blocks:
        link, pivot, twists = block.twists(chain)
        twist = amounts[: len(twists)] @ twists
        amounts = amounts[len(twists) :]
        rotation = so3_exp(twist[3:])
        move = transform(pivot + twist[:3] - rotation @ pivot, rotation)
        chain = chain.with_link_moved(link, move)
    return chain
