"""The checker and the planner against brute force: every capsule, pair and box, densely."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinself.calibration.registration import Registration
from kinself.description.presets import load_preset
from kinself.description.tool import Tool
from kinself.devices.sim.so101 import LIMITS
from kinself.errors import Refusal
from kinself.geometry import norm, so3_exp, transform
from kinself.learning import Arm, Learner
from kinself.planning import motion_planner
from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.capsule_chain import CapsuleChain
from kinself.planning.collision.checker import (
    BATCH,
    FINE,
    FREE,
    ITSELF,
    SOLIDS,
    CollisionChecker,
    Padding,
)
from kinself.planning.collision.contacts import TraversedPaths
from kinself.planning.collision.described_model import described_model
from kinself.planning.collision.model import CollisionModel, Segments
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.planner import PathPlanner
from kinself.planning.path.roadmap import Roadmap
from kinself.planning.path.smoothing import path_lengths, shortcut
from kinself.scene.scene import HeldObject, Scene
from kinself.scene.shapes import Aabb, between_segments, to_boxes
from tests.support.arms import finely

SO101 = load_preset("so101")
ARM = Arm(tuple(LIMITS)[:5], SO101.slides, *np.array(list(LIMITS.values()))[:5].T, np.zeros(5))
REGISTRATION = replace(Registration.nominal(SO101), covariance=1e-7 * np.eye(22))
CUBE = HeldObject(np.array([0, 0, -0.06]), 0.03, 0.03, 0.0, 0.2, np.eye(3)[0], np.eye(3)[2])
LEFT = np.array([1.0, 0, 0, 0, 0])


class Unused(Learner):
    """With a description, a path to a joint goal asks the learner nothing."""

    def learn(self, samples):
        raise NotImplementedError

    def predict(self, joints):
        raise NotImplementedError


class ScatteredCapsules(CollisionModel):
    """Capsules, some of them balls, with two alternatives, that move anywhere with the joints."""

    whole = True
    checks_self_collision = True
    pairs = np.triu_indices(6, k=1)
    mounted = np.zeros(6, bool)

    def __init__(self, rng):
        super().__init__(ARM)
        self.radii = rng.uniform(0, 0.04, 6)
        self._gains = rng.normal(size=(2, 3, 6, 2, 5))
        self._sizes = rng.choice([0, 0.02, 0.2], (6, 1, 1))

    def segments(self, joints):
        middles, halves = np.sin(self._gains @ joints.T)
        return Segments(0.3 * middles, self._sizes * halves, 0.01 * middles[0, :, 0] ** 2)

    def skeleton(self, joints):
        raise NotImplementedError


def planner_in(scene, registration=REGISTRATION, roadmap=None):
    model = ArmModel(
        Unused(ARM), on_table=True, description=SO101, registration=registration, gripper_travel=1.9
    )
    return MotionPlanner(model, scene, PathPlanner(roadmap or Roadmap(ARM)), TraversedPaths())


def scene_of(boxes, **others):
    return Scene(boxes={str(i): box for i, box in enumerate(boxes)}, opening=0.3, **others)


def random_boxes(rng, count):
    """Within the arm's reach: blocks, and plates and rods a millimetre thick."""
    centres = rng.uniform([0.18, -0.3, 0.0], [0.35, 0.3, 0.35], (count, 3))
    halves = rng.choice([0.0005, 0.03, 0.06], (count, 3))
    return [Aabb("b", *corners) for corners in zip(centres - halves, centres + halves, strict=True)]


def capsule_ends(description, capsules, base_from_foot, joints):
    """(k, c, 2, 3), by the description's own forward kinematics."""
    poses = (base_from_foot @ description.link_poses(joints))[:, capsules.links]
    return capsules.ends @ poses[..., :3, :3].swapaxes(-1, -2) + poses[..., None, :3, 3]


def least_gaps(capsules, boxes, joints):
    """From boxes, from the table and between links that are no neighbours, in metres."""
    ends = capsule_ends(SO101, capsules, REGISTRATION.base_from_foot, joints)
    points = np.linspace(ends[:, :, 0], ends[:, :, 1], 25)
    distances = np.min([norm(points - points.clip(box.low, box.high)) for box in boxes], axis=0)
    heights = ends[..., 2].min(axis=2) - capsules.radii
    first, second = np.nonzero(capsules.links[:, None] + 1 < capsules.links)
    apart = between_segments(
        *np.moveaxis(ends[:, first], 2, 0), *np.moveaxis(ends[:, second], 2, 0)
    )
    return np.array(
        [
            (distances - capsules.radii).min(),
            heights[:, capsules.links > 1].min(),
            (apart - capsules.radii[first] - capsules.radii[second]).min(),
        ]
    )


