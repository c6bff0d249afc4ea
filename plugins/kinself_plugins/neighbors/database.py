"""The kinematic database (section 3): the samples, with KD-trees over joints, position and pose."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kinself.geometry import Array, Indices, Mask, nearest_rotations
from kinself.learning import Arm, Samples

CELLS = 200  # along each joint's range: the samples in one cell are averaged


def nearest(tree: KDTree, points: Array, count: int) -> tuple[Array, Indices]:
    """The distances and rows (k, count) of each point's neighbours, the nearest first.

    There are fewer columns if the tree has fewer points.
    """
    distances, rows = tree.query(points, np.arange(1, min(count, tree.n) + 1))
    return np.asarray(distances), np.asarray(rows)


@dataclass(frozen=True, eq=False)
class KinematicDatabase:
    """An immutable set of samples. Each KD-tree is built when it is first needed."""

    joints: Array  # (k, n)
    positions: Array  # (k, 3)
    rotations: Array  # (k, 3, 3), NaN where only a point was seen
    metric: Array  # (n,): each joint's weight in the distance between two configurations

    def __len__(self) -> int:
        return len(self.joints)

    @cached_property
    def oriented(self) -> Mask:
        return np.asarray(np.isfinite(self.rotations[:, 0, 0]))

    @cached_property
    def with_orientations(self) -> KinematicDatabase:
        """The database of only the samples that have an orientation."""
        if self.oriented.all():
            return self
        rows = self.oriented
        return KinematicDatabase(
            self.joints[rows], self.positions[rows], self.rotations[rows], self.metric
        )

    @cached_property
    def size(self) -> float:
        """The RMS spread of the positions. Between poses, a radian counts as this many metres."""
        return max(float(np.sqrt(self.positions.var(axis=0).sum())), 1e-3)

    @cached_property
    def scaled(self) -> Array:
        """The configurations (k, n) times `metric`, so that their distance is Euclidean."""
        return self.joints * self.metric

    @cached_property
    def joint_tree(self) -> KDTree:
        return KDTree(self.scaled)

    @cached_property
    def position_tree(self) -> KDTree:
        return KDTree(self.positions)

    @cached_property
    def pose_tree(self) -> KDTree:
        return KDTree(self.pose_keys(self.positions, self.rotations))

    def pose_keys(self, positions: Array, rotations: Array) -> Array:
        """Vectors (k, 12) whose squared distance is |Δp|² + (size · angle)², for small angles.

        Two rotation matrices a small angle apart differ by √2 times that angle.
        """
        return np.hstack([positions, rotations.reshape(-1, 9) * self.size / np.sqrt(2)])


class DuplicateAverager:
    """Averages the samples at one configuration, which could otherwise fill a neighbourhood."""

    def __init__(self, arm: Arm) -> None:
        self._home = arm.home
        self._cell = np.maximum(arm.high - arm.low, 1e-9) / CELLS
        self._rows: dict[bytes, int] = {}  # by cell
        self._sums = np.empty((0, len(arm.names) + 4))  # joints, position, count
        self._rotation_sums = np.empty((0, 3, 3))
        self._rotations = np.empty((0, 3, 3))

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, samples: Samples) -> None:
        cells = np.rint((samples.joints - self._home) / self._cell).astype(np.int64)
        rows = np.array([self._rows.setdefault(cell.tobytes(), len(self)) for cell in cells], int)
        more = len(self) - len(self._sums)
        self._sums = np.vstack([self._sums, np.zeros((more, self._sums.shape[1]))])
        self._rotation_sums = np.vstack([self._rotation_sums, np.zeros((more, 3, 3))])
        self._rotations = np.vstack([self._rotations, np.full((more, 3, 3), np.nan)])
        counts = np.ones((len(samples), 1))
        np.add.at(self._sums, rows, np.hstack([samples.joints, samples.positions, counts]))
        rows = rows[samples.oriented]
        np.add.at(self._rotation_sums, rows, samples.rotations[samples.oriented])
        self._rotations[rows] = nearest_rotations(self._rotation_sums[rows])

    def database(self, metric: Array) -> KinematicDatabase:
        """The database of each cell's mean sample."""
        means = self._sums[:, :-1] / self._sums[:, -1:]
        return KinematicDatabase(means[:, :-3], means[:, -3:], self._rotations, metric)
