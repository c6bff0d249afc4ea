"""Poses with their uncertainties, and the fusion of several estimates of one pose.

The true pose is T · exp(ξ), where the step ξ is a translation and a rotation vector along the
pose's own axes, and ξ ~ N(0, Σ). Covariances are carried through products and inverses to first
order, by the adjoint (Barfoot and Furgale, "Associating Uncertainty With Three-Dimensional Poses
for Use in Estimation Problems", 2014). Independent estimates are fused by their information,

    Σ⁻¹ = Σ_i Σ_i⁻¹        ξ = Σ · Σ_i Σ_i⁻¹ ξ_i
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, compose, cross, invert, norm, so3_exp, so3_log, transform
from kinself.perception.square_pose import SQUARE, projection_jacobian

MAX_TILT_SIGMA = 0.1  # radians: of a marker that faces the camera, whose tilt hardly shows
UNKNOWN_ANGLE = 100.0  # radians: the sigma of a bare point's orientation
MAX_DISAGREEMENT = 100.0  # χ² of 6 numbers: 4 sigmas in each, as the sigmas are rough
# What encoders do not see of a cheap arm, however well it is learned: metres and radians.
PLAY = np.array([0.001, 0.006])
MODEL_LEVER = 0.25  # metres: a model's error in position, over its error in orientation


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """A pose (4, 4) and the covariance (6, 6) of a step from it. A bare point has NaN axes."""

    pose: Array
    covariance: Array

    @classmethod
    def isotropic(cls, pose: Array, metres: float, radians: float) -> PoseEstimate:
        return cls(pose, np.diag(np.repeat([metres, radians], 3) ** 2))

    @classmethod
    def of_model(cls, pose: Array, sigma: float) -> PoseEstimate:
        """A learner's prediction, whose position has this RMS error."""
        metres, radians = np.hypot(PLAY, sigma / np.sqrt(3) * np.array([1, 1 / MODEL_LEVER]))
        return cls.isotropic(pose, metres, radians)

    @classmethod
    def of_marker(cls, pose: Array, side: float, noise: float) -> PoseEstimate:
        """camera_from_marker, from corners whose rays err by `noise`: Σ = noise² (JᵀJ)⁻¹."""
        rotation = pose[:3, :3]
        if np.isnan(rotation).any():
            return cls.isotropic(pose, noise * float(norm(pose[:3, 3])) ** 2 / side, UNKNOWN_ANGLE)
        offsets = side * SQUARE @ rotation.T
        jacobian = projection_jacobian(offsets + pose[:3, 3], offsets) @ np.kron(
            np.eye(2), rotation
        )
        prior = np.diag(np.repeat([1.0, MAX_TILT_SIGMA**-2], 3))
        return cls(pose, np.linalg.inv(jacobian.T @ jacobian / noise**2 + prior))

    @property
    def sigma(self) -> float:
        """The position's RMS error, in metres."""
        return float(np.sqrt(np.trace(self.covariance[:3, :3])))

    def inverse(self) -> PoseEstimate:
        adjoint = _adjoint(self.pose)
        return PoseEstimate(invert(self.pose), adjoint @ self.covariance @ adjoint.T)

    def __matmul__(self, other: PoseEstimate) -> PoseEstimate:
        adjoint = _adjoint(invert(_with_axes(other.pose, np.eye(3))))
        covariance = adjoint @ self.covariance @ adjoint.T + other.covariance
        return PoseEstimate(compose(self.pose, other.pose), covariance)


def fuse(estimates: Sequence[PoseEstimate]) -> PoseEstimate:
    """The first, improved by those that agree with it. One that does not has another cause than
    noise, such as a flipped marker, so the order must say which is trusted then.
    """
    fused, *others = estimates
    for other in others:
        axes = _with_axes(_with_axes(fused.pose, other.pose[:3, :3]), np.eye(3))[:3, :3]
        start = _with_axes(fused.pose, axes)
        between = invert(start) @ _with_axes(other.pose, axes)
        difference = np.append(between[:3, 3], so3_log(between[:3, :3]))
        information = np.linalg.inv(fused.covariance + other.covariance)
        if not difference @ information @ difference < MAX_DISAGREEMENT:
            continue
        gain = fused.covariance @ information
        step = gain @ difference
        pose = start @ transform(step[:3], so3_exp(step[3:]))
        if np.isnan(fused.pose[0, 0]) and np.isnan(other.pose[0, 0]):
            pose[:3, :3] = np.nan
        fused = PoseEstimate(pose, fused.covariance - gain @ fused.covariance)
    return fused


def surest_first(estimates: Sequence[PoseEstimate]) -> list[PoseEstimate]:
    return sorted(estimates, key=lambda estimate: estimate.sigma)


def _with_axes(pose: Array, rotation: Array) -> Array:
    """A bare point is lent these axes."""
    return transform(pose[:3, 3], rotation) if np.isnan(pose[0, 0]) else pose


def _adjoint(pose: Array) -> Array:
    """Takes a step along the pose's own axes to one along the outer frame's."""
    rotation = pose[:3, :3]
    lever = cross(pose[:3, 3], rotation.T).T
    return np.block([[rotation, lever], [np.zeros((3, 3)), rotation]])
