"""Learning a sound arm, and one with the errors of cheap hardware."""

import json
from dataclasses import replace

import numpy as np
import pytest

from kinself.geometry import norm, so3_exp
from kinself.learning import Samples
from kinself.learning.validation import ValidatedLearner
from kinself_plugins.screw import ScrewLearner
from tests.support.synthetic_arm import SyntheticArm, fitted_screw, rms


@pytest.fixture(scope="module")
def hobby():
    rng = np.random.default_rng(1)
    body = SyntheticArm.hobby(rng, sag=0.12)
    return body, fitted_screw(body, body.samples(100, rng))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("joints", "sliders", "turn_noise"),
    [(2, (), 0.01), (3, (0, 1, 2), None), (4, (2,), 0.01), (6, (), None), (12, (0,), 0.01)],
)
def test_learns_to_the_noise_with_an_honest_sigma(rng, joints, sliders, turn_noise):
    body = SyntheticArm.random(rng, joints, sliders, turn_noise=turn_noise)
    learner = fitted_screw(body, body.samples(10 * joints, rng))
    errors, sigmas = body.errors(learner)
    assert rms(errors) < 0.0015
    assert 0.5 < rms(errors) / rms(sigmas) < 2
    assert (learner.predict(body.arm.home[None]).rotations is None) == (turn_noise is None)
    assert learner.describe()["flaws"] == {}


@pytest.mark.slow
def test_the_true_error_is_mostly_within_twice_sigma(rng):
    bodies = [SyntheticArm.random(rng, 3) for _ in range(8)]
    errors, sigmas = np.hstack(
        [body.errors(fitted_screw(body, body.samples(20, rng))) for body in bodies]
    )
    assert np.mean(errors < 2 * sigmas) > 0.93
    assert np.mean(errors < sigmas) < 0.85


def test_the_sigma_of_a_log_counts_the_sensor_s_noise(rng):
    body = SyntheticArm.random(rng, 3)
    learner, test = fitted_screw(body, body.log(40, rng)), body.log(300, rng)
    tips = learner.predict(test.joints)
    assert rms(norm(tips.positions - test.positions)) == pytest.approx(rms(tips.sigmas), rel=0.25)


def test_is_exact_without_noise(rng):
    body = SyntheticArm.random(rng, noise=0.0, turn_noise=1e-12)
    assert body.error(fitted_screw(body, body.log(40, rng))) < 1e-6


@pytest.mark.slow
def test_learns_one_sample_at_a_time(rng):
    body = SyntheticArm.random(rng, 3)
    learner = ValidatedLearner(ScrewLearner(body.arm))
    learner.learn(body.samples(1, rng))
    assert not learner.trained
    for _ in range(130):
        learner.learn(body.samples(1, rng))
    assert body.error(learner) < 0.0006


def test_outliers_and_flips_get_no_weight(rng):
    body = SyntheticArm.random(rng)
    samples = body.log(30, rng)
    samples.rotations[[3, 11, 20]] @= so3_exp(np.array([np.pi, 0, 0]))
    samples.positions[[5, 17]] += 0.05
    learner = fitted_screw(body, samples)
    flipped = dict.fromkeys([3, 11, 20], "orientation")
    assert learner.distrusted() == flipped | dict.fromkeys([5, 17], "position")
    assert body.error(learner) < 0.0015


@pytest.mark.slow
def test_the_order_of_a_logs_rows_makes_no_difference(rng):
    body = SyntheticArm.hobby(rng, 4)
    samples, joints = body.log(60, rng), body.arm.spread(20, rng)
    one, other = (fitted_screw(body, rows).predict(joints) for rows in (samples, samples[::-1]))
    assert norm(one.positions - other.positions).max() < 1e-6


@pytest.mark.slow
def test_a_long_log_is_used_to_its_last_row(rng):
    body = SyntheticArm.random(rng, 2)
    samples = body.log(9000, rng)
    samples.positions[::1000] += 0.05
    learner = fitted_screw(body, samples)
    assert set(range(0, 9000, 1000)) <= set(learner.distrusted())
    assert learner.plugin._posterior.covariance[-6, -6] < 0.001**2 / 2000
    assert body.error(learner) < 1e-4


@pytest.mark.slow
def test_finds_the_joint_errors_of_a_hobby_arm(hobby):
    body, learner = hobby
    found = learner.describe()
    assert {"ratio", "play", "sag"} <= set(found["flaws"])
    assert found["noise"]["depth"] > 2 * found["noise"]["across"]
    errors, sigmas = body.errors(learner)
    assert rms(errors) < 0.0015
    assert np.mean(errors < 2 * sigmas) > 0.85


def test_play_cancels_the_backlash(hobby, rng):
    body, learner = hobby
    joints, direction = body.arm.spread(1, rng), np.array([1.0, -1.0, 1.0, 1.0, -1.0])
    wanted = body.tips(joints)[0, :3, 3]
    plain, helped = (
        norm(body.tips(sent, direction)[0, :3, 3] - wanted)
        for sent in (joints, joints + learner.play(joints[0], direction))
    )
    assert helped < plain / 4


