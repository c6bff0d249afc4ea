"""The worker's service on a real store, fed with simulated samples and no broker."""

import numpy as np

from kinself.description.joints import JointLayout
from kinself.geometry import transform
from kinself.perception.frames import BaseFramePoses
from kinself.recording.poses import bind_frames
from kinself.recording.samples import Measurement, add_sample
from kinself.store.store import Store
from kinself.worker.config import LearnerSpec, WorkerConfig
from kinself.worker.service import WorkerService
from tests.support.arms import observe, true_tips, with_gripper


class WorkerHarness:
    """Only `add_samples` and `error` need a simulated `body`. The rest needs just its `info`."""

    def __init__(self, folder, body, rng, learner="screw"):
        self.folder = folder
        self.body = body
        self.rng = rng
        self.arm = JointLayout(body.info).arm
        self.present = self.arm.home
        self.store = Store(folder)
        self.store.bind_arm(body.info)
        self.frames = bind_frames(self.store, "7", "camera", "sim")
        self.events = []
        self.camera = np.eye(4)
        self.restart(learner)

    def restart(self, learner="screw", **settings):
        places = {"folder": self.folder, "plugins": self.folder / "plugins"}
        config = WorkerConfig(
            **places | settings,
            arm=self.body.info,
            choice=LearnerSpec(name=learner),
            link_radius=0.02,
        )
        self.service = WorkerService(config)
        self.sync()

    def sync(self):
        self.status = self.service.sync()
        if history := self.service.unsaved_bodies():
            self.store.save_history(history)
        self.events += [n for n in self.status.notices if n.type.startswith("body_")]

    def add(self, joints, position, rotation, approach=None, outcome="done"):
        whole = with_gripper(
            self.body, np.array([joints, joints if approach is None else approach])
        )
        tip = transform(position, rotation)
        view = BaseFramePoses(tip, self.camera)
        add_sample(
            self.store,
            Measurement(outcome, whole[0], whole[0], whole[1], {"sim": {"7": tip}}, view),
            self.frames,
        )

    def add_seen(self, seen):
        """Stores the `Samples` of a `SyntheticArm`."""
        for row in zip(seen.joints, seen.positions, seen.rotations, seen.approach, strict=True):
            self.add(*row)

    def add_samples(self, count, *, off=0.0, outcome="done", sync=True):
        seen = observe(self.body, 0.9 * self.arm.spread(count, self.rng), self.rng)
        for joints, position, rotation in zip(
            seen.joints, seen.positions, seen.rotations, strict=True
        ):
            self.add(joints, position + off, rotation, outcome=outcome)
            if sync:
                self.sync()

    def explore(self, arm, moves):
        """Samples a `SyntheticArm` wherever the goal `learn` would send it."""
        for _ in range(moves):
            path = self.service.planning.plan_exploration(self.present).path
            approach = path[-1] - self.present
            self.present = path[-1]
            seen = arm.look(path[-1:], self.rng, approach[None])
            self.add_seen(seen)
            self.sync()

    def error(self):
        joints = 0.8 * self.arm.spread(100, np.random.default_rng(1))
        residuals = (
            self.service.planning.predict(joints).positions - true_tips(self.body, joints)[:, :3, 3]
        )
        return np.sqrt((residuals**2).sum(axis=1).mean())

    def changes(self):
        return [(event.type, event.fields["cause"]) for event in self.events]
