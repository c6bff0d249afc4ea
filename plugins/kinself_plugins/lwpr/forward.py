"""Forward kinematics: one regression for the tip's position, one for its rotation matrix.

The paper has receptive fields for each output coordinate. Here the coordinates of a position share
their fields and projections, because the axes of the base frame are arbitrary.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kinself.geometry import Array, nearest_rotations, norm
from kinself.learning import Arm, Motion, Prediction, Samples
from kinself_plugins.lwpr.online import OnlineLwpr
from kinself_plugins.lwpr.regression import LwprParams
from kinself_plugins.so3_projection import angular_jacobians

MIN_PRISMATIC_UNIT = 0.05  # metres


class ForwardModel:
    """The two regressions, on joint values that are divided by `units` to be comparable."""

    def __init__(self, arm: Arm, params: LwprParams, width: float | None) -> None:
        self.arm = arm
        # Half the travel of a prismatic joint counts as a radian.
        half_range = (arm.high - arm.low) / 2
        self.units = np.where(arm.slides, np.maximum(half_range, MIN_PRISMATIC_UNIT), 1.0)
        self._params = params
        self._width = width
        self.forget()

    def forget(self) -> None:
        """Drops all samples."""
        self._position = OnlineLwpr(self._params, len(self.arm.names), 3, self._width)
        self._rotation = OnlineLwpr(self._params, len(self.arm.names), 9, self._width)

    def _inputs(self, joints: Array) -> Array:
        return np.asarray((joints - self.arm.home) / self.units)

    def distance(self, these: Array, those: Array) -> Array:
        """The Euclidean distance between configurations, in input units."""
        return norm((these - those) / self.units)

    @property
    def trained(self) -> bool:
        return self._position.trained

    @property
    def visited(self) -> Array:
        """The configurations (k, n) at which the tip was seen, oldest first."""
        return np.asarray(self.arm.home + self._position.inputs * self.units)

    def learn(self, samples: Samples) -> None:
        inputs = self._inputs(samples.joints)
        oriented = samples.oriented
        self._position.learn(inputs, samples.positions)
        if oriented.any():
            self._rotation.learn(inputs[oriented], samples.rotations[oriented].reshape(-1, 9))

    def predict(self, joints: Array) -> Prediction:
        inputs = self._inputs(joints)
        rotations = None
        if self._rotation.trained:
            rotations = nearest_rotations(self._rotation.predict(inputs).reshape(-1, 3, 3))
        return Prediction(self._position.predict(inputs), rotations, self.sigmas(joints))

    def sigmas(self, joints: Array) -> Array:
        """The expected RMS error (k,) of the position, in metres."""
        return self._position.sigmas(self._inputs(joints))

    def angle_sigmas(self, joints: Array) -> Array:
        """The same of the orientation, in radians.

        Two rotation matrices a small angle apart differ by √2 times that angle.
        """
        if not self._rotation.trained:
            return np.zeros(len(joints))
        return np.asarray(self._rotation.sigmas(self._inputs(joints)) / np.sqrt(2))

    def motion(self, joints: Array) -> Motion:
        inputs = self._inputs(joints)
        positions, linear = self._position.linearise(inputs)
        if not self._rotation.trained:
            return Motion(positions, None, linear / self.units)
        entries, derivatives = self._rotation.linearise(inputs)
        matrices = entries.reshape(-1, 3, 3)
        rotations = nearest_rotations(matrices)
        angular = angular_jacobians(matrices, rotations, derivatives.reshape(len(joints), 3, 3, -1))
        return Motion(positions, rotations, np.hstack([linear, angular]) / self.units)

    def coverage(self, joints: Array) -> Array:
        """min over the regressions of max over the fields of w (k,): equation 7.

        The kernel is that of equation 5, whose factor ½ the paper's equations 6 and 7 drop.
        """
        parts = [part for part in (self._position, self._rotation) if part.trained]
        return np.asarray(np.min([p.model.coverage(self._inputs(joints)) for p in parts], axis=0))

    def least_excited_direction(self, joints: Array) -> tuple[Array, float]:
        """The joint move (n,), one input unit long, along which nearby samples spread least.

        Also returns that spread.
        """
        direction, spread = self._position.model.least_excited_direction(self._inputs(joints))
        return direction * self.units, spread

    def describe(self) -> dict[str, Any]:
        parts = {"position": self._position, "orientation": self._rotation}
        return {name: part.describe() for name, part in parts.items() if part.trained}
