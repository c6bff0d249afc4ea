"""Independent learning (algorithms 1 and 2): each part visits its grid, with the rest at home.

`home` is the paper's reference configuration.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from kinself.geometry import Array, invert, transform
from kinself.learning import Arm, Samples
from kinself_plugins.decomposition.composition import Composition
from kinself_plugins.decomposition.network import outputs_of
from kinself_plugins.decomposition.psom import GridAxis, grid_of

# Distances to a target, as shares of each joint's range.
REACHED = 0.03
NEAR = 0.12  # a target that the arm has only come near to twice is not asked for again


class GridSchedule:
    """The grid configurations that are still wanted, and the samples taken at the others."""

    def __init__(self, arm: Arm, spans: Sequence[slice], axes: Sequence[GridAxis]) -> None:
        self._span = np.maximum(arm.high - arm.low, 1e-9)
        targets = [arm.home[None]]  # target 0, which belongs to no part
        parts = [-1]
        for part, span in enumerate(spans):
            grid = grid_of(axes[span])
            block = np.tile(arm.home, (len(grid), 1))
            block[:, span] = grid
            from_home = np.linalg.norm((block - arm.home) / self._span, axis=1)
            order = np.argsort(from_home, kind="stable")
            # Nearest to home first. A node that lies at home is left out, since target 0 covers it.
            targets.append(block[order[from_home[order] > REACHED / 3]])
            parts += [part] * len(targets[-1])
        self.targets = np.vstack(targets)
        self._parts = np.array(parts)
        self._tree = KDTree(self.targets / self._span)
        self._tries = np.zeros(len(self.targets))
        self._reached: dict[int, list[Array]] = {}  # by target: the joints and the tip, as measured

    @property
    def wanted(self) -> Array:
        """The configurations (m, n) that are still to be visited."""
        return np.asarray(self.targets[self._tries < 2])

    @property
    def complete(self) -> bool:
        return len(self._reached) == len(self.targets)

    @property
    def usable(self) -> bool:
        """Whether `home` and more than half of all targets have a sample."""
        return 0 in self._reached and 2 * len(self._reached) > len(self.targets)

    def note(self, samples: Samples) -> int:
        """Matches samples to targets. Returns how many came before the schedule was complete."""
        if self.complete:
            return 0
        distances, targets = self._tree.query(
            samples.setpoints / self._span, p=np.inf, distance_upper_bound=NEAR
        )
        oriented = samples.oriented
        for row in np.flatnonzero(np.isfinite(distances)):
            target = int(np.asarray(targets)[row])
            reached = np.asarray(distances)[row] <= REACHED and oriented[row]
            self._tries[target] += 2 if reached else 1
            if reached:
                tip = transform(samples.positions[row], samples.rotations[row])
                self._reached.setdefault(target, [samples.joints[row], tip])
            if len(self._reached) == len(self.targets):
                return int(row) + 1
        return len(samples)

    def train(self, model: Composition, ridge: Array) -> None:
        """Fits the first part to T (algorithm 1), and every later part to T_home⁻¹ T (algorithm 2).

        T is the observed pose of the tip. Each part is fitted to its own targets that were reached,
        at the joint values that were measured there.
        """
        joints, tips = (np.array(column) for column in zip(*self._reached.values(), strict=True))
        parts = self._parts[list(self._reached)]
        home_from_base = invert(self._reached[0][1])
        for part, (span, network) in enumerate(model.parts):
            rows = (parts == part) | (parts == -1)
            poses = home_from_base @ tips[rows] if part else tips[rows]
            network.trainer(joints[rows, span])(outputs_of(poses), ridge)
