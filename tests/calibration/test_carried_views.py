"""A camera on the wrist corrects the place of a fixed one, whose error no sample averages out."""

import numpy as np
import pytest

from kinself.description.joints import JointLayout
from kinself.geometry import invert, norm
from kinself.perception.corners import ImageCorners
from kinself.recording.samples import Measurement, add_sample
from tests.support.cameras import WIDE_LENS
from tests.support.corners import LENS, SIDE, SIZE, corners_of, pose
from tests.support.lens_bench import HIGH, INFO, LOW, LensBench, Scene

MARKER_FROM_CAMERA = pose(0, 0, -0.09, -np.pi / 2, 0, 0)


def look_from_wrist(bench, count):
    scene = bench.scene
    joints = scene.rng.uniform(LOW, HIGH, (40_000, 5))
    seen = invert(scene.tips(joints) @ MARKER_FROM_CAMERA)
    ahead = norm(seen[:, :2, 3]) < 0.55 * seen[:, 2, 3]
    good = ahead & (seen[:, 2, 3] > 0.12) & (seen[:, 2, 3] < 0.35) & (seen[:, 2, 2] < -0.4)
    assert good.sum() >= count
    bench.frames.declare("wrist", "arm")
    for at, marker in zip(joints[good][:count], seen[good], strict=False):
        corners = scene.rng.normal(corners_of(marker, WIDE_LENS), scene.pixel_noise)
        images = {"wrist": ImageCorners(SIZE, WIDE_LENS.message, {"0": corners}, {"0": SIDE})}
        detections = {"wrist": {"0": marker}}
        view = bench.frames.resolve(detections, images)
        sample = Measurement("done", at, at, 0 * at, detections, view, images)
        add_sample(bench.store, sample, bench.frames)
    bench.calibrate()


@pytest.mark.slow
def test_views_from_the_wrist_move_the_fixed_cameras_samples_towards_the_truth(tmp_path, rng):
    scene = Scene(rng, reported=LENS, pixel_noise=0.1, joint_noise=0.0005)
    scene.base_error = 0.2 * np.array([[0, 1], [0, -1], [0, -1], [0, 1]])  # pixels: it seems tilted
    bench = LensBench(tmp_path, scene)
    bench.sample(24, learn=False)
    bench.sync()

    def bias():
        samples = bench.store.samples(JointLayout(INFO))[:24]
        return norm((samples.positions - scene.tips(samples.joints)[:, :3, 3]).mean(axis=0))

    alone, sigma = bias(), bench.calibration.sigma
    look_from_wrist(bench, 10)
    wrist, fixed = bench.frames.calibrations
    assert bias() < 0.7 * alone and fixed.sigma < 0.7 * sigma
    assert norm((wrist.mount.estimate.pose - MARKER_FROM_CAMERA)[:3, 3]) < 0.001
    bench.store.close()
