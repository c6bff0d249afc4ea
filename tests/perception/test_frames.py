import numpy as np
import pytest
from numpy.testing import assert_allclose

from kinself.geometry import invert, norm, so3_exp, transform
from kinself.perception.frames import FrameResolver
from kinself.perception.square_pose import offset_edges
from tests.support import corners


def pose(*numbers):
    return transform(np.array(numbers[:3], float), so3_exp(np.array(numbers[3:], float)))


CAMERA = pose(0.3, 0, 0.8, 2.9, 0.1, 0)
TIP = pose(0.4, 0.1, 0.3, 0, 0.5, 0)


def view_from(camera, rng=None):
    scene = {"0": invert(camera), "7": invert(camera) @ TIP}
    if rng is not None:
        scene["0"] = scene["0"] @ pose(*rng.normal(0, 0.001, 3), *rng.normal(0, 0.01, 3))
    return scene


def test_the_three_set_ups():
    seen = {"front": view_from(CAMERA)}
    assert_allclose(
        FrameResolver("7", "camera", None).resolve(seen).tip, invert(CAMERA) @ TIP, atol=1e-12
    )
    assert_allclose(FrameResolver("7", "0", None).resolve(seen).tip, TIP, atol=1e-12)
    assert_allclose(FrameResolver("camera", "0", None).resolve(seen).tip, CAMERA, atol=1e-12)


def test_the_base_is_averaged_until_the_camera_is_bumped(rng):
    frames = FrameResolver("7", "0", None)
    bumped = CAMERA @ pose(0.02, 0, 0, 0, 0.05, 0)
    cameras = [CAMERA] * 40 + [bumped] * 10
    tips = np.array([frames.resolve({"a": view_from(camera, rng)}).tip for camera in cameras])
    residuals = norm(tips[:, :3, 3] - TIP[:3, 3])
    assert residuals[20:40].mean() < 0.003  # one look alone is off by 7 mm
    assert residuals[40:].max() < 0.015  # the bump moved the view by 4 cm


def test_a_second_camera_never_stands_in_for_the_one_that_is_the_world():
    frames = FrameResolver("7", "camera", None)
    frames.resolve({"front": view_from(CAMERA)})
    other = {"side": view_from(pose(1, 1, 1, 0, 0, 0))}
    assert frames.resolve(other).tip is None
    assert "--camera" in frames.why_unseen(other)


def test_any_camera_will_do_with_a_base_marker():
    seen = {"blind": {}, "side": view_from(pose(1, 1, 1, 0, 1, 0))}
    assert_allclose(FrameResolver("7", "0", None).resolve(seen).tip, TIP, atol=1e-12)


def test_a_base_without_orientation_is_explained():
    seen = {"a": view_from(CAMERA) | {"0": transform(np.zeros(3), np.full((3, 3), np.nan))}}
    frames = FrameResolver("7", "0", None)
    assert frames.resolve(seen).tip is None
    assert "without an orientation" in frames.why_unseen(seen)


@pytest.mark.parametrize("cycle", [1, 4])
def test_repeated_detections_do_not_spoil_the_average(rng, cycle):
    frames = FrameResolver("7", "0", None)
    views = [view_from(CAMERA, rng) for _ in range(60)]
    views[30:30] = views[30 - cycle : 30] * (60 // cycle)
    tips = np.array([frames.resolve({"a": view}).tip for view in views])
    assert norm(tips[20:, :3, 3] - TIP[:3, 3]).max() < 0.004  # one look alone is off by 7 mm
    assert np.ptp(tips[30:90, :3, 3], axis=0).max() < 1e-9


ON_TABLE = {"0": np.eye(4), "7": pose(0.15, -0.2, 0.1, -1.2, 0.3, 0)}


def miss_from_corners(frames, poses, image):
    tip = frames.resolve({"a": poses}, {"a": image}).tip
    return norm(tip[:3, 3] - ON_TABLE["7"][:3, 3])


def noisy_base(rng, camera=corners.BASE_FROM_CAMERA):
    poses, image = corners.view_of(ON_TABLE, camera)
    image.corners["0"] += rng.normal(0, 0.1, (4, 2))
    return poses, image


def test_the_base_corners_are_averaged_and_a_bump_is_followed_at_once(rng):
    frames = FrameResolver("7", "0", None)
    bumped = corners.BASE_FROM_CAMERA @ pose(0.002, 0, 0, 0, 0.002, 0)
    alone = [miss_from_corners(FrameResolver("7", "0", None), *noisy_base(rng)) for _ in range(10)]
    residuals = [miss_from_corners(frames, *noisy_base(rng)) for _ in range(40)]
    assert np.mean(residuals[25:]) < np.mean(alone) / 3
    assert miss_from_corners(frames, *corners.view_of(ON_TABLE, bumped)) < 1e-5


def test_bumps_of_a_camera_without_scatter_never_become_the_usual():
    frames, camera = FrameResolver("7", "0", None), corners.BASE_FROM_CAMERA
    for _ in range(8):
        camera = camera @ pose(0.01, 0, 0, 0, 0.01, 0)
        for _ in range(3):
            assert miss_from_corners(frames, *corners.view_of(ON_TABLE, camera)) < 1e-5


def test_a_covered_or_blurred_base_marker_is_no_bump(rng):
    frames = FrameResolver("7", "0", None)
    before = [miss_from_corners(frames, *noisy_base(rng)) for _ in range(30)][-1]
    poses, covered = noisy_base(rng)
    covered.corners["0"][2] -= 3
    assert miss_from_corners(frames, poses, covered) < before + 0.0003
    poses, blurred = noisy_base(rng)
    blurred.corners["0"] = offset_edges(blurred.corners["0"], -0.6)
    assert miss_from_corners(frames, poses, blurred) < before + 0.0003
