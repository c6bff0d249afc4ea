"""The outlines that a good detector would find of the simulated table's things, and of the arm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.devices.sim.options import COLOURS, LINK, SKIN
from kinself.devices.sim.shape import CORNERS, apply
from kinself.devices.sim.table_arm import TableArm
from kinself.devices.sim.things import Thing
from kinself.geometry import Array, norm
from kinself.objects.picture import EMPTY, polygons
from kinself.objects.silhouette import capsule_silhouette
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Outline

MIN_AREA = 30  # pixels


def outlines(camera: PlacedCamera, arm: TableArm, visitor: Array | None = None) -> list[Outline]:
    """What is nearer hides what is further, and a bowl hides the foot of what lies in it."""

    def hull(points: Array) -> BaseGeometry:
        return shapely.LineString(camera.ideal(points)).convex_hull

    shape = arm.shape
    ends = shape.segments(arm.body.links(arm.joints[None]))[0]
    capsules = np.column_stack([ends.reshape(-1, 6), shape.radii])
    parts = [
        (row[:6].reshape(2, 3).mean(axis=0), capsule_silhouette(camera, row)) for row in capsules
    ]
    for low, high in shape.gripper.boxes(arm.gap):
        corners = apply(arm.fingertips(), low + CORNERS * (high - low))
        parts.append((corners.mean(axis=0), hull(corners)))
    things = list(arm.scene.things.values())
    whole = {thing: hull(np.vstack([thing.rim(-0.5), thing.rim()])) for thing in things}
    seen = []
    for thing in things:
        distance = norm(thing.centre - camera.eye)
        covers = [part for centre, part in parts if norm(centre - camera.eye) < distance]
        covers += [_hiding(thing, other, whole[other], camera.eye, hull) for other in things]
        region = whole[thing].difference(shapely.union_all(covers))
        seen.append((region, COLOURS[thing.colour], thing.shape == "bowl"))
    in_front = shapely.union_all([region for region, _, _ in seen])
    seen.append((shapely.union_all([part for _, part in parts]).difference(in_front), LINK, False))
    if visitor is not None:
        seen.append((capsule_silhouette(camera, visitor), SKIN, False))
    assert camera.intrinsics.size
    corners = camera.undistort(np.array([(0, 0), np.subtract(camera.intrinsics.size, 1)]))
    return [
        Outline(
            points=camera.distort(shapely.get_coordinates(part.exterior.simplify(0.3)))
            .round(1)
            .tolist(),
            colour=colour,
            hollow=hollow,
        )
        for region, colour, hollow in seen
        for part in polygons(region & shapely.box(*corners.ravel()))
        if part.area > MIN_AREA
    ]


def _hiding(
    thing: Thing,
    other: Thing,
    silhouette: BaseGeometry,
    eye: Array,
    hull: Callable[[Array], BaseGeometry],
) -> BaseGeometry:
    """The part of the other's silhouette that is in front of the thing."""
    if other is thing or (thing.shape == "bowl" and thing.level_under(other)):
        return EMPTY
    if other.level_under(thing):
        return silhouette.difference(hull(other.rim())) if other.shape == "bowl" else EMPTY
    nearer = norm((other.centre - eye)[:2]) < norm((thing.centre - eye)[:2])
    return silhouette if nearer or thing.level_under(other) else EMPTY
