"""Inverse kinematics for any learner: which starts to descend from, and which answers to keep.

A target in reach is solved by a quick descent from the present configuration and from the nearest
seeds. Where that finds nothing exact, a careful descent from many starts finds the closest pose.

Shapes: k configurations and n joints. Errors are norms of the task's residuals, in metres.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kinself.geometry import Array, Mask, norm
from kinself.learning import Learner
from kinself.planning.ik_descent import EXACT, Descent
from kinself.planning.ik_seeds import SeedTable
from kinself.planning.tasks import PoseTask, Task

NEARLY = 0.05  # of the tolerance: where no solution is exact, one so near the best is as good

# The quick rounds, as `count` and `joint_weight` for `SeedTable.nearest`. Each takes the targets
# that are still unsolved, with less regard for the present configuration. A single target gets
# twelve seeds at once, since numpy takes hardly longer for them than for one.
SINGLE_ROUNDS = (12, 0.15), (12, 0.02)
BATCH_ROUNDS = (1, 0.15), (3, 0.1), (8, 0.02), (32, 0.01), (96, 0.0)

# The careful search
BEST_SEEDS = 11
VARIED_SEEDS = 64

# The self-motion
SELF_MOTION_STEPS = np.linspace(-3, 3, 25)  # radians or metres along it
SELF_MOTION_ITERATIONS = 4
EQUIVALENT = 0.25  # of each tolerance


class IkSolver:
    """The solver for one state of one learner: make a new one when the model has changed."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._descent = Descent(learner)

    @cached_property
    def _seeds(self) -> SeedTable:
        return SeedTable(self._learner)

    def prepare(self) -> None:
        """Fills the table of seeds now, so that no goal waits for it."""
        _ = self._seeds

    def solve(self, task: Task, near: Array, *, thorough: bool = False) -> Array:
        """Configurations (k, n) that do about as well as the best found, nearest to `near` first.

        `thorough` looks for many different solutions. Otherwise one exact solution is enough.
        """
        near = self._descent.clip(near)
        proposals, errors = self._proposals(task, near)
        if not thorough and len(errors) and errors.min() <= EXACT:
            return proposals[errors <= EXACT]
        if not thorough and isinstance(task, PoseTask):
            joints, solved = self._solve_quickly(task, near, SINGLE_ROUNDS)
            if solved[0]:
                return joints
        return self._search(task, near, proposals, thorough)

    def solve_batch(self, tasks: PoseTask, near: Array) -> Array:
        """One configuration (targets, n) for each target of a batch.

        With fewer starts for each, a far target may get a solution that is not the nearest.
        """
        near = self._descent.clip(near)
        joints, solved = self._solve_quickly(tasks, near, BATCH_ROUNDS)
        for target in np.flatnonzero(~solved).tolist():
            task = tasks.take(target)
            joints[target] = self._search(task, near, self._proposals(task, near)[0], False)[0]
        return joints

    def solvable(self, tasks: Sequence[PoseTask], near: Array) -> list[bool]:
        """Which tasks the first rounds for a batch solve exactly. Others may have solutions too."""
        batches = defaultdict(list)
        for index, task in enumerate(tasks):
            tool = None if task.tool is None else task.tool.tobytes()
            batches[tool, task.rotation is None, task.direction is None].append(index)
        solved = np.zeros(len(tasks), bool)
        near = self._descent.clip(near)
        for rows in batches.values():
            batch = PoseTask.stack([tasks[row] for row in rows])
            solved[rows] = self._solve_quickly(batch, near, BATCH_ROUNDS[:2])[1]
        return list(map(bool, solved))

    def nearly(self, task: Task, near: Array) -> Array:
        """Local minima (k, n) from a few good starts, for a task that may have no exact solution.

        For a batch they are (targets, k, n).
        """
        errors = np.array([self._seeds.errors(task.take(i)) for i in range(task.count)])
        starts = _with_first(near, self._seeds.joints[np.argsort(errors)[:, :BEST_SEEDS]])
        rows = task.take(np.arange(task.count).repeat(1 + BEST_SEEDS))
        minima = self.refine(rows, starts.reshape(-1, len(near)))[0]
        return minima.reshape(*task.position.shape[:-1], -1, len(near))

    def refine(self, task: Task, joints: Array) -> tuple[Array, Array]:
        """The local minimum (k, n) below each start, and its error. A batch has k targets."""
        return self._descent.to_minima(task, joints)

    def equivalents(self, task: Task, joints: Array) -> Array:
        """Configurations along the self-motion of each of `joints` (k, n) that also meet the task.

        A roll that the task leaves free is seldom exactly free on a real arm, so exact solutions
        are few. This steps along the last right singular vector v of the task's Jacobian, and then
        takes Gauss-Newton steps at right angles to it, with J(I - vvᵀ).
        """
        jacobians = task.linearise(self._learner.motion(joints))[1]
        directions = np.linalg.svd(jacobians)[2][:, -1].repeat(len(SELF_MOTION_STEPS), axis=0)
        steps = np.tile(SELF_MOTION_STEPS, len(joints))[:, None]
        joints = self._descent.clip(
            joints.repeat(len(SELF_MOTION_STEPS), axis=0) + steps * directions
        )
        across = np.eye(joints.shape[1]) - directions[..., None] * directions[:, None]
        for _ in range(SELF_MOTION_ITERATIONS):
            residuals, jacobians = task.linearise(self._learner.motion(joints))
            step = np.linalg.pinv(jacobians @ across, rtol=1e-6) @ residuals[..., None]
            joints = self._descent.clip(joints + step[..., 0])
        markers = self._learner.motion(joints)
        distances, angles = task.errors(markers.positions, markers.rotations)
        near = distances <= EQUIVALENT * task.tolerance
        return np.asarray(joints[near & (angles <= EQUIVALENT * task.angle_tolerance)])

    def _proposals(self, task: Task, near: Array) -> tuple[Array, Array]:
        """The learner's own solutions, if it has any, refined and with their errors."""
        if isinstance(task, PoseTask) and task.tool is None and task.direction is None:
            own = self._learner.inverse(task.position, task.rotation, near)
            if own is not None and len(own):
                return self.refine(task, self._descent.clip(own[: 1 + BEST_SEEDS]))
        return np.empty((0, len(near))), np.empty(0)

    def _solve_quickly(
        self, task: PoseTask, near: Array, rounds: Sequence[tuple[int, float]]
    ) -> tuple[Array, Mask]:
        """A configuration (targets, n) for each target, and whether it is an exact solution."""
        joints = np.empty((task.count, len(near)))
        solved = np.zeros(task.count, bool)
        unsolved = np.arange(task.count)
        for index, (count, joint_weight) in enumerate(rounds):
            part = task.take(unsolved)
            seeds = self._seeds.nearest(part, near, count, joint_weight)
            starts = self._descent.wrap(seeds, near)
            if index == 0:
                starts = _with_first(near, starts)
            # The first round does not wrap: the other joints may spare one its whole turn.
            joints[unsolved], solved[unsolved] = self._descent.to_nearest_solutions(
                part, starts, near, wrap=index > 0
            )
            unsolved = (~solved).nonzero()[0]
            if not len(unsolved):
                break
        return joints, solved

    def _search(self, task: Task, near: Array, proposals: Array, thorough: bool) -> Array:
        """`solve` by careful descents, from the best seeds and from every fourth of the next."""
        seeds = self._descent.wrap(self._seeds.joints, near)
        errors = self._seeds.errors(task)
        ranking = np.argsort(errors + 0.1 * np.median(errors) * norm(seeds - near))
        best = seeds[ranking[:BEST_SEEDS]]
        varied = seeds[ranking[BEST_SEEDS::4][:VARIED_SEEDS]]
        starts = np.vstack([proposals, near, best, varied])
        joints, errors = self._descent.to_minima(task, starts, None if thorough else near)
        slack = EXACT if errors.min() <= EXACT else NEARLY * task.tolerance
        joints = joints[errors <= errors.min() + slack]
        return np.asarray(joints[np.argsort(norm(joints - near))])


def _with_first(near: Array, seeds: Array) -> Array:
    """`near`, and then each target's seeds (targets, count, n)."""
    return np.concatenate([near[None, None].repeat(len(seeds), axis=0), seeds], axis=1)
