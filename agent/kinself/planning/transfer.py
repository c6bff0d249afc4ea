"""The moves of a pick and of a place, planned one after the other before any is made."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kinself.geometry import Array
from kinself.planning.results import LIFT, Grasp
from kinself.planning.tasks import GraspTarget, ReleaseTarget

if TYPE_CHECKING:
    from kinself.planning.queries import PlanningQueries


def transfer_path(
    queries: PlanningQueries,
    pick: GraspTarget | None,
    place: ReleaseTarget | None,
    present: Array,
) -> Array:
    path = present[None]
    if pick:
        grasp = queries.choose_grasp(pick, present)
        path = _down_to(queries, grasp, grasp.opening, path)
        scene = queries.planner.scene
        others = [each for each in scene.objects if each.id != grasp.target]
        loaded = replace(scene, objects=others, held=grasp.held, opening=grasp.held.opening)
        queries = replace(queries, planner=queries.planner.in_scene(loaded))
        path = np.vstack([path, queries.plan_vertical(grasp, LIFT, path[-1]).path[1:]])
    if place:
        path = _down_to(queries, queries.choose_release(place, path[-1]), None, path)
    return path


def _down_to(queries: PlanningQueries, grasp: Grasp, opening: float | None, path: Array) -> Array:
    above = queries.plan_to_joints(grasp.above, path[-1], opening).path
    return np.vstack([path, above[1:], queries.plan_vertical(grasp, 0.0, above[-1]).path[1:]])
