"""The trainer on a real store, with `screw` and a simulated arm that is sent to goals."""

import numpy as np

from kinself.description.joints import JointLayout
from kinself.geometry import norm, transform
from kinself.learning import Arm, Blueprint
from kinself.learning.validation import ValidatedLearner
from kinself.perception.frames import BaseFramePoses
from kinself.protocol.devices import ArmInfo
from kinself.recording.poses import bind_frames
from kinself.recording.samples import Measurement, add_sample
from kinself.store.store import Store
from kinself.worker.model_loader import ModelLoader
from kinself.worker.trainer import OnlineTrainer
from kinself_plugins.screw import ScrewLearner
from tests.support.synthetic_arm import SyntheticArm


def info_of(arm):
    joints = [
        {"name": name, "kind": "revolute", "min": low, "max": high, "max_velocity": 1}
        for name, low, high in zip(arm.names, arm.low, arm.high, strict=True)
    ]
    return ArmInfo(joints=joints, home=arm.home.tolist())


def desk_arm(rng, **options):
    """An arm with about an SO-101's proportions, and its blueprint, without marker and zeros."""
    millimetres = [[40, 0, 60], [30, 0, 55], [28, 0, 113], [135, 0, 5], [60, 0, 0], [30, 30, 0]]
    offsets = np.array(millimetres) / 1000
    axes = np.eye(3)[[2, 1, 1, 1, 0]]
    blueprint = Blueprint(transform(offsets[:-1], np.eye(3)), axes, np.eye(4))
    links = transform(offsets + rng.normal(0, 0.0005, (6, 3)), np.eye(3))
    reach = np.array([1.0, 0.9, 0.9, 1.6, 1.2])
    arm = Arm(("pan", "lift", "elbow", "flex", "roll"), np.zeros(5, bool), -reach, reach, 0 * reach)
    camera = transform(np.array([0.0, 0.5, -0.2]), np.eye(3))
    webcam = {"noise": 0.0003, "depth": 3.0, "turn_noise": 0.008} | options
    zeros = rng.normal(0, 0.04, 5)
    return SyntheticArm(arm, links, axes, camera, np.eye(5), zeros, **webcam), blueprint


def pointing_down(rng):
    """A configuration of the `desk_arm` with its hand above the table."""
    lift = rng.uniform(-0.1, 0.6)
    elbow = rng.uniform(0.0, 0.6)
    return np.array([rng.uniform(-0.7, 0.5), lift, elbow, np.pi / 2 - lift - elbow, 0.0])


class Training:
    """It starts with `count` samples from all over the joint range."""

    def __init__(self, folder, body, rng, count, blueprint=None):
        def make():
            learner = ValidatedLearner(ScrewLearner(body.arm))
            if blueprint:
                learner.start_from(blueprint)
            return learner

        self.body = body
        self.rng = rng
        self.joints = body.arm.home
        self.camera = np.eye(4)
        self._notices = []
        self.store = Store(folder)
        self.store.bind_arm(info := info_of(body.arm))
        self._frames = bind_frames(self.store, "7", "camera", "sim")
        for joints in body.arm.spread(count, rng):
            self._look(joints)
        self.loader = ModelLoader(self.store, JointLayout(info), make, "")
        history = self.store.history()
        last = self.store.last_sample()
        self.trainer = OnlineTrainer(self.loader, history, last, lambda _: None)
        for joints in body.arm.spread(8, rng):
            self.move(joints)

    def _look(self, joints):
        approach = joints - self.joints
        self.joints = joints
        seen = self.body.look(joints[None], self.rng, approach[None])
        tip = transform(seen.positions[0], seen.rotations[0])
        view = BaseFramePoses(tip, self.camera)
        sample = Measurement("done", joints, joints, approach, {"sim": {"7": tip}}, view)
        add_sample(self.store, sample, self._frames)
        return seen.positions[0]

    def move(self, joints):
        position = self._look(joints)
        self._notices += self.trainer.update()
        return position

    def reach(self, joints, tolerance=0.005):
        """Aims at where the tip truly is at `joints`, and corrects. Returns the largest sigma."""
        aim = target = self.body.tips(joints[None])[0, :3, 3]
        sigmas = []
        for _ in range(6):
            for _ in range(10):
                motion = self.trainer.acting_learner.motion(joints[None])
                step = np.linalg.pinv(motion.jacobians[0, :3], 0.05) @ (aim - motion.positions[0])
                joints = np.clip(joints + step, self.body.arm.low, self.body.arm.high)
            sigmas.append(self.trainer.acting_learner.predict(joints[None]).sigmas[0])
            seen = self.move(joints)
            if norm(seen - target) < tolerance:
                break
            aim = target + self.trainer.acting_learner.predict(joints[None]).positions[0] - seen
        return max(sigmas)

    def changes(self):
        events = [notice for notice in self._notices if notice.type.startswith("body_")]
        return [(event.type, event.fields["cause"], event.fields["joint"]) for event in events]
