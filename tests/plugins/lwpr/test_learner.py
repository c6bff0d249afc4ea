"""The `lwpr` learner as a forward model."""

import json

import numpy as np
import pytest

from kinself.errors import KinselfError
from kinself.learning import Learner, Samples, discovery
from kinself.learning.validation import ValidatedLearner
from kinself.offline.log_writer import format_log
from kinself_plugins.lwpr import LwprLearner
from tests.support import planar
from tests.support.arms import arm_of, errors, observe, random_body, true_tips
from tests.support.live import run_kinself


def trained(rng, joints, count, sliders=(), share=1.0, **noise):
    body = random_body(rng, joints, sliders)
    learner = LwprLearner(arm_of(body))
    learner.learn(observe(body, share * learner.arm.spread(count, rng), rng, **noise))
    return learner, body


@pytest.mark.parametrize(("joints", "sliders"), [(1, ()), (2, ()), (4, (0, 2)), (12, (3,))])
@pytest.mark.parametrize("turn_noise", [0.01, None])
def test_jacobians_match_finite_differences(rng, joints, sliders, turn_noise):
    learner, _ = trained(rng, joints, 40, sliders, 0.5, turn_noise=turn_noise)
    configurations = 0.6 * learner.arm.spread(12, rng)
    analytic = ValidatedLearner(learner).motion(configurations)
    numeric = Learner.motion(learner, configurations)
    assert analytic.jacobians.shape[1] == (6 if turn_noise else 3)
    np.testing.assert_allclose(analytic.positions, numeric.positions, atol=1e-9)
    np.testing.assert_allclose(analytic.jacobians, numeric.jacobians, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("joints", "sliders", "count", "limit"),
    [(2, (), 100, 0.01), (3, (0,), 250, 0.015), (3, (), 400, 0.02), (5, (), 400, 0.12)],
)
def test_it_is_accurate_and_sigma_matches_the_error(rng, joints, sliders, count, limit):
    error, expected = errors(*trained(rng, joints, count, sliders, turn_noise=None))
    assert error < limit
    assert 0.5 < expected / error < 2


def test_sigma_matches_the_error_one_step_beyond_the_samples():
    """The margin from boxes rests on it, and that is where the learner steers."""
    ratios = []
    for rng in map(np.random.default_rng, range(15)):
        learner = LwprLearner(arm_of(planar.BODY))
        samples = observe(planar.BODY, rng.normal([0, 1.2], 0.35, (60, 2)), rng)
        learner.learn(samples)
        beyond = samples.joints[[samples.joints.sum(axis=1).argmax()]] + 0.3
        tip = learner.predict(beyond)
        error = np.linalg.norm(tip.positions - true_tips(planar.BODY, beyond)[:, :3, 3])
        ratios.append(error / tip.sigmas[0])
    assert 0.5 < np.median(ratios) < 1.5


def test_sigma_matches_the_error_far_from_the_samples(rng):
    error, expected = errors(*trained(rng, 4, 15, share=0.1, turn_noise=None))
    assert error > 0.1
    assert 0.5 < expected / error < 2


@pytest.mark.slow
def test_one_sample_at_a_time_does_about_as_well_as_all_at_once(rng):
    body = random_body(rng, 3)
    at_once = LwprLearner(arm_of(body))
    singly = LwprLearner(arm_of(body))
    samples = observe(body, at_once.arm.spread(180, rng), rng, turn_noise=None)
    at_once.learn(samples)
    for i in range(len(samples)):
        assert singly.trained == (i >= 8)
        singly.learn(samples[i : i + 1])
    assert errors(singly, body)[0] < 1.5 * errors(at_once, body)[0]


def test_orientations_are_learned_from_the_samples_that_have_them(rng):
    learner, body = trained(rng, 2, 30, turn_noise=None)
    configurations = learner.arm.spread(50, rng)
    assert learner.predict(configurations).rotations is None
    learner.learn(observe(body, learner.arm.spread(120, rng), rng))
    rotations = learner.predict(configurations).rotations
    np.testing.assert_allclose(np.linalg.det(rotations), 1)
    assert (
        np.abs(rotations - observe(body, configurations, rng, turn_noise=0).rotations).mean() < 0.02
    )
    assert set(json.loads(json.dumps(learner.describe()))) == {"position", "orientation"}


def test_an_arm_that_never_moved_gives_finite_answers(rng):
    arm = arm_of(random_body(rng, 3))
    learner = ValidatedLearner(LwprLearner(arm))
    learner.learn(Samples(np.zeros((20, 3)), np.ones((20, 3)), np.tile(np.eye(3), (20, 1, 1))))
    configurations = arm.spread(5, rng)
    np.testing.assert_allclose(learner.predict(configurations).positions, 1)
    np.testing.assert_allclose(learner.motion(configurations).jacobians, 0, atol=1e-9)


def test_options_are_checked_and_used(rng):
    with pytest.raises(KinselfError, match="forgetting"):
        discovery.with_options(LwprLearner, {"forgetting": 2})
    body = random_body(rng, 2)
    samples = observe(body, arm_of(body).spread(100, rng), rng)
    counts = []
    for width in (0.2, 2):
        make = discovery.with_options(LwprLearner, {"width": width, "metric_rate": 0})
        learner = make(arm_of(body))
        learner.learn(samples)
        counts.append(learner.describe()["position"]["fields"])
    assert counts[0] > 5 * counts[1]


@pytest.mark.slow
def test_fit_and_predict_on_a_log(rng, tmp_path):
    body = random_body(rng, 2)
    samples = observe(body, arm_of(body).spread(100, rng), rng)
    log = tmp_path / "log.csv"
    model = tmp_path / "model.json"
    log.write_text(format_log(samples))
    assert run_kinself("fit", log, "--out", model, "--learner", "lwpr")[0] == 0
    rows = np.loadtxt(run_kinself("predict", model, log)[1].splitlines()[1:], delimiter=",")
    assert np.abs(rows[:, :3] - samples.positions).mean() < 0.003
