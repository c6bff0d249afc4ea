"""A stand-in for LeRobot's `RobotKinematics`, on a saved model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kinself.description import presets
from kinself.description.tool import FINGERTIPS
from kinself.errors import KinselfError, suggest
from kinself.geometry import Array, invert, norm, rotation_error, transform
from kinself.learning import Blueprint
from kinself.lerobot.chain_fit import distance, fit_chain
from kinself.lerobot.degrees import DegreeMapping
from kinself.lerobot.step_limit import Anchor, step_box
from kinself.model_file import read
from kinself.planning.ik_descent import EXACT, Descent
from kinself.planning.tasks import PoseTask
from kinself.protocol.values import FARTHEST_METRES

REACHED_METRES = 0.001
REACHED_DEGREES = 1.0
AS_GOOD = 3e-4  # metres of weighted error
NUDGE = math.radians(12)
MAX_DISAGREEMENT = 0.02  # metres between learner and calibrated chain, more than sag explains


@dataclass(frozen=True)
class Solution:
    """How near an answer of `inverse_kinematics` comes to its target, by the model."""

    reached: bool  # within 1 mm and 1°, as far as each has any weight
    position_error: float  # metres
    angle_error: float  # degrees


@dataclass(frozen=True, eq=False)
class _WeightedPoseTask(PoseTask):
    """Minimises w_p ‖p* - p‖² + w_o ‖log(R* Rᵀ)‖², with the larger weight scaled to 1."""

    weights: tuple[float, float] = (1.0, 0.01)

    @cached_property
    def row_weights(self) -> Array:
        return np.repeat([math.sqrt(weight / max(self.weights)) for weight in self.weights], 3)


class RobotKinematics:
    """Forward and inverse kinematics in LeRobot's degrees, from a model file.

    Poses are those of the maker's gripper frame, or of a saved `tool`, in the URDF's base frame.
    A model that had no preset and no URDF keeps the agent's base frame, and ends at the tool
    `fingertips`, or else at the marker. `plugins` is the folder of a learner that is a file.
    """

    def __init__(
        self,
        model_file: str | PathLike[str],
        calibration_file: str | PathLike[str],
        *,
        tool: str | None = None,
        plugins: str | PathLike[str] | None = None,
    ) -> None:
        model = read(Path(model_file).expanduser(), Path(plugins).expanduser() if plugins else None)
        learner = model.learner
        calibration = Path(calibration_file).expanduser()
        self._mapping = DegreeMapping.of(learner.arm, model.servos, calibration)
        if learner.motion(learner.arm.home[None]).rotations is None:
            raise KinselfError(
                f"{model_file} knows positions only, and LeRobot needs whole poses. "
                "That takes samples with the marker's orientation, and a learner that uses them."
            )
        if tool is not None and tool not in model.tools:
            raise KinselfError(f"{model_file} has no tool {tool!r}. {suggest(tool, model.tools)}")
        self.joint_names = list(learner.arm.names)
        self.last_solution: Solution | None = None
        self._learner = learner
        self._last: dict[tuple[float, float], Anchor] = {}  # the last call, by its weights
        self._scale = 1.0
        self._foot_from_base = np.eye(4)
        self._marker_from_tool = model.tools.get(tool or FINGERTIPS, np.eye(4))
        if model.blueprint:
            fit = fit_chain(learner, model.samples.joints, model.blueprint, -self._mapping.middle)
            everywhere = learner.arm.spread(200, np.random.default_rng(0))
            if (apart := distance(fit, learner, everywhere)) > MAX_DISAGREEMENT:
                raise KinselfError(
                    f"Away from its samples, {model_file} is about {apart * 1000:.0f} mm off. "
                    "It needs more samples, over more of the joints' ranges."
                    + " The learner screw needs the fewest."
                    * (learner.blueprint() is None)
                )
            self._scale = fit.scale
            self._foot_from_base = invert(fit.base_from_foot)
            if tool is None:
                gripper = invert(fit.hand_from_marker) @ _gripper_frame(model.blueprint)
                self._marker_from_tool = _scaled(gripper, 1 / fit.scale)

    def forward_kinematics(self, joint_pos_deg: ArrayLike) -> Array:
        """The pose (4, 4), in metres. Entries beyond the arm's joints are ignored."""
        return self._pose(self._configuration(np.array(joint_pos_deg, dtype=float)))

    def inverse_kinematics(
        self,
        current_joint_pos: ArrayLike,
        desired_ee_pose: ArrayLike,
        position_weight: float = 1.0,
        orientation_weight: float = 0.01,
        max_iters: int | None = None,
    ) -> Array:
        """Degrees within the limits, by descent from the present ones. See `last_solution`.

        A small step of the target gives a small one of the joints, also back into the limits.
        Entries beyond the arm's joints pass through. `max_iters` is accepted for LeRobot's sake:
        the descent always runs until it gains no more.
        """
        self.last_solution = None
        degrees = np.array(current_joint_pos, dtype=float)
        target = _checked_pose(desired_ee_pose)
        weights = position_weight, orientation_weight
        if not (all(0 <= weight < np.inf for weight in weights) and any(weights)):
            raise KinselfError(f"The weights are {weights}. Give 0 or more, and not both 0.")
        present = self._configuration(degrees)
        box = step_box(
            Anchor(present, self._pose(present)), self._last.get(weights), target, weights
        )
        low, high = (np.clip(end, *box) for end in (self._mapping.low, self._mapping.high))
        start = np.clip(present, low, high)
        base_from_target = _scaled(invert(self._foot_from_base) @ target, 1 / self._scale)
        task = _WeightedPoseTask(
            base_from_target[:3, 3],
            base_from_target[:3, :3],
            tool=self._marker_from_tool,
            weights=weights,
        )
        (joints,), (error,) = Descent(self._learner, (low, high)).to_minima(task, start[None])
        if error > EXACT:
            joints = np.clip(self._roomier(task, joints, error), low, high)
        self._last = {weights: Anchor(joints, target)}

        pose = self._pose(joints)
        miss = float(norm(pose[:3, 3] - target[:3, 3]))
        angle = float(np.degrees(norm(rotation_error(pose[:3, :3], target[:3, :3]))))
        position_met = miss <= REACHED_METRES or not position_weight
        angle_met = angle <= REACHED_DEGREES or not orientation_weight
        self.last_solution = Solution(position_met and angle_met, miss, angle)
        degrees[: len(joints)] = self._mapping.degrees(joints)
        return degrees

    def _roomier(self, task: PoseTask, joints: Array, error: float) -> Array:
        """A nearby minimum towards the middle of the limits, if there is one that is as good.

        An elbow that was stretched straight can bend either way. Backwards it soon meets its
        limit, and the arm could not follow the target home.
        """
        limits = self._mapping.low, self._mapping.high
        inwards = np.mean(limits, axis=0) - joints
        jacobian = task.linearise(self._learner.motion(joints[None]))[1][0]
        weakest = np.linalg.svd(jacobian)[2][-1]
        steps = np.array(
            [np.clip(inwards, -NUDGE, NUDGE), weakest * NUDGE * np.sign(weakest @ inwards)]
        )
        low, high = (np.clip(end, joints - 2 * NUDGE, joints + 2 * NUDGE) for end in limits)
        descent = Descent(self._learner, (low, high))
        others, errors = descent.to_minima(task, descent.clip(joints + steps))
        as_good = [joints, *others[errors < error + AS_GOOD]]
        return min(as_good, key=lambda other: float(norm(joints + inwards - other)))

    def _configuration(self, degrees: Array) -> Array:
        """The model's joint values for LeRobot's degrees."""
        n = len(self.joint_names)
        if degrees.ndim != 1 or len(degrees) < n or not (np.abs(degrees[:n]) <= 720).all():
            raise KinselfError(
                f"Give degrees for {', '.join(self.joint_names)}, not {str(degrees)[:100]}."
            )
        return self._mapping.values(degrees[:n])

    def _pose(self, joints: Array) -> Array:
        """foot_from_tool, in true metres."""
        marker = self._learner.motion(joints[None])
        assert marker.rotations is not None
        base_from_tool = (
            transform(marker.positions[0], marker.rotations[0]) @ self._marker_from_tool
        )
        return self._foot_from_base @ _scaled(base_from_tool, self._scale)


