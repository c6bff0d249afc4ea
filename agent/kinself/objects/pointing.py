"""Which object a pixel shows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import shapely

from kinself.geometry import Array
from kinself.objects.finder import Found
from kinself.perception.placed_camera import PlacedCamera
from kinself.scene.objects import FLOOR, TableObject

SLACK = 0.004  # metres by which a click may miss
_DEPTHS = np.arange(0, 3, 0.001)


def object_at(known: Sequence[Found], camera: PlacedCamera, pixel: Array) -> TableObject | None:
    """The first that the pixel's ray meets. Through a bowl's opening, that may be a thing in it."""
    ideal = camera.undistort(pixel)
    points = camera.eye + _DEPTHS[:, None] * camera.directions(ideal)
    fitted = [found.thing for found in known if found.fits]
    for slack in 0, SLACK:
        hits = [(_entry(thing, points, slack), thing.id, thing) for thing in fitted]
        if hits := [hit for hit in hits if hit[0] < len(points)]:
            return min(hits)[2]
        for found in known:
            if not found.fits and shapely.contains_xy(found.region, *ideal):
                return found.thing
    return None


def _entry(thing: TableObject, points: Array, slack: float) -> int:
    """The index of the first point that is in the object's material."""
    footprint = shapely.Polygon(thing.footprint)
    x, y, z = points.T
    inside = (thing.bottom - slack <= z) & (z <= thing.top + slack)
    inside &= shapely.contains_xy(footprint.buffer(slack), x, y)
    if thing.hollow:
        inside &= (z <= thing.level) | ~shapely.contains_xy(footprint.buffer(-FLOOR), x, y)
    return int(inside.argmax()) if inside.any() else len(points)
