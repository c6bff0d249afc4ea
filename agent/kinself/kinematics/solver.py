"""Robust nonlinear least squares, by Levenberg-Marquardt with iterative reweighting.

A residual r of d numbers follows Student's t with the scale s and m degrees of freedom, so that
outliers have little pull. With u = ‖r‖² / s², its cost (-2 log likelihood) and its weight are

    (m + d) · log(1 + u / m) + d · log s²        w = (m + d) / (m + u) / s²

and each step δ solves (H + λ·diag H) δ = Σ w Jᵀr, with H = Σ w JᵀJ. The method is described in the
manual of Ceres Solver, under "Solving".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from kinself.geometry import Array

State = TypeVar("State")

GAUSSIAN = 1e12  # degrees of freedom
FIRST_DAMPING = 1e-4  # λ after a failed step. Until then, the steps are Gauss-Newton's.


@dataclass(frozen=True, eq=False)
class Residual:
    """k measurements of d numbers each, linearised at one state. A prior is a residual too."""

    values: Array  # (k, d): measured less predicted
    jacobians: Array  # (k, d, size): of the predictions, by a step
    sigma: float = 1.0  # s
    tail_dof: float = GAUSSIAN  # m

    @property
    def squares(self) -> Array:
        """u (k,)"""
        return np.asarray((self.values**2).sum(axis=1) / self.sigma**2)

    @property
    def cost(self) -> float:
        losses = (self.tail_dof + self.values.shape[1]) * np.log1p(self.squares / self.tail_dof)
        return float(losses.sum() + 2 * self.values.size * np.log(self.sigma))

    @property
    def weights(self) -> Array:
        """w (k,)"""
        robust = (self.tail_dof + self.values.shape[1]) / (self.tail_dof + self.squares)
        return np.asarray(robust / self.sigma**2)

    def weighted(self) -> tuple[Array, Array]:
        """The rows √w·J (k·d, size) and √w·r (k·d,)."""
        roots = np.sqrt(self.weights)[:, None]
        design = (self.jacobians * roots[..., None]).reshape(-1, self.jacobians.shape[2])
        return design, (self.values * roots).ravel()


@dataclass(frozen=True, eq=False)
class Solution(Generic[State]):
    """A local minimum."""

    state: State
    residuals: Sequence[Residual]  # at that state
    hessian: Array  # H

    @property
    def cost(self) -> float:
        return sum(residual.cost for residual in self.residuals)

    @property
    def covariance(self) -> Array:
        """H⁻¹, of a step. H is scaled first, as its entries may span many orders of magnitude."""
        sizes = np.sqrt(np.outer(self.hessian.diagonal(), self.hessian.diagonal()))
        return np.asarray(np.linalg.inv(self.hessian / sizes) / sizes)


def least_squares(
    linearise: Callable[[State], Sequence[Residual]],
    start: State,
    retract: Callable[[State, Array], State],
    *,
    max_steps: int = 30,
    tolerance: float = 0.01,
) -> Solution[State]:
    """Descends until a step promises to lower the cost by less than `tolerance`.

    `retract` gives the state after a step (size,). The residuals must determine every number of it.
    `linearise` may estimate each `sigma` and `tail_dof` anew: a step is judged by the earlier ones.
    """
    present, gradient = _expand(start, linearise(start))
    damping = 0.0
    for _ in range(max_steps):
        step = np.linalg.solve(present.hessian, gradient)
        if step @ gradient < tolerance:
            break
        if damping:
            damped = present.hessian * (1 + damping * np.eye(len(step)))
            step = np.linalg.solve(damped, gradient)
        state = retract(present.state, np.asarray(step, float))
        with np.errstate(all="ignore"):  # a step that overflows is turned down by its cost
            residuals = linearise(state)
            pairs = zip(present.residuals, residuals, strict=True)
            cost = sum(replace(old, values=new.values).cost for old, new in pairs)
        if cost < present.cost:
            present, gradient = _expand(state, residuals)
            damping /= 10
        elif step @ gradient < tolerance:
            break
        else:
            damping = max(10 * damping, FIRST_DAMPING)
    return present


def _expand(state: State, residuals: Sequence[Residual]) -> tuple[Solution[State], Array]:
    """The normal equations: H, and Σ w Jᵀr."""
    rows = [residual.weighted() for residual in residuals]
    design, targets = map(np.concatenate, zip(*rows, strict=True))
    return Solution(state, residuals, design.T @ design), design.T @ targets
