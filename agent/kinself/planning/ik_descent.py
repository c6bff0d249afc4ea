"""Levenberg-Marquardt within the joint limits, from many starts at once.

Each step solves (JᵀJ + λI) Δq = Jᵀr for the task's residuals r and Jacobian J. The damping is
Chan's, λ = g·‖r‖², as the Robotics Toolbox documents it for `IK_LM`. It falls with the error ‖r‖,
which gives Newton's speed near a solution, and no step is longer than 1 / (2√g).

Shapes: k configurations, n joints and m residuals. Errors are in metres.
"""

from __future__ import annotations

import math

import numpy as np

from kinself.geometry import Array, Mask, norm
from kinself.learning import Learner
from kinself.planning.tasks import PoseTask, Task

EXACT = 1e-5  # the largest error of a solution that counts as exact
MUCH_NEARER = 0.1  # radians: by which a descent must beat a solution, to be worth waiting for
GRACE_STEPS = 3  # that a nearer descent gets, to catch up with a solution
MIN_DAMPING = 1e-12
LOCKING_DAMPING = 1e20  # keeps a joint where it is

# `to_minima`
INITIAL_GAIN = 0.5  # g
MAX_STEPS = 60
MAX_STEP_SIZE = 0.8  # of any one joint
CONVERGED = 1e-6
# A descent ends at a step that promises less than this share of the error, plus so many metres.
RELATIVE_STALL = 1e-5
ABSOLUTE_STALL = 2e-7

# `to_nearest_solutions`
FIXED_GAIN = 0.1  # g
MAX_FIXED_STEPS = 16
SLOWEST_RATE = 0.7  # a descent is given up when a step leaves more than this of its squared error
PROMISING = 0.03  # with less error than this, a descent is likely to end in a solution

FEW_ROWS = 10  # numpy takes hardly longer for so many configurations than for one


