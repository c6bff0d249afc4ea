"""Temporary obstacles from blocked moves, and the paths that are known to avoid them.

The arm knows the configuration at which it met something, but not which link did. So a box is put
just ahead of every link that was moving fast, as large as the move's two ends allow. A path that
has worked since is better than any such guess, and is used again.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from kinself.geometry import Array, norm, normalize
from kinself.planning.collision.model import CollisionModel
from kinself.scene.scene import Contact
from kinself.scene.shapes import Aabb, segment_box_separation, to_boxes

BOX_SPACING = 0.04  # metres along the arm
# Metres from the arm's axis to a box's centre. The further ones remain where a contact came so
# soon after the start that the nearer have no room.
BOX_AHEAD = np.array([0.02, 0.06])
SLACK = 0.008  # metres left between a box and the padded arm at the ends of a move
# Half a box's width as a fraction of the arm's reach, and how fast a point must have been moving,
# relative to the fastest, to get a box. The later ones are for when the earlier leave no path.
CAUTION_LEVELS = (0.25, 0.45), (0.12, 0.6), (0.05, 0.8)
SAME_CONFIGURATION = 0.03  # metres that any point of the arm may travel between the two
MAX_TRAVERSED = 30


def contact_boxes(
    model: CollisionModel,
    contacts: Sequence[Contact],
    now: float,
    start: Array,
    goals: Array,
    padding: float,
) -> Iterator[list[Aabb]]:
    """Sets of boxes to avoid, the most cautious first.

    They leave room for the arm at `start`, and at the one of `goals` that is clearest of them,
    with `padding` metres to spare.
    """
    each = [_points_ahead(model, contact) for contact in contacts]
    points, speeds = (np.concatenate(parts) for parts in zip(*each, strict=True))
    strengths = np.repeat([c.strength(now) for c in contacts], [len(part) for part, _ in each])
    at_ends = model.segments(np.vstack([start, goals]))
    # Along the axes of this test, a cube reaches no further than √2 times its half-width.
    gaps = to_boxes(at_ends.starts, at_ends.ends, points, points, segment_box_separation)
    distances = gaps.min(axis=2) - model.radii
    clearances = distances.min(axis=2) - 2 * at_ends.sigmas.max(axis=0) - padding - SLACK
    largest = clearances / np.sqrt(2)  # (points, 1 + goals): half-widths that leave that end free
    for size, min_speed in CAUTION_LEVELS:
        wanted = size * model.reach * strengths * speeds * (speeds >= min_speed)
        allowed = np.minimum(wanted[:, None], largest)
        at_goal = allowed[:, 1 + allowed[:, 1:].sum(axis=0).argmax()] if len(goals) else wanted
        half_widths = np.minimum(allowed[:, 0], at_goal)
        yield [
            Aabb("", points[i] - half_widths[i], points[i] + half_widths[i])
            for i in np.flatnonzero(half_widths > 0)
        ]


def _points_ahead(model: CollisionModel, contact: Contact) -> tuple[Array, Array]:
    """Points (m, 3) ahead of the arm, and its speed there (m,) relative to its fastest point."""
    step = 0.01 * contact.heading / max(np.abs(contact.heading).max(), 1e-12)
    skeletons = model.skeleton(np.array([contact.joints, contact.joints + step]))
    along = np.append(0, np.cumsum(norm(np.diff(skeletons[0], axis=0)) + 1e-9))
    spaced = np.linspace(along[-1], 0, 1 + int(along[-1] / BOX_SPACING))
    points, moved = (
        np.column_stack([np.interp(spaced, along, coordinate) for coordinate in skeleton.T])
        for skeleton in skeletons
    )
    speeds = norm(moved - points)
    ahead = points + BOX_AHEAD[:, None, None] * normalize(moved - points)
    return ahead.reshape(-1, 3), np.tile(speeds / max(speeds.max(), 1e-12), len(BOX_AHEAD))


class TraversedPaths:
    """The latest paths that the arm has travelled since it last met something."""

    def __init__(self) -> None:
        self._paths: deque[Array] = deque(maxlen=MAX_TRAVERSED)

    def add(self, path: Array) -> None:
        self._paths.append(path)

    def clear(self) -> None:
        self._paths.clear()

    def starting_near(self, start: Array, lipschitz: Array) -> list[Array]:
        """Forwards or backwards, the latest first."""
        both_ways = [path[::step] for path in reversed(self._paths) for step in (1, -1)]
        return [
            path for path in both_ways if np.abs(path[0] - start) @ lipschitz < SAME_CONFIGURATION
        ]
