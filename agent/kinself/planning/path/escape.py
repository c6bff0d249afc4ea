"""Leads an arm out of a collision, or out of the padding around an obstacle."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array
from kinself.planning.collision.checker import FINE, FREE, CollisionChecker

MAX_STEPS = 8
RANDOM_STEPS = 96  # drawn for each step
CHECKED_STEPS = 24  # the best of those, which are checked continuously
MAX_GRADIENT_STEP = 0.4  # radians


def escape(checker: CollisionChecker, start: Array, bare: CollisionChecker | None = None) -> Array:
    """A short path from `start` to a collision-free configuration, never deeper into anything.

    Steps up the gradient of the clearance are tried first, then random ones. They must not go
    into anything that `bare` knows, either.
    """
    arm = checker.model.arm
    rng = np.random.default_rng(0)
    weights = checker.model.lipschitz + 0.3 * checker.model.lipschitz.max()
    path = [start]
    clearances = checker.clearances(start[None], 0.0)[0]
    for _ in range(MAX_STEPS):
        if clearances.min() >= 0:
            break
        here = path[-1]
        sizes = np.geomspace(0.5, 12, RANDOM_STEPS)[:, None] * max(-clearances.min(), 0.01)
        random = sizes * rng.normal(size=(RANDOM_STEPS, len(here))) / weights / len(here) ** 0.5
        steps = np.vstack([_gradient_steps(checker, here, clearances, weights), random])
        ends = np.clip(here + steps, arm.low, arm.high)
        at_ends = checker.clearances(ends, 0.0)
        depths = -at_ends.sum(axis=1)
        best = np.argsort(depths, kind="stable")[:CHECKED_STEPS]
        best = best[depths[best] < -clearances.sum()]
        for each in (checker, bare) if bare else (checker,):
            best = best[each.obstacles(here, ends[best], each.floor_from(here)) == FREE]
        if len(best):
            path.append(ends[best[0]])
            clearances = at_ends[best[0]]
    if clearances.min() < 0:
        message = "The arm is in {} and finds no way out. Move it by hand, or make room."
        raise checker.refusal(int(clearances.argmin()), message)
    return np.array(path)


def _gradient_steps(
    checker: CollisionChecker, here: Array, clearances: Array, weights: Array
) -> Array:
    """Multiples (3, n) of the least step that would, to first order, end the penetration.

    With the summed depth d, its gradient -g and W = diag(weights²): Δq = W⁻¹g·(d + FINE) / gᵀW⁻¹g.
    """
    delta = 1e-4
    inside = clearances < 0
    beside = checker.clearances(here + delta * np.eye(len(here)))
    gradient = (beside - clearances)[:, inside].sum(axis=1) / delta
    direction = gradient / weights**2
    step = direction * (FINE - clearances[inside].sum()) / max(float(gradient @ direction), 1e-9)
    step /= max(1.0, float(np.abs(step).max()) / MAX_GRADIENT_STEP)
    return np.outer([1.2, 2.0, 0.5], step)
