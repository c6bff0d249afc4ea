"""Shortens a collision-free path and rounds its corners. Every change is checked continuously."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Mask, norm, normalize
from kinself.planning.collision.checker import FREE, CollisionChecker

ROUNDS = 2  # of shortening
PIECES = 8  # about how many a path is cut into, and each of its segments into two at least
MIN_GAIN = 0.015  # of the path's length: a chord that saves less is not tried
SHORT_ENOUGH = 1.3  # times the straight distance
ROUNDING = np.array([0.35, 0.12])  # fractions of the segments beside a corner, the preferred first
CURVE = np.linspace(0, 1, 7)[:, None]  # the values of t at which a blend has waypoints


def path_lengths(paths: Array) -> Array:
    """The Euclidean length in joint space of each path (..., w, n)."""
    return np.asarray(norm(paths[..., 1:, :] - paths[..., :-1, :]).sum(axis=-1))


def free_throughout(checker: CollisionChecker, paths: Array) -> Mask:
    """Which of `paths` (m, w, n) pass the continuous check."""
    count, waypoints, joints = paths.shape
    hit = checker.obstacles(paths[:, :-1].reshape(-1, joints), paths[:, 1:].reshape(-1, joints))
    return np.asarray((hit == FREE).reshape(count, waypoints - 1).all(axis=1))


def short_enough(path: Array) -> bool:
    return bool(path_lengths(path) <= SHORT_ENOUGH * norm(path[-1] - path[0]))


def shortcut(checker: CollisionChecker, path: Array) -> Array:
    """Each round cuts a path (w, n) into pieces, and takes the shortest way over free chords."""
    for _ in range(ROUNDS):
        if short_enough(path):
            break
        lengths = norm(np.diff(path, axis=0))
        counts = np.maximum(2, np.ceil(PIECES * lengths / lengths.sum()).astype(int))
        cuts = zip(path[:-1], path[1:], counts, strict=True)
        points = np.vstack([*(np.linspace(a, b, k, endpoint=False) for a, b, k in cuts), path[-1]])
        path = _without_straight_points(_over_chords(checker, points))
    return path


def _over_chords(checker: CollisionChecker, points: Array) -> Array:
    """All chords are screened. Those of the shortest way are checked, until all of them pass."""
    distances = norm(points[:, None] - points)
    along = np.append(0, distances.diagonal(1).cumsum())
    starts, ends = np.nonzero(along - along[:, None] - distances > MIN_GAIN * along[-1])
    checked = np.eye(len(points), k=1, dtype=bool)
    usable = checked.copy()
    usable[starts, ends] = checker.screen(points[starts], points[ends])[0] == FREE
    while True:
        way = _shortest_way(np.where(usable, distances, np.inf))
        starts, ends = np.array([way[:-1], way[1:]])[:, ~checked[way[:-1], way[1:]]]
        checked[starts, ends] = True
        usable[starts, ends] = checker.obstacles(points[starts], points[ends]) == FREE
        if usable[starts, ends].all():
            return points[way]


def _shortest_way(costs: Array) -> list[int]:
    """From the first point to the last, by dynamic programming. costs[i, j] is for i < j."""
    least = np.zeros(len(costs))
    ways = [[0]]
    for end in range(1, len(costs)):
        totals = least[:end] + costs[:end, end]
        least[end] = totals.min()
        ways.append([*ways[totals.argmin()], end])
    return ways[-1]


def _without_straight_points(path: Array) -> Array:
    path = path[np.append(norm(np.diff(path, axis=0)) > 0, True)]
    turns = norm(np.diff(normalize(np.diff(path, axis=0)), axis=0))
    return np.asarray(path[np.concatenate([[True], turns > 1e-9, [True]])])


def blends(before: Array, corners: Array, after: Array, fraction: float) -> Array:
    """Parabolas (m, len(CURVE), n) that replace corners (m, n), so that the arm can keep moving.

    For a corner c between the waypoints a and b, and the fraction s, that is
    c + s·((1 - t)²·(a - c) + t²·(b - c)) for t from 0 to 1.
    """
    bulges = (1 - CURVE) ** 2 * (before - corners)[:, None] + CURVE**2 * (after - corners)[:, None]
    return np.asarray(corners[:, None] + fraction * bulges)


def round_corners(checker: CollisionChecker, path: Array) -> Array:
    """Blends each corner by the first of `ROUNDING` that is collision-free, if any is."""
    parts = list(path[1:-1, None])
    sharp = np.arange(len(parts))
    for fraction in ROUNDING:
        curves = blends(path[sharp], path[sharp + 1], path[sharp + 2], fraction)
        free = free_throughout(checker, curves)
        for corner, curve in zip(sharp[free], curves[free], strict=True):
            parts[corner] = curve
        sharp = sharp[~free]
    return np.vstack([path[:1], *parts, path[-1:]])
