"""The way that the arm has come."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from kinself.geometry import Array

STEP = 0.05  # radians or metres, of any joint: between two kept configurations
MAX_CONFIGURATIONS = 200


class Trail:
    """The executed paths, joined, with their loops erased: a descent and its lift cancel out."""

    def __init__(self) -> None:
        self._path: Array | None = None
        self.passed: set[int] = set()  # the objects that were there during the last move

    def extend(self, executed: Array) -> None:
        path = self._path
        if path is None or not is_near(path[-1], executed[0]):  # it was stopped, or moved by hand
            path = executed[:1]
        for start, end in pairwise(executed):
            for joints in np.linspace(start, end, 2 + int(np.abs(end - start).max() / STEP))[1:]:
                returned = np.flatnonzero(np.abs(path - joints).max(axis=1) < STEP / 2)
                path = path[: returned[0] + 1] if len(returned) else np.vstack([path, joints])
        self._path = path[-MAX_CONFIGURATIONS:]

    def back_from(self, present: Array) -> Array:
        """From `present` back along the trail."""
        if self._path is None or not is_near(self._path[-1], present):
            return present[None]
        return np.vstack([present, self._path[-2::-1]])


def is_near(one: Array, other: Array) -> bool:
    """A soft arm that has met something stands beside its path."""
    return one.shape == other.shape and bool(np.abs(one - other).max() < 4 * STEP)
