"""Rotations and rigid transforms, in batches.

A transform is a 4x4 matrix named by its frames: `a_from_b` takes points in frame b to frame a, so
`a_from_c = a_from_b @ b_from_c`. Quaternions are (x, y, z, w). Leading axes are batch axes.

These run inside the solver's and the learners' inner loops, where scipy's `Rotation` costs several
times as much for each call, and they let NaN pass, which stands for "not measured".
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# `vector @ _SKEW` is the flattened cross-product matrix.
_SKEW = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]],
    dtype=float,
)
_HALF_SKEW = np.ascontiguousarray(_SKEW.T) / 2
_HALF_TRACE = np.eye(3).ravel() / 2
_NEXT = np.array([1, 2, 0])
_PREVIOUS = np.array([2, 0, 1])


def norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)))


def normalize(vectors: Array) -> Array:
    """Scaled to length one. A zero vector stays zero."""
    return vectors / np.maximum(norm(vectors), 1e-300)[..., None]


def cross(a: Array, b: Array) -> Array:
    """The cross product along the last axis."""
    return a[..., _NEXT] * b[..., _PREVIOUS] - a[..., _PREVIOUS] * b[..., _NEXT]


def so3_exp(vectors: Array) -> Array:
    """The exponential map of SO(3), by Rodrigues' formula, for rotation vectors ω of length θ.

    R = I + (sin θ / θ)·[ω] + ((1 - cos θ) / θ²)·[ω]²
    """
    angle = norm(vectors)[..., None, None]
    skew = (vectors @ _SKEW).reshape(*vectors.shape, 3)
    half = np.sinc(angle / (2 * np.pi))
    return np.asarray(np.eye(3) + np.sinc(angle / np.pi) * skew + half**2 / 2 * (skew @ skew))


def so3_log(rotations: Array) -> Array:
    """The logarithm of SO(3): rotation vectors θ·u, with an angle θ of at most π.

    sin θ · [u] = (R - Rᵀ) / 2        cos θ = (tr R - 1) / 2
    """
    flat = rotations.reshape(-1, 9)
    sine_axis = flat.dot(_HALF_SKEW)
    sine = np.sqrt(np.vecdot(sine_axis, sine_axis)) + 1e-300
    cosine = flat.dot(_HALF_TRACE) - 0.5
    angle = np.arctan2(sine, cosine)
    vectors: Array = sine_axis * (angle / sine)[:, None]
    near_pi = cosine < -0.9999  # there the skew part no longer tells the axis
    if np.count_nonzero(near_pi):
        axes = normalize(quaternion_from_rotation(flat[near_pi].reshape(-1, 3, 3))[:, :3])
        vectors[near_pi] = axes * angle[near_pi, None]
    return vectors.reshape(rotations.shape[:-1])


def rotation_error(start: Array, end: Array) -> Array:
    """The rotation vector log(end · startᵀ), in the common outer frame."""
    return so3_log(end @ start.mT)


def rotation_from_quaternion(quaternions: Array) -> Array:
    """R = I + 2w[v] + 2[v]² for the normalised quaternion (v, w)."""
    normal = normalize(quaternions)
    skew = (normal[..., :3] @ _SKEW).reshape(*normal.shape[:-1], 3, 3)
    return np.asarray(np.eye(3) + 2 * normal[..., 3, None, None] * skew + 2 * (skew @ skew))


def quaternion_from_rotation(rotations: Array) -> Array:
    """With w >= 0. Takes the largest row of 4qq', which is well conditioned at every angle."""
    flat = rotations.reshape(-1, 3, 3)
    trace = np.trace(flat, axis1=1, axis2=2)
    outer = np.empty((len(flat), 4, 4))
    outer[:, :3, :3] = flat + flat.swapaxes(1, 2) + (1 - trace)[:, None, None] * np.eye(3)
    outer[:, 3, :3] = outer[:, :3, 3] = flat.reshape(-1, 9) @ _SKEW.T
    outer[:, 3, 3] = 1 + trace
    rows = normalize(outer[np.arange(len(flat)), np.einsum("kii->ki", outer).argmax(axis=1)])
    return np.where(rows[:, 3:] < 0, -rows, rows).reshape(*rotations.shape[:-2], 4)


def nearest_rotations(matrices: Array) -> Array:
    """The rotation nearest to each matrix (..., 3, 3) in the Frobenius norm.

    For the singular value decomposition M = U Σ Vᵀ, it is R = U diag(1, 1, det(U Vᵀ)) Vᵀ.
    """
    u, _, vt = np.linalg.svd(matrices)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return np.asarray(u @ vt)


def mean_rotation(rotations: Array) -> Array:
    """The chordal mean along the first axis: the rotation nearest to the mean matrix."""
    return nearest_rotations(rotations.mean(axis=0))


def rotation_with_z(axes: Array) -> Array:
    """Some rotation whose z axis is the given direction."""
    z = normalize(axes)
    x = normalize(cross(np.eye(3)[np.abs(z).argmin(axis=-1)], z))
    return np.stack([x, cross(z, x), z], axis=-1)


def transform(positions: Array, rotations: Array) -> Array:
    """Homogeneous matrices (..., 4, 4) from positions (..., 3) and rotations (..., 3, 3)."""
    out = np.zeros((*np.broadcast_shapes(positions.shape[:-1], rotations.shape[:-2]), 4, 4))
    out[..., :3, :3] = rotations
    out[..., :3, 3] = positions
    out[..., 3, 3] = 1.0
    return out


def invert(transforms: Array) -> Array:
    """`b_from_a` for each `a_from_b`: (R, p) becomes (Rᵀ, -Rᵀp)."""
    transposed = transforms[..., :3, :3].mT
    return transform(-(transposed @ transforms[..., :3, 3:])[..., 0], transposed)


def compose(a_from_b: Array, b_from_c: Array) -> Array:
    """`a_from_b @ b_from_c`, where a bare point (a NaN rotation) keeps its position."""
    rotation = a_from_b[..., :3, :3]
    position = (rotation @ b_from_c[..., :3, 3:])[..., 0] + a_from_b[..., :3, 3]
    return transform(position, rotation @ b_from_c[..., :3, :3])
