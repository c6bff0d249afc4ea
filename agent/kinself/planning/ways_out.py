"""How an arm leaves a place at which the room kept around objects has closed in on it."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.planning.collision.checker import SOLIDS
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.cartesian import cartesian_path
from kinself.planning.tasks import PoseTask

NEAR = 0.02  # metres beyond the padding, within which an object may be what shuts the arm in
RISES = 0.05, 0.15  # metres
TRAIL_SHARES = 0.25, 0.5, 1.0


def ways_out(planner: MotionPlanner, trail: Array) -> list[Array]:
    """Straight up, and back along the `trail`, which begins at the present configuration.

    Rising brings the hand no nearer to anything that stands on the table. The trail was free when
    the arm came. So there the objects beside the arm count by their likeliest shapes alone.
    """
    scene, padded = planner.scene, planner.checkers.padded
    if not (scene.objects and planner.learner.trained):
        return []
    gaps = padded.clearances(trail[:1], itself=False)[0, SOLIDS]
    near = {padded.solids[index].fields.get("object") for index in np.flatnonzero(gaps < NEAR)}
    if not near - {None}:
        return []
    ways = []
    tip = planner.learner.predict(trail[:1]).positions[0]
    for rise in RISES:
        with contextlib.suppress(Refusal):
            up = PoseTask(tip + np.array([0, 0, rise]))
            ways.append(planner.checked(cartesian_path(planner.learner, trail[0], [up])))
    if len(trail) > 1:
        likeliest = [
            replace(each, sigmas=np.zeros(4), room=each.room[:0]) if each.id in near else each
            for each in scene.objects
        ]
        checker = planner.in_scene(replace(scene, objects=likeliest)).checkers.bare
        free = checker.free_part(trail, checker.floor_from(trail[0]))
        lengths = {round(share * len(free)) for share in TRAIL_SHARES}
        ways += [free[:length] for length in sorted(lengths) if length > 1]
    return ways
