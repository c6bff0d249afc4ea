import numpy as np
import pytest

from kinself.errors import KinselfError
from kinself.geometry import invert, norm
from kinself.offline.corner_log import parse_resolution, poses_from_corners
from kinself.offline.log_reader import read_corner_log
from kinself.offline.units import Units
from kinself.perception.square_pose import SQUARE
from tests.support.corners import LENS, SIDE, SIZE, corners_of, pose
from tests.support.lens_bench import Scene


@pytest.fixture
def log_of(tmp_path, rng):
    def log_of(joints, camera_from_marker, corners=None):
        exact = [corners_of(seen) for seen in camera_from_marker] if corners is None else corners
        corners = rng.normal(exact, 0.05)
        names = [f"q{i + 1}" for i in range(joints.shape[1])] + [
            a + b for b in "1234" for a in "uv"
        ]
        rows = np.hstack([joints, corners.reshape(-1, 8)])
        np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=",".join(names), comments="")
        return read_corner_log(tmp_path / "log.csv", Units())

    return log_of


@pytest.mark.slow
@pytest.mark.parametrize("eye_in_hand", [False, True])
def test_a_log_of_corners_gives_the_lens_and_the_poses(log_of, rng, eye_in_hand):
    scene = Scene(rng)
    joints = scene.visible_joints(30)
    seen = invert(scene.camera) @ scene.tips(joints)
    # Read backwards, the same arm carries the camera and the marker stands still.
    log, corners = log_of(joints[:, ::-1] if eye_in_hand else joints, seen)
    turning = np.zeros(5, bool)
    log, found = poses_from_corners(
        log, corners, SIDE, SIZE, eye_in_hand=eye_in_hand, slides=turning
    )
    assert abs(found.lens.focal / LENS.focal - 1) < 3 * found.focal_sigma < 0.015
    assert np.median(norm(log.positions - seen[log.lines - 2, :3, 3])) < 0.005


@pytest.mark.slow
def test_a_warped_board_does_not_bend_the_lens(log_of, rng):
    scene = Scene(rng)
    joints = scene.visible_joints(30)
    seen = invert(scene.camera) @ scene.tips(joints)
    board = 0.08 * SQUARE * [1.006, 0.994, 1] + np.outer([1, -1, 1, -1], [0, 0, 0.0008])
    corners = LENS.project(board @ seen[:, :3, :3].mT + seen[:, None, :3, 3])
    _, found = poses_from_corners(
        *log_of(joints, seen, corners), 0.08, SIZE, slides=np.zeros(5, bool)
    )
    assert abs(found.lens.focal / LENS.focal - 1) < 0.002 < found.focal_sigma
    assert norm(found.lens.matrix[:2, 2] - LENS.matrix[:2, 2]) < 3


@pytest.mark.slow
def test_a_marker_that_always_faces_the_camera_cannot_tell_the_lens(log_of, rng):
    joints = rng.uniform(-1.2, 1.2, (25, 2))
    link = pose(0.08, 0, 0, 0, 0, 0)
    seen = [
        pose(-0.1, 0, 0.6, np.pi, 0, 0)
        @ pose(0, 0, 0, 0, 0, a)
        @ link
        @ pose(0, 0, 0, 0, 0, b)
        @ link
        for a, b in joints
    ]
    with pytest.raises(KinselfError, match="cannot determine the lens"):
        poses_from_corners(*log_of(joints, seen), SIDE, SIZE, slides=np.zeros(2, bool))


def test_wrong_flags_and_corners_are_named(log_of):
    log, corners = log_of(np.array([[0.0], [1.0]]), [pose(0.1, 0, 0.5, np.pi, 0, 0)] * 2)
    for arguments, said in [
        ((corners, None, SIZE), "--marker-size"),
        ((corners, 40, SIZE), "millimetres"),
        ((corners, SIDE, (640, 480)), "line 2: a corner lies outside"),
        ((corners[:, ::-1], SIDE, SIZE), "clockwise"),
    ]:
        with pytest.raises(KinselfError, match=said):
            poses_from_corners(log, *arguments)
    with pytest.raises(KinselfError, match="--resolution"):
        parse_resolution("1080p")
