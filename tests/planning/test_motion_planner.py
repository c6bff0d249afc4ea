import contextlib
import time
from dataclasses import replace

import numpy as np
import pytest

from kinself.description.tool import FINGERTIPS, Tool
from kinself.devices.sim.ground_truth import ArmSpec, GroundTruthArm
from kinself.errors import Refusal
from kinself.geometry import norm, transform
from kinself.planning.collision.checker import FINE, FREE
from kinself.planning.path.cartesian import cartesian_path
from kinself.planning.path.roadmap import SPREAD, Roadmap
from kinself.planning.tasks import PoseTask
from kinself.scene.scene import MEMORY_SECONDS, Contact
from kinself.scene.shapes import Aabb, between_segments
from kinself_plugins.screw import ScrewLearner
from tests.support.arms import (
    Oracle,
    OutlinedOracle,
    arm_of,
    finely,
    observe,
    random_body,
    true_tips,
    with_gripper,
)
from tests.support.planners import planner_for
from tests.support.things import thing

DESK, PLANAR = GroundTruthArm.load("desk"), GroundTruthArm.load("planar")
POST = Aabb("post", np.array([0.2, -0.03, 0.0]), np.array([0.45, 0.03, 0.3]))
LEFT, RIGHT = np.array([0.9, 0.2, 0, 0, 0]), np.array([-0.9, 0.2, 0, 0, 0])


def touches(body, path, boxes):
    poses = with_gripper(body, finely(path, FINE / 10))
    return any(body.touches(poses, box.low, box.high).any() for box in boxes)


def random_scene(rng, joints):
    """Boxes down to a millimetre thick, and two queries whose straight line is blocked."""
    body = random_body(rng, joints, sliders=(1,) if joints % 3 == 0 else ())
    oracle = OutlinedOracle(body)
    centres = true_tips(body, oracle.arm.spread(4, rng))[:, :3, 3]
    halves = rng.choice([0.0005, 0.03, 0.06], (4, 3))
    boxes = [
        Aabb("b", centre - half, centre + half)
        for centre, half in zip(centres, halves, strict=True)
    ]
    motion = planner_for(oracle, boxes, radius=0.0)
    poses = oracle.arm.spread(100, rng)
    ends = poses[motion.checkers.padded.free(poses)]
    pairs = np.stack([ends[:-1], ends[1:]], axis=1)
    return body, motion, pairs[motion.checkers.padded.obstacles(ends[:-1], ends[1:]) != FREE][:2]


@pytest.mark.slow
def test_no_path_touches_a_box_when_checked_ten_times_finer(rng, monkeypatch):
    """The arms have no thickness, which leaves the planner's own test no slack."""
    monkeypatch.setattr("kinself.planning.motion_planner.SEARCH_BUDGET", 12_000)
    detours = 0
    for joints in [3, 4, 5, 6, 7] * 3:
        body, motion, pairs = random_scene(rng, joints)
        for start, goal in pairs:
            with contextlib.suppress(Refusal):  # some pairs are truly walled off
                assert not touches(body, motion.to_joints(start, goal), motion.boxes)
                detours += touches(body, [start, goal], motion.boxes)
    assert detours >= 12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["desk", "six"])
def test_a_learned_outline_keeps_the_true_arm_out(rng, name):
    body = GroundTruthArm.load(name)
    learner = ScrewLearner(arm := arm_of(body))
    learner.learn(observe(body, arm.spread(30, rng), rng))
    ahead = true_tips(body, arm.home[None])[0, :3, 3]
    boxes = [Aabb("b", ahead * [0.6, 0, 0] - [0, 0.03, 0], ahead * [2, 0, 1.1] + [0, 0.03, 0])]
    left = np.eye(len(arm.home))[0]
    path = planner_for(learner, boxes).to_joints(left, -left)
    assert touches(body, [left, -left], boxes)
    assert not touches(body, path, boxes)


