"""An arm in front of a camera that sends corners, with the real store and worker and no broker."""

from dataclasses import dataclass, field, replace

import numpy as np

from kinself.description.joints import JointLayout
from kinself.description.presets import load_preset
from kinself.geometry import invert, norm, so3_exp, transform
from kinself.perception.corners import ImageCorners
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.square_pose import nearest_poses
from kinself.protocol.devices import ArmInfo
from kinself.recording.poses import bind_frames, saved_calibrations, set_calibration
from kinself.recording.samples import Measurement, add_sample
from kinself.store.store import Store
from kinself.worker.config import LearnerSpec, WorkerConfig
from kinself.worker.service import WorkerService
from kinself_plugins.screw import ScrewLearner
from tests.support.corners import LENS, SIDE, corners_of, looking, pose

LOW = np.array([-1.2, -1.2, -1.2, -0.5, -1.5])
HIGH = np.array([1.2, 0.9, 1.2, 1.6, 1.5])
INFO = ArmInfo(
    joints=[
        {"name": f"j{i}", "kind": "revolute", "min": low, "max": high, "max_velocity": 1.0}
        for i, (low, high) in enumerate(zip(LOW.tolist(), HIGH.tolist(), strict=True))
    ],
    home=[0.0] * 5,
)


@dataclass
class Scene:
    """The truth: an SO-101 that is built a little wrong, and a camera. Tests may change it."""

    rng: np.random.Generator
    lens: CameraIntrinsics = LENS
    reported: CameraIntrinsics | None = None
    printed: float = SIDE
    link_error: float = 0.0005
    pixel_noise: float = 0.06
    base_scatter: float = 0.0  # pixels, of the whole base marker from sample to sample
    joint_noise: float = 0.002
    camera: np.ndarray = field(
        default_factory=lambda: looking([0.38, 0.33, 0.4], [0.13, -0.13, 0.12])
    )

    def __post_init__(self):
        rng, drawn = self.rng, load_preset("so101")
        errors = transform(
            rng.normal(0, self.link_error, (5, 3)), so3_exp(rng.normal(0, 0.004, (5, 3)))
        )
        self.arm = replace(drawn, chain=replace(drawn.chain, origins=drawn.chain.origins @ errors))
        self.zeros = rng.normal(0, 0.03, 5)
        self.foot = pose(-0.05, -0.15, -drawn.table_height, 0, 0, 0.1)
        self.mount = pose(-0.008, 0.031, -0.031, -np.pi / 2, 0, 0)
        self.base_error = rng.normal(0, self.pixel_noise, (4, 2))  # the same in every frame

    def tips(self, joints):
        return self.foot @ self.arm.link_poses(joints + self.zeros)[:, -1] @ self.mount

    def visible_joints(self, count):
        joints = self.rng.uniform(LOW, HIGH, (60 * count, 5))
        tips = self.tips(joints)
        seen = invert(self.camera) @ tips
        facing = (seen[:, :3, 2] * seen[:, :3, 3]).sum(axis=1) < -0.35 * norm(seen[:, :3, 3])
        pixels = self.lens.project(seen[:, :3, 3])
        inside = ((pixels > 60) & (pixels < np.array(self.lens.size) - 60)).all(axis=1)
        return joints[facing & inside & (tips[:, 2, 3] > 0.05) & (seen[:, 2, 3] > 0.15)][:count]

    def look(self, joints):
        """What the camera sends: poses by the lens that it assumes, and corners."""
        tip = self.tips(self.rng.normal(joints, self.joint_noise)[None])[0]
        true = invert(self.camera) @ np.array([np.eye(4), tip])
        corners = np.array([corners_of(seen, self.lens, self.printed) for seen in true])
        corners[0] += self.base_error + self.rng.normal(0, self.pixel_noise / 3, (4, 2))
        if self.base_scatter:
            corners[0] += self.rng.normal(0, self.base_scatter, 2)
        corners[1] += self.rng.normal(0, self.pixel_noise, (4, 2))
        assumed = self.reported or CameraIntrinsics.guess(self.lens.size)
        poses = nearest_poses(assumed.rays(corners), np.full(2, SIDE), true, np.inf)
        message = self.reported and self.reported.message
        pixels = dict(zip("07", corners, strict=True))
        image = ImageCorners(self.lens.size, message, pixels, dict.fromkeys("07", SIDE))
        return dict(zip("07", poses, strict=True)), image


class LensBench:
    """Does what the daemon does with each sample."""

    def __init__(self, folder, scene, preset="so101", base="0"):
        self.scene = scene
        self.store = Store(folder)
        self.store.bind_arm(INFO)
        self.frames = bind_frames(self.store, "7", base, None)
        self.alarms = []
        self.reframed = 0.0
        self.worker = WorkerService(
            WorkerConfig(
                folder=folder,
                plugins=folder / "plugins",
                arm=INFO,
                choice=LearnerSpec(name="screw"),
                link_radius=0.02,
                preset=preset,
                table=True,
            )
        )
        self.worker.sync()

    def sample(self, count, *, corners=True, learn=True):
        """Without `learn`, the worker hears of the samples only after the last."""
        for joints in self.scene.visible_joints(count):
            poses, image = self.scene.look(joints)
            detections, images = {"a": poses}, {"a": image} if corners else {}
            view = self.frames.resolve(detections, images)
            sample = Measurement("done", joints, joints, 0 * joints, detections, view, images)
            add_sample(self.store, sample, self.frames)
            if learn:
                self.calibrate()
                self.sync()
        self.calibrate()

    def calibrate(self):
        for update in self.worker.calibrate_cameras():
            self.reframed += set_calibration(self.store, update.calibration, update.first_sample)
            self.frames.calibrations = saved_calibrations(self.store)

    def sync(self):
        status = self.worker.sync(reframed=self.reframed)
        if history := self.worker.unsaved_bodies():
            self.store.save_history(history)
        self.alarms += [notice for notice in status.notices if notice.type == "body_changed"]

    @property
    def calibration(self):
        return self.frames.calibrations[0]

    def stored_error(self, last=1000):
        """The median distance of the stored tips from the truth."""
        samples = self.store.samples(JointLayout(INFO))[-last:]
        return np.median(norm(samples.positions - self.scene.tips(samples.joints)[:, :3, 3]))

    def true_miss(self):
        """The median error at new configurations, of a learner that has the stored samples."""
        layout = JointLayout(INFO)
        learner = ScrewLearner(layout.arm)
        learner.learn(self.store.samples(layout))
        joints = self.scene.visible_joints(50)
        predicted = learner.predict(joints).positions
        return np.median(norm(predicted - self.scene.tips(joints)[:, :3, 3]))
