import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.description.presets import load_preset
from kinself.description.zeros import SWEEP_SCATTER, with_swept_zeros, zero_from_sweep
from kinself.geometry import norm
from tests.support.askew_robot import askew_arm
from tests.support.fake_robot import MisbuiltArm

SO101 = load_preset("so101")
angles = st.floats(-3, 3)


@given(angles, st.floats(0, 1.2), st.floats(0, 1.2))
def test_the_true_zero_lies_within_the_doubt_of_any_sweep(zero, below, above):
    guess, doubt = zero_from_sweep((zero - 1.5 + below, zero + 2.0 - above), (-1.5, 2.0))
    assert abs(guess - zero) <= 2 * doubt + SWEEP_SCATTER + 1e-9


def test_a_pose_that_was_held_well_survives_a_sweep_that_was_cut_short():
    guess, _ = zero_from_sweep((-1.7, 0.5), (-1.7, 1.7))
    assert abs(guess) <= SWEEP_SCATTER + 1e-9


def test_a_bridge_that_tells_no_sweep_is_trusted(rng):
    assert with_swept_zeros(SO101, MisbuiltArm(rng).info) is SO101


@given(st.lists(angles, min_size=4, max_size=4))
def test_the_description_is_shifted_to_the_sweeps(askew):
    body = askew_arm(np.random.default_rng(0), np.array([*askew, 0.0]))
    shifted = with_swept_zeros(SO101, body.info)
    joints = np.array([[0.3, -0.2, 0.5, 0.1, 0.7]])
    true = SO101.link_poses(joints + body.zeros)[0, :5]
    assert shifted.link_poses(joints)[0, :5] == pytest.approx(true, abs=1e-9)
    assert shifted.roll_unknown


@given(angles, st.floats(0, 1.9))
def test_a_hand_at_any_angle_holds_the_hand_at_each(angle, travel):
    real, envelope = SO101.with_hand_turned(angle), SO101.with_hand_at_any_angle()
    jaws = real.gripper.capsules_at(travel), envelope.gripper.capsules_at(travel)
    for inner, outer in (jaws, (real.capsules, envelope.capsules)):
        assert (norm(inner.ends - outer.ends).max(axis=1) + inner.radii <= outer.radii + 1e-9).all()
