"""The path to the next sample, also while the arm's shape or its place among solids is unknown."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array
from kinself.planning.collision.checker import FREE, CollisionChecker
from kinself.planning.exploration.explorer import Explorer
from kinself.planning.exploration.search import mounting_views, search_views
from kinself.planning.exploration.unplaced_table import FRACTIONS, MAX_DESCENT, kept_high
from kinself.planning.motion_planner import MotionPlanner
from kinself.scene.solids import Solids

MIN_SAMPLES_FOR_SOLIDS = 5  # after which a description is registered well enough to test them
MIN_TRAVEL = 0.01  # metres
SHORTENED = 0.2  # of a small step that is not free
MAX_DIP = 0.005  # metres
TRAVEL_GROWTH = 1.05  # for each further sample
SAMPLES_BEFORE_GROWTH = 12
SAMPLES_BEFORE_MOUNTS = 12  # of the tip, after which the model can aim a camera
MAX_UNSEEN_FOR_MOUNTS = 3  # samples in a row


def exploration_path(
    explorer: Explorer, planner: MotionPlanner, present: Array, rng: np.random.Generator
) -> Array:
    """A planned path once the arm's place among the obstacles is known, and a small step before."""
    model = planner.model
    arm = model.learner.arm
    has_obstacles = bool(planner.solids) or (
        (model.on_table or model.unplaced_table) and not model.description
    )
    if planner.boxes and not len(explorer.tips):  # even the way home is a risk: look from here
        size = 0.0 if explorer.is_empty else MIN_TRAVEL / len(present)
        nudged = present + size * rng.uniform(-1, 1, len(present))
        return np.array([present, np.clip(nudged, arm.low, arm.high)])
    if explorer.is_empty:
        return planner.to_home(present)
    if (path := _for_a_camera(explorer, planner, present, rng)) is not None:
        return path
    if model.has_shape and not (has_obstacles and planner.checkers.model.uncertain_at(present)):
        candidates = kept_high(explorer, model, present, explorer.propose(rng, None, present))
        candidates = _above_objects(planner, present, explorer.first_seen, candidates)
        if (path := planner.to_any(present, candidates)) is not None:
            return path
    max_travel = _max_travel(explorer, planner) if has_obstacles and len(explorer.tips) else None
    candidates = kept_high(explorer, model, present, explorer.propose(rng, max_travel))
    candidates = _above_objects(planner, present, explorer.first_seen, candidates)
    return _small_step(planner, present, candidates[:40], has_obstacles)


def _for_a_camera(
    explorer: Explorer, planner: MotionPlanner, present: Array, rng: np.random.Generator
) -> Array | None:
    """The path to a view of the base marker, if a camera on the arm is in need of one."""
    for camera in explorer.cameras:
        if camera.is_tip and not len(explorer.tips):
            views = search_views(camera, planner, present, rng)
            if not planner.model.has_shape:
                return np.array([present, views[0]])
            return planner.to_any(present, views)
        learned = planner.learner.trained and len(explorer.tips) >= SAMPLES_BEFORE_MOUNTS
        if (
            camera.wants_views
            and learned
            and explorer.calm
            and explorer.unseen < MAX_UNSEEN_FOR_MOUNTS
        ):
            views = mounting_views(camera, planner, rng)
            if len(views) and (path := planner.to_any(present, views)) is not None:
                return path
    return None


def _above_objects(
    planner: MotionPlanner, present: Array, first: Array, candidates: Array
) -> Array:
    """Until the arm is placed it cannot be told from objects, nor steered round them.

    But a description gives heights before any sample. So the hand stays as high as it began.
    """
    shape = planner.checkers.model if planner.model.description else None
    if not (shape and planner.model.on_table and shape.uncertain_at(present)):
        return candidates
    along = present + FRACTIONS[:, None, None] * (candidates - present)
    heights, _ = shape.table_heights(shape.segments(np.vstack([first, present, *along])))
    lowest = (heights - shape.radii[:, None])[np.array(shape.parts) == "hand"].min(axis=0)
    least = min(lowest[0] - MAX_DIP, lowest[1])
    high = lowest[2:].reshape(len(FRACTIONS), -1).min(axis=0) >= least
    return candidates[high] if high.any() else candidates


def _max_travel(explorer: Explorer, planner: MotionPlanner) -> float:
    """How far the hand may move from where it was first seen: its clearance there, in metres."""
    model = planner.model
    tip = explorer.tips[:1]
    distances = Solids(planner.solids).to_segments(tip, tip).ravel().tolist()
    distances += [float(tip[0, 2])] if model.on_table else []
    clearances = [distance - max(model.link_radius, model.hand_radius) for distance in distances]
    clearances += [MAX_DESCENT] if model.unplaced_table and not model.description else []
    max_travel = max(min(clearances), MIN_TRAVEL)
    return max_travel * TRAVEL_GROWTH ** max(0, len(explorer.tips) - SAMPLES_BEFORE_GROWTH)


def _small_step(
    planner: MotionPlanner, present: Array, candidates: Array, has_obstacles: bool
) -> Array:
    """A straight move to the first candidate that the arm's estimated shape, if any, allows."""
    model = planner.model
    if not model.description and not (model.learner.trained and has_obstacles):
        return np.array([present, candidates[0]])
    estimated = planner.checkers.estimated
    steps = SHORTENED * (candidates - present)
    candidates = np.vstack([candidates, present + steps])
    if model.registration is None:
        choices = [
            [estimated],
            [CollisionChecker(planner.checkers.tip_model, estimated.solids, estimated.padding)],
        ]
    else:
        among_solids = [estimated] * (model.registration.samples >= MIN_SAMPLES_FOR_SOLIDS)
        choices = [[*among_solids, planner.checkers.padded], [*among_solids, planner.checkers.bare]]
        # The first candidates lie close together, so all may lead nearer to one object.
        arm = model.learner.arm
        candidates = np.vstack([candidates, np.clip(present - steps, arm.low, arm.high)])
    for checkers in choices:
        free = candidates
        for checker in checkers:
            hits = checker.obstacles(present, free, checker.floor_from(present))
            if not len(free := free[hits == FREE]):
                break
        else:
            return np.array([present, free[0]])
    obstacle = int(np.bincount(hits).argmax())
    remedy = "Move the arm clear of it by hand."
    if checker.describe(obstacle) == "the table":
        remedy += " If there is no table under the arm and its base marker, set table = false."
    raise checker.refusal(obstacle, "Every move is too near {}. " + remedy)
