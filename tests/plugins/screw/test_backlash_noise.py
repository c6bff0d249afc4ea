"""A first joint that rests anywhere in its backlash spoils only one direction of each sample."""

from dataclasses import replace

import numpy as np
import pytest

from kinself_plugins.screw import ScrewLearner, model_selection
from kinself_plugins.screw.noise import BACKLASH_STRETCH, MeasurementNoise
from kinself_plugins.screw.serialization import from_json, to_json
from tests.support.synthetic_arm import SyntheticArm


def learned(seed, backlash):
    """The noise model and the true error after 16 samples."""
    rng = np.random.default_rng(seed)
    body = SyntheticArm.random(rng, noise=0.0003, turn_noise=0.001)
    joints = body.arm.spread(16, rng)
    resting = joints + np.outer(rng.choice([-0.5, 0.5], 16), np.eye(5)[0]) * backlash
    learner = ScrewLearner(body.arm)
    learner.learn(replace(body.look(resting, rng), joints=joints, commanded=joints))
    return learner._posterior.noise_model, body.error(learner)


def test_it_is_found_only_where_the_samples_show_it():
    assert all(learned(seed, 0.01)[0].backlash_axis for seed in range(4))
    assert not any(learned(seed, 0.0)[0].backlash_axis for seed in range(4))


@pytest.mark.slow
def test_the_same_samples_then_give_a_better_model(monkeypatch):
    with_it = [learned(seed, 0.01)[1] for seed in range(8)]
    monkeypatch.setattr(
        model_selection, "_select_backlash_noise", lambda _, inliers, fit, _prior: (fit, inliers)
    )
    assert np.mean(with_it) < 0.9 * np.mean([learned(seed, 0.01)[1] for seed in range(8)])


def test_the_whitening_shrinks_the_joints_own_motion_and_keeps_the_volume(rng):
    samples = SyntheticArm.random(rng).samples(5, rng)
    noise = MeasurementNoise(backlash_axis=(0.0, 0.0, 1.0, 0.1, 0.2, 0.0))
    whitening = from_json(MeasurementNoise, to_json(noise)).whitening(samples)
    sideways = np.cross([0, 0, 1], samples.positions - [0.1, 0.2, 0])
    motions = np.stack(np.broadcast_arrays(sideways, [0, 0, 1]), axis=1)[..., None]
    assert whitening @ motions == pytest.approx(motions * BACKLASH_STRETCH ** (-2 / 3))
    assert np.linalg.det(whitening) == pytest.approx(1)