def test_the_capsule_chain_agrees_with_the_description(rng):
    axes = so3_exp(rng.normal(size=(5, 3)))[:, 0]
    description = replace(
        SO101, slides=np.array([0, 1, 0, 0, 1], bool), chain=replace(SO101.chain, axes=axes)
    )
    capsules = replace(SO101.capsules, links=rng.permutation(SO101.capsules.links))
    foot = transform(rng.normal(size=3), so3_exp(rng.normal(size=3)))
    joints = ARM.spread(7, rng)
    middles, halves = CapsuleChain(description, capsules).forward_kinematics(foot, joints)
    expected = capsule_ends(description, capsules, foot, joints)
    assert np.allclose(np.stack([(middles - halves).T, (middles + halves).T], axis=2), expected)


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.01, 0.1]), st.floats(-0.03, 0.03))
def test_the_broad_phase_drops_nothing_within_the_horizon(seed, horizon, link_padding):
    rng = np.random.default_rng(seed)
    model = ScatteredCapsules(rng)
    boxes = random_boxes(rng, 3)
    joints = ARM.spread(BATCH + 10, rng)
    checker = CollisionChecker(model, boxes, Padding(solids=0.01, links=link_padding))
    clearances = checker.clearances(joints, horizon)

    segments = model.segments(joints)
    starts = segments.starts
    ends = segments.ends
    lows, highs = np.array([[box.low, box.high] for box in boxes]).swapaxes(0, 1)
    padded_radii = model.radii + 2 * segments.sigmas.T + 0.01 + FINE / 2
    from_boxes = (to_boxes(starts, ends, lows, highs).min(axis=2) - padded_radii).min(axis=2)
    i, j = model.pairs
    apart = between_segments(starts[:, 0, i], ends[:, 0, i], starts[:, 0, j], ends[:, 0, j])
    from_itself = (apart - model.radii[i] - model.radii[j]).min(axis=1) - link_padding
    assert np.allclose(clearances[:, SOLIDS], np.minimum(from_boxes.T, horizon))
    assert np.allclose(clearances[:, ITSELF], np.minimum(from_itself, horizon))


@pytest.mark.slow
def test_no_short_move_of_one_joint_skips_a_collision(rng):
    """The worst case: the Lipschitz bound has least slack, and only the two ends need be tested."""
    boxes = random_boxes(rng, 6)
    checker = planner_in(scene_of(boxes, held=CUBE)).checkers.padded
    drawn = ARM.spread(40_000, rng)
    grazing = drawn[np.abs(checker.clearances(drawn, 0.01).min(axis=1)) < 0.005]
    spans = np.eye(5)[rng.integers(5, size=len(grazing))] * 0.079 / checker.model.lipschitz
    starts = grazing - rng.random((len(grazing), 1)) * spans
    ends_free = checker.free(starts) & checker.free(starts + spans)
    passed = checker.obstacles(starts, starts + spans) == FREE
    along = np.linspace(starts[passed], (starts + spans)[passed], 40).reshape(-1, 5)
    assert (ends_free & ~passed).sum() > 20
    assert passed.sum() > 20
    assert checker.clearances(along, 0.0).min() > -FINE / 2


@pytest.mark.slow
@pytest.mark.parametrize("held", [None, CUBE])
@pytest.mark.parametrize("search_only", [False, True])
def test_no_path_of_a_described_arm_collides(rng, monkeypatch, held, search_only):
    if search_only:
        monkeypatch.setattr("kinself.planning.path.planner.over_one_node", lambda *_: None)
    for _ in range(3):
        motion = planner_in(scene_of(random_boxes(rng, 4), held=held))
        checker = motion.checkers.padded
        drawn = ARM.spread(60, rng)
        ends = drawn[checker.free(drawn)]
        blocked = np.isin(checker.obstacles(ends[:-1], ends[1:]), range(4)).argmax()
        start, goal = ends[blocked : blocked + 2]
        path = motion.to_joints(start, goal)
        assert len(path) > 2
        assert np.array_equal(path[[0, -1]], [start, goal])
        assert np.allclose(path, path.clip(ARM.low, ARM.high))
        assert (least_gaps(checker.model.capsules, motion.boxes, finely(path, 0.005)) > 0).all()


