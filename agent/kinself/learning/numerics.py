"""A nearest-neighbour search whose answer has the same shape for any number of points."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from kinself.geometry import Array, Indices


def nearest_neighbours(points: Array, queries: Array, count: int) -> tuple[Array, Indices]:
    """The `count` nearest of `points` (p, d) to each of `queries` (q, d).

    Returns Euclidean distances and rows of `points`, both (q, min(count, p)), the nearest first.
    """
    distances, rows = KDTree(points, balanced_tree=False).query(queries, range(1, count + 1))
    return np.asarray(distances)[:, : len(points)], np.asarray(rows)[:, : len(points)]
