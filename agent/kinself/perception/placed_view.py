"""One camera's picture in the base frame, with the uncertainty of all that it shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, compose, invert
from kinself.perception.corners import CORNER_PIXELS, CameraCalibration
from kinself.perception.fusion import PoseEstimate, fuse, surest_first

# For the weight of a camera that sends no corners: a usual marker, and the noise of a webcam's ray.
USUAL_SIDE = 0.04
USUAL_RAY_NOISE = 2e-4
GUESSED_LENS_SIGMA = 0.05  # metres


@dataclass(frozen=True, eq=False)
class PlacedView:
    """One camera's picture in the base frame. Uncertainties are worked out only when needed."""

    name: str
    camera: Array  # base_from_camera
    markers: dict[str, Array]  # base_from_marker, of all in the picture
    sides: dict[str, float]
    calibration: CameraCalibration | None  # None: it sends no corners
    base: str
    covariance: Array | None = None  # of `camera`, unless the base marker alone has placed it

    @property
    def camera_estimate(self) -> PoseEstimate:
        if self.covariance is not None:
            return PoseEstimate(self.camera, self.covariance)
        return self._seen(self.base, np.eye(4)).inverse()

    def estimate(self, marker: str) -> PoseEstimate:
        """base_from_marker"""
        return self.camera_estimate @ self._seen(marker, self.markers[marker])

    def _seen(self, marker: str, base_from_marker: Array) -> PoseEstimate:
        lens = self.calibration
        noise = CORNER_PIXELS / lens.intrinsics.focal if lens else USUAL_RAY_NOISE
        pose = compose(invert(self.camera), base_from_marker)
        seen = PoseEstimate.of_marker(pose, self.sides.get(marker, USUAL_SIDE), noise)
        sigma = (lens.sigma or 0.0) if lens else 0.0
        if lens and not lens.lens:
            sigma = GUESSED_LENS_SIGMA
        return seen @ PoseEstimate.isotropic(np.eye(4), sigma / np.sqrt(3), 0.0)


def fused_marker(views: Sequence[PlacedView], marker: str) -> Array | None:
    """base_from_marker, by all the views that show it."""
    showing = [view for view in views if marker in view.markers]
    if len(showing) < 2:
        return showing[0].markers[marker] if showing else None
    return fuse(surest_first([view.estimate(marker) for view in showing])).pose
