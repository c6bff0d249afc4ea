"""The room for what a picture leaves open, as upright boxes: x, y, top, length, width and yaw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise, takewhile

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, norm
from kinself.objects.picture import Picture
from kinself.objects.solid import Kind, Solid
from kinself.perception.placed_camera import PlacedCamera
from kinself.scene.objects import TableObject

STEP = 0.04  # metres of the staircase
MAX_STEPS = 6
MAX_SLENDERNESS = 4  # height over width
HIDDEN_STEPS = 0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.13  # metres
MAX_UNCOVERED = 0.35  # of what a larger solid adds to the silhouette
MAX_WIDER = 0.2  # than a solid, for a figure above it to be its part
MAX_SHIFT = 0.045
MIN_SLOPE = 0.1  # a ray that falls less is followed only as far as one that falls so much
HANDLE = 0.03  # metres by which a mug's handle sticks out

_Variants = Sequence[tuple[Callable[[float], Solid], float]]  # each with its limit


def _heading(camera: PlacedCamera, point: Array) -> tuple[Array, float]:
    """The rotation (2, 2) into a frame whose x leads away from the camera, and its yaw."""
    x, y = point - camera.eye[:2]
    yaw = float(np.arctan2(y, x))
    return np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]]), yaw


def _furthest(
    picture: Picture,
    solid: Solid,
    covers: Sequence[BaseGeometry],
    nearer: list[Solid],
    variants: _Variants,
) -> list[float]:
    """How far each variant of a solid can go, up to its limit, with no sign of it in the picture.

    It must grow only behind the `covers`, explain as much border, and keep clear of the `nearer`.
    """
    camera = picture.camera
    seen = solid.silhouette(camera)
    tolerance = picture.tolerance(seen)
    shown = picture.shown_border(seen)
    feet = [each.footprint for each in nearer if each.level == solid.level]
    feet = [each for each in feet if not each.intersects(solid.footprint)]

    @cache
    def possible() -> BaseGeometry:
        reach = seen.envelope.buffer(seen.length / 2, 1).envelope
        around = shapely.intersection(covers, reach)
        return shapely.union_all([*around, seen]).simplify(1).buffer(tolerance, quad_segs=1)

    def is_possible(larger: Solid) -> bool:
        silhouette = larger.silhouette(camera)
        return bool(
            np.count_nonzero(~shapely.dwithin(silhouette.exterior, shown, tolerance)) <= 1
            and (silhouette - possible()).area <= MAX_UNCOVERED * (silhouette.area - seen.area)
            and not any(larger.footprint.intersects(each) for each in feet)
        )

    def furthest(variant: Callable[[float], Solid], limit: float) -> float:
        steps = [step for step in HIDDEN_STEPS if step <= limit]
        return max(takewhile(lambda step: is_possible(variant(step)), steps), default=0.0)

    return [furthest(*each) for each in variants]


def with_hidden_room(
    picture: Picture, solid: Solid, covers: Sequence[BaseGeometry], nearer: list[Solid]
) -> Solid:
    """With sigmas that allow for a top or a foot that the `covers` hide."""
    if solid.kind >= Kind.ROD:
        return solid
    tallest = MAX_SLENDERNESS * solid.extents[:2].min() - solid.extents[2]
    # What is in a bowl or on a stack cannot be far from its middle.
    nearest = HIDDEN_STEPS[0] if solid.level else MAX_SHIFT
    variants: _Variants = [
        (solid.taller, tallest),
        (partial(solid.nearer, picture.camera.eye), nearest),
    ]
    rise, shift = _furthest(picture, solid, covers, nearer, variants)
    place, size, height, yaw = solid.sigmas
    return replace(solid, sigmas=(max(place, shift / 2), size, max(height, rise / 2), yaw))


def hidden_end_room(picture: Picture, solid: Solid, nearer: list[Solid]) -> list[Array]:
    """For a box or a pen that may go on behind a nearer solid."""
    camera = picture.camera
    seen = solid.silhouette(camera)
    covers = [each.silhouette(camera) for each in nearer]
    if solid.is_round or not (covers := [each for each in covers if each.dwithin(seen, 2)]):
        return []
    ends = [(axis, sign) for axis in range(1 + (solid.kind == Kind.BOX)) for sign in (1, -1)]
    variants = [(partial(solid.longer, *end), MAX_SHIFT) for end in ends]
    lengths = _furthest(picture, solid, covers, nearer, variants)
    longer = [solid.longer(*end, by) for end, by in zip(ends, lengths, strict=True) if by]
    return [
        np.array([*s.centre, s.level + s.extents[2], *s.extents[:2], s.values[5]]) for s in longer
    ]


def _bearings(camera: PlacedCamera, region: BaseGeometry) -> Array:
    """Of its rays about the vertical, from the camera's own heading."""
    rays = camera.directions(shapely.get_coordinates(region)) @ np.array([1, 1j, 0])
    return np.asarray(np.angle(rays * np.conj(complex(*camera.base_from_camera[:2, 2]))))


