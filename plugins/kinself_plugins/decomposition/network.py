"""The model of one part: a network from a few joint values to a pose.

Its nine outputs are the pose's x axis, y axis and position, and each is learned independently.
Gram-Schmidt orthonormalisation then makes a rotation of the axes, as in the paper's section V.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from kinself.geometry import Array, cross, norm, normalize
from kinself_plugins.arrays import in_batches

# Fits a network to outputs (k, 9), with a ridge for each (9,), and returns the fitted outputs.
Trainer = Callable[[Array, Array], Array]

IDENTITY = np.array([1.0, 0, 0, 0, 1, 0, 0, 0, 0])
MAX_FEATURES_AT_ONCE = 4_000_000


def outputs_of(poses: Array) -> Array:
    """The nine outputs (k, 9) that stand for these poses (k, 4, 4)."""
    return np.concatenate([poses[:, :3, 0], poses[:, :3, 1], poses[:, :3, 3]], axis=1)


def poses_of(outputs: Array) -> Array:
    """The poses (k, 4, 4) for outputs (k, 9), by Gram-Schmidt orthonormalisation."""
    x = normalize(outputs[:, :3])
    z = normalize(cross(x, outputs[:, 3:6]))
    poses = np.zeros((len(outputs), 4, 4))
    poses[:, :3, 0] = x
    poses[:, :3, 1] = cross(z, x)
    poses[:, :3, 2] = z
    poses[:, :3, 3] = outputs[:, 6:]
    poses[:, 3, 3] = 1.0
    return poses


class Network(ABC):
    """A part's model, which is linear in its weights: outputs = features(joints) @ weights."""

    weights: Array  # (features, 9)

    @abstractmethod
    def features(self, joints: Array) -> Array:
        """The basis functions (k, features) at the part's joint values (k, joints)."""

    @abstractmethod
    def feature_derivatives(self, joints: Array) -> Array:
        """Their derivatives by each joint (k, joints, features)."""

    @abstractmethod
    def trainer(self, joints: Array, sharing: int = 1) -> Trainer:
        """Prepares for repeated fits of the weights to outputs at these joint values.

        `sharing` is the number of networks that are being fitted to the same samples.
        """

    @abstractmethod
    def weights_for(self, joints: Array, values: Array) -> Array:
        """The weights (features, m) that best fit another function, given its values (k, m)."""

    @abstractmethod
    def prior_features(self, joints: Array) -> Array:
        """Features in a basis whose weights are independent and of equal variance a priori."""

    def outputs(self, joints: Array) -> Array:
        batch = max(1, MAX_FEATURES_AT_ONCE // len(self.weights))
        return in_batches(lambda rows: self.features(rows) @ self.weights, joints, batch)

    def poses(self, joints: Array) -> Array:
        return poses_of(self.outputs(joints))

    def derivatives(self, joints: Array) -> tuple[Array, Array]:
        """The poses (k, 4, 4), and their derivatives by each joint (k, joints, 4, 4).

        With a and b the two axes before orthonormalisation, the frame's angular velocity is

            ω = cross(x, da / |a|) + x · zᵀ(db - xᵀb · da / |a|) / yᵀb
        """
        outputs = self.outputs(joints)
        d_outputs = self.feature_derivatives(joints) @ self.weights
        poses = poses_of(outputs)
        x, y, z = (poses[:, None, :3, axis] for axis in range(3))
        a = outputs[:, None, :3]
        b = outputs[:, None, 3:6]

        def dot(axis: Array, vector: Array) -> Array:
            return np.asarray((axis * vector).sum(axis=-1, keepdims=True))

        d_x = d_outputs[..., :3] / np.maximum(norm(a), 1e-9)[..., None]
        roll = dot(z, d_outputs[..., 3:6] - dot(x, b) * d_x)
        omega = cross(x, d_x) + x * roll / np.maximum(dot(y, b), 1e-9)
        derivatives = np.zeros((*d_outputs.shape[:2], 4, 4))
        for column, axis in enumerate((x, y, z)):
            derivatives[..., :3, column] = cross(omega, axis)
        derivatives[..., :3, 3] = d_outputs[..., 6:]
        return poses, derivatives

    def step(self, joints: Array, pose: Array, rate: float) -> None:
        """Normalised least mean squares (the Widrow-Hoff rule, equation 17) for one sample.

            W ← W + rate · φ (y - φᵀW)ᵀ / φᵀφ

        A rate of 1 fits the sample exactly. Equation 17 as printed has a node's weight in place of
        the network's output, and the opposite sign; it would move away from the sample.
        """
        features = self.features(joints[None])[0]
        residual = outputs_of(pose[None])[0] - features @ self.weights
        self.weights = self.weights + rate * np.outer(features, residual) / (features @ features)