class Descent:
    """Two ways down: a careful one to any local minimum, and a quick one to exact solutions."""

    def __init__(self, learner: Learner, limits: tuple[Array, Array] | None = None) -> None:
        self._learner = learner
        self._low, self._high = limits or (learner.arm.low, learner.arm.high)
        self._wraps = ~learner.arm.slides & (self._high - self._low >= math.tau)
        self._any_wraps = bool(self._wraps.any())

    def to_minima(
        self, task: Task, joints: Array, near: Array | None = None
    ) -> tuple[Array, Array]:
        """The local minimum (k, n) below each start, and its error (k,).

        A step that raises the error is taken back and g is multiplied by eight. Else g is halved.
        With `near`, for a single task, it ends as soon as the nearest exact solution is clear.
        """
        residuals, jacobians = task.linearise(self._learner.motion(joints))
        errors = norm(residuals)
        gains = np.full(len(joints), INITIAL_GAIN)
        rows = np.arange(len(joints))  # the starts that are still descending
        minima = np.empty(joints.shape)
        final_errors = np.empty(len(joints))
        grace = GRACE_STEPS
        for _ in range(MAX_STEPS):
            step = self._step(joints, residuals, jacobians, gains * errors**2)
            step *= MAX_STEP_SIZE / np.abs(step).max(axis=1, keepdims=True, initial=MAX_STEP_SIZE)
            tried = self.clip(joints + step)
            # ‖r‖ times the fall of ‖r‖, to first order. The true fall is no sign of a minimum,
            # since it also vanishes for a step that lands on the opposite slope.
            promised = np.vecdot(residuals, (jacobians @ step[..., None])[..., 0])
            moving = promised > errors * (RELATIVE_STALL * errors + ABSOLUTE_STALL)
            new_residuals, new_jacobians = task.linearise(self._learner.motion(tried))
            new_errors = norm(new_residuals)
            better = new_errors < errors
            joints = np.where(better[:, None], tried, joints)
            residuals = np.where(better[:, None], new_residuals, residuals)
            jacobians = np.where(better[:, None, None], new_jacobians, jacobians)
            errors = np.minimum(errors, new_errors)
            gains *= np.where(better, 0.5, 8.0)
            minima[rows] = joints
            final_errors[rows] = errors

            useful = (errors >= CONVERGED) & moving
            if near is not None and (solved := final_errors < CONVERGED).any():
                distances = norm(minima - near)
                useful &= (distances[rows] < distances[solved].min() - MUCH_NEARER) & (grace > 0)
                grace -= 1
            going = useful.nonzero()[0]
            if not len(going):
                break
            if len(going) <= len(rows) - FEW_ROWS:
                task = task.take(going)
                rows, joints, residuals, jacobians, errors, gains = (
                    part[going] for part in (rows, joints, residuals, jacobians, errors, gains)
                )
        return minima, final_errors

    def to_nearest_solutions(
        self, task: PoseTask, starts: Array, near: Array, *, wrap: bool
    ) -> tuple[Array, Mask]:
        """From the starts (targets, count, n), each target's exact solution nearest to `near`.

        Also returns which targets have one. g is fixed and no step is taken back: a descent that
        slows down is given up. Once a target has a solution, only those of its descents go on that
        are promising and much nearer to `near`. With `wrap`, a joint that can make a whole turn
        leaves by one limit and comes back by the other.
        """
        size, count, n = starts.shape
        solutions = np.empty((size, n))
        shortest = np.full(size, np.inf)  # each solution's distance from `near`
        any_solved = False

        joints = starts.reshape(-1, n)  # one row for each descent
        targets = np.arange(size).repeat(count)
        task = task.take(targets)
        bounds: Array | float = np.inf
        for steps in range(MAX_FIXED_STEPS):
            residuals, jacobians = task.linearise(self._learner.motion(joints))
            squares = np.vecdot(residuals, residuals)
            useful = squares < bounds
            exact = (squares <= EXACT**2).nonzero()[0]
            if any_solved or len(exact):
                any_solved = True
                offsets = joints - near
                distances = np.sqrt(np.vecdot(offsets, offsets))
                np.minimum.at(shortest, targets[exact], distances[exact])
                leads = shortest[targets] - distances  # infinite while a target has no solution
                best = exact[leads[exact] == 0]
                solutions[targets[best]] = joints[best]
                promising = (squares < PROMISING**2) | (steps < GRACE_STEPS)
                useful &= np.isinf(leads) | (promising & (leads > MUCH_NEARER))

            going = useful.nonzero()[0]
            if not len(going):
                break
            if len(going) <= len(joints) - FEW_ROWS:
                task = task.take(going)
                targets, joints, residuals, jacobians, squares = (
                    part[going] for part in (targets, joints, residuals, jacobians, squares)
                )
            bounds = SLOWEST_RATE * squares
            step = self._step(joints, residuals, jacobians, FIXED_GAIN * squares)
            joints = self.clip(self.wrap(joints + step, near) if wrap else joints + step)
        return solutions, np.isfinite(shortest)

    def clip(self, joints: Array) -> Array:
        """To the joint limits, without the overhead of `np.clip`."""
        return np.minimum(np.maximum(joints, self._low), self._high)

    def wrap(self, joints: Array, near: Array) -> Array:
        """The same poses, by the whole turns that are nearest to `near` within the limits."""
        if not self._any_wraps:
            return joints
        # The turn of width 2π that is centred on `near`, moved as far as the limits require.
        lowest = np.minimum(np.maximum(near - math.pi, self._low), self._high - math.tau)
        return np.where(self._wraps, lowest + (joints - lowest) % math.tau, joints)

    def _step(self, joints: Array, residuals: Array, jacobians: Array, damping: Array) -> Array:
        """Δq (k, n) for r (k, m), J (k, m, n) and λ (k,).

        A joint that rests on a limit and is pushed outwards is locked, so that the others take
        over its work (an active set).
        """
        products = jacobians.mT @ np.concatenate([jacobians, residuals[..., None]], axis=2)
        downhill = products[..., -1]  # Jᵀr
        locked = joints == np.where(downhill > 0, self._high, self._low)
        normal = products[..., :-1]  # JᵀJ
        diagonal = np.einsum("kii->ki", normal)  # a view
        diagonal += np.where(locked, LOCKING_DAMPING, (damping + MIN_DAMPING)[:, None])
        return np.where(locked, 0.0, np.linalg.solve(normal, products[..., -1:])[..., 0])
