"""The planes through the camera's centre that touch an outline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, Mask, norm
from kinself.perception.placed_camera import PlacedCamera

DIRECTIONS = 36
EDGES = 12  # the longest of the outline and of its hull, whose own tangents come first
POINTS = 56
EDGE_SIGMA = 0.001  # radians, as the camera sees it, and no less than
MIN_EDGE_SIGMA = 0.7  # pixels, nor than
SHAPE_SIGMA = 0.012  # of the outline's size: no real thing is quite a box
HIDDEN_SIGMA = 0.3  # of the outline's size: how far it may go on behind what hides it
MIN_ELONGATION = 1.7
FARTHEST = 3.0  # metres from the camera


def edge_sigma(camera: PlacedCamera, region: BaseGeometry) -> float:
    """The error of an outline, in pixels."""
    by_camera = max(MIN_EDGE_SIGMA, EDGE_SIGMA * camera.intrinsics.focal)
    return max(by_camera, SHAPE_SIGMA * float(np.sqrt(region.area)))


@dataclass(frozen=True, eq=False)
class Tangents:
    """n planes that touch an outline, and k points along it. Normals turn metres into pixels."""

    normals: Array  # (n, 3), outwards
    offsets: Array  # (n,): m·e, with the origin on the level
    angles: Array  # (n,), of the normals in the picture
    gaps: Array  # (k, n): pixels by which each point lies inside each tangent
    hidden: Mask  # (n + k,): the outline is cut off there, so the solid may go further
    sigma: float  # pixels
    hidden_sigma: float
    guess: Array  # (2,): where the outline's middle meets the level
    heading: float  # of the view, as a yaw


def tangents_of(
    camera: PlacedCamera, region: BaseGeometry, covers: Sequence[BaseGeometry], level: float
) -> Tangents | None:
    sigma = edge_sigma(camera, region)
    hull = shapely.get_coordinates(region.convex_hull)
    rays = camera.directions(np.vstack([hull, hull.mean(axis=0)]))
    eye = camera.eye - (0, 0, level)
    if len(hull) < 4 or not 0 < eye[2] < -FARTHEST * rays[:, 2].min():
        return None
    border = shapely.normalize(region).boundary  # clockwise
    corners = shapely.get_coordinates(border.simplify(2 * sigma, preserve_topology=False))
    edges = np.vstack([np.diff(corners, axis=0), np.diff(hull, axis=0)])
    edges = edges[np.argsort(-norm(edges))[:EDGES]]
    angles = np.append(
        np.arctan2(edges[:, 0], -edges[:, 1]), np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    )
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    reaches = hull @ directions.T
    # The depth only scales the residuals. The outline's lowest ray gives it well enough.
    rotation = camera.base_from_camera[:3, :3]
    distance = eye[2] / -rays[:, 2].min()
    focal = camera.intrinsics.focal
    normals = np.column_stack([directions, -reaches.max(axis=0) / focal]) @ rotation.T
    normals *= focal / (distance * rays[-1] @ rotation[:, 2])
    points = along(border, POINTS)
    hidden: Mask = np.zeros(len(hull) + POINTS, bool)
    if near := [each for each in covers if each.dwithin(region, 3 * sigma)]:
        shapely.prepare(near)
        places = shapely.points(np.vstack([hull, points]))
        hidden = np.asarray(shapely.dwithin(np.array(near)[:, None], places, 3 * sigma).any(0))
    return Tangents(
        normals,
        normals @ eye,
        angles,
        (reaches.max(axis=0) - points @ directions.T).astype(np.float32),
        np.append(hidden[reaches.argmax(axis=0)], hidden[len(hull) :]),
        sigma,
        max(HIDDEN_SIGMA * np.sqrt(region.area), 10 * sigma),
        (eye + distance * rays[-1])[:2],
        float(np.arctan2(rays[-1, 1], rays[-1, 0])),
    )


def lean_of(camera: PlacedCamera, region: BaseGeometry) -> float:
    """The angle from the vertical in the picture to a long outline's axis. Zero for a short one."""
    corners = shapely.get_coordinates(region.oriented_envelope) @ np.array([1, 1j])
    short, long = sorted(np.diff(corners)[:2], key=abs)
    if abs(long) < MIN_ELONGATION * abs(short):
        return 0.0
    middle = shapely.get_coordinates(region.centroid)[0]
    above = camera.ideal(camera.eye + camera.directions(middle) + (0, 0, 0.01))
    return float(np.angle((long / complex(*above - middle)) ** 2) / 2)


def along(lines: BaseGeometry, count: int) -> Array:
    """Evenly spaced points (count, 2)."""
    simple = shapely.get_num_geometries(lines) == 1
    coordinates, parts = shapely.get_coordinates(
        lines if simple else shapely.get_parts(lines), return_index=True
    )
    points = coordinates.view(complex)[:, 0]
    lengths = np.zeros(len(points))
    lengths[1:] = (abs(points[1:] - points[:-1]) * (parts[1:] == parts[:-1])).cumsum()
    places = np.arange(0.5, count) * (lengths[-1] / count)
    return np.asarray(np.interp(places, lengths, points)[:, None].view(float))
