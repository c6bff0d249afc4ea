"""Fits a fisheye lens to views of the board, by least squares with OpenCV's Jacobians.

`cv2.fisheye.calibrate` gives no standard errors, which decide whether the views suffice.
Here they are the roots of the diagonal of s² (J'J)⁻¹, with s² = r'r / (residuals - parameters).
"""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from kinself.devices.camera.charuco import BoardView
from kinself.geometry import Array
from kinself.perception.intrinsics import CameraIntrinsics

INITIAL_FIELD_OF_VIEW = np.radians(130)  # across the picture's width
MAX_STEPS = 60
_LENS = 8  # parameters: fx, fy, cx, cy, k1 to k4; then each view's rotation vector and position


def fit_fisheye(
    views: list[BoardView], size: tuple[int, int]
) -> tuple[CameraIntrinsics, float, Array]:
    """The lens, its focal length's standard error in pixels, and each view's RMS error."""
    focal = size[0] / INITIAL_FIELD_OF_VIEW
    initial = np.array([focal, focal, size[0] / 2, size[1] / 2, 0, 0, 0, 0])
    x = np.concatenate([initial, *(board_pose(view, _lens(initial, size)) for view in views)])

    def residuals(x: Array) -> Array:
        return _linearise(x, views, size)[0]

    def jacobian(x: Array) -> Any:
        return _linearise(x, views, size)[1]

    exact: Any = {"atol": 1e-10, "btol": 1e-10}  # of each step: the problem is ill-conditioned
    fit: Any = least_squares(
        residuals, x, jacobian, x_scale="jac", ftol=1e-6, max_nfev=MAX_STEPS, tr_options=exact
    )
    covariance = np.linalg.inv((fit.jac.T @ fit.jac).toarray())
    variances = np.diag(covariance) * 2 * fit.cost / (len(fit.fun) - len(x))
    by_view = np.split(fit.fun, np.cumsum([view.pixels.size for view in views[:-1]]))
    errors = np.sqrt([2 * np.mean(offsets**2) for offsets in by_view])
    return _lens(fit.x, size), float(np.sqrt(np.abs(variances[:2]).max())), errors


def board_pose(view: BoardView, lens: CameraIntrinsics) -> Array:
    """A rotation vector and a position (6,), for a lens of either model."""
    rays = lens.rays(view.pixels)
    reached = np.isfinite(rays[:, 0])
    if reached.sum() < 6:
        return np.array([0.0, 0, 0, 0, 0, 1])
    _, rotation_vector, position = cv2.solvePnP(
        view.points[reached], rays[reached], np.eye(3), np.zeros(4)
    )
    return np.append(rotation_vector, position).astype(float)


def _lens(x: Array, size: tuple[int, int]) -> CameraIntrinsics:
    matrix = np.array([[x[0], 0, x[2]], [0, x[1], x[3]], [0, 0, 1]])
    return CameraIntrinsics(matrix, x[4:_LENS].copy(), size, fisheye=True)


def _linearise(x: Array, views: list[BoardView], size: tuple[int, int]) -> tuple[Array, Any]:
    """The residuals, and their Jacobian, which is sparse as each view has its own pose."""
    lens = _lens(x, size)
    residuals, by_lens, by_pose = [], [], []
    for view, pose in zip(views, x[_LENS:].reshape(-1, 6), strict=True):
        points = view.points.astype(float).reshape(-1, 1, 3)
        pixels, jacobian = cv2.fisheye.projectPoints(
            points, pose[:3], pose[3:], lens.matrix, lens.distortion
        )
        residuals.append(np.ravel(pixels) - np.ravel(view.pixels))
        by_lens.append(jacobian[:, :_LENS])
        by_pose.append(jacobian[:, _LENS : _LENS + 6])  # the last is for the skew
    blocks: list[Any] = [sparse.csr_array(np.vstack(by_lens)), sparse.block_diag(by_pose)]
    return np.concatenate(residuals), sparse.hstack(blocks, format="csr")
