"""An SO-101 that is built a little wrong, with its LeRobot calibration and a learned model."""

import json
from dataclasses import replace

import numpy as np

from kinself import model_file
from kinself.description.presets import load_preset
from kinself.geometry import so3_exp, transform
from kinself.learning import Arm, Blueprint, Samples
from kinself.learning.validation import ValidatedLearner
from kinself.lerobot.degrees import servo_zeros
from kinself_plugins.screw import ScrewLearner

NAMES = "shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll"
STOPS = np.array([1.92, 1.75, 1.69, 1.66, 1.6])  # radians each way
TICKS = 4096 / (2 * np.pi)
BASE_FROM_FOOT = transform(np.array([-0.05, 0.15, 0]), so3_exp(np.array([0, 0, 2.0])))
HAND_FROM_MARKER = transform(np.array([-0.01, 0.03, -0.03]), so3_exp(np.array([-1.5, 0.1, 0])))


class LeRobotArm:
    """The truth. Its angles are the maker's, and its files are written to `folder`.

    The three middle joints were swept unevenly, so LeRobot's zeros are 2° to 3° off there.
    """

    def __init__(self, folder, *, marker_scale=1.0):
        rng = np.random.default_rng(3)
        self.preset = preset = load_preset("so101")
        errors = transform(rng.normal(0, 3e-4, (5, 3)), so3_exp(rng.normal(0, 3e-3, (5, 3))))
        errors[0] = np.eye(4)  # which no measurement of the marker could find
        built = Blueprint(preset.chain.origins @ errors, preset.chain.axes, np.eye(4))
        self._built = replace(preset, chain=built)
        self._zero_ticks = 2048 + np.array([45, -60, 30, 20, 0])
        self._middles = self._zero_ticks + np.array([0, 25, -35, 30, 0])
        self.calibration = folder / "follower.json"
        self.motors = {
            name: {"id": i + 1, "drive_mode": 0, "homing_offset": 300 * i - 500}
            | {"range_min": int(middle - half), "range_max": int(middle + half)}
            for i, (name, middle, half) in enumerate(
                zip(
                    (*NAMES, "gripper"),
                    [*self._middles, 2500],
                    [*np.round(STOPS * TICKS), 600],
                    strict=True,
                )
            )
        }
        self.calibration.write_text(json.dumps(self.motors))

        middle = (self._middles - 2048) / TICKS
        arm = Arm(NAMES, preset.slides, middle - STOPS + 0.05, middle + STOPS - 0.05, np.zeros(5))
        self.low, self.high = (self.degrees(2048 + TICKS * end) for end in (arm.low, arm.high))
        joints = arm.spread(40, rng)
        seen = BASE_FROM_FOOT @ self._hands(2048 + TICKS * joints) @ HAND_FROM_MARKER
        samples = Samples(
            joints,
            marker_scale * seen[:, :3, 3] + rng.normal(0, 3e-4, (40, 3)),
            seen[:, :3, :3] @ so3_exp(rng.normal(0, 3e-3, (40, 3))),
        )
        learner = ValidatedLearner(ScrewLearner(arm))
        learner.start_from(preset.chain)
        learner.learn(samples)
        tools = {"marker": np.eye(4)}
        file = model_file.compose("screw", learner, samples, {}, preset.chain, tools)
        file.servos = servo_zeros(arm, None, self.calibration)
        self.model = folder / "arm.model"
        file.write(self.model)

    def degrees(self, ticks):
        return (ticks - self._middles) * 360 / 4095

    def ticks(self, degrees):
        return self._middles + degrees * 4095 / 360

    def _hands(self, ticks):
        return self._built.link_poses((ticks - self._zero_ticks) / TICKS)[:, -1]

    def grippers(self, degrees):
        """The true foot_from_gripper (k, 4, 4)."""
        return self._hands(self.ticks(degrees)) @ self.preset.tools["fingertips"]

    def markers(self, degrees):
        """The true foot_from_marker (k, 4, 4)."""
        return self._hands(self.ticks(degrees)) @ HAND_FROM_MARKER

    def spread(self, count, rng):
        """Degrees within the limits."""
        return rng.uniform(self.low, self.high, (count, 5))


def solve_from_nearby(kinematics, arm, count, rng, **weights):
    """The distance left to each of `count` reachable poses, from within 10° on every joint."""
    distances = []
    for degrees in arm.spread(count, rng):
        pose = kinematics.forward_kinematics(degrees)
        start = np.clip(degrees + rng.uniform(-10, 10, 5), arm.low, arm.high)
        answer = kinematics.inverse_kinematics(start, pose, **weights)
        distances.append(np.linalg.norm((kinematics.forward_kinematics(answer) - pose)[:3, 3]))
    return np.array(distances)


def follow_smooth_path(kinematics, arm, rng, **weights):
    """Each step's largest turn of a joint, in degrees, and whether every pose was reached.

    The poses are those of a straight line in joint space, in steps of at most 1°.
    """
    start, end = arm.spread(2, rng)
    answers = [start]
    reached = True
    for degrees in np.linspace(start, end, int(np.abs(end - start).max()) + 2)[1:]:
        pose = kinematics.forward_kinematics(degrees)
        answers.append(kinematics.inverse_kinematics(answers[-1], pose, **weights))
        reached &= kinematics.last_solution.reached
    return np.abs(np.diff(answers, axis=0)).max(axis=1), reached
