"""The goals of the grippers during one command, in ticks.

A gripper squeezes by having its goal inside what it holds. A path starts at the measured position,
so following it literally would loosen the grip at the start of every move.

Full effort would wedge a small object out of tapered jaws, and a goal that lies nearer would not
tell holding from friction. So a command that ends only a little inside lowers the cap on effort.
"""

from __future__ import annotations

import numpy as np

from kinself.devices.servos.trajectory import Trajectory
from kinself.geometry import Array, Mask

MAX_SQUEEZE_TICKS = 160  # the furthest that a goal lies from the gripper
HOLDING_TICKS = 30  # a gripper that rests further from its goal holds something
GENTLE_DEPTH = 0.075  # of its range: a goal that lies less far inside asks for a gentle grip
GENTLE_EFFORT = 0.22  # of its usual cap
RELEASE_TICKS = 4  # a path that opens the gripper by less is not meant to


class Grippers:
    """`goals` and `ticks` are the grippers' own, as the command begins."""

    def __init__(self, trajectory: Trajectory, goals: Array, ticks: Array) -> None:
        self._trajectory = trajectory
        self._still = np.ptp(trajectory.points, axis=0) <= RELEASE_TICKS
        self._holding = holding(goals, ticks)
        self._inwards = np.sign(goals - ticks)
        end = trajectory.points[-1]
        eases = self._holding & holding(end, ticks) & ((end - ticks) * (goals - end) > 0)
        self._earlier_goals = np.where(eases, end, goals)
        opens = (trajectory.points - ticks) * self._inwards < -RELEASE_TICKS
        first = trajectory.times[np.maximum(opens.argmax(axis=0) - 1, 0)]
        self._release_at = np.where(opens.any(axis=0), first, np.inf)

    @property
    def move(self) -> bool:
        return not self._still.all()

    @property
    def releases(self) -> bool:
        return bool((self._holding & np.isfinite(self._release_at)).any())

    def goals(self, path_time: float, ticks: Array) -> Array:
        wanted = self._trajectory.at(path_time)
        looser = (wanted - self._earlier_goals) * self._inwards < 0
        keeps = (self._holding | self._still) & looser & (path_time < self._release_at)
        goals = np.where(keeps, self._earlier_goals, wanted)
        return np.asarray(np.clip(goals, ticks - MAX_SQUEEZE_TICKS, ticks + MAX_SQUEEZE_TICKS))


def holding(goals: Array, ticks: Array) -> Mask:
    return np.asarray(np.abs(goals - ticks) > HOLDING_TICKS)