def test_motion_agrees_with_predict(hobby, rng):
    body, learner = hobby
    joints = body.arm.spread(4, rng)
    by_default = super(ScrewLearner, learner.plugin).motion(joints)
    assert np.allclose(learner.motion(joints).jacobians, by_default.jacobians, atol=1e-5)
    assert np.allclose(learner.outline(joints).points[:, -1], by_default.positions)


@pytest.mark.slow
def test_eccentric_encoders(rng):
    body = SyntheticArm.random(rng, 4, eccentricity=0.03)
    learner = fitted_screw(body, body.log(120, rng))
    assert "eccentricity" in learner.describe()["flaws"]
    assert body.error(learner) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0.04, -1.0])
def test_coupled_joints_up_to_a_parallel_linkage(rng, coupling):
    body = SyntheticArm.random(rng, 4)
    body.gearing[2, 1] = coupling
    learner = fitted_screw(body, body.log(80, rng))
    assert "coupling" in learner.describe()["flaws"]
    assert body.error(learner) < 0.0012


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "limit"), [(36, 0.005), (24, 0.006)])
def test_a_long_chain_has_its_joint_errors_found_in_fewer_rows_than_unknowns(rng, rows, limit):
    body = SyntheticArm.random(rng, 9, sag=0.05)
    body.gearing = np.diag(rng.normal(1, 0.02, 9))
    learner = fitted_screw(body, body.log(rows, rng))
    assert learner.describe()["flaws"]
    assert body.error(learner) < limit


def test_a_smooth_residual_takes_up_what_has_no_name(rng):
    body = SyntheticArm.random(rng, 3)

    def warped(joints):
        return joints + 0.03 * np.sin(joints[:, [1, 2, 0]] * joints[:, [2, 0, 1]])

    joints, test = body.arm.spread(250, rng), body.arm.spread(100, rng)
    seen = body.look(warped(joints), rng)
    learner = fitted_screw(body, Samples(joints, seen.positions, seen.rotations))
    assert "smooth" in learner.describe()["flaws"]
    assert rms(norm(learner.predict(test).positions - body.tips(warped(test))[:, :3, 3])) < 0.001


@pytest.mark.slow
def test_noise_that_grows_with_distance(rng):
    body = SyntheticArm.random(rng, 3, noise=0.0)
    body.camera_from_root[:3, 3] = [0, 0, 0.45]
    samples = body.samples(150, rng)
    noise = rng.normal(0, 0.004, (150, 3)) * norm(samples.positions)[:, None] ** 2
    learner = fitted_screw(body, replace(samples, positions=samples.positions + noise))
    assert learner.describe()["noise"]["power_of_distance"] == 2


def test_information_is_highest_where_nothing_was_seen(rng):
    body = SyntheticArm.random(rng, 3)
    learner = fitted_screw(body, body.look(0.3 * body.arm.spread(25, rng), rng))
    joints = np.array([body.arm.home, body.arm.high])
    before = np.mean(learner.predict(body.arm.spread(128, np.random.default_rng(0))).sigmas ** 2)
    near, far = before - learner.errors_after(joints, joints[:0])
    assert far > 5 * near > 0
    _, again = before - far - learner.errors_after(joints, joints[1:])
    assert 0 < again < far / 3


def test_what_is_saved_restores_the_same_model(hobby, rng):
    body, learner = hobby
    restored, joints = ValidatedLearner(ScrewLearner(body.arm)), body.arm.spread(5, rng)
    restored.restore(json.loads(json.dumps(learner.save())), body.samples(100, rng))
    was, now = learner.predict(joints), restored.predict(joints)
    assert np.array_equal(was.positions, now.positions)
    assert np.array_equal(was.sigmas, now.sigmas)
    assert restored.distrusted() == learner.distrusted()


@pytest.mark.slow
def test_a_hand_that_a_linkage_keeps_level_does_not_spoil_the_positions(rng):
    body = SyntheticArm.random(rng, 3, noise=0.0005)
    body.gearing[2, 1] = -1.0
    log = body.log(60, rng)
    level = so3_exp(log.joints[:, :1] * body.axes[0] + rng.normal(0, 0.005, (60, 3)))
    learner = fitted_screw(body, replace(log, rotations=body.camera_from_root[:3, :3] @ level))
    assert body.error(learner) < 0.0005
    assert learner.predict(log.joints).rotations is None
    assert [notice.type for notice in learner.notices()] == ["orientations_ignored"]
    restored = ValidatedLearner(ScrewLearner(body.arm))
    restored.restore(learner.save(), log)
    assert restored.predict(log.joints).rotations is None


@pytest.mark.slow
def test_orientations_with_a_bias_do_not_pull_the_chain(rng):
    body = SyntheticArm.random(rng, 3, turn_noise=0.001)
    log = body.log(60, rng)
    bias = so3_exp(np.array([0.02, -0.02, 0.0]))
    assert body.error(fitted_screw(body, replace(log, rotations=bias @ log.rotations))) < 0.001
