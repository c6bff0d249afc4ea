"""The moves of a pick and of a place that have several legs."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kinself.geometry import Array
from kinself.planning.blending import blended
from kinself.planning.results import LIFT, Grasp, MotionPlan
from kinself.planning.reveal import revealing_path
from kinself.planning.tasks import GraspTarget, ReleaseTarget
from kinself.scene.objects import TableObject

if TYPE_CHECKING:
    from kinself.planning.queries import PlanningQueries


def descent(
    queries: PlanningQueries, grasp: Grasp, opening: float | None, present: Array
) -> MotionPlan:
    travel = queries.plan_to_joints(grasp.above, present, opening)
    down = queries.plan_vertical(grasp, 0.0, travel.path[-1])
    return blended(travel, down, queries.grasping().lines.checker(grasp))


def leaving(
    queries: PlanningQueries,
    release: Grasp,
    things: list[TableObject],
    eye: Array | None,
    present: Array,
) -> MotionPlan:
    queries = _with(queries, held=None, opening=release.opening)
    plan = queries.plan_vertical(release, LIFT, present)
    if things and eye is not None:
        planner, visibility = queries.planner, queries.explorer.visibility()
        aside = revealing_path(planner, visibility, things, eye, plan.path[-1], present)
        checker = queries.grasping().lines.checker(release)
        plan = blended(plan, MotionPlan(aside, plan.revision), checker)
    return plan


def whole_path(
    queries: PlanningQueries,
    pick: GraspTarget | None,
    place: ReleaseTarget | None,
    present: Array,
) -> Array:
    """Each move is planned from the end of the last, before any is made."""
    path = present[None]
    if pick:
        grasp = queries.choose_grasp(pick, present)
        path = descent(queries, grasp, grasp.opening, present).path
        others = [each for each in queries.planner.scene.objects if each.id != grasp.target]
        queries = _with(queries, objects=others, held=grasp.held, opening=grasp.held.opening)
        path = np.vstack([path, queries.plan_vertical(grasp, LIFT, path[-1]).path[1:]])
    if place:
        release = queries.choose_release(place, path[-1])
        path = np.vstack([path, descent(queries, release, None, path[-1]).path[1:]])
    return path


def _with(queries: PlanningQueries, **changes: Any) -> PlanningQueries:
    """For the scene after those changes."""
    planner = queries.planner
    return replace(queries, planner=planner.in_scene(replace(planner.scene, **changes)))
