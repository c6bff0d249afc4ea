import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.planning.path import roadmap as module
from kinself.planning.path.lazy_search import LazySearch, VisitedSearch
from kinself.planning.path.roadmap import SPREAD, Roadmap
from kinself.scene.shapes import Aabb
from tests.support.arms import Oracle, OutlinedOracle, arm_of, finely
from tests.support.planar import (
    BODY,
    GOAL,
    OBSTACLES,
    START,
    roadmap_from_samples,
    roadmap_of,
    touches,
    visited_path,
)
from tests.support.planners import planner_for

BOXES = [Aabb(str(i), low, high) for i, (low, high) in enumerate(OBSTACLES)]
PLATES = [  # so thin that edges cross them
    Aabb("", np.array([0.4, 0.0, 0.0]), np.array([0.6, 0.001, 0.2])),
    Aabb("", np.array([0.0, 0.4, 0.0]), np.array([0.001, 0.6, 0.2])),
]
WALL = Aabb("wall", np.array([0.1, -0.01, -1]), np.array([1, 0.01, 1]))


def checker_among(boxes):
    return planner_for(OutlinedOracle(BODY), boxes).checkers.padded


def collision_tests_for(roadmap, boxes):
    checker = checker_among(boxes)
    roadmap.update(checker)
    before = checker.tested
    assert LazySearch(roadmap, checker).path(START, GOAL[None], 100_000) is not None
    return checker.tested - before


def test_a_warm_roadmap_needs_fewer_collision_tests():
    roadmap = Roadmap(arm_of(BODY))
    cold = collision_tests_for(roadmap, PLATES)
    assert collision_tests_for(roadmap, PLATES) < cold / 2


def test_only_what_a_removed_box_blocked_is_forgotten():
    roadmap = Roadmap(arm_of(BODY))
    collision_tests_for(roadmap, PLATES)
    blocked = np.flatnonzero(~np.isnan(roadmap.blocked_at))
    starts, ends = roadmap.nodes[roadmap.edges[:, blocked]]
    collided = starts + roadmap.blocked_at[blocked, None] * (ends - starts)
    by_the_first = ~checker_among(PLATES[:1]).free(collided)
    assert 0 < by_the_first.sum() < len(blocked)
    roadmap.update(checker_among(PLATES[:1]))
    assert np.array_equal(np.flatnonzero(~np.isnan(roadmap.blocked_at)), blocked[by_the_first])


def test_a_way_is_found_once_the_wall_is_gone():
    roadmap = Roadmap(arm_of(BODY))
    with pytest.raises(Refusal, match="'wall' is in the way"):
        planner_for(OutlinedOracle(BODY), [WALL], roadmap=roadmap).to_joints(START, GOAL)
    assert len(roadmap.nodes) > SPREAD + 2
    path = planner_for(OutlinedOracle(BODY), BOXES, roadmap=roadmap).to_joints(START, GOAL)
    assert not touches(finely(path, 0.01), OBSTACLES).any()


def test_the_roadmap_grows_where_it_has_no_path(monkeypatch):
    monkeypatch.setattr(module, "SPREAD", 1)
    path = planner_for(OutlinedOracle(BODY), BOXES).to_joints(START, GOAL)
    assert not touches(finely(path, 0.01), OBSTACLES).any()


def test_no_node_lies_beyond_the_joint_limits(rng):
    """A limp arm may sag past them, and be sampled there or start from there."""
    beyond = arm_of(BODY).low - 0.1
    roadmap = roadmap_of(beyond[None], rng)
    checker = checker_among(BOXES)
    roadmap.update(checker)
    LazySearch(roadmap, checker).path(np.array([beyond[0], 0.0]), GOAL[None], 10_000)
    assert (roadmap.nodes >= roadmap.arm.low).all()


def test_a_tip_with_no_samples_goes_round_over_drawn_nodes():
    path = planner_for(Oracle(BODY), BOXES).to_joints(START, GOAL)
    tips = BODY.tips(finely(path, 0.01))[:, :3, 3]
    assert not any(((tips > low) & (tips < high)).all(axis=1).any() for low, high in OBSTACLES)


def test_repeated_and_failed_queries_do_not_swell_it(monkeypatch):
    roadmap = Roadmap(arm_of(BODY))
    for _ in range(4):
        collision_tests_for(roadmap, BOXES)
    assert len(roadmap.nodes) <= SPREAD + 2
    monkeypatch.setattr(module, "MAX_GROWN", 20)
    checker = checker_among([WALL])
    roadmap.update(checker)
    assert LazySearch(roadmap, checker).path(START, GOAL[None], 20_000) is None
    roadmap.update(checker)
    assert len(roadmap.nodes) == SPREAD + 20
    collision_tests_for(roadmap, BOXES)


@pytest.mark.parametrize("count", [800, 1500])
def test_the_planar_arm_passes_two_obstacles_from_samples_alone(rng, count):
    path = visited_path(roadmap_from_samples(rng, count), START, GOAL)
    assert touches(finely([START, GOAL], 0.01), OBSTACLES).any()
    assert not touches(finely(path, 0.01), OBSTACLES).any()


def test_two_elbows_that_share_a_tip_are_never_joined(rng):
    joints = np.array([[0, 1.5], [1.33, -1.5], [0.05, 1.5]])
    tips = BODY.tips(joints)[:, :3, 3]
    assert np.linalg.norm(tips[0] - tips[1]) < 0.01
    with pytest.raises(Refusal, match="by way of the samples"):
        visited_path(roadmap_of(joints, rng), joints[0], joints[1])


def test_short_steps_are_preferred_to_long_ones(rng):
    joints = np.linspace([0.0, 0.0], [1.0, 0.0], 6)
    path = visited_path(roadmap_of(joints, rng), joints[0], joints[-1])
    assert np.abs(np.diff(path, axis=0)).max() < 0.41


def test_a_goal_must_be_among_the_samples_and_joined_to_the_start(rng):
    here, there = np.array([[-1.5, 0.0], [1.5, 0.0]])
    roadmap = roadmap_of(np.vstack([rng.normal(at, 0.15, (60, 2)) for at in (here, there)]), rng)
    beside = np.array([-1.5, 1.5])
    assert np.array_equal(visited_path(roadmap, here, here + 0.1)[-1], here + 0.1)
    for goal in there, beside:
        with pytest.raises(Refusal, match="by way of the samples"):
            visited_path(roadmap, here, goal)
    search = VisitedSearch(roadmap, planner_for(Oracle(BODY)).checkers.padded, strict=False)
    assert search.path(here, beside[None], 10_000) is not None


def test_a_much_visited_place_crowds_out_no_others(rng, monkeypatch):
    monkeypatch.setattr(module, "MAX_VISITED", 50)
    spread = arm_of(BODY).spread(80, rng)
    roadmap = roadmap_of(np.vstack([spread, rng.normal(0, 0.002, (500, 2))]), rng)
    visited_path(roadmap, np.zeros(2), spread[-1])
    assert np.array_equal(roadmap.nodes[roadmap.visited][:-1], spread[-49:])
