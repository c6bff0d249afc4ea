import numpy as np
import pytest
from numpy.testing import assert_allclose

from kinself.calibration.bundle_model import BundleModel, CornerSamples, joint_error_terms
from kinself.description.presets import load_preset
from kinself.geometry import invert
from tests.support.corners import BASE_FROM_CAMERA, LENS, pose


@pytest.mark.parametrize("eye_in_hand", [False, True])
def test_the_jacobians_match_finite_differences(rng, eye_in_hand):
    arm = load_preset("so101")
    slides = np.array([False, False, True, False, False])
    joints = rng.uniform(-0.05, 0.05, (3, 5))
    roots = invert(BASE_FROM_CAMERA) @ np.array([pose(0, -0.1, 0, 0, 0, 0), np.eye(4)])
    if eye_in_hand:  # a marker ahead of the hand
        hand = arm.link_poses(np.zeros((1, 5)))[0, -1] @ arm.chain.tip
        roots = invert(hand @ np.array([pose(0, 0, 0.5, 3, 0, 0), pose(0.1, 0, 0.4, 2.8, 0, 0)]))
    errors = joint_error_terms(joints, slides, joints)
    samples = CornerSamples(
        joints,
        np.zeros((3, 4, 2)),
        0.04,
        np.array([0, 1, 1]),
        errors,
        None,
        0.05,
        None,
        np.array([True, False]),
    )
    model = BundleModel(LENS, arm.chain, slides, roots, np.eye(4), errors.shape[2], eye_in_hand)
    x = rng.normal(0, 0.02, model.size)
    for project in [model.project_hand, model.project_base][: 2 - eye_in_hand]:
        at = project(x, samples)
        for step in rng.normal(0, 1e-6, (8, model.size)):
            change = project(x + step, samples).pixels - at.pixels
            assert_allclose(at.by_parameters @ step, change, atol=2e-3 * np.abs(change).max())
