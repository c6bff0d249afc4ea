"""How far an arm has come along a path, and the plan for the rest of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.geometry import Array, norm
from kinself.planning.results import MotionPlan


def advanced(waypoints: Array, passed: int, reading: Array) -> int:
    """The index of the waypoint at which the arm is, now that it has passed that one.

    A path may come by one place twice, so this is the first local minimum of the distance that is
    within one step of the least.
    """
    ahead = waypoints[passed:]
    distances = norm(ahead - reading)
    step = norm(np.diff(ahead, axis=0)).max(initial=0)
    near = distances <= distances.min() + step / 2
    receding = np.append(np.diff(distances) > 0, True)
    return passed + int((near & receding).argmax())


def remainder(plan: MotionPlan, present: Array, length: float) -> MotionPlan:
    """From `present` along the last `length` of the plan's path, in configuration space."""
    to_go = np.append(np.cumsum(norm(np.diff(plan.path, axis=0))[::-1])[::-1], 0)
    ahead = to_go < max(length - 1e-9, 1e-12)
    seconds = plan.tip_seconds
    if seconds is not None:
        seconds = np.append(0, seconds[ahead] - np.interp(-length, -to_go, seconds))
    return replace(plan, path=np.vstack([present, plan.path[ahead]]), tip_seconds=seconds)
