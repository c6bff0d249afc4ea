"""The solids that the arm stays out of, and the distances of many segments from many of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kinself.geometry import Array, Indices
from kinself.scene.objects import TableObject
from kinself.scene.shapes import Aabb, segment_box_distance, segment_cylinder_distance

OBJECT_SIGMAS = 2  # of an object's place and size, which are kept free around it
WALL = 0.005  # metres: the assumed thickness of a hollow object's side


@dataclass(frozen=True, eq=False)
class Upright:
    """A box that is turned about the vertical, or a standing cylinder."""

    centre: Array  # (3,)
    extent: Array  # (3,): half its length, width and height. A cylinder's radius comes twice
    yaw: float = 0.0  # of its length
    round: bool = False
    cavity: Array | None = None  # (3,): its half length and width, and its depth below the rim
    label: str = ""  # what a message calls it
    fields: dict[str, Any] = field(default_factory=dict)  # and what a refusal adds to its status


Solid = Aabb | Upright


def solids_of(thing: TableObject, *, cavity: bool = False) -> list[Upright]:
    """Its shape with room for its errors, and then all else that it may take up.

    Each reaches down to the table. So whatever rises straight up never comes nearer to one.
    """
    place, size, height, _ = OBJECT_SIGMAS * thing.sigmas
    spare = float(np.hypot(place, size / 2))
    label = f"{thing.name} at {(np.round(thing.position, 3) + 0.0).tolist()}"
    fields = thing.fields

    top = thing.top + height
    boxes = np.vstack(
        [[*thing.position[:2], top, *(thing.size[:2] + 2 * spare), thing.yaw], thing.room]
    )
    body, *further = (
        Upright(np.array([x, y, z / 2]), np.array([*sides, z]) / 2, yaw, label=label, fields=fields)
        for x, y, z, *sides, yaw in boxes
    )
    if cavity and thing.hollow:
        body = replace(body, cavity=np.append(thing.size[:2] / 2 - WALL - spare, top - thing.level))
    return [replace(body, round=thing.shape == "cylinder"), *further]


def depth_in(thing: TableObject, points: Array) -> Array:
    """How far points (..., 2 or 3) lie inside its footprint. Below zero for those outside."""
    x, y = np.moveaxis(points[..., :2] - thing.position[:2], -1, 0)
    if thing.shape == "cylinder":
        return np.asarray(thing.size[0] / 2 - np.hypot(x, y))
    cos, sin = np.cos(thing.yaw), np.sin(thing.yaw)
    along, across = np.abs(cos * x + sin * y), np.abs(cos * y - sin * x)
    return np.asarray(np.minimum(thing.size[0] / 2 - along, thing.size[1] / 2 - across))


class Solids:
    """A list of solids as parallel arrays, with the coordinates first."""

    def __init__(self, solids: Sequence[Solid]) -> None:
        table = np.zeros((len(solids), 11))
        for row, each in zip(table, solids, strict=True):
            if isinstance(each, Aabb):
                row[:3], row[3:6] = each.low, each.high
            else:
                row[:3], row[3:6], row[9], row[10] = each.centre, each.extent, each.yaw, each.round
                row[6:9] = 0 if each.cavity is None else each.cavity
        boxes = np.array([isinstance(each, Aabb) for each in solids], bool)
        lows, highs = table[boxes, :3], table[boxes, 3:6]
        table[boxes, :6] = np.hstack([lows + highs, highs - lows]) / 2
        table = table.T.copy()
        self.key = table.tobytes()  # equal for equal shapes
        self._centres, self._extents, self._cavities = table[:3], table[3:6], table[6:9]
        self._round = table[10] > 0
        yaws = table[9] * ~self._round
        self._turns = np.array([np.cos(yaws), np.sin(yaws)])
        self._any_turned = bool(yaws.any())
        self._any_round = bool(self._round.any())
        self._any_hollow = bool(self._cavities.any())
        (cos, sin), (x, y, z) = np.abs(self._turns), self._extents
        bounds = np.array([cos * x + sin * y, sin * x + cos * y, z])
        self.lows = self._centres - bounds
        self.highs = self._centres + bounds

    def distances(self, solid: Indices, middles: Array, halves: Array) -> Array:
        """Lower bounds (m,), from each segment middle ± half (3, m) to its `solid` (m,).

        They are below zero for a segment that enters it.
        """
        offsets = middles - self._centres.take(solid, axis=1)
        if self._any_turned:
            cos, sin = self._turns.take(solid, axis=1)
            offsets, halves = (
                np.array([cos * x + sin * y, cos * y - sin * x, z]) for x, y, z in (offsets, halves)
            )
        extents = self._extents.take(solid, axis=1)
        if self._any_round:
            gaps = np.empty(len(solid))
            is_round = self._round[solid]
            kinds = (is_round, segment_cylinder_distance), (~is_round, segment_box_distance)
            for kind, distance in kinds:
                if kind.any():
                    gaps[kind] = distance(offsets[:, kind], halves[:, kind], extents[:, kind])
        else:
            gaps = segment_box_distance(offsets, halves, extents)
        if self._any_hollow:
            gaps = np.maximum(gaps, self._from_within(solid, offsets, halves, extents[2]))
        return gaps

    def _from_within(self, solid: Indices, offsets: Array, halves: Array, rim: Array) -> Array:
        """The same for segments in or above a cavity, from its walls and floor. Else -inf.

        A cavity is convex, so a segment is nearest to its walls at one of its ends.
        """
        cavities = self._cavities.take(solid, axis=1)
        ends = np.array([offsets[:2] + halves[:2], offsets[:2] - halves[:2]])
        radii = np.hypot(ends[:, 0], ends[:, 1]).max(axis=0)
        from_sides = (cavities[:2] - np.abs(ends)).min(axis=(0, 1))
        inwards = np.where(self._round[solid], cavities[0] - radii, from_sides)
        above = offsets[2] - np.abs(halves[2]) - rim
        gaps = np.minimum(np.hypot(inwards, np.maximum(above, 0)), above + cavities[2])
        return np.where(inwards > 0, gaps, -np.inf)

    def to_segments(self, starts: Array, ends: Array, chosen: Indices | None = None) -> Array:
        """The `distances` of all or the `chosen` solids from segments (..., 3): (solids, ...)."""
        chosen = np.arange(len(self._round)) if chosen is None else chosen
        middles, halves = (
            np.tile(vectors.reshape(-1, 3).T / 2, len(chosen))
            for vectors in (ends + starts, ends - starts)
        )
        solid = chosen.repeat(starts.size // 3)
        return self.distances(solid, middles, halves).reshape(len(chosen), *starts.shape[:-1])

    def overlapping(self, low: Array, high: Array) -> Indices:
        """Those whose axis-aligned bounds touch the box between two corners."""
        return np.flatnonzero(((high >= self.lows.T) & (low <= self.highs.T)).all(axis=1))
