"""Where a camera sits on the arm, from its views of the base marker."""

from types import SimpleNamespace

import numpy as np
import pytest

from kinself.calibration.samples import CameraSamples
from kinself.geometry import invert, norm
from kinself.learning import Prediction
from kinself.perception.corners import ImageCorners, superseding
from kinself.perception.frames import CornerRow, FrameResolver
from kinself.store.bodies import BodyHistory
from kinself.worker.mount_calibration import MountCalibrator
from tests.support.corners import LENS, SIDE, SIZE, corners_of, looking, pose, view_of
from tests.support.fake_robot import MisbuiltArm

LOOKING_DOWN = np.array([-0.9, -0.5, 0.3, 1.3, 0.0])


class Bench:
    """An exactly known arm, with a camera on `link` that looks at the marker from LOOKING_DOWN."""

    def __init__(self, rng, link=5, declared=True, lens=LENS.message):
        self.rng, self.link, self.lens, self.arm = rng, link, lens, MisbuiltArm(rng)
        links = self.arm.links(LOOKING_DOWN)[0]
        eye = links[5, :3, 3] + [0.05, 0, 0.03]
        self.link_from_camera = invert(links[link]) @ looking(eye, [0, 0, 0])
        self.frames = FrameResolver("7", "0", None, on_arm=["wrist"] * declared)
        self.history, self.calibrator, self.count = BodyHistory(), None, 0
        self.learner = SimpleNamespace(predict=self.predict, arm=SimpleNamespace(names="abcde"))

    def predict(self, joints):
        tips = self.arm.links(joints)[:, -1] @ self.arm.mount
        return Prediction(tips[:, :3, 3], tips[:, :3, :3], np.full(len(joints), 0.001))

    def camera(self, joints):
        return self.arm.links(joints)[0, self.link] @ self.link_from_camera

    def show(self, views, *, calm=True, witnessed=False):
        for _ in range(views):
            joints = LOOKING_DOWN + self.rng.uniform(-0.2, 0.2, 5)
            marker = invert(self.camera(joints))
            corners = {"0": self.rng.normal(corners_of(marker), 0.15)}
            images = {"wrist": ImageCorners(SIZE, self.lens, corners, {"0": SIDE})}
            detections = {"wrist": {"0": marker}}
            if witnessed:
                scene = {"0": np.eye(4), "7": self.arm.marker(joints)}
                detections["front"], images["front"] = view_of(scene)
            self.count += 1
            row = CornerRow(self.count, joints, 0 * joints, detections, images)
            self.calibrator = self.calibrator or MountCalibrator(CameraSamples("wrist", row, ["0"]))
            self.calibrator.add(row, "0")
            if update := self.calibrator.update(self.frames, self.learner, self.history, calm=calm):
                self.frames.calibrations = superseding(update.calibration, self.frames.calibrations)
        return self.frames.calibration("wrist", images["wrist"])

    def miss(self, mount):
        """Of the camera's position, far from the views."""
        joints = np.array([0.5, 0.2, -0.3, 0.9, 1.0])
        placed = self.arm.marker(mount.joints(joints[None])[0]) @ mount.estimate.pose
        return norm(placed[:3, 3] - self.camera(joints)[:3, 3])


@pytest.mark.parametrize("link", [5, 4, 3])
def test_it_finds_the_link_and_the_place(rng, link):
    bench = Bench(rng, link)
    mount = bench.show(10).mount
    assert len(mount.held) == 5 - link and bench.miss(mount) < 0.002


def test_it_measures_the_lens_too(rng):
    found = Bench(rng, lens=None).show(14)
    assert abs(found.lens.fx / LENS.focal - 1) < 2 * found.focal_sigma < 0.08


@pytest.mark.parametrize(("calm", "witnessed"), [(True, False), (False, True)])
def test_a_knocked_camera_is_not_used_until_it_is_measured_again(rng, calm, witnessed):
    bench = Bench(rng)
    bench.show(7)
    bench.link_from_camera = bench.link_from_camera @ pose(0.01, 0, 0, 0, 0.15, 0)
    assert bench.show(2, calm=False).mount  # the arm may be what has changed
    knocked = bench.show(1, calm=calm, witnessed=witnessed)
    assert knocked.mount is None and knocked.since == 8 and "kinself learn" in knocked.problem
    again = bench.show(5)
    assert again.problem is None and bench.miss(again.mount) < 0.002


def test_a_mount_is_void_once_the_hands_marker_has_shifted(rng):
    bench = Bench(rng)
    bench.show(7)
    bench.history.begin(8, parent=1).cause = "tool"
    assert bench.show(1).mount is None


def test_the_owner_is_told_of_a_wrist_camera_that_has_not_said_so(rng):
    found = Bench(rng, declared=False).show(7)
    assert found.mount is None and 'mount = "arm"' in found.problem
