import numpy as np
import pytest

from kinself.calibration.registration import Registration, register
from kinself.description.joints import JointLayout
from kinself.description.presets import load_preset
from kinself.geometry import norm, so3_exp, transform
from kinself.learning import Samples
from tests.support.fake_robot import MisbuiltArm

SO101 = load_preset("so101")
NOMINAL = Registration.nominal(SO101)


def sampled(body, count, rng):
    joints = 0.6 * JointLayout(body.info).arm.spread(count, rng)
    markers = np.array([body.marker(each) for each in joints])
    turns = so3_exp(rng.normal(0, 0.01, (count, 3)))
    positions = markers[:, :3, 3] + rng.normal(0, 0.0005, (count, 3))
    return Samples(joints, positions, turns @ markers[:, :3, :3])


def fingertip_error(found, body, rng):
    joints = 0.6 * JointLayout(body.info).arm.spread(30, rng)
    placed = found.base_from_links(joints)[:, -1] @ SO101.tools["fingertips"]
    return norm(placed[:, :3, 3] - [body.fingertips(each)[:3, 3] for each in joints]).mean()


@pytest.mark.parametrize("seed", range(4))
def test_the_description_is_placed_from_any_base_frame_despite_outliers(seed):
    rng = np.random.default_rng(seed)
    body = MisbuiltArm(rng)
    body.foot = transform(rng.normal(0, 0.4, 3), so3_exp(rng.normal(0, 2, 3)))
    samples = sampled(body, 20, rng)
    samples.positions[3] += 0.05
    samples.rotations[5] = samples.rotations[5] @ np.diag([1.0, -1, -1])
    assert fingertip_error(register(SO101, samples, NOMINAL), body, rng) < 0.003


def test_one_sample_leaves_the_place_open(rng):
    found = register(SO101, sampled(MisbuiltArm(rng), 1, rng), NOMINAL, on_table=True)
    assert np.sqrt(np.diag(found.covariance)[:6]).max() > 0.5


def test_after_a_slip_three_samples_suffice(rng):
    body = MisbuiltArm(rng)
    before = register(SO101, sampled(body, 25, rng), NOMINAL, on_table=True)
    body.zeros[1] += 0.15
    assert fingertip_error(before, body, rng) > 0.02
    after = register(SO101, sampled(body, 3, rng), before.prior_after("joint_offset"))
    assert fingertip_error(after, body, rng) < 0.004


def test_a_step_and_its_inverse(rng):
    step = rng.normal(0, 0.3, len(NOMINAL.covariance))
    assert np.allclose(NOMINAL.local_coordinates(NOMINAL.retract(step)), step)
