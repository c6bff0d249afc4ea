"""Where to take a camera on the arm, so that it sees the base marker.

Until it has seen that marker, nobody knows how the camera is mounted. It is taken to look roughly
along the hand, as one must that is to show the fingers.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Mask, norm, normalize
from kinself.planning.collision.model import CollisionModel
from kinself.planning.exploration.visibility import CameraRecord
from kinself.planning.motion_planner import MotionPlanner

CANDIDATES = 3000
OFFERED = 60
CONE = np.radians(24)  # around the hand's axis, that a camera beside the hand surely has in view
DISTANCES = 0.15, 0.45  # metres from the wrist, at which a marker is whole and can be read
MAX_SLANT = np.radians(55)
MIN_HEIGHT = 0.07  # metres of the hand above the table, as the camera's own shape is unknown
SEARCHED_AGAIN = 0.15  # what a spot is still worth, for each time that it has been looked at
GRID = 25  # spots along each side of the table
COST_PER_RADIAN = 0.3  # of a move, as a share of a view's worth
FIRST_SWEEP = 0.4  # radians, and as much more with each move
MAX_AIMED = 20  # views for one camera's sake, among the recent samples


def search_views(
    record: CameraRecord, planner: MotionPlanner, present: Array, rng: np.random.Generator
) -> Array:
    """For an arm that has never seen the marker: configurations (k, n), the best first.

    With a description this is a greedy cover of the table within reach. The spots before the arm
    count the most, as a marker must lie there to be seen from many poses.
    """
    arm = planner.learner.arm
    if not (planner.model.description and planner.model.on_table):
        return _swept(record.hidden, planner, rng)
    shape = planner.checkers.model
    candidates = _drawn(planner, rng)
    candidates[:, -1] = arm.home[-1]  # it would only wind up the camera's cable
    candidates = candidates[shape.skeleton(candidates)[:, -2:, 2].min(axis=1) > MIN_HEIGHT]
    foot, *_, hand = shape.skeleton(arm.home[None])[0, :, :2]
    steps = np.linspace(-1, 1, GRID) * shape.reach
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    offsets = offsets[norm(offsets) < shape.reach]
    spots = np.column_stack([foot + offsets, np.zeros(len(offsets))])
    worth = np.exp(normalize(offsets) @ normalize(hand - foot) - 2 * norm(offsets) / shape.reach)
    worth *= SEARCHED_AGAIN ** _in_view(shape, record.hidden, spots).sum(axis=0)
    costs = 1 + COST_PER_RADIAN * np.abs(candidates - present).max(axis=1)
    gains = _in_view(shape, candidates, spots) @ worth / costs
    return np.asarray(candidates[np.argsort(-gains)[:OFFERED]])


def mounting_views(record: CameraRecord, planner: MotionPlanner, rng: np.random.Generator) -> Array:
    """For a learned arm whose camera's mount is being measured: views unlike the earlier ones.

    There are none once enough have been tried.
    """

    def aimed(joints: Array) -> Mask:
        if record.field:
            return record.field.probability(planner.learner, joints) > 0.7
        return _in_view(planner.checkers.model, joints, np.zeros((1, 3)))[:, 0]

    tried = np.vstack([record.seen, record.hidden])
    tried = tried[aimed(tried)]
    candidates = _drawn(planner, rng)
    candidates = candidates[aimed(candidates)][: OFFERED * (len(tried) < MAX_AIMED)]
    if not len(tried):
        return candidates
    return np.asarray(candidates[np.argsort(-norm(candidates[:, None] - tried).min(axis=1))])


def _drawn(planner: MotionPlanner, rng: np.random.Generator) -> Array:
    arm = planner.learner.arm
    return np.asarray(arm.home + 0.92 * (arm.spread(CANDIDATES, rng) - arm.home))


def _in_view(shape: CollisionModel, joints: Array, spots: Array) -> Mask:
    """(k, s): whether the hand points at each spot (s, 3) of the table, from near enough."""
    if not len(joints):
        return np.zeros((0, len(spots)), bool)
    wrist, end = shape.skeleton(joints)[:, -2:].swapaxes(0, 1)
    sights = spots - wrist[:, None]
    distances = norm(sights)
    along = np.einsum("ksa,ka->ks", sights, normalize(end - wrist)) > np.cos(CONE) * distances
    steep = -sights[..., 2] > np.cos(MAX_SLANT) * distances
    return np.asarray(along & steep & (DISTANCES[0] < distances) & (distances < DISTANCES[1]))


def _swept(tried: Array, planner: MotionPlanner, rng: np.random.Generator) -> Array:
    """Without a shape, only the first joint and the wrist turn, which leaves the wrist as high as
    it is at home. Each view is as far from the others as a growing box around home allows.
    """
    arm = planner.learner.arm
    turning = np.isin(np.arange(len(arm.home)), [0, len(arm.home) - 2]) & ~arm.slides
    span = FIRST_SWEEP * max(1, len(tried)) * turning
    candidates = np.clip(_drawn(planner, rng)[:OFFERED], arm.home - span, arm.home + span)
    gaps = norm(candidates[:, None] - np.vstack([arm.home, tried])).min(axis=1)
    return np.asarray(candidates[np.argsort(-gaps)])
