import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kinself.description.capsule_fit import fit_capsules
from kinself.description.presets import load_preset
from kinself.errors import KinselfError
from kinself.scene.shapes import between_segments

SO101 = load_preset("SO-101")


@pytest.mark.slow
@settings(max_examples=25)
@given(arrays(float, st.tuples(st.integers(1, 30), st.just(3)), elements=st.floats(-0.3, 0.3)))
def test_capsules_hold_every_point(points):
    rows = fit_capsules(points, 3)
    each = points[:, None]
    distances = between_segments(each, each, rows[:, :3], rows[:, 3:6])
    assert (distances - rows[:, 6]).min(axis=1).max() < 1e-6


def test_a_bent_bar_gets_a_thin_capsule_for_each_leg(rng):
    along = rng.uniform(0, 0.2, (400, 1))
    bar = np.vstack([along * [1, 0, 0], along * [0, 1, 0]]) + rng.uniform(-0.004, 0.004, (800, 3))
    assert fit_capsules(bar, 1)[:, 6].max() > 0.05
    assert fit_capsules(bar, 4)[:, 6].max() < 0.015


def test_gravity_torques_are_the_gradient_of_the_potential_energy(rng):
    def energy(joints):
        poses = SO101.link_poses(joints)
        centres = np.einsum("knab,nb->kna", poses[..., :3, :3], SO101.mass_centres)
        return 9.81 * (centres + poses[..., :3, 3])[..., 2] @ SO101.masses

    joints = rng.uniform(-1, 1, (1, 5))
    slopes = (energy(joints + 1e-6 * np.eye(5)) - energy(joints)) / 1e-6
    assert np.allclose(SO101.gravity_torques(SO101.link_poses(joints))[0], -slopes, atol=1e-4)


def test_the_preset_holds_its_hand_level_in_the_middle_pose():
    tip = SO101.link_poses(np.zeros((1, 5)))[0, -1] @ SO101.tools["fingertips"]
    assert tip[:3, 3] == pytest.approx([0.391, 0.0, 0.226], abs=0.002)
    assert tip[:3, 2] == pytest.approx([1, 0, 0], abs=0.002)


@pytest.mark.parametrize("name", ["so100", "../so101", ""])
def test_an_unknown_preset_is_refused_with_the_remedy(name):
    with pytest.raises(KinselfError, match="hand_radius"):
        load_preset(name)
