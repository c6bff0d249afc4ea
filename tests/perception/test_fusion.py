"""Several cameras' views of one marker."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kinself.geometry import invert, norm, so3_exp, so3_log, transform
from kinself.perception.corners import CameraCalibration, CameraMount
from kinself.perception.frames import FrameResolver
from kinself.perception.fusion import PoseEstimate, fuse
from tests.support.corners import LENS, SIDE, corners_of, looking, pose, view_of

FRONT = looking([0.45, 0.3, 0.42], [0.1, -0.1, 0.1])
SIDEWAYS = looking([-0.3, 0.3, 0.45], [0.1, -0.1, 0.1])
SCENE = {"0": np.eye(4), "7": pose(0.12, -0.12, 0.15, -0.8, 0, 0)}
poses = st.lists(st.floats(-1, 1), min_size=6, max_size=6).map(lambda numbers: pose(*numbers))


def seen(rng, scene=SCENE, **cameras):
    views = {name: view_of(scene, at, rng, noise=0.15) for name, at in cameras.items()}
    return tuple({name: view[part] for name, view in views.items()} for part in (0, 1))


def miss(tip):
    return norm(tip[:3, 3] - SCENE["7"][:3, 3])


def test_two_cameras_are_better_than_the_better_one(rng):
    errors = []
    for _ in range(60):
        detections, images = seen(rng, front=FRONT, side=SIDEWAYS)
        choices = [{"front": detections["front"]}, {"side": detections["side"]}, detections]
        errors.append([miss(FrameResolver("7", "0", None).resolve(c, images).tip) for c in choices])
    front, side, both = np.sqrt(np.mean(np.square(errors), axis=0))
    assert both < 0.7 * min(front, side)


def test_a_far_camera_does_not_spoil_a_near_one(rng):
    errors = []
    for _ in range(200):
        detections, images = seen(rng, a=FRONT, z=looking([1.4, 1.2, 1.2], [0.1, -0.1, 0.1]))
        choices = [{"a": detections["a"]}, detections]
        errors.append([miss(FrameResolver("7", "0", None).resolve(c, images).tip) for c in choices])
    near, both = np.mean(errors, axis=0)
    assert both < 1.02 * near


def test_a_markers_covariance_is_that_of_its_errors(rng):
    true = pose(0.05, 0.02, 0.4, 2.4, 0.3, 0)
    lens = CameraCalibration(camera="c", size=LENS.size, reported=None, lens=LENS.message)
    corners = rng.normal(corners_of(true), 0.15, (400, 4, 2))
    found = invert(true) @ lens.poses(corners, np.full(400, SIDE), np.tile(true, (400, 1, 1)))
    steps = np.hstack([found[:, :3, 3], so3_log(found[:, :3, :3])])
    information = np.linalg.inv(PoseEstimate.of_marker(true, SIDE, 0.15 / LENS.focal).covariance)
    assert np.einsum("ka,ab,kb->", steps, information, steps) / 400 == pytest.approx(6, rel=0.2)


@given(poses, poses)
def test_a_covariance_follows_a_step_through_products_and_inverses(first, second):
    step = 1e-6 * np.array([1, -2, 3, 2, 1, -1.0])
    moved = invert(first @ transform(step[:3], so3_exp(step[3:])) @ second)
    carried = PoseEstimate(first, np.outer(step, step)) @ PoseEstimate(second, np.zeros((6, 6)))
    between = first @ second @ moved
    result = np.append(between[:3, 3], so3_log(between[:3, :3]))
    assert_allclose(carried.inverse().covariance, np.outer(result, result), atol=1e-14)


def test_one_that_disagrees_is_left_out_and_a_bare_point_has_no_say_in_the_rotation():
    first = PoseEstimate.isotropic(pose(0, 0, 0, 0, 0, 1), 0.001, 0.01)
    flipped = PoseEstimate.isotropic(pose(0.001, 0, 0, 0.6, 0, 1), 0.001, 0.01)
    assert fuse([first, flipped]) is first
    point = transform(np.array([0.002, 0, 0]), np.full((3, 3), np.nan))
    bare = PoseEstimate.isotropic(point, 0.001, 100)
    assert_allclose(fuse([bare, first]).pose, pose(0.001, 0, 0, 0, 0, 1), atol=1e-9)
    assert_allclose(fuse([bare, bare]).pose, point)


def test_a_wrist_camera_stands_in_for_the_fixed_one_but_does_not_overrule_it():
    wrist = looking([0.1, -0.1, 0.2], [0, 0, 0])
    covariance = (1e-8 * np.eye(6)).tolist()
    mount = CameraMount(
        tip_from_camera=(invert(SCENE["7"]) @ wrist).tolist(), covariance=covariance
    )

    def tip(wrist_at, *names):
        detections, images = seen(None, {"0": np.eye(4)}, wrist=wrist_at)
        detections["front"], images["front"] = view_of(SCENE, FRONT)
        known = CameraCalibration.as_reported("wrist", images["wrist"])
        calibrations = [known.model_copy(update={"mount": mount})]
        frames = FrameResolver("7", "0", None, calibrations, ["wrist"])
        return frames.resolve({name: detections[name] for name in names}, images).tip

    assert miss(tip(wrist, "wrist")) < 1e-5
    assert miss(tip(wrist @ pose(0, 0, 0, 0.3, 0, 0), "wrist", "front")) < 1e-5


def test_a_fixed_camera_never_becomes_the_tip():
    frames = FrameResolver("camera", "0", "webcam")  # as a store of one wrist camera has it
    frames.declare("webcam", "room")
    assert frames.resolve(*seen(None, webcam=FRONT)).tip is None
    frames.declare("wrist", "arm")
    assert_allclose(
        frames.resolve(*seen(None, webcam=FRONT, wrist=SIDEWAYS)).tip, SIDEWAYS, atol=1e-5
    )


def test_a_guessed_lens_is_left_out_beside_a_known_one():
    detections, images = seen(None, a=FRONT, b=SIDEWAYS)
    images["a"] = replace(images["a"], lens=None)
    assert miss(FrameResolver("7", "0", "a").resolve(detections, images).tip) < 1e-5
    del detections["b"], images["b"]
    assert miss(FrameResolver("7", "0", "a").resolve(detections, images).tip) < 0.05
