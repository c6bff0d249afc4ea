"""How the camera's and the model's idea of the marker's position are combined."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kinself.geometry import so3_exp, transform
from kinself.goals.measuring import fuse_depth, with_model_rotation

SEEN_AT = np.array([0.0, 0.0, 0.6])


def shift(degrees, residual, sigma=0.001, turned=0.0):
    """Of a marker at that slant, which the model puts `residual` from where it is seen."""
    seen = transform(SEEN_AT, so3_exp(np.radians([180 - degrees, 0, 0])))
    rotation = seen[:3, :3] @ so3_exp(np.array([0, turned, 0]))
    fused = fuse_depth(seen, np.zeros(3), SEEN_AT + residual, sigma, rotation)
    assert_allclose(fused[:3, :3], seen[:3, :3])
    return fused[:3, 3] - SEEN_AT


def test_a_steep_view_leaves_the_distance_to_the_model_and_keeps_the_rest():
    assert_allclose(shift(70, [0.0004, -0.0003, 0.007]), [0, 0, 0.007], atol=0.0003)


def test_a_model_that_is_wrong_across_the_line_of_sight_has_less_say_along_it():
    moved = shift(70, [0.008, -0.006, 0.007])
    assert_allclose(moved[:2], 0)
    assert 0 < moved[2] < 0.002


def test_a_model_with_a_slipped_wrist_hides_no_error_along_the_line_of_sight():
    assert_allclose(shift(70, [0, 0, 0.007], turned=0.06), 0)


@pytest.mark.parametrize(
    ("degrees", "depth", "sigma"),
    [(10, 0.002, 0.001), (70, 0.03, 0.001), (70, 0.007, 0.05), (0, 0.0, 0.0)],
    ids=["face-on", "too far for noise", "uncertain model", "no noise at all"],
)
def test_otherwise_the_camera_is_believed(degrees, depth, sigma):
    assert_allclose(shift(degrees, [0, 0, depth], sigma), 0, atol=0.0002)


@pytest.mark.parametrize(("tilt", "restored"), [(0.02, True), (0.1, False)])
def test_a_wrist_cameras_place_is_freed_of_the_base_markers_tilt_noise(tilt, restored):
    camera = transform(np.array([0.05, -0.1, 0.25]), so3_exp(np.array([2.8, 0.2, 0])))
    seen = transform(np.zeros(3), so3_exp(np.array([tilt, 0, 0]))) @ camera
    assert_allclose(
        with_model_rotation(seen, camera[:3, :3], always=False), camera if restored else seen
    )
