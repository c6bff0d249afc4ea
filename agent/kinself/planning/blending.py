"""Joins two legs of a move, so that the arm need not stop at the corner between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.geometry import Array
from kinself.planning.collision.checker import FREE, CollisionChecker
from kinself.planning.results import MotionPlan

REACH = 0.1  # radians of the fastest joint, on either side: what it takes to brake at usual speeds
SHARES = 2.0, 1.0, 0.5  # of that, the preferred first
CURVE = np.linspace(0, 1, 21)


def blended(first: MotionPlan, second: MotionPlan, checker: CollisionChecker) -> MotionPlan:
    """`second` begins where `first` ends. Each keeps its own limit on the tip's speed.

    The second leg gathers speed while the first comes to its end. With a(s) and b(s) the points at
    the distance s before and after the corner c, that is a(r·(1 - t)²) + b(r·t²) - c for t from 0
    to 1, which for straight legs is a parabola. If that is not free, the corner stays.

    It takes up half of a leg at most. So the lower half of a vertical line stays straight, and that
    is where the fingers are beside their object, which `checker` lets them touch.
    """
    before, after = _timed(first), _timed(second)
    after[:, -1] += before[-1, -1]
    corner = after[0]
    points = np.vstack([before, after[1:]])
    for share in SHARES:
        ending, earlier = _cut(before[::-1], share * REACH)
        beginning, later = _cut(after, share * REACH)
        curve = ending[::-1] + beginning - corner
        if checker.obstacle_on(curve[:, :-1], checker.floor_from(corner[:-1])) == FREE:
            points = np.vstack([earlier[::-1], curve, later])
            break
    return replace(first, path=points[:, :-1], tip_seconds=points[:, -1])


def effort(start: Array, corner: Array, ends: Array) -> Array:
    """For two blended legs, the radians of the fastest joint that take as long, for each end.

    The corner costs by the most that a joint changes its speed there: one that reverses, twice.
    """
    legs = corner - start, ends - corner
    lengths = [np.abs(leg).max(axis=-1, keepdims=True) for leg in legs]
    before, after = (leg / np.maximum(size, REACH) for leg, size in zip(legs, lengths, strict=True))
    return np.asarray(np.add(*lengths)[..., 0] + REACH * np.abs(after - before).max(axis=-1))


def _timed(plan: MotionPlan) -> Array:
    """Its waypoints, with their `tip_seconds` as a last column."""
    seconds = np.zeros(len(plan.path)) if plan.tip_seconds is None else plan.tip_seconds
    return np.column_stack([plan.path, seconds])


def _cut(points: Array, reach: float) -> tuple[Array, Array]:
    """Those at the distances r·t² from the first, and the waypoints beyond. r is half at most."""
    along = np.cumsum([0, *np.abs(np.diff(points[:, :-1], axis=0)).max(axis=1)])
    reach = min(reach, along[-1] / 2)
    near = np.transpose([np.interp(reach * CURVE**2, along, column) for column in points.T])
    return near, points[along > reach]