def _gripper_frame(maker: Blueprint) -> Array:
    """In the hand: a preset's fingertips, also if its chain came as a URDF, or that URDF's tip."""
    if np.allclose(maker.tip, np.eye(4)):
        for preset in map(presets.load_preset, presets.available()):
            origins = preset.chain.origins
            if origins.shape == maker.origins.shape and np.allclose(
                origins, maker.origins, atol=1e-3
            ):
                return preset.tools[FINGERTIPS]
    return maker.tip


def _scaled(pose: Array, scale: float) -> Array:
    return transform(scale * pose[:3, 3], pose[:3, :3])


def _checked_pose(given: ArrayLike) -> Array:
    pose = np.array(given, dtype=float)
    if pose.shape != (4, 4) or not np.isfinite(pose).all():
        raise KinselfError("desired_ee_pose must be a 4x4 matrix of finite numbers.")
    rotation = pose[:3, :3]
    if np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.02 or np.linalg.det(rotation) < 0:
        raise KinselfError("The upper left 3x3 of desired_ee_pose must be a rotation matrix.")
    if norm(pose[:3, 3]) > FARTHEST_METRES:
        raise KinselfError("desired_ee_pose is far beyond any arm's reach. Is it in millimetres?")
    return transform(pose[:3, 3], rotation)
