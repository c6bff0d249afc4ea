"""What the size of a region in the picture says. Sizes are metres at the distance of the arm."""

from __future__ import annotations

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, norm
from kinself.perception.intruders.view import ReachView

CABLE_WIDTH = 0.025
HAND_AREA = 0.04**2
HAND_LENGTH = 0.15
WRIST_WIDTH = 0.03
FOREARM_LENGTH = 0.18  # more than that of a mug or a bowl
TALLEST_THING = 0.27  # a band that runs upwards may be a bottle, or one thing behind another
UPRIGHT_LENGTH = 0.2
DESCENT = 0.6  # of the way: more than that of somebody who walks along the table's edge

EMPTY = shapely.Polygon()


def polygons(outlines: list[Array]) -> list[BaseGeometry]:
    """An outline that was traced around a thin part touches itself."""
    shapes = [shapely.Polygon(points) for points in outlines]
    return [shape if shape.is_valid else grown(shapely.make_valid(shape), 0.5) for shape in shapes]


def joined(shapes: list[BaseGeometry]) -> BaseGeometry:
    return shapely.union_all(shapes) if shapes else EMPTY


def grown(shape: BaseGeometry, pixels: float) -> BaseGeometry:
    """Dilation, or erosion for a negative distance. With 0, it drops stray points and lines."""
    return shape.buffer(pixels, quad_segs=2)


def opened(shape: BaseGeometry, width: float) -> BaseGeometry:
    """Morphological opening: without the parts that are narrower than `width` pixels."""
    return grown(grown(shape, -width / 2), width / 2)


def is_large(shape: BaseGeometry, view: ReachView) -> bool:
    """As a palm is, and a cable is not."""
    return bool(opened(shape, CABLE_WIDTH * view.scale).area > HAND_AREA * view.scale**2)


def is_long(shape: BaseGeometry, view: ReachView) -> bool:
    return bool(2 * shapely.minimum_bounding_radius(shape) > HAND_LENGTH * view.scale)


def is_forearm(shape: BaseGeometry, view: ReachView, arm: BaseGeometry = EMPTY) -> bool:
    """Whether a band as wide as a wrist runs straight in from the picture's edge.

    It may pass behind the `arm` on its way.
    """
    middle = shapely.get_coordinates(shape.centroid)[0]
    scale, up = view.scale_at(middle), view.up_at(middle)
    radius = WRIST_WIDTH * scale / 2
    for core in shapely.get_parts(grown(grown(shape, 1) | arm, -radius - 1)):
        points = shapely.get_coordinates(core.segmentize(radius))
        points = points[shapely.intersects_xy(shape, points)]
        depths = shapely.distance(view.edge, shapely.points(points))
        starts, ends = points[depths <= radius], points[depths > 2 * radius]
        pairs = np.stack(np.broadcast_arrays(starts[:, None], ends), axis=2).reshape(-1, 2, 2)
        lines = (pairs[:, 1] - pairs[:, 0]) / scale
        least = np.where(lines @ up > np.sqrt(0.5) * norm(lines), TALLEST_THING, FOREARM_LENGTH)
        long = norm(lines) > least - WRIST_WIDTH
        band = grown(core, view.jitter / 2)
        shapely.prepare(band)
        if long.any() and shapely.contains(band, shapely.linestrings(pairs[long])).any():
            return True
    return False


def reaches_into_air(
    shape: BaseGeometry,
    origin: BaseGeometry,
    arm: BaseGeometry,
    others: BaseGeometry,
    view: ReachView,
) -> bool:
    """For a region that began as `origin`, and shows against the air or beside the arm.

    One camera gives no distance. What stands upright is taken for somebody who is further away,
    unless it comes down the picture as an arm from the far side does. The arm may have cut it off
    from `others`, its upper parts.
    """
    inside = shape & (view.air | grown(arm, 2))
    if not inside.area:
        return False
    middle = shapely.get_coordinates(inside.centroid)[0]
    up = view.up_at(middle)
    plumb_line = shapely.LineString([middle, middle + UPRIGHT_LENGTH * view.scale * up])
    if not grown(joined([shape, arm, others]), view.jitter).covers(plumb_line & view.picture):
        return True
    now, then = (shapely.get_coordinates(each) for each in (shape, origin))
    at_edge = then[shapely.intersects_xy(view.edge, then)]
    if len(at_edge) and np.ptp(at_edge @ up) > np.ptp(at_edge @ [up[1], -up[0]]):
        return False  # it has slid in at the picture's side, and so only seems to descend
    descent = (then @ up).min() - (now @ up).min()
    return bool(descent > max(view.jitter / 2, DESCENT * shape.centroid.distance(origin.centroid)))