@pytest.mark.parametrize(
    "change",
    [
        {"opening": 0.9},
        {"held": replace(CUBE, width=0.05)},
        {"held": replace(CUBE, centre=CUBE.centre + 0.01)},
        {"held": None},
        {"tools": {"pen": Tool(transform(np.array([0, 0, 0.1]), np.eye(3)), "set")}},
        {"boxes": {"b": Aabb("b", np.array([0.3, -0.2, 0.0]), np.array([0.4, 0.2, 0.3]))}},
        {"tracking_error": np.full(5, 0.05)},
        {"registration": replace(REGISTRATION, zeros=np.full(5, 0.05))},
        {"registration": replace(REGISTRATION, covariance=1e-5 * np.eye(22))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_cached_model_is_not_used_after_a_change(rng, change):
    joints = ARM.spread(50, rng)
    scene = scene_of(random_boxes(rng, 1), held=CUBE)

    def clearances(registration=REGISTRATION, **changes):
        return planner_in(replace(scene, **changes), registration).checkers.padded.clearances(
            joints
        )

    before = clearances()
    after = clearances(**change)
    described_model.cache_clear()
    assert not np.allclose(after, before)
    assert np.array_equal(after, clearances(**change))


@pytest.mark.slow
@pytest.mark.parametrize("search_only", [False, True])
def test_a_lasting_roadmap_gives_no_path_on_stale_knowledge(rng, monkeypatch, search_only):
    """Between two askings of a query, a box comes onto its path, and the arm changes too."""
    if search_only:
        monkeypatch.setattr("kinself.planning.path.planner.over_one_node", lambda *_: None)
    roadmap = Roadmap(ARM)
    post = Aabb("post", np.array([0.22, -0.02, 0.0]), np.array([0.5, 0.02, 0.3]))
    scene = scene_of([post])
    registration = REGISTRATION
    changes = {"held": CUBE}, {"opening": 0.9}, {"tracking_error": np.full(5, 0.02)}, {}
    for change in changes:
        before = planner_in(scene, registration, roadmap)
        old = finely(before.to_joints(LEFT, -LEFT), 0.005)
        hand = before.checkers.model.skeleton(old[len(old) // 2, None])[0, -1]
        boxes = {"post": post, "new": Aabb("new", hand - 0.001, hand + 0.001)}
        scene = replace(scene, boxes=boxes, **change)
        registration = replace(registration, zeros=rng.normal(0, 0.02, 5))
        after = planner_in(scene, registration, roadmap)
        new = finely(after.to_joints(LEFT, -LEFT), 0.002)
        assert after.checkers.padded.clearances(new, 0.0).min() > -FINE / 2


def test_a_model_outlasts_a_change_of_the_boxes(rng):
    one, other = (planner_in(scene_of(random_boxes(rng, 1))).checkers.model for _ in range(2))
    assert one is other


def test_a_search_gives_up_after_its_budget_of_collision_tests(monkeypatch):
    wall = Aabb("wall", np.array([0.1, -0.001, 0.0]), np.array([1.0, 0.001, 1.0]))
    roof = Aabb("roof", np.array([-1.0, -1.0, 0.27]), np.array([1.0, 1.0, 1.0]))
    rear = Aabb("rear", np.array([-1.0, -1.0, 0.0]), np.array([-0.06, 1.0, 1.0]))

    def tests_for(budget):
        monkeypatch.setattr(motion_planner, "DESCRIBED_BUDGET", budget)
        motion = planner_in(scene_of([wall, roof, rear]))
        low = np.array([0, 0.6, -0.5, 0, 0])
        with pytest.raises(Refusal, match="is in the way"):
            motion.to_joints(low + LEFT, low - LEFT)
        return motion.checkers.padded.tested

    assert tests_for(1000) == tests_for(1000)
    assert tests_for(4000) - tests_for(1000) == pytest.approx(3000, abs=700)


def test_shortcuts_straighten_a_winding_path(rng):
    checker = planner_in(scene_of([])).checkers.padded
    winding = np.linspace(LEFT, -LEFT, 12) + rng.uniform(-0.3, 0.3, (12, 5))
    path = shortcut(checker, winding)
    assert np.array_equal(path[[0, -1]], winding[[0, -1]])
    assert path_lengths(path) < 0.5 * path_lengths(winding)