def width_across(camera: PlacedCamera, region: BaseGeometry) -> float:
    """In radians about the vertical."""
    return float(np.ptp(_bearings(camera, region)))


def grown_to(camera: PlacedCamera, solid: Solid, region: BaseGeometry) -> Solid:
    """No lower than the region's rays are at its far side."""
    rays = camera.directions(shapely.get_coordinates(region))
    distance = norm(solid.centre - camera.eye[:2]) + solid.extents[:2].min() / 2
    top = camera.eye[2] + distance * (rays[:, 2] / np.maximum(norm(rays[:, :2]), 1e-9)).max()
    return solid.taller(max(0.0, top - solid.level - solid.extents[2]))


def is_above(camera: PlacedCamera, region: BaseGeometry, solid: Solid) -> bool:
    """Whether it would be a part of a round solid, if that were taller and could still stand."""
    if not solid.is_round:
        return False
    own, other = _bearings(camera, solid.silhouette(camera)), _bearings(camera, region)
    within = np.ptp([*own, *other]) < (1 + MAX_WIDER) * np.ptp(own)
    height = grown_to(camera, solid, region).extents[2]
    return bool(within and solid.extents[2] < height < MAX_SLENDERNESS * solid.extents[:2].min())


def outline_room(camera: PlacedCamera, region: BaseGeometry) -> Array:
    """A staircase around every upright thing that has no more than this outline.

    Its foot lies where the outline's rays meet the table. At the distance t from under a camera of
    height H it is at most H - s·t high, where s is the least slope of those rays.
    """
    rays = camera.directions(shapely.get_coordinates(region.convex_hull))
    level = np.maximum(norm(rays[:, :2]), 1e-9)
    slopes = -rays[:, 2] / level
    height = camera.eye[2]
    feet = height * rays[:, :2] / (level * np.maximum(slopes, MIN_SLOPE))[:, None]
    rotation, yaw = _heading(camera, camera.eye[:2] + feet.mean(axis=0))
    shadow = shapely.MultiPoint(feet @ rotation.T).convex_hull
    near, right, far, left = shadow.bounds
    # Straight under the camera a thing could be of any height.
    tallest = MAX_SLENDERNESS * max(far - near, left - right)
    edges = np.linspace(near, far, 1 + int(np.clip((far - near) / STEP + 1, 1, MAX_STEPS)))
    boxes = []
    for start, end in pairwise(edges):
        _, right, _, left = shadow.intersection(shapely.box(start, -1e3, end, 1e3)).bounds
        middle = camera.eye[:2] + np.array([start + end, right + left]) / 2 @ rotation
        top = min(height - max(start, 0) * slopes.min(), tallest)
        boxes.append([*middle, top, end - start, left - right, yaw])
    return np.array(boxes)


def attachment_room(camera: PlacedCamera, thing: TableObject, region: BaseGeometry) -> Array:
    """For what sticks out of an object: it is no nearer or further than the object is."""
    rotation, yaw = _heading(camera, thing.position[:2])
    rays = camera.directions(shapely.get_coordinates(region))
    offsets = rays[:, :2] @ rotation.T
    distance = float(norm(thing.position[:2] - camera.eye[:2]))
    depths = np.full(len(rays), float(norm(thing.position - camera.eye)))
    if (offsets[:, 0] > MIN_SLOPE).all():
        depths = distance / offsets[:, 0]
    # A ray that meets the table first ends there.
    depths = np.minimum(depths, camera.eye[2] / np.maximum(-rays[:, 2], 1e-9))
    points = offsets * depths[:, None]
    low, high = points.min(axis=0), points.max(axis=0)
    middle = camera.eye[:2] + (low + high) / 2 @ rotation
    top = max(thing.top, float((camera.eye[2] + depths * rays[:, 2]).max()))
    return np.array([*middle, top, *(high - low + (thing.size[1], 0)), yaw])


def handle_room(camera: PlacedCamera, mug: TableObject) -> Array:
    """A handle that does not show is in front of the mug, or behind it."""
    _, yaw = _heading(camera, mug.position[:2])
    return np.array([*mug.position, mug.size[0] + 2 * HANDLE, mug.size[0], yaw])
