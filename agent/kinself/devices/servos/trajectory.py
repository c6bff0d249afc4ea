"""A piecewise linear trajectory in encoder ticks and seconds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, Mask

DIFFERENCE_SECONDS = 0.06  # each way, for derivatives that stay finite at a corner
TRIAL_TICKS = 100
TRIAL_SECONDS = 1.0
FIRST_PACE = 0.5
TOUCHDOWN_SPEED = 30.0
SLOWING = 3.0  # per second: the speed that is allowed for each tick that is left
SLOWING_TICKS = np.geomspace(4, 512, 29)  # from the end, at which a landing gets further points


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Straight lines through `points` (k, n), which are reached at `times` (k,)."""

    points: Array
    times: Array

    def of(self, joints: Mask) -> Trajectory:
        return Trajectory(self.points[:, joints], self.times)

    def at(self, path_time: float) -> Array:
        after = min(max(int(np.searchsorted(self.times, path_time)), 1), len(self.times) - 1)
        start, end = self.times[after - 1 : after + 1]
        fraction = min(max((path_time - start) / (end - start), 0.0), 1.0)
        return np.asarray((1 - fraction) * self.points[after - 1] + fraction * self.points[after])

    def derivatives(self, path_time: float) -> tuple[Array, Array]:
        """Velocity and acceleration, (n,) each, by central differences with the step h.

        v = (q(t + h) - q(t - h)) / 2h, and a = (q(t + h) - 2 q(t) + q(t - h)) / h².
        """
        span = DIFFERENCE_SECONDS
        before, here, after = (self.at(path_time + shift) for shift in (-span, 0, span))
        return (after - before) / (2 * span), (after - 2 * here + before) / span**2

    def cautious(self) -> Trajectory:
        """The same path at half pace, with at least a second for its first hundred ticks."""
        travel = _travel(self.points)
        trial_end = np.interp(TRIAL_TICKS, travel, self.times)
        times = np.union1d(self.times, [trial_end])
        points = np.array([self.at(path_time) for path_time in times])
        creeping = np.diff(np.minimum(_travel(points), TRIAL_TICKS)) * TRIAL_SECONDS / TRIAL_TICKS
        spans = np.maximum(np.diff(times) / FIRST_PACE, creeping)
        return Trajectory(points, np.cumsum([0.0, *spans]))

    def landing(self, joints: Mask) -> Trajectory:
        """The same path, no faster than TOUCHDOWN_SPEED + SLOWING · the travel left to `joints`."""
        travel = _travel(self.points[:, joints])
        times = np.union1d(self.times, np.interp(travel[-1] - SLOWING_TICKS, travel, self.times))
        points = np.array([self.at(path_time) for path_time in times])
        travel = _travel(points[:, joints])
        speeds = TOUCHDOWN_SPEED + SLOWING * (travel[-1] - travel)
        spans = np.maximum(np.diff(times), -np.diff(np.log(speeds)) / SLOWING)
        return Trajectory(points, np.cumsum([0.0, *spans]))

    def between(self, start: float, end: float) -> Array:
        """The path's corners from one time to another."""
        inside = self.points[(start < self.times) & (self.times < end)]
        return np.vstack([self.at(start), inside, self.at(end)])


def nearest(corners: Array, point: Array) -> Array:
    """The point of a path that is closest to `point`."""
    starts = corners[:-1]
    segments = np.diff(corners, axis=0)
    fractions = ((point - starts) * segments).sum(axis=1) / ((segments**2).sum(axis=1) + 1e-12)
    closest = starts + np.clip(fractions, 0, 1)[:, None] * segments
    return np.asarray(closest[np.linalg.norm(closest - point, axis=1).argmin()])


def _travel(points: Array) -> Array:
    """The distance along a path to each point, by the joint that moves most."""
    return np.cumsum([0.0, *np.abs(np.diff(points, axis=0)).max(axis=1)])
