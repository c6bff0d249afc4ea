"""A camera whose lens and place are known: between pixels and the base frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, normalize
from kinself.perception.corners import CameraCalibration
from kinself.perception.intrinsics import CameraIntrinsics

GIVEN_LENS_SIGMA = 0.001  # metres
GUESSED_LENS_SIGMA = 0.008


@dataclass(frozen=True, eq=False)
class PlacedCamera:
    """A lens at a pose in the base frame.

    An *ideal* pixel is one of the same camera without distortion, with its origin on the optical
    axis. Straight lines are straight there, so convex solids have convex silhouettes.
    """

    intrinsics: CameraIntrinsics
    base_from_camera: Array
    sigma: float = GIVEN_LENS_SIGMA  # what the errors of both add to a position on the table

    @classmethod
    def of(cls, calibration: CameraCalibration, base_from_camera: Array) -> PlacedCamera:
        sigma = GIVEN_LENS_SIGMA if calibration.lens else GUESSED_LENS_SIGMA
        if calibration.sigma is not None:  # that is for the hand, whose depth is measured too
            sigma = float(np.clip(calibration.sigma / 2, GIVEN_LENS_SIGMA, GUESSED_LENS_SIGMA))
        return cls(calibration.intrinsics, base_from_camera, sigma)

    @property
    def eye(self) -> Array:
        return self.base_from_camera[:3, 3]

    def local(self, points: Array) -> Array:
        """Points (..., 3) of the base frame, in the camera's."""
        return np.asarray((points - self.eye) @ self.base_from_camera[:3, :3])

    def pixels(self, points: Array) -> Array:
        """Where points (..., 3) appear. NaN for those that the lens does not reach."""
        return self.intrinsics.project(self.local(points))

    def ideal(self, points: Array) -> Array:
        """The ideal pixels (..., 2) of points. Those behind the camera come far outside."""
        local = self.local(points)
        return np.asarray(self.intrinsics.focal * local[..., :2] / np.maximum(local[..., 2:], 1e-3))

    def undistort(self, pixels: Array) -> Array:
        """From pixels (..., 2) to ideal ones."""
        return self.intrinsics.focal * self.intrinsics.rays(pixels)

    def distort(self, ideal: Array) -> Array:
        return self.intrinsics.pixels(ideal / self.intrinsics.focal)

    def directions(self, ideal: Array) -> Array:
        """The unit vectors (..., 3), in the base frame, along which ideal pixels look."""
        rotation = self.base_from_camera[:3, :3]
        return normalize(ideal / self.intrinsics.focal @ rotation[:, :2].T + rotation[:, 2])
