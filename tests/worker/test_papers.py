"""The papers' learners and the sample roadmap, through the worker and the goals."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.errors import Refusal
from kinself.geometry import norm, transform
from kinself.planning.tasks import PoseTask
from tests.support import planar
from tests.support.arms import arm_of, finely, observe, random_body, true_tips
from tests.support.watched import WatchedRobot

pytestmark = pytest.mark.slow
DESK = GroundTruthArm.load("desk")


def samples_of(body, count, rng):
    return observe(body, 0.9 * arm_of(body).spread(count, rng), rng)


async def test_decomposition_names_a_tool_soon_after_exploring(tmp_path, rng):
    robot = WatchedRobot.of(tmp_path, DESK, rng, "decomposition", noise=0.001)
    await robot.run("learn", moves=40)
    assert not robot.told("body_changed")
    tool = transform(np.array([0.0, 0.0, 0.06]), np.eye(3))
    tooled = replace(DESK, hand_from_tip=DESK.hand_from_tip @ tool)
    await robot.show(samples_of(tooled, 8, rng))
    assert [event.fields["cause"] for event in robot.told("body_changed")] == ["tool"]
    assert robot.told("body_recovered")


async def test_gp_names_a_jammed_joint_whose_encoder_reads_the_true_angle(tmp_path, rng):
    body = random_body(rng, 3)
    robot = WatchedRobot.of(tmp_path, body, rng, "gp")
    before = samples_of(body, 80, rng)
    await robot.show(before, at_once=True)
    jammed = InjectedFault(cause="joint_jammed", joint="j1").of_body(body, before.joints[-1])
    after = samples_of(jammed, 25, rng)
    await robot.show(replace(after, joints=jammed.readings(after.joints), commanded=after.joints))
    named = [(event.fields["cause"], event.fields["joint"]) for event in robot.told("body_changed")]
    assert named == [("joint_stuck", "j1")]
    joints = 0.8 * arm_of(body).spread(50, rng)
    errors = norm(
        robot.service.planning.predict(joints).positions - true_tips(jammed, joints)[:, :3, 3]
    )
    assert errors.mean() < 0.003


@pytest.mark.parametrize("learner", ["neighbors", "lwpr"])
async def test_a_misread_marker_does_not_bend_the_model(tmp_path, rng, learner):
    samples = observe(planar.BODY, 0.3 * arm_of(planar.BODY).spread(130, rng), rng)
    misread = [10, 70, 125]
    samples.positions[misread] += [0, 0, 0.1]
    robot = WatchedRobot.of(tmp_path, planar.BODY, rng, learner)
    await robot.show(samples[:120], at_once=True)
    await robot.show(samples[120:])
    assert sorted(robot.service.planning.planner.learner.distrusted()) == misread
    heights = robot.service.planning.predict(samples.joints[misread]).positions[:, 2]
    assert np.abs(heights - 0.1).max() < 0.002


async def lwpr_gets_past_a_box(folder, rng):
    """The box is where its first step would lead. It may refuse, but never enter the box."""
    body = planar.BODY
    robot = WatchedRobot.of(folder, body, rng, "lwpr")
    await robot.show(observe(body, rng.normal([0, 1.2], 0.35, (60, 2)), rng), at_once=True)
    robot.present = np.array([0.0, 1.2])
    target = true_tips(body, np.array([[1.5, 1.2]]))[0, :3, 3]
    learner = robot.service.planning.planner.learner
    step = learner.steer(PoseTask(target), robot.present, samples_of(body, 1, rng)[:0])
    middle = true_tips(body, step[None])[0, :3, 3]
    robot.keep_out("post", middle - 0.015, middle + 0.015)
    with contextlib.suppress(Refusal):
        await robot.run("reach", position=target.tolist(), tolerance=0.01)
    tips = body.tips(np.vstack([finely(path, 0.01) for path in robot.paths]))[:, :3, 3]
    assert np.abs(tips - middle).max(axis=1).min() > 0.015
    return norm(body.tips(robot.present[None])[0, :3, 3] - target) < 0.012


async def test_lwpr_mostly_reaches_a_goal_although_a_step_would_enter_a_box(tmp_path):
    reached = [
        await lwpr_gets_past_a_box(tmp_path / str(seed), np.random.default_rng(seed))
        for seed in range(20, 30)
    ]
    assert sum(reached) >= 8


async def test_the_sample_roadmap_keeps_the_arm_where_it_has_been(tmp_path, rng):
    body = planar.BODY
    joints = arm_of(body).spread(900, rng)
    robot = WatchedRobot.of(tmp_path, body, rng, "neighbors", roadmap="samples")
    await robot.show(
        observe(body, joints[~planar.touches(joints, planar.OBSTACLES, 0.02)], rng), at_once=True
    )
    robot.present = planar.START
    await robot.run("move_joints", joints=planar.GOAL.tolist())
    assert np.allclose(robot.present, planar.GOAL)
    assert not planar.touches(finely(np.vstack(robot.paths), 0.01), planar.OBSTACLES).any()


async def test_the_sample_roadmap_refuses_new_ground_until_it_is_explored(tmp_path, rng):
    robot = WatchedRobot.of(tmp_path, DESK, rng, "screw", roadmap="samples")
    arm = arm_of(DESK)
    await robot.show(observe(DESK, 0.25 * arm.spread(30, rng), rng), at_once=True)
    far = 0.6 * arm.high
    goal = robot.layout.complete(far[None], robot.layout.low)[0].tolist()
    with pytest.raises(Refusal, match="Explore first"):
        await robot.run("move_joints", joints=goal)
    await robot.run("learn", moves=3)  # exploring is not held back
    assert np.abs(robot.present / arm.high).max() > 0.3
    await robot.show(observe(DESK, rng.normal(np.linspace(0, far, 12), 0.1), rng), at_once=True)
    await robot.run("move_joints", joints=goal)
    assert np.allclose(robot.present, far)
