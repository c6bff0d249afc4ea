"""Takes the arm out of a camera's view of some objects, by the least move that does."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array
from kinself.learning import Arm
from kinself.planning.blending import effort
from kinself.planning.exploration.visibility import VisibilityModel
from kinself.planning.motion_planner import MotionPlanner
from kinself.scene.objects import TableObject
from kinself.scene.shapes import between_segments

SIGHT_MARGIN = 0.015  # metres between the arm and a line of sight, so that their outlines part
OUTLINE_MARGIN = 0.04  # the same for an arm with no description, which may stick out
BASE_MARKER_RADIUS = 0.04
TOWARDS_HOME = np.array([0, 0.15, 0.3, 0.45, 0.7, 1])  # shares of the way
ONWARDS = np.array([0.25, 0.5, 0.75, 1, 1.5])  # shares of the way that it has come
JOINT_STEPS = np.outer([-1, 1], [0.03, 0.07, 0.15, 0.3]).ravel()  # of one joint's range, from there
CORNERS = 8  # of a footprint, at most
BATCH = 64  # configurations are examined, the nearest first, until
ENOUGH = 20  # so many hide nothing
VISIBILITY_WORTH = 0.2  # radians of travel, for a hand's marker that is surely seen
HIDDEN_COST = 10  # for hiding all of the lines


def revealing_path(
    planner: MotionPlanner,
    visibility: VisibilityModel,
    things: list[TableObject],
    eye: Array,
    present: Array,
    origin: Array,
) -> Array:
    """It may stay where it is: if it hides nothing, or if no path leads to a better place.

    It comes to `present` from `origin`, and need not stop there.
    """
    model = planner.checkers.bare.model
    ends = np.vstack([np.zeros(3), _sight_ends(things, eye)])  # the base marker comes first
    margins = np.full(len(ends), SIGHT_MARGIN if planner.model.description else OUTLINE_MARGIN)
    margins[0] = BASE_MARKER_RADIUS

    def hidden(joints: Array) -> Array:
        """For each configuration, whether it hides the base marker, and what share of the rest."""
        segments = model.segments(joints)
        axes = segments.starts[:, 0, :, None], segments.ends[:, 0, :, None]
        gaps = between_segments(*axes, eye[None, None, None], ends[None, None])
        cut = (gaps - model.radii[:, None]).min(axis=1) < margins
        return np.column_stack([cut[:, 0], cut[:, 1:].mean(axis=1)])

    staying = np.array([present, present])
    if not (now := hidden(present[None])[0, 1]):
        return staying
    drawn = _nearby(planner.learner.arm, present, origin)
    costs = effort(origin, present, drawn) + np.abs(drawn - present).mean(axis=1)
    costs -= VISIBILITY_WORTH * visibility.probability(drawn)
    drawn, costs = drawn[costs.argsort()], np.sort(costs)
    shares = np.empty((0, 2))
    while len(shares) < len(drawn) and (~shares.any(axis=1)).sum() < ENOUGH:
        shares = np.vstack([shares, hidden(drawn[len(shares) :][:BATCH])])
    order = np.argsort(costs[: len(shares)] + HIDDEN_COST * shares.sum(axis=1))
    better = drawn[order[shares[order, 1] < now]]
    path = planner.to_any(present, better) if len(better) else None
    return staying if path is None else path


def _nearby(arm: Arm, present: Array, origin: Array) -> Array:
    """Configurations towards home, onwards from the origin, and one joint's step from those."""
    centres = present + TOWARDS_HOME[:, None] * (arm.home - present)
    if (present != origin).any():
        centres = np.vstack([centres, present + ONWARDS[:, None] * (present - origin)])
    steps = (JOINT_STEPS[:, None, None] * np.diag(arm.high - arm.low)).reshape(-1, len(present))
    return np.vstack([centres, *(centre + steps for centre in centres)]).clip(arm.low, arm.high)


def _sight_ends(things: list[TableObject], eye: Array) -> Array:
    """Where the lines of sight through their corners meet the table, (k, 3)."""
    points = np.array(
        [
            [*corner, height]
            for thing in things
            for corner in thing.footprint[:: max(1, len(thing.footprint) // CORNERS)]
            for height in (thing.bottom, thing.top)
        ]
    )
    drop = np.maximum(eye[2] - points[:, 2:], eye[2] / 2)
    return np.asarray(eye + (points - eye) * eye[2] / drop)
