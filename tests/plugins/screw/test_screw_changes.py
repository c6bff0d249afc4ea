"""Noticing a change of the body, naming it, and recovering."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from kinself.geometry import transform
from kinself.learning import Samples
from kinself.learning.validation import ValidatedLearner
from kinself_plugins.screw import ScrewLearner
from tests.support.synthetic_arm import CAUSES, SyntheticArm, fitted_screw, recover

UNLIKELY = chi2.isf(1e-4, 3)


@pytest.fixture(scope="module")
def body():
    return SyntheticArm.random(np.random.default_rng(3), 4)


@pytest.fixture(scope="module")
def parent(body):
    return fitted_screw(body, body.samples(50, np.random.default_rng(4)))


def test_surprise_follows_chi_squared_while_the_body_is_the_same(body, parent, rng):
    surprises = parent.surprise(body.samples(2000, rng))
    assert np.allclose(np.median(surprises, axis=0), chi2.median(3), rtol=0.3)
    assert (surprises > UNLIKELY).sum() <= 3


def test_surprise_is_not_judged_where_nothing_can_be(body, parent, rng):
    points = replace(body, turn_noise=None).samples(3, rng)
    assert np.isnan(parent.surprise(points)).tolist() == [[False, True]] * 3
    assert np.isnan(fitted_screw(body, body.samples(5, rng)).surprise(points)).all()


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.slow
def test_names_the_cause_and_recovers(body, parent, rng, cause):
    before = parent.save()
    changed, joint = body.damaged(cause, rng)
    assert np.median(parent.surprise(changed.samples(9, rng)).max(axis=1)) > UNLIKELY
    successor, count = recover(parent, changed, rng)
    verdict = successor.diagnosis()
    assert (verdict.cause, verdict.settled) == (cause, True)
    assert joint is None or (verdict.joint == joint and joint in verdict.message)
    assert count <= 8
    assert changed.error(successor) < 0.003
    assert parent.save() == before
    assert np.median(successor.surprise(body.samples(9, rng)).max(axis=1)) > UNLIKELY


def test_says_how_far_a_zero_moved_and_what_looks_alike(body, parent, rng):
    for joint, twin in [(0, "camera"), (3, "tool")]:
        changed = deepcopy(body)
        changed.zeros[joint] = np.radians(20.5)
        message = recover(parent, changed, rng)[0].diagnosis().message
        assert "20." in message or "21." in message
        assert twin in message
        assert "exactly alike" in message


def test_several_slips_need_no_more_samples_than_one(body, parent, rng):
    changed = deepcopy(body)
    changed.zeros[[0, 2, 3]] += [0.05, -0.12, 0.08]
    successor = parent.changed(changed.samples(3, rng))
    assert successor.diagnosis().cause == "unknown"
    assert changed.error(successor) < 0.003


def test_a_stuck_joint_gets_a_zero_column(body, parent, rng):
    successor, _ = recover(parent, body.damaged("joint_stuck", rng, 1)[0], rng)
    columns = successor.motion(body.arm.spread(5, rng)).jacobians
    assert np.abs(columns).sum(axis=(0, 1)).astype(bool).tolist() == [True, False, True, True]
    assert successor.describe()["stuck"] == ["j1"]


def test_a_huge_change(body, parent, rng):
    changed, _ = body.damaged("camera_moved", rng, size=20)
    successor, _ = recover(parent, changed, rng)
    assert successor.diagnosis().cause == "camera_moved"
    assert changed.error(successor) < 0.003


def test_an_outlier_among_the_first_samples_does_not_mislead(body, parent, rng):
    changed, joint = body.damaged("joint_offset", rng)
    samples = changed.samples(12, rng)
    samples.positions[1] += 0.06
    verdict = parent.changed(samples).diagnosis()
    assert (verdict.cause, verdict.joint, verdict.settled) == ("joint_offset", joint, True)


def test_one_pose_again_and_again_settles_nothing(body, parent, rng):
    changed, _ = body.damaged("tool", rng)
    successor = parent.changed(changed.look(np.tile(body.arm.home + 0.3, (20, 1)), rng))
    assert not successor.diagnosis().settled
    errors, sigmas = changed.errors(successor)
    assert np.mean(errors < 3 * sigmas) > 0.8


@pytest.mark.slow
def test_a_false_alarm_keeps_the_model(body, parent, rng):
    successor, _ = recover(parent, body, rng)
    assert "as it was" in successor.diagnosis().message
    assert body.error(successor) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("another_arm", [False, True])
def test_an_unknown_change_is_learned_anew(body, parent, rng, another_arm):
    changed = body.damaged("tool", rng)[0].damaged("joint_offset", rng, 1)[0]
    if another_arm:
        changed = replace(SyntheticArm.random(rng, 4), arm=body.arm)
    successor, _ = recover(parent, changed, rng, max_samples=40)
    assert (successor.diagnosis().cause, successor.diagnosis().settled) == ("unknown", True)
    successor.learn(changed.samples(40, rng))
    assert changed.error(successor) < 0.001


@pytest.mark.slow
def test_a_successor_changes_again(body, parent, rng):
    first, _ = body.damaged("joint_stuck", rng, 1)
    second, _ = first.damaged("camera_moved", rng)
    successor, _ = recover(recover(parent, first, rng)[0], second, rng)
    assert successor.diagnosis().cause == "camera_moved"
    assert second.error(successor) < 0.003


@pytest.mark.parametrize("count", [2, 150])
def test_a_successor_survives_a_restart_either_way(body, parent, rng, count):
    changed, joint = body.damaged("joint_offset", rng)
    samples, later = changed.samples(count, rng), changed.samples(6, rng)
    replayed, restored = parent.changed(samples), ValidatedLearner(ScrewLearner(body.arm))
    restored.restore(json.loads(json.dumps(replayed.save())), samples)
    assert restored.diagnosis() == replayed.diagnosis()
    for successor in (replayed, restored):
        successor.learn(later)
        assert (successor.diagnosis().joint, successor.diagnosis().settled) == (joint, True)
        assert changed.error(successor) < 0.0015


def with_encoder(samples, joint, reading):
    joints = samples.joints.copy()
    joints[:, joint] = reading
    return replace(samples, joints=joints)


def test_a_stuck_joint_whose_encoder_says_so(body, parent, rng):
    changed, name = body.damaged("joint_stuck", rng, 2)
    samples = with_encoder(changed.samples(10, rng), 2, changed.stuck[2])
    assert np.median(parent.surprise(samples)[:, 0]) > UNLIKELY
    verdict = parent.changed(samples).diagnosis()
    assert (verdict.cause, verdict.joint, verdict.settled) == ("joint_stuck", name, True)


def test_a_dead_encoder_is_replaced_by_the_commands(body, parent, rng):
    samples = with_encoder(body.samples(20, rng), 1, 0.2)
    assert np.median(parent.surprise(samples)[:, 0]) > UNLIKELY
    successor = parent.changed(samples[:10])
    assert successor.diagnosis().joint == "j1"
    assert "encoder" in successor.diagnosis().message
    assert successor.surprise(samples[10:]).max() < UNLIKELY
    successor.learn(samples[10:])
    assert body.error(successor) < 0.001


def test_a_joint_that_falls_short_of_its_commands(body, parent, rng):
    samples = body.samples(20, rng)
    samples = replace(samples, commanded=samples.joints + np.array([0, 0.3, 0, 0]))
    assert parent.surprise(samples)[:, 1].min() > UNLIKELY
    successor = parent.changed(samples[:10])
    assert successor.diagnosis().joint == "j1"
    assert "no longer gets to where it is sent" in successor.diagnosis().message
    assert successor.surprise(samples[10:]).max() < UNLIKELY


@pytest.mark.slow
def test_an_encoder_that_never_worked_is_told_once(body, rng):
    learner = fitted_screw(body, with_encoder(body.samples(12, rng), 3, 0.0))
    assert [(n.type, n.fields) for n in learner.notices()] == [("joint_silent", {"joint": "j3"})]
    assert learner.notices() == []


@pytest.mark.slow
def test_slow_wear_is_followed_without_surprise(rng):
    body = SyntheticArm.random(rng, 3)
    history = [body.samples(200, rng)]
    learner, surprises = fitted_screw(body, history[0]), []
    for _ in range(150):
        body.zeros[1] += np.radians(4) / 150
        history.append(body.samples(8, rng))
        surprises += learner.surprise(history[-1]).max(axis=1).tolist()
        learner.learn(history[-1])
    assert np.mean(np.array(surprises) > UNLIKELY) < 0.004
    assert body.error(learner) < 0.0012
    assert body.error(fitted_screw(body, Samples.join(*history))) < 0.0015


@pytest.mark.slow
def test_a_real_change_is_not_reconciled(body, parent, rng):
    before = parent.save()
    assert not parent.reconcile(body.damaged("joint_offset", rng, size=0.4)[0].samples(3, rng))
    assert parent.save() == before


@pytest.mark.parametrize(("degrees", "reconciled"), [(3, False), (0.7, True)])
def test_samples_that_each_fit_are_not_reconciled_if_together_they_show_a_slip(
    rng, degrees, reconciled
):
    body = SyntheticArm.random(rng, 4, noise=0.004, turn_noise=0.03)
    learner = fitted_screw(body, body.samples(80, rng))
    body.zeros[2] += np.radians(degrees)
    assert learner.reconcile(body.samples(8, rng)) is reconciled


@pytest.mark.slow
def test_a_false_minimum_is_left_without_an_alarm(rng):
    """Points in one plane fit the arm's mirror image too."""
    body = SyntheticArm.random(rng, 4, turn_noise=None)
    joints = body.arm.spread(50_000, rng)
    heights = body.tips(joints)[:, 2, 3]
    level = np.median(heights)
    learner = fitted_screw(body, body.look(joints[np.argsort(np.abs(heights - level))[:25]], rng))
    mirror = transform(np.array([0, 0, 2 * level]), np.diag([1.0, 1.0, -1.0]))
    twin = replace(body, camera_from_root=mirror @ body.camera_from_root)
    # Whichever of the two it has learned, the other one is the arm.
    arm = max((body, twin), key=lambda each: each.error(learner))
    assert arm.error(learner) > 0.05
    assert learner.reconcile(arm.samples(3, rng))
    assert arm.error(learner) < 0.003


def test_stored_samples_from_before_and_after_a_bump_give_the_model_for_after(body, rng):
    """The base marker's error, and with it the world, is another from the new side."""
    shifted = body.damaged("camera_moved", rng, size=0.12)[0]
    after = shifted.samples(8, rng)
    after.cameras[:, 0, 3] = 0.05
    assert shifted.error(fitted_screw(body, Samples.join(body.samples(40, rng), after))) < 0.0015