def test_a_free_line_is_taken_as_it_is():
    path = planner_for(OutlinedOracle(DESK), [POST]).to_joints(LEFT, 1.2 * LEFT)
    assert np.array_equal(path, [LEFT, 1.2 * LEFT])


def test_an_easy_detour_avoids_a_new_box_without_testing_all_nodes_again():
    oracle, roadmap = OutlinedOracle(DESK), Roadmap(arm_of(DESK))
    roadmap.update(planner_for(oracle).checkers.padded)
    midway = true_tips(DESK, (LEFT + RIGHT)[None] / 2)[0, :3, 3]
    motion = planner_for(oracle, [Aabb("new", midway - 0.02, midway + 0.02)], roadmap=roadmap)
    assert touches(DESK, [LEFT, RIGHT], motion.boxes)
    assert not touches(DESK, motion.to_joints(LEFT, RIGHT), motion.boxes)
    assert motion.checkers.padded.tested < SPREAD


def test_another_solution_is_taken_where_the_nearest_is_in_a_box():
    elbow_up = np.array([0.5, -1.2])
    elbow = PLANAR.links(elbow_up[None])[0, 1, :3, 3]
    box = Aabb("b", elbow - 0.02, elbow + 0.02)
    motion, start = planner_for(OutlinedOracle(PLANAR), [box]), np.array([0.0, -1.2])
    target = PoseTask(true_tips(PLANAR, elbow_up[None])[0, :3, 3])
    solutions = motion.solver.solve(target, start)
    assert solutions[0, 1] < 0
    assert motion.to_task(start, target, solutions)[-1, 1] == pytest.approx(1.2, abs=1e-3)


def test_a_walled_off_goal_names_the_wall():
    wall = Aabb("wall", np.array([0.1, -0.01, -1]), np.array([1, 0.01, 1]))
    other = Aabb("lamp", np.full(3, 2.0), np.full(3, 3.0))
    with pytest.raises(Refusal, match="the box 'wall' is in the way") as refusal:
        planner_for(OutlinedOracle(PLANAR), [other, wall]).to_joints(
            np.array([1.0, 0]), np.array([-1.0, 0])
        )
    assert refusal.value.reason == "no_path"


def test_an_arm_inside_a_box_leaves_it_without_going_deeper():
    motion, inside = planner_for(OutlinedOracle(DESK), [POST]), np.array([0.05, 0, 0, 0, 0])
    clearances = motion.checkers.padded.clearances(finely(motion.to_joints(inside, RIGHT), 0.005))[
        :, 0
    ]
    assert clearances[0] < -0.02
    assert clearances.min() > clearances[0] - 2 * FINE
    assert (clearances[(clearances >= 0).argmax() + 10 :] > -FINE).all()


def test_the_table_that_the_arm_stands_on_does_not_pin_it():
    table = Aabb("table", np.array([-1, -1, -1.0]), np.array([1, 1, 0.04]))
    motion = planner_for(OutlinedOracle(DESK), [table])
    assert len(motion.to_joints(LEFT, RIGHT)) == 2
    with pytest.raises(Refusal, match="the box 'table'"):
        motion.to_joints(LEFT, np.array([0, 1.3, 0.3, 0, 0]))


def test_the_arm_does_not_fold_through_itself():
    joints = [{"name": n, "offset": [0.2, 0, 0], "min": -2.9, "max": 2.9} for n in "abc"]
    motion = planner_for(OutlinedOracle(GroundTruthArm.of(ArmSpec(joint=joints, tip=[0.25, 0, 0]))))
    with pytest.raises(Refusal, match="the arm itself"):
        motion.to_joints(np.zeros(3), np.array([0, 2.4, 2.2]))


