"""Objects as they are told to clients and kept in the store, and the look that asks for them."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import shapely

from kinself.geometry import Array, quaternion_from_rotation
from kinself.objects.arm_mask import CABLE_MARGIN, arm_silhouette, outside
from kinself.objects.finder import Found
from kinself.objects.memory import ObjectMemory
from kinself.objects.picture import polygons
from kinself.objects.solid import Kind, Solid
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import MAX_OUTLINE_POINTS, Look
from kinself.protocol.requests.objects import SeenObject, Sigmas
from kinself.protocol.values import Orientation
from kinself.scene.arm_shape import ArmShape
from kinself.scene.objects import TableObject

_PASSING = "pixel", "seen", "hidden"  # fields that each look sets anew


def seen_object(thing: TableObject, now: float | None = None) -> SeenObject:
    """`now` is on the clock of `TableObject.seen`."""
    pixel = thing.pixel if thing.pixel is not None and np.isfinite(thing.pixel).all() else None
    place, size, height, yaw = thing.sigmas.round(4).tolist()
    return SeenObject(
        id=thing.id,
        shape=thing.shape,
        position=thing.position.round(4).tolist(),
        height=round(thing.top, 4),
        size=thing.size[:2].round(4).tolist(),
        own_height=round(float(thing.size[2]), 4),
        yaw=round(thing.yaw, 3),
        hollow=thing.hollow,
        on=thing.support,
        colour=thing.colour,
        label=thing.label,
        pixel=None if pixel is None else pixel.round(1).tolist(),
        sigma=Sigmas(position=place, size=size, height=height, yaw=yaw),
        hidden=thing.hidden,
        age=None if now is None or not thing.seen else round(max(0, now - thing.seen), 1),
    )


def summary(thing: TableObject) -> str:
    """For the log, in millimetres."""
    position, size = (
        (1000 * values).round().astype(int) for values in (thing.position, thing.size)
    )
    return f"{thing.name}: {thing.shape} {size} at {position}, ±{1000 * thing.sigmas[0]:.0f}"


def look(camera: PlacedCamera, arm: ArmShape | None, centre: Array, reach: float) -> Look:
    hidden = []
    if arm:
        has_fingers = arm.parts.count("hand") > 1
        margin = CABLE_MARGIN * (1 if arm.described else 2)
        for part in polygons(
            arm_silhouette(camera, arm, margin, core=has_fingers) - outside(camera)
        ):
            border = shapely.get_coordinates(part.exterior.simplify(1).segmentize(100))
            hidden.append(camera.distort(border)[:MAX_OUTLINE_POINTS].round(1).tolist())
    return Look(
        lens=camera.intrinsics.message,
        size=camera.intrinsics.size,
        position=camera.eye.tolist(),
        orientation=Orientation.of(quaternion_from_rotation(camera.base_from_camera[:3, :3])),
        centre=centre.tolist(),
        reach=reach,
        hidden=hidden,
    )


def saved(memory: ObjectMemory) -> dict[str, Any] | None:
    """As JSON values, which change only when an object does."""
    known = []
    for found in memory.known:
        names = [field.name for field in fields(TableObject) if field.name not in _PASSING]
        thing = {name: np.asarray(getattr(found.thing, name)).tolist() for name in names}
        solid = [found.solid.kind.value, found.solid.values.tolist(), found.solid.level]
        region = shapely.to_wkt(found.region, rounding_precision=1)
        rgb = found.rgb and list(found.rgb)
        known.append(
            [
                thing,
                [*solid, list(found.solid.sigmas), found.solid.lean],
                region,
                found.fits,
                rgb,
                found.bites,
            ]
        )
    return {"last_id": memory.last_id, "known": known} if memory.last_id else None


def restored(values: dict[str, Any] | None) -> ObjectMemory:
    if values is None:
        return ObjectMemory()
    known = []
    for thing, (kind, numbers, level, sigmas, *lean), region, *rest in values["known"]:
        arrays = {name: np.array(v) for name, v in thing.items() if isinstance(v, list)}
        arrays["room"] = arrays["room"].reshape(-1, 6)
        record = TableObject(**thing | arrays, hidden=True)
        solid = Solid(Kind(kind), np.array(numbers), level, tuple(sigmas), *lean)
        known.append(Found(record, solid, shapely.from_wkt(region).buffer(0), *rest))
    return ObjectMemory(known, values["last_id"])
