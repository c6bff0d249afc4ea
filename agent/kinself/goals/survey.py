"""Decides when an exploring arm must look for objects, which takes longer than a sample.

An object that a move could hit fills the column between the table and the arm's underside. So on a
table that is empty and watched, a look is of use only if it shows a column under that move which
the arm has hidden at every earlier look.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from kinself.geometry import Array, Mask
from kinself.goals.robot import Robot
from kinself.scene.shapes import between_segments

MIN_LOOKS = 2  # a camera learns the table behind the arm only from a second one
MAX_LOOKS = 6  # that are remembered
STEP = 0.15  # radians or metres, of any joint, between the tested configurations of a move
# In metres.
CELL = 0.02  # between two columns
MARGIN = 0.03  # around the arm, within which a thing may be taken for a part of it
ENOUGH_SHOWN = 0.04  # of a column's height, or else half of it
LEVELS = (np.arange(8) + 0.5) / 8  # of a column's height
_AROUND = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


class Survey:
    """The looks of one goal."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self._hiding: deque[Array] = deque(maxlen=MAX_LOOKS)  # the arm's capsules at each look
        self._last: float | None = None

    async def look_before(self, path: Array | None) -> bool:
        """Looks, unless that can show nothing in the way of this path. None: it may be any.

        Returns whether it has looked.
        """
        robot = self._robot
        eye = robot.viewpoint
        if eye is None:
            await robot.look_for_objects()
            return True
        ahead = [] if path is None else _along(path)
        shape = await robot.planner.arm_shape(np.vstack([robot.present, *ahead]))
        if shape is None:  # it could not be told from them
            return False
        before = robot.watched_look
        if before is None or before != self._last:  # things may have been put there meanwhile
            self._hiding.clear()
        capsules = shape.padded(MARGIN, sigmas=1)
        known = ahead and shape.whole and robot.objects == [] and len(self._hiding) >= MIN_LOOKS
        if known and not uncovers(eye, capsules[0], list(self._hiding), shape.padded()):
            return False
        await robot.look_for_objects()
        self._last = robot.watched_look
        if self._last != before:
            self._hiding.append(capsules[0])
        return True


def uncovers(eye: Array, now: Array, earlier: list[Array], swept: Array) -> bool:
    """Whether a column under a move (k, c, 7) shows past the capsules `now`, and no `earlier`."""
    tops = _column_tops(swept.reshape(-1, 7))
    for *cell, height in _column_tops(swept[0]):  # nothing reaches up to where the arm is now
        tops = tops[(tops[:, :2] != cell).any(axis=1) | (tops[:, 2] < height - CELL / 2)]
    for capsules in earlier:
        tops = tops[~_shown(eye, capsules, tops)]
    return bool(len(tops) and _shown(eye, now, tops).any())


def _along(path: Array) -> list[Array]:
    steps = np.abs(np.diff(path, axis=0)).max(axis=1) // STEP
    return [np.linspace(path[i], path[i + 1], 2 + int(more))[1:] for i, more in enumerate(steps)]


def _column_tops(capsules: Array) -> Array:
    """The lowest point (m, 3) of the capsules (c, 7) over each cell of the table."""
    shares = np.linspace(0, 1, 5)[:, None, None]
    axes = capsules[:, :3] + shares * (capsules[:, 3:6] - capsules[:, :3])
    radii = capsules[:, 6, None]
    cells = ((axes[..., None, :2] + radii[..., None] * _AROUND) / CELL).round().reshape(-1, 2)
    heights = np.repeat(axes[..., 2:] - radii, len(_AROUND))
    order = np.argsort(heights)
    cells, first = np.unique(cells[order], axis=0, return_index=True)
    return np.column_stack([CELL * cells, np.maximum(heights[order][first], CELL)])


def _shown(eye: Array, capsules: Array, tops: Array) -> Mask:
    """Which columns show past the capsules (c, 7) well enough for an object to be found."""
    if not len(tops):
        return np.zeros(0, bool)
    points = np.repeat(tops[:, None, None], len(LEVELS), axis=1)
    points[..., 0, 2] *= LEVELS
    gaps = between_segments(eye, points, capsules[:, :3], capsules[:, 3:6]) - capsules[:, 6]
    share = (gaps.min(axis=2) > 0).mean(axis=1)
    return np.asarray(share >= np.minimum(ENOUGH_SHOWN / tops[:, 2], 0.5))
