from dataclasses import replace

import numpy as np
import pytest

from kinself.perception.intrinsics import CameraIntrinsics
from kinself.recording.poses import bind_frames
from kinself.store.store import Store
from tests.support.corners import LENS, SIZE, pose
from tests.support.lens_bench import LensBench, Scene

pytestmark = pytest.mark.slow

WIDE = CameraIntrinsics(
    np.array([[560, 0, 655], [0, 560, 345], [0, 0, 1.0]]),
    np.array([-0.28, 0.08, 0, 0, -0.008]),
    SIZE,
)


def zoomed(lens, factor):
    return replace(lens, matrix=lens.matrix * [factor, factor, 1])


@pytest.fixture
def bench(tmp_path, rng):
    benches = []

    def bench(preset="so101", base="0", **truth):
        benches.append(LensBench(tmp_path, Scene(rng, **truth), preset, base))
        return benches[-1]

    yield bench
    for each in benches:
        each.store.close()


def test_a_wide_lens_is_measured_and_a_bump_and_a_slip_are_told_apart(bench):
    robot = bench(lens=WIDE)
    robot.sample(3)
    assert robot.stored_error() > 0.02
    assert robot.worker._cameras.margin == 0.03
    robot.sample(19, learn=False)
    robot.sync()
    robot.sample(10)
    assert robot.calibration.intrinsics.focal == pytest.approx(560, rel=0.01)
    assert robot.worker._cameras.margin == 0
    robot.scene.camera = robot.scene.camera @ pose(0.02, -0.01, 0, 0.02, -0.03, 0.02)
    robot.sample(5)
    assert robot.stored_error(last=5) < 0.003 and not robot.alarms and not robot.calibration.problem
    robot.scene.zeros[2] += 0.12
    robot.sample(8)
    assert robot.alarms[-1].fields["cause"] == "joint_offset"
    assert robot.calibration.intrinsics.focal == pytest.approx(560, rel=0.01)


def test_without_a_preset_the_learner_gives_the_start(bench):
    robot = bench(preset=None, lens=WIDE)
    robot.sample(16, learn=False)
    robot.sample(14, learn=False)
    found = robot.calibration
    assert abs(found.intrinsics.focal / 560 - 1) < 3 * found.focal_sigma < 0.02
    assert robot.true_miss() < 0.005


def test_the_camera_may_be_the_base_frame(bench):
    robot = bench(base="camera", lens=WIDE)
    robot.sample(15, learn=False)
    assert robot.calibration.intrinsics.focal == pytest.approx(560, rel=0.01)
    weights = robot.worker._cameras.lens_weights(robot.scene.visible_joints(20))
    assert 1 <= weights.min() < weights.max() <= 2


def test_a_right_calibration_is_not_blamed_and_outlasts_a_restart(bench, tmp_path):
    robot = bench(reported=zoomed(LENS, 1.003))
    robot.sample(14, learn=False)
    assert robot.calibration.applied and not robot.calibration.problem
    robot.store.close()
    robot.store = Store(tmp_path)
    assert bind_frames(robot.store, "7", "0", None).calibrations == robot.frames.calibrations


@pytest.mark.parametrize(
    ("truth", "said", "unsaid"),
    [
        ({"reported": zoomed(LENS, 1.08)}, "another camera's", "printed"),
        (
            {"reported": replace(LENS, distortion=np.array([0.2, 0, 0, 0]))},
            "another camera's",
            "printed",
        ),
        ({"reported": LENS, "printed": 0.0376}, "set as 40 mm is 37.", "calibration"),
    ],
)
def test_a_wrong_setting_is_named_and_made_up_for(bench, truth, said, unsaid):
    robot = bench(**truth)
    robot.sample(17, learn=False)
    assert said in robot.calibration.problem and unsaid not in robot.calibration.problem
    assert robot.stored_error() < 0.004


@pytest.mark.parametrize("preset", ["so101", None])
def test_a_changed_zoom_is_named_and_is_no_change_of_the_body(bench, preset):
    robot = bench(preset, reported=LENS)
    robot.sample(32, learn=False)
    robot.sync()
    robot.scene.lens = zoomed(LENS, 1.06)
    robot.sample(4)
    assert "focus or zoom" in robot.calibration.problem and not robot.alarms
    assert robot.stored_error(last=4) < 0.004  # under the old lens, 20 mm
    robot.sample(10, learn=False)
    robot.scene.lens = LENS
    robot.sample(4)
    assert robot.calibration.problem is None and not robot.alarms


def test_a_base_marker_that_scatters_is_neither_a_bump_nor_a_zoom(bench):
    robot = bench(reported=LENS, base_scatter=1.3)
    for _ in range(40):
        robot.sample(1, learn=False)
        assert not any(each.zoomed_from or each.problem for each in robot.frames.calibrations)
    assert robot.stored_error() < 0.004


def test_samples_without_corners_keep_their_frame_until_a_reset(bench):
    robot = bench(reported=LENS)
    robot.sample(5, corners=False, learn=False)
    robot.sample(6, learn=False)
    assert robot.calibration.samples == 6 and not robot.calibration.applied
    assert robot.reframed == 0
    robot.store.start_afresh()
    robot.sample(5, learn=False)
    assert robot.calibration.samples == 5 and robot.calibration.applied


def test_a_preset_of_another_arm_does_not_bend_the_lens(bench):
    robot = bench(link_error=0.015)
    robot.sample(22, learn=False)
    assert robot.calibration.intrinsics.focal == pytest.approx(LENS.focal, rel=0.01)
    assert robot.calibration.marker_scale == pytest.approx(1) and not robot.calibration.problem
