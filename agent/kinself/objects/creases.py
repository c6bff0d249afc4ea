"""Corrects a box by the creases between its faces.

Seen square on, a deep and low box has nearly the outline of a short and tall one. The edge between
its top and its front tells them apart. A crease and the camera's centre span a plane, in which both
ends of that edge lie: two equations, which are taken in by a Kalman filter's update.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, cross, norm
from kinself.perception.placed_camera import PlacedCamera

MATCH_GAIN = 9.0  # in χ², of a crease that runs along the whole of an edge
MIN_OVERLAP = 0.28  # of the two, as a share of their joint length
MAX_ANGLE = 0.3  # radians between them


def with_creases(
    camera: PlacedCamera, level: float, values: Array, covariance: Array, ends: Array, sigma: float
) -> tuple[Array, Array, float]:
    """A box's values (6,), the information (6, 6) that creases (n, 2, 2) add, and their χ².

    That is below zero, since a box with creases is likelier than a shape that explains none.
    """
    eye = camera.eye - (0, 0, level)
    rays = camera.directions(ends)
    normals = cross(rays[:, 0], rays[:, 1])
    scale = camera.intrinsics.focal / norm(np.append(values[:2], 0) - eye) / sigma
    normals *= scale / (norm(normals)[:, None] + 1e-12)
    start, end = (ends @ np.array([1, 1j])).T
    information, cost = np.zeros((6, 6)), 0.0
    edges = _near_edges(values, eye)
    while len(edges):
        corners, derivatives = _corners(values, edges)
        first, last = (camera.ideal(corners + np.array([0, 0, level])) @ np.array([1, 1j])).T[
            ..., None
        ]
        places = (np.array([start, end])[:, None] - first) / (last - first + 1e-9)  # 0 to 1
        low, high = np.sort(places.real, axis=0)
        overlaps = (np.minimum(high, 1) - low.clip(min=0)) / (high.clip(min=1) - low.clip(max=0))
        parallel = np.abs(places[1].imag - places[0].imag) < MAX_ANGLE * (high - low)
        # The crease says nothing of the edge beyond its own ends.
        residuals = ((corners - eye) @ normals.T).mT[..., None] * overlaps[..., None, None]
        jacobians = np.einsum("na,ecav,en->encv", normals, derivatives, overlaps)
        inverses = np.linalg.inv(jacobians @ covariance @ jacobians.mT + np.eye(2))
        costs = (residuals.mT @ inverses @ residuals)[..., 0, 0] - MATCH_GAIN * overlaps
        costs[~parallel | (overlaps < MIN_OVERLAP)] = 0
        best = np.unravel_index(costs.argmin(), costs.shape)
        if costs[best] >= 0:
            break
        gain = covariance @ jacobians[best].T @ inverses[best]
        values = values - (gain @ residuals[best])[:, 0]
        covariance = covariance - gain @ jacobians[best] @ covariance
        information += jacobians[best].T @ jacobians[best]
        cost += costs[best]
        edges = np.delete(edges, best[0], axis=0)
    return values, information, cost


def _near_edges(values: Array, eye: Array) -> Array:
    """The three that meet at the top corner nearest the camera. Ends (3, 2, 3), in its sizes."""
    toward = complex(*eye[:2] - values[:2]) * np.exp(-1j * values[5])
    corner = np.array([np.copysign(1, toward.real), np.copysign(1, toward.imag), 1])
    return np.array([[corner, corner * flip] for flip in ((-1, 1, 1), (1, -1, 1), (1, 1, 0))])


def _corners(values: Array, signs: Array) -> tuple[Array, Array]:
    """The points (..., 3) of a box, and their derivatives (..., 3, 6) by its values."""
    cosine, sine = np.cos(values[5]), np.sin(values[5])
    derivatives = np.zeros((*signs.shape, 6))
    derivatives[..., :2] = np.eye(3, 2)
    derivatives[..., 2:5] = signs[..., None, :] * [[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]
    offsets = derivatives[..., 2:5] @ values[2:5]
    derivatives[..., 0, 5], derivatives[..., 1, 5] = -offsets[..., 1], offsets[..., 0]
    return offsets + np.append(values[:2], 0), derivatives
