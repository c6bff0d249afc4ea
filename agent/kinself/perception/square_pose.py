"""The pose of a square marker from the rays of its corners, in batches.

A marker's frame is OpenCV's: its centre, x right, y up, z out of the printed face. The two poses
that fit a small square, mirror images about the line of sight, come from IPPE (Collins and Bartoli,
"Infinitesimal Plane-based Pose Estimation", 2014) and are then refined by Gauss-Newton.

The camera uses OpenCV's IPPE, which is quicker for one marker. The agent must run without OpenCV,
and works out thousands of stored samples again when it has learned a lens.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Mask, cross, norm, normalize, so3_exp, transform

SQUARE = np.array([[-0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 0]])
REFINEMENTS = 4
_NEXT = np.array([1, 2, 3, 0])


def square_poses(rays: Array) -> tuple[Array, Array]:
    """From rays (k, 4, 2): camera_from_marker (k, 2, 4, 4) in marker sides, and RMS errors (k, 2).

    The rays must be finite, and form a convex quadrilateral.
    """
    rotations, positions = _ippe(rays)
    best = transform(positions, rotations)
    best_errors = np.full(best.shape[:2], np.inf)
    for iteration in range(REFINEMENTS + 1):
        offsets = SQUARE @ rotations.swapaxes(-1, -2)  # of the corners from the centre
        points = offsets + positions[..., None, :]
        residuals = (rays[:, None] - points[..., :2] / points[..., 2:]).reshape(-1, 2, 8, 1)
        errors = np.sqrt((residuals**2).mean(axis=(2, 3)))
        better = (errors < best_errors) & (positions[..., 2] > 0)
        best[better] = transform(positions, rotations)[better]
        best_errors[better] = errors[better]
        if iteration == REFINEMENTS:
            break
        jacobian = projection_jacobian(points, offsets)
        hessian = jacobian.swapaxes(-1, -2) @ jacobian
        # Face-on, the tilt has next to no gradient; the residual's size damps it there.
        hessian[..., 3:, 3:] += (errors / positions[..., 2])[..., None, None] * np.eye(3)
        step = np.linalg.solve(hessian + 1e-18 * np.eye(6), jacobian.swapaxes(-1, -2) @ residuals)
        positions = positions + step[..., :3, 0]
        rotations = so3_exp(step[..., 3:, 0]) @ rotations
    return best, best_errors


def projection_jacobian(points: Array, offsets: Array) -> Array:
    """Of the rays (x/z, y/z), by a translation and a rotation about the centre: (..., 8, 6)."""
    by_point = np.zeros((*points.shape[:-1], 2, 3))
    by_point[..., :2] = np.eye(2)
    by_point[..., 2] = -points[..., :2] / points[..., 2:]
    by_point /= points[..., 2, None, None]
    by_rotation = cross(offsets[..., None, :], by_point)
    return np.concatenate([by_point, by_rotation], axis=-1).reshape(*points.shape[:-2], 8, 6)


def nearest_poses(rays: Array, sides: Array, hints: Array, noise: float) -> Array:
    """camera_from_marker (k, 4, 4): of the two that fit, the one tilted as its hint (k, 4, 4) is.

    The reprojection error decides if the hint has no orientation, or if one pose misses the rays
    by clearly more than the other and than `noise`.
    """
    poses, errors = square_poses(rays)
    line_of_sight = normalize(hints[:, :3, 3])
    normal = hints[:, :3, 2]
    tilt = normal - line_of_sight * np.sum(normal * line_of_sight, axis=-1, keepdims=True)
    agreement = np.einsum("kji,ki->kj", poses[:, :, :3, 2], tilt)
    unambiguous = errors.max(axis=1) ** 2 > 4 * errors.min(axis=1) ** 2 + noise**2
    agreement = np.where(np.isfinite(agreement) & ~unambiguous[:, None], agreement, -errors)
    chosen = poses[np.arange(len(poses)), agreement.argmax(axis=1)]
    chosen[:, :3, 3] *= sides[:, None]
    return np.asarray(chosen)


def clockwise(corners: Array) -> Mask:
    """For quadrilaterals (k, 4, 2) in pixels: whether each is convex and clockwise. NaN is not."""
    edges = np.roll(corners, -1, axis=1) - corners
    ahead = np.roll(edges, -1, axis=1)
    return np.asarray((edges[..., 0] * ahead[..., 1] - edges[..., 1] * ahead[..., 0] > 1).all(1))


def offset_edges(corners: Array, pixels: float | Array) -> Array:
    """Clockwise quadrilaterals (..., 4, 2) with each edge moved outwards by so many pixels."""
    ahead = normalize(corners[..., _NEXT, :] - corners)
    behind = np.roll(ahead, 1, axis=-2)
    sine = behind[..., :1] * ahead[..., 1:] - behind[..., 1:] * ahead[..., :1]
    return np.asarray(corners + pixels * (behind - ahead) / np.maximum(sine, 0.1))


def _homography(rays: Array) -> Array:
    """From the square to its rays, by direct linear transform: H row by row (k, 8), h₃₃ = 1."""
    plane = np.broadcast_to(SQUARE[:, :2], rays.shape)
    rows = np.zeros((len(rays), 4, 2, 8))
    rows[..., 0, :3] = np.column_stack([SQUARE[:, :2], np.ones(4)])
    rows[..., 1, 3:6] = rows[..., 0, :3]
    rows[..., 6:] = -rays[..., None] * plane[..., None, :]
    return np.asarray(np.linalg.solve(rows.reshape(-1, 8, 8), rays.reshape(-1, 8, 1))[..., 0])


def _ippe(rays: Array) -> tuple[Array, Array]:
    """Both rotations (k, 2, 3, 3), and the positions (k, 2, 3).

    The homography takes the square's centre to the ray v, with the Jacobian J. Let Rv rotate the
    optical axis onto v, and B be the left 2x2 block of [I | -v] Rv. Then B⁻¹J is the upper left 2x2
    block of Rvᵀ R over the depth, so the depth is one over its larger singular value. Orthonormal
    columns give the third row up to its sign, which is the ambiguity.
    """
    homography = _homography(rays)
    affine = homography[:, :6].reshape(-1, 2, 3)
    centre: Array = np.asarray(affine[..., 2])
    jacobian = affine[..., :2] - centre[..., None] * homography[:, None, 6:]
    line_of_sight = np.column_stack([centre, np.ones(len(rays))])
    axis = normalize(cross(np.array([0.0, 0, 1]), line_of_sight))
    r_v = so3_exp(axis * np.arctan(norm(centre))[:, None])
    b = r_v[:, :2, :2] - centre[..., None] * r_v[:, 2:, :2]
    u, singular_values, vt = np.linalg.svd(np.linalg.solve(b, jacobian))
    ratios = singular_values / singular_values[:, :1]
    block = (u * ratios[:, None]) @ vt
    third_row = np.sqrt(1 - ratios[:, 1:] ** 2) * vt[:, 1]
    columns = np.stack([np.hstack([block, sign * third_row[:, None]]) for sign in (1, -1)], axis=1)
    normal = cross(columns[..., 0], columns[..., 1])
    rotations = r_v[:, None] @ np.concatenate([columns, normal[..., None]], axis=-1)
    positions = line_of_sight / singular_values[:, :1]
    return rotations, np.repeat(positions[:, None], 2, axis=1)
