"""Time parameterisation of a path, within each joint's speed and acceleration.

The path coordinate s is measured in seconds at full speed, so the speed ṡ is at most 1. With
x = ṡ², a piece of length Δs on which s̈ ≤ a allows |x' - x| ≤ 2·a·Δs. A forward and a backward
pass give the largest x that obeys all of these, and a piece then takes 2·Δs / (ṡ + ṡ'). This is
time-optimal path parameterisation (TOPP), as the library toppra poses it, restricted to straight
pieces. A bend takes acceleration too. So wherever a joint exceeds its limit, x is capped lower and
the passes are repeated. That slows the arm only near the bends.

The arm stays exactly on the given lines: points are added along them, and none is moved.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array

PIECE_SECONDS = 0.04  # the spacing of waypoints at full speed
MIN_PIECES = 8
MAX_PIECES = 1000
SHORTEST_SECONDS = 0.1
MAX_ROUNDS = 40
TOLERATED_EXCESS = 1.005  # which the whole move is then slowed for
# How strongly an excess of acceleration lowers x at its point, and a in the pieces beside it.
CAP_EXPONENT = 1.0
CHANGE_EXPONENT = 0.05


def time_parameterise(path: Array, speeds: Array, accelerations: Array) -> tuple[Array, Array]:
    """The waypoints (m, n) after `path[0]`, and the seconds (m,) at which each is reached."""
    segments = (np.abs(np.diff(path, axis=0)) / speeds).max(axis=1)
    if segments.sum() < 1e-6:
        return path[-1:], np.array([SHORTEST_SECONDS])
    points = _subdivide(path, segments)
    steps = np.diff(points, axis=0)
    pieces = (np.abs(steps) / speeds).max(axis=1)
    tangents = steps / pieces[:, None]
    max_change = 2 * pieces / (np.abs(tangents) / accelerations).max(axis=1)
    caps = np.pad(np.ones(len(pieces) - 1), 1)
    for _ in range(MAX_ROUNDS):
        squared_rate = _attainable(caps, max_change)
        rate = np.sqrt(squared_rate)
        durations = 2 * pieces / (rate[:-1] + rate[1:])
        excess = np.maximum(1.0, _accelerations(steps, durations, accelerations))
        if excess.max() < TOLERATED_EXCESS:
            break
        caps = np.where(excess > 1 + 1e-6, squared_rate / excess**CAP_EXPONENT, caps)
        max_change /= np.maximum(excess[:-1], excess[1:]) ** CHANGE_EXPONENT
    durations *= np.sqrt(excess.max())
    durations *= max(1.0, SHORTEST_SECONDS / durations.sum())
    return points[1:], np.cumsum(durations)


def _attainable(caps: Array, max_change: Array) -> Array:
    """The forward and the backward pass, each as a running minimum."""
    total = np.cumsum([0, *max_change])
    forward = np.minimum.accumulate(caps - total) + total
    backward = np.minimum.accumulate((forward + total)[::-1])[::-1] - total
    return np.asarray(np.maximum(backward, 0))


def _accelerations(steps: Array, durations: Array, limits: Array) -> Array:
    """The change of velocity at each point, from rest to rest, as a share of its limit."""
    velocities = np.pad(steps / durations[:, None], ((1, 1), (0, 0)))
    padded = np.pad(durations, 1)
    between = (padded[:-1] + padded[1:]) / 2
    return np.asarray((np.abs(np.diff(velocities, axis=0)) / between[:, None] / limits).max(axis=1))


def _subdivide(path: Array, segments: Array) -> Array:
    total = segments.sum()
    spacing = max(min(PIECE_SECONDS, total / MIN_PIECES), total / MAX_PIECES)
    parts = [
        np.linspace(start, end, 1 + int(np.ceil(segment / spacing)))[1:]
        for start, end, segment in zip(path, path[1:], segments, strict=False)
        if segment > 1e-9 * total
    ]
    points = np.vstack([path[:1], *parts])
    # Each piece is run at one speed. A shorter first one halves the step from rest.
    return np.insert(points, 1, (3 * points[0] + points[1]) / 4, axis=0)
