"""Keeps repeated samples from outweighing the rest.

A camera makes the same error whenever the arm is in the same configuration. A learner that is given
that sample sixty times takes it for sixty independent ones: it bends its model to that one error,
and believes the noise to be far smaller than it is.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Mask
from kinself.learning import Arm, Learner, Samples
from kinself.learning.change_detection import SAME_VIEW

MAX_VISITS = 2  # the second makes up for a misread first one, and shows backlash
WINDOW = 1000  # learned samples, after which a configuration counts as new again
SMALL_STEPS = 0.1  # of SAME_VIEW, for a learner that must learn from each step that it chose


class RepeatFilter:
    """The latest samples that one learner was given, and which new ones only repeat them.

    Two samples are visits to one configuration if each joint was commanded to within `SAME_VIEW` of
    its range. Commands are compared, since soft servos end a little elsewhere each time.
    """

    def __init__(self, arm: Arm, kind: type[Learner]) -> None:
        chooses = kind.steer is not Learner.steer or kind.wanted_stops is not Learner.wanted_stops
        self._radius = (arm.high - arm.low) * SAME_VIEW * (SMALL_STEPS if chooses else 1.0)
        self._learned: Samples | None = None
        self._points = np.empty((0, len(arm.names) + 1))

    def points(self, samples: Samples) -> Array:
        """(k, n + 1), scaled so that visits to one configuration differ by at most 1 on each axis.

        The last axis sets samples with a hidden tip apart from the others.
        """
        hidden = np.isnan(samples.positions[:, 0])
        return np.column_stack([samples.setpoints / self._radius, 2.0 * hidden])

    def earlier_visits(self, sample: Samples) -> Samples:
        """The learned samples at the configuration of this one."""
        if self._learned is None:
            return sample[:0]
        return self._learned[np.abs(self._points - self.points(sample)).max(axis=1) <= 1]

    def is_repeat(self, sample: Samples) -> bool:
        return len(self.earlier_visits(sample)) >= MAX_VISITS

    def novel(self, samples: Samples) -> Mask:
        """Which of these samples, taken in order, are no repeats of learned or earlier ones."""
        points = self.points(samples)
        count = len(self._points)
        kept = np.vstack([self._points, points]).T.copy()  # its first `count` columns
        novel = np.zeros(len(points), bool)
        for row, point in enumerate(points):
            apart = np.abs(kept[:, max(0, count - WINDOW) : count] - point[:, None]).max(axis=0)
            if np.count_nonzero(apart <= 1) < MAX_VISITS:
                novel[row], kept[:, count] = True, point
                count += 1
        return novel

    def add(self, samples: Samples) -> None:
        """Call it with all that the learner is given."""
        parts = [samples] if self._learned is None else [self._learned, samples]
        self._learned = Samples.join(*parts)[-WINDOW:]
        self._points = self.points(self._learned)

    def clear(self) -> None:
        self._learned = None
        self._points = self._points[:0]


def first_visits(points: Array) -> Mask:
    """A quick and rough `novel` for very many `points`: the first few in each cell of a grid."""
    cells = np.floor(points).astype(np.int64)
    order = np.lexsort(cells.T)  # stable, so each cell's samples stay in their order
    cells = cells[order]
    kept = np.ones(len(points), bool)
    kept[order[MAX_VISITS:]] = (cells[MAX_VISITS:] != cells[:-MAX_VISITS]).any(axis=1)
    return kept
