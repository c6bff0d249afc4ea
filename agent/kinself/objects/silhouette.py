"""What the arm, its load and the objects cover in a camera's picture, in ideal pixels."""

from __future__ import annotations

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, norm
from kinself.perception.placed_camera import PlacedCamera
from kinself.scene.objects import TableObject

_RING = np.column_stack([f(np.arange(16) * np.pi / 8) for f in (np.cos, np.sin)])
_CIRCUMSCRIBED = 1 / np.cos(np.pi / 16)


def ray_clearance(camera: PlacedCamera, capsules: Array, ideal: Array) -> Array:
    """By how many metres the rays of pixels (n, 2) miss the capsules (..., 7). Below 0: a hit."""
    rays = camera.directions(ideal).T
    rows = capsules.reshape(-1, 7)
    starts = rows[:, :3] - camera.eye
    axes = rows[:, 3:6] - rows[:, :3]
    # Across a ray r, the dot product of two vectors is a·b - (a·r)(b·r).
    start_along, axis_along = starts @ rays, axes @ rays
    ss = (starts * starts).sum(axis=1)[:, None] - start_along**2
    sa = (starts * axes).sum(axis=1)[:, None] - start_along * axis_along
    aa = (axes * axes).sum(axis=1)[:, None] - axis_along**2
    share = np.clip(-sa / (aa + 1e-12), 0, 1)
    distances = np.sqrt(np.maximum(ss + share * (2 * sa + share * aa), 0))
    return np.asarray((distances - rows[:, 6:]).min(axis=0, initial=np.inf))


def capsule_silhouette(camera: PlacedCamera, capsules: Array) -> BaseGeometry:
    """Of capsules (..., 7). Each is the convex hull of the balls at its ends."""
    rows = capsules.reshape(-1, 7)
    centres = rows[:, :6].reshape(-1, 2, 3)
    distances = norm(centres - camera.eye)[..., None]
    rays = (centres - camera.eye) / distances
    across = np.cross(rays, camera.base_from_camera[:3, 1])
    across /= norm(across)[..., None]
    # A ball's tangent cone is a little wider, at the ball's centre, than the ball.
    sines = np.minimum(rows[:, None, 6:] / distances, 0.95)
    radii = _CIRCUMSCRIBED * distances * sines / np.sqrt(1 - sines**2)
    axes = radii[..., None] * np.stack([across, np.cross(rays, across)], axis=2)
    rims = camera.ideal(centres[:, :, None] + _RING @ axes).reshape(len(rows), 2 * len(_RING), 2)
    return shapely.union_all(shapely.convex_hull(shapely.linestrings(rims)))


def prism_silhouette(camera: PlacedCamera, footprint: Array, bottom: float, top: float) -> Polygon:
    levels = np.repeat([bottom, top], len(footprint))
    corners = camera.ideal(np.column_stack([np.vstack([footprint] * 2), levels]))
    return Polygon(shapely.get_coordinates(shapely.LineString(corners).convex_hull))


def object_silhouette(camera: PlacedCamera, thing: TableObject) -> Polygon:
    return prism_silhouette(camera, thing.footprint, thing.bottom, thing.top)