def test_without_an_outline_the_tip_goes_round_over_stored_samples(rng):
    oracle, roadmap = Oracle(DESK), Roadmap(arm_of(DESK))
    roadmap.extend(stored := observe(DESK, oracle.arm.spread(600, rng), rng))
    motion = planner_for(oracle, [POST], roadmap=roadmap)
    tips = true_tips(DESK, finely(path := motion.to_joints(LEFT, RIGHT), 0.002))[:, :3, 3]
    assert not motion.checkers.model.whole
    assert not ((tips > POST.low) & (tips < POST.high)).all(axis=1).any()
    assert norm(stored.joints[:, None] - path[1:-1]).min() < 0.3


def test_a_contact_is_avoided_until_it_has_faded():
    def path_after(seconds):
        contact = Contact(np.array([0.1, 0.2, 0, 0, 0]), RIGHT - LEFT, time.time() - seconds)
        return planner_for(OutlinedOracle(DESK), contacts=[contact]).to_joints(LEFT, RIGHT)

    touched = true_tips(DESK, np.array([[0.05, 0.2, 0, 0, 0]]))[0, :3, 3]
    assert norm(true_tips(DESK, finely(path_after(10), 0.01))[:, :3, 3] - touched).min() > 0.05
    assert len(path_after(MEMORY_SECONDS + 1)) == 2


@pytest.mark.slow
def test_traced_lines_are_straight():
    corners = np.array([[0.45, 0.0, 0.1], [0.3, 0.25, 0.1], [0.25, -0.1, 0.1]])
    oracle = Oracle(PLANAR)
    start = planner_for(oracle).solver.solve(PoseTask(corners[0]), np.array([0, 1.0]))[0]
    path = cartesian_path(oracle, start, [PoseTask(corner) for corner in corners[1:]])
    tips = true_tips(PLANAR, finely(path, 0.002))[:, None, :3, 3]
    assert between_segments(tips, tips, corners[:-1], corners[1:]).min(axis=1).max() < 0.0005


@pytest.mark.parametrize(
    ("end", "reason", "said"),
    [
        ([0.9, 0.3, 0.1], "unreachable", "out of reach"),
        ([1e6, 0, 0], "unreachable", "millimetres"),
        ([-0.4, 0.02, 0.1], "no_path", "jump"),
    ],
)
def test_a_line_that_cannot_be_traced_is_refused(end, reason, said):
    with pytest.raises(Refusal, match=said) as refusal:
        cartesian_path(Oracle(PLANAR), np.array([2.2, -1.5]), [PoseTask(np.array(end))])
    assert refusal.value.reason == reason


def test_exploration_goes_on_when_its_best_candidates_are_walled_off():
    wall = Aabb("wall", np.array([0.1, -0.01, -1]), np.array([1, 0.01, 1]))
    candidates = np.column_stack([np.linspace(-2, -1, 30), np.zeros(30)])
    candidates[-1] = 2.0, 0.0
    path = planner_for(OutlinedOracle(PLANAR), [wall]).to_any(np.array([1.0, 0]), candidates)
    assert path[-1].tolist() == [2, 0]


def test_the_fingers_keep_clear_of_an_object_as_an_exploring_hand_leaves_it(rng):
    """The ball around an undescribed hand is deep in the object, and says nothing of them."""
    tips = Tool(transform(np.array([0.08, 0, 0]), np.eye(3)), "set")
    bottle = thing(1, (0.25, 0.05), (55, 55, 150), "cylinder")
    oracle = OutlinedOracle(DESK)
    motion = planner_for(oracle, hand_radius=0.1)
    motion = motion.in_scene(replace(motion.scene, objects=[bottle], tools={FINGERTIPS: tips}))
    padded, bare = motion.checkers.padded, motion.checkers.bare
    poses = oracle.arm.spread(3000, rng)
    starts = poses[bare.free(poses) & (padded.clearances(poses)[:, 0] < -0.03)][:25]
    paths = [path for start in starts if (path := motion.to_any(start, poses[:20])) is not None]
    assert len(paths) > 15
    assert {bare.obstacle_on(path, np.array([-FINE, -1, -1])) for path in paths} == {FREE}
