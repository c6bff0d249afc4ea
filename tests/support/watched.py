"""The real worker and goals, on any simulated arm whose marker is always in view."""

from types import SimpleNamespace

import numpy as np

from kinself.geometry import transform
from kinself.perception.frames import BaseFramePoses
from kinself.recording.samples import Measurement, add_sample
from tests.support.arms import true_tips
from tests.support.fake_robot import FakeRobot


class WatchedRobot(FakeRobot):
    @classmethod
    def of(cls, folder, truth, rng, learner, **settings):
        """For a `GroundTruthArm`, which a test may replace in `robot.body.truth`."""
        body = SimpleNamespace(info=truth.info, truth=truth)
        body.marker = lambda joints: true_tips(body.truth, joints[None])[0]
        return cls(folder, body, rng, learner, **settings)

    def sees(self, marker):
        return True

    async def show(self, samples, at_once=False):
        """Stores them as if the arm had been there, and lets the worker take them in."""
        commanded = samples.joints if samples.commanded is None else samples.commanded
        for row, tip in enumerate(transform(samples.positions, samples.rotations)):
            pair = np.array([commanded[row], samples.joints[row]])
            sent, read = self.layout.complete(pair, self.layout.low)
            view = BaseFramePoses(tip, self.camera)
            measurement = Measurement("done", sent, read, 0 * read, {"sim": {}}, view)
            add_sample(self.store, measurement, self._frames)
            self._status = None
            if not at_once or row == len(samples) - 1:
                await self.status()

    def told(self, kind):
        return [event for event in self.events if event.type == kind]
