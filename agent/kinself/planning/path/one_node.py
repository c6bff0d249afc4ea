"""Paths over a single node of the roadmap. Most often there is one, and the graph needs no search.

A call of the collision checker costs as much as about a hundred further configurations in it. So
many paths are screened together at a few configurations each, and only the best that pass are
checked continuously.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, norm
from kinself.planning.collision.checker import CollisionChecker
from kinself.planning.path.smoothing import ROUNDING, blends, free_throughout, path_lengths

# The nodes of each batch, by their rank in the length of the path. The first ones lie near the
# straight move and tend to collide where it does, so the ranks thin out and reach further.
BATCHES = (np.arange(20) + np.arange(20) ** 3 // 64, 1 + np.arange(36) + np.arange(36) ** 2 // 8)
SCREENED_AT = np.linspace(0.1, 0.9, 8)  # fractions of a path's length
ROOM = 0.015  # metres of clearance, for which a path may be longer by the fraction ROOM_WORTH
ROOM_WORTH = 0.1
VERIFIED = (1, 3)  # paths that are checked continuously together, in each attempt


def over_one_node(
    checker: CollisionChecker, nodes: Array, start: Array, goals: Array
) -> Array | None:
    """A short collision-free path, which turns in a curve at one of `nodes` (k, n)."""
    to_goals = norm(goals[:, None] - nodes)
    ranked = np.argsort(norm(start - nodes) + to_goals.min(axis=0))
    # Self-collision is a third of the work and seldom in the way, so the first screening omits it.
    for ranks, itself in zip(BATCHES, (False, True), strict=True):
        chosen = ranked[ranks[ranks < len(ranked)]]
        ends = goals[to_goals[:, chosen].argmin(axis=0)]
        curves = blends(start, nodes[chosen], ends, ROUNDING[0])
        paths = np.hstack([np.tile(start, (len(chosen), 1, 1)), curves, ends[:, None]])
        paths = _screened(checker, paths, itself=itself)
        for count in VERIFIED:
            if (free := free_throughout(checker, paths[:count])).any():
                return np.asarray(paths[free.argmax()])
            paths = paths[count:]
    return None


def _screened(checker: CollisionChecker, paths: Array, *, itself: bool) -> Array:
    """Those of `paths` (m, w, n) that seem free, the best first.

    One with more room is likelier to pass the continuous check, and does so in fewer steps.
    """
    joints = _interpolate(paths, SCREENED_AT).reshape(-1, paths.shape[2])
    clearances = checker.clearances(joints, ROOM, itself=itself)
    room = clearances.min(axis=1).reshape(-1, len(SCREENED_AT)).min(axis=1)
    costs = path_lengths(paths) * (1 - ROOM_WORTH * room / ROOM)
    return np.asarray(paths[room >= 0][costs[room >= 0].argsort()])


def _interpolate(paths: Array, fractions: Array) -> Array:
    """The configurations (m, f, n) at fractions (f,) of the length of each path (m, w, n)."""
    spans = paths[:, 1:] - paths[:, :-1]
    lengths = norm(spans) + 1e-12
    reached = lengths.cumsum(axis=1)
    wanted = fractions[:, None] * reached[:, None, -1:]
    covered = ((wanted - reached[:, None]) / lengths[:, None] + 1).clip(0, 1)
    return np.asarray(paths[:, :1] + covered @ spans)
