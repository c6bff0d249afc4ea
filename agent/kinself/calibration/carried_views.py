"""Improves a fixed camera's fit by the views that a camera on the arm has of the base marker.

A fixed camera sees that marker from afar, and always in the same way. So the error of its place in
the base frame is the same in every sample, and no fusion of samples averages it out. The camera on
the arm sees the marker from near and from many sides:

    corners = lens((base_from_tip(q, x) · tip_from_camera)⁻¹ · square)

The posterior of the fixed camera's bundle adjustment is the prior of its parameters x, which are
fitted again together with the mount. Noise and outliers are treated as in that adjustment.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kinself.calibration.bundle_adjustment import DEGREES_OF_FREEDOM
from kinself.calibration.bundle_model import LENS, METRES_PER_RADIAN, SCALE, adjusted_lens
from kinself.calibration.mount import OUTLIER, base_marker_pixels, moved
from kinself.calibration.samples import MarkerSample
from kinself.calibration.self_calibration import (
    UNKNOWN_CENTRE,
    UNKNOWN_FOCAL,
    CameraFit,
    lens_prior,
)
from kinself.geometry import Array
from kinself.kinematics import Residual, least_squares
from kinself.perception.corners import CORNER_PIXELS, CameraCalibration

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class CarriedViews:
    """The base marker, of the stated `side`, as seen by a camera whose mount is known."""

    calibration: CameraCalibration
    rows: list[MarkerSample]
    side: float

    @property
    def joints(self) -> Array:
        assert self.calibration.mount
        return self.calibration.mount.joints(np.array([row.joints for row in self.rows]))

    def refine(
        self, fit: CameraFit, joint_errors: Array
    ) -> tuple[CameraFit, CameraCalibration] | None:
        """The fixed camera's fit, and this one's calibration. None if the two do not agree.

        `joint_errors` (k, n, m) are the fit's kinds of error at these views.
        """
        mount, lens, model = self.calibration.mount, self.calibration.intrinsics, fit.model
        assert mount
        size, count = model.size, len(model.slides)
        joint_errors = joint_errors * (np.arange(count) < count - len(mount.held))[:, None]
        measured = np.array([row.corners for row in self.rows]).reshape(-1, 8)
        # The parameters are steps of x, of the mount and of the lens, in units of their priors.
        x_root = np.linalg.cholesky(fit.estimate.covariance)
        lens_root = np.linalg.cholesky(
            lens_prior(lens, UNKNOWN_FOCAL, UNKNOWN_CENTRE, 1.0).covariance
        )[:, : len(LENS) * (self.calibration.reported is None)]
        start = np.zeros(size + 6 + lens_root.shape[1])

        def pixels(steps: Array, joints: Array = self.joints) -> Array:
            x = fit.estimate.x + x_root @ steps[:size]
            tips = model.base_from_tips(x, joints, joint_errors)
            return base_marker_pixels(
                tips @ moved(mount.estimate.pose, steps[size:]),
                self.side * np.exp(x[SCALE]),
                adjusted_lens(lens, lens_root @ steps[size + 6 :]),
            )

        pixel_noise, joint_noise = fit.estimate.noise
        plays = joint_noise * np.diag(np.where(model.slides, METRES_PER_RADIAN, 1.0))
        by_play = np.stack([pixels(start, self.joints + play) for play in plays], axis=-1)
        by_play -= pixels(start)[..., None]
        noise = max(pixel_noise, CORNER_PIXELS) ** 2 * np.eye(8) + by_play @ by_play.mT
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        unit = np.eye(len(start))
        by_steps = np.stack([pixels(_STEP * step) for step in unit], axis=-1)
        by_steps = whitening @ (by_steps - pixels(start)[..., None]) / _STEP

        def linearise(steps: Array) -> list[Residual]:
            """The steps are small, so the first Jacobian serves throughout."""
            errors = (whitening @ (measured - pixels(steps))[..., None])[..., 0]
            views = Residual(errors, by_steps, tail_dof=DEGREES_OF_FREEDOM)
            return [views, Residual(-steps[None], unit[None])]

        solution = least_squares(linearise, start, np.add)
        steps = solution.state
        if np.median(solution.residuals[0].squares) > OUTLIER / 2:
            return None
        estimate = replace(
            fit.estimate,
            x=fit.estimate.x + x_root @ steps[:size],
            covariance=x_root @ solution.covariance[:size, :size] @ x_root.T,
        )
        fit = replace(fit, estimate=estimate)
        pose = moved(mount.estimate.pose, steps[size:])
        changes = {
            "mount": mount.model_copy(update={"tip_from_camera": pose.tolist()}),
            "lens": adjusted_lens(lens, lens_root @ steps[size + 6 :]).message,
            "marker_scale": fit.marker_scale,
        }
        return fit, self.calibration.model_copy(update=changes)
