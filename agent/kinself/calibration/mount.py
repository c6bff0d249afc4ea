"""Hand-eye calibration: where a camera sits on the arm, from its views of the base marker.

The model says where the tip was. With the joints beyond the camera's link held, the corners are

    corners = lens((base_from_tip(q, held) · tip_from_camera)⁻¹ · square)

Mount and lens are fitted to them for each link in turn, and the best link wins. An error of the
model moves all four corners together, so a view's eight residuals have the covariance
C = s² I + J Σ Jᵀ, where Σ is that of the model's pose and J their derivative by it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.calibration.bundle_model import LENS, adjusted_lens
from kinself.calibration.samples import MarkerSample
from kinself.calibration.self_calibration import UNKNOWN_CENTRE, UNKNOWN_FOCAL, lens_prior
from kinself.geometry import Array, invert, mean_rotation, so3_exp, transform
from kinself.kinematics import Residual, least_squares
from kinself.learning import Learner
from kinself.perception.corners import CameraMount
from kinself.perception.fusion import PoseEstimate
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.square_pose import SQUARE

PIXEL_SIGMA = 0.3  # s
TAIL_DOF = 9.0
OUTLIER = 60.0  # a view's squared Mahalanobis distance; about 8 if it fits
LINK_COST = 20.0  # in -2 log odds, against any link but the hand
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class MountFit:
    """A camera's place on the arm, and its lens."""

    mount: CameraMount
    lens: CameraIntrinsics
    focal_sigma: float | None  # as a share of the focal length; None if the lens was given
    distances: Array  # (k,), as for `OUTLIER`
    cost: float

    @property
    def fits(self) -> bool:
        return bool(np.median(self.distances) < OUTLIER / 2)


@dataclass(frozen=True, eq=False)
class MountProblem:
    """One camera's views of a base marker whose true side is `side`. `lens` may be a guess."""

    rows: list[MarkerSample]
    side: float
    lens: CameraIntrinsics
    lens_known: bool
    learner: Learner  # trained, with orientations

    def fit(self) -> MountFit:
        """On the link that explains the views best."""
        last = self.rows[-1].joints
        fits = [self._fit(last[link:].tolist()) for link in range(len(last), 0, -1)]
        return min(fits, key=lambda fit: fit.cost + LINK_COST * bool(fit.mount.held))

    def distances(self, mount: CameraMount) -> Array:
        """(k,): how far each view is from what this mount predicts, as for `OUTLIER`."""
        tips, covariances = self._tips(mount)
        pose = mount.estimate.pose
        errors, jacobians = self._linearise(tips, pose, np.zeros(0))
        whitened = _whitening(jacobians, covariances + mount.covariance) @ errors[..., None]
        return np.asarray((whitened**2).sum(axis=(1, 2)))

    def _tips(self, mount: CameraMount) -> tuple[Array, Array]:
        """base_from_tip (k, 4, 4), and Σ (k, 6, 6), which is the same along any axes."""
        tips = self.learner.predict(mount.joints(np.array([row.joints for row in self.rows])))
        assert tips.rotations is not None
        sigmas = tips.assumed_sigmas
        covariances = [PoseEstimate.of_model(np.eye(4), sigma).covariance for sigma in sigmas]
        return transform(tips.positions, tips.rotations), np.array(covariances)

    def _lens(self, optics: Array) -> CameraIntrinsics:
        """`optics` are in units of the lens's prior. There are none for a known lens."""
        return adjusted_lens(self.lens, self._prior_root @ optics) if len(optics) else self.lens

    @property
    def _prior_root(self) -> Array:
        prior = lens_prior(self.lens, UNKNOWN_FOCAL, UNKNOWN_CENTRE, 1.0)
        return np.asarray(np.linalg.cholesky(prior.covariance))

    def _linearise(self, tips: Array, pose: Array, optics: Array) -> tuple[Array, Array]:
        """The residuals (k, 8), and the pixels' derivatives by mount and optics (k, 8, size)."""

        def pixels(step: Array) -> Array:
            lens = self._lens(optics + step[6:])
            return base_marker_pixels(tips @ moved(pose, step), self.side, lens)

        here, *probed = map(pixels, _STEP * np.eye(7 + len(optics), 6 + len(optics), -1))
        measured = np.array([row.corners for row in self.rows]).reshape(-1, 8)
        return measured - here, (np.stack(probed, axis=-1) - here[..., None]) / _STEP

    def _fit(self, held: list[float]) -> MountFit:
        mount = CameraMount(held=held, tip_from_camera=[], covariance=[])
        tips, covariances = self._tips(mount)
        each = invert(np.array([row.pose for row in self.rows]) @ tips)
        pose = transform(np.median(each[:, :3, 3], axis=0), mean_rotation(each[:, :3, :3]))
        optics = np.zeros(0 if self.lens_known else len(LENS))
        # By the measured poses, so that every link and every step is weighted alike.
        measured = invert(np.array([row.pose for row in self.rows]))
        whitening = _whitening(self._linearise(measured, np.eye(4), optics)[1], covariances)

        def linearise(state: tuple[Array, Array]) -> list[Residual]:
            errors, jacobians = self._linearise(tips, *state)
            errors = (whitening @ errors[..., None])[..., 0]
            views = Residual(errors, whitening @ jacobians, tail_dof=TAIL_DOF)
            by_optics = np.eye(6 + len(optics))[None, 6:]
            return [views, Residual(-state[1][None], by_optics)] if len(optics) else [views]

        def retract(state: tuple[Array, Array], step: Array) -> tuple[Array, Array]:
            return moved(state[0], step), state[1] + step[6:]

        solution = least_squares(linearise, (pose, optics), retract)
        pose, optics = solution.state
        focal_sigma = None
        if len(optics):
            focal_sigma = UNKNOWN_FOCAL * float(np.sqrt(solution.covariance[6, 6]))
        # Given the lens, as the errors of the two largely cancel in a pixel's ray.
        covariance = np.linalg.inv(solution.hessian[:6, :6])
        found = {"tip_from_camera": pose.tolist(), "covariance": covariance.tolist()}
        distances = solution.residuals[0].squares
        lens = self._lens(optics)
        return MountFit(mount.model_copy(update=found), lens, focal_sigma, distances, solution.cost)


def base_marker_pixels(base_from_cameras: Array, side: float, lens: CameraIntrinsics) -> Array:
    """Its corners (k, 8), from each of the places (k, 4, 4)."""
    marker = invert(base_from_cameras)
    points = side * SQUARE @ marker[:, :3, :3].mT + marker[:, None, :3, 3]
    return lens.pixels(points[..., :2] / np.maximum(points[..., 2:], 1e-3)).reshape(-1, 8)


def moved(pose: Array, step: Array) -> Array:
    """By the first six numbers: a translation and a rotation vector, along its own axes."""
    return pose @ transform(step[:3], so3_exp(step[3:6]))


def _whitening(jacobians: Array, covariances: Array) -> Array:
    """W (k, 8, 8), with WᵀW = C⁻¹."""
    by_pose = jacobians[..., :6]
    covariance = PIXEL_SIGMA**2 * np.eye(8) + by_pose @ covariances @ by_pose.mT
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)))
