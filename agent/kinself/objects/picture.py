"""The outlines of one picture, and how well a silhouette agrees with them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array
from kinself.objects.tangents import along, edge_sigma
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Outline

EMPTY = Polygon()
THINNEST = 0.009  # radians, as the camera sees it: 5 mm at arm's length. Less is a cable or noise.
AGREEING_SIGMAS = 2.5
BITE = 2.0  # times as far from an outline, a border is not contradicted yet
BORDER_POINTS = 64
_SHARP: dict[str, Any] = {"join_style": "mitre", "mitre_limit": 1.5}  # corners stay corners
BUMPS = 0.22
SMOOTH = 0.97  # of its hull's area: a region that fills so much has no bumps


@dataclass(frozen=True, eq=False)
class Piece:
    """A connected part of an outline, in ideal pixels."""

    region: Polygon
    outline: Outline
    doubtful: bool = False  # it may be a part of the arm
    on_arm: bool = False  # and was cut from the arm's own outline


@dataclass(frozen=True)
class Evidence:
    """Shares of a silhouette's border. The rest runs through an outline, or behind the arm."""

    supported: float  # along an outline's border
    contradicted: float  # over the bare table
    hidden: float  # behind the arm or another thing, or outside the picture
    inner: float = 0.0  # that part of `supported` which is between two outlines

    @property
    def score(self) -> float:
        """A border between outlines counts little, since it may be that of a label."""
        return self.supported - 0.7 * self.inner - 2 * self.contradicted

    @property
    def fits(self) -> bool:
        enough = self.supported >= max(0.3, 0.5 * (1 - self.hidden))
        return enough and self.contradicted <= 0.3 * self.supported


@dataclass(frozen=True, eq=False)
class Picture:
    """What one look shows."""

    camera: PlacedCamera
    pieces: list[Piece]
    cover: BaseGeometry  # the arm, and what is outside the picture
    arm_outlines: BaseGeometry = EMPTY  # which may stick out of `cover`
    near_arm: BaseGeometry = EMPTY  # where a detector may take a thing for a part of the arm
    capsules: BaseGeometry = EMPTY  # of a described arm, whose parts may lack outlines
    creases: Array = field(default_factory=lambda: np.zeros((0, 2, 2)))  # their ends

    def creases_in(self, region: BaseGeometry) -> Array:
        middles = self.creases.mean(axis=1)
        return np.asarray(self.creases[shapely.contains_xy(region, *middles.T)])

    @property
    def thinnest(self) -> float:
        return THINNEST * self.camera.intrinsics.focal

    @cached_property
    def _closed(self) -> BaseGeometry:
        """All outlines without the gaps between them, but with the table that they surround."""
        gap = self.thinnest / 3
        return union(self.pieces).buffer(gap, **_SHARP).buffer(-gap, **_SHARP)

    @cached_property
    def _filled(self) -> BaseGeometry:
        return prepared(shapely.union_all([Polygon(p.exterior) for p in polygons(self._closed)]))

    @cached_property
    def _borders(self) -> BaseGeometry:
        return prepared(shapely.MultiLineString([each.region.exterior for each in self.pieces]))

    @cached_property
    def _outer_borders(self) -> BaseGeometry:
        return prepared(self._closed.boundary or EMPTY)

    def smoothed(self, region: BaseGeometry, bumps: float = BUMPS) -> BaseGeometry:
        """Without holes, gaps and bumps: a morphological closing, and then an opening.

        `bumps` is the opening's radius, as a share of the region's thickness.
        """
        if isinstance(region, Polygon) and region.area > SMOOTH * region.convex_hull.area:
            return Polygon(region.exterior) if region.interiors else region
        gap = self.thinnest / 3
        grown = polygons(region.buffer(gap, **_SHARP))
        filled = [Polygon(part.exterior) if part.interiors else part for part in grown] or [EMPTY]
        closed = (shapely.union_all(filled) if filled[1:] else filled[0]).buffer(-gap, **_SHARP)
        radius = max(self.thinnest / 2, bumps * 2 * closed.area / max(closed.length, 1))
        opened = closed.buffer(-radius, **_SHARP).buffer(radius + 0.1, **_SHARP)
        smooth = opened & closed
        return smooth if isinstance(smooth, Polygon) else shapely.MultiPolygon(polygons(smooth))

    def tolerance(self, region: BaseGeometry) -> float:
        """In pixels, within which two borders are the same."""
        return AGREEING_SIGMAS * edge_sigma(self.camera, region)

    def evidence(self, silhouette: BaseGeometry, nearer: BaseGeometry = EMPTY) -> Evidence:
        """`nearer` are other things, which may hide it."""
        if silhouette.is_empty:
            return Evidence(0, 1, 0)
        points = np.asarray(shapely.points(along(silhouette.boundary, BORDER_POINTS)))
        tolerance = self.tolerance(silhouette)
        hidden = shapely.dwithin(self.cover, points, tolerance)
        outer = shapely.dwithin(self._outer_borders, points, tolerance)
        supported = (outer | shapely.dwithin(self._borders, points, tolerance)) & ~hidden
        hidden |= shapely.intersects(nearer, points) & ~supported
        filled = shapely.intersects(self._filled, points)
        empty = ~(filled | supported | hidden | shapely.intersects(self.near_arm, points))
        # Shallow bites are common, where a label or a shaded side has the table's colour.
        empty[empty] = ~shapely.dwithin(self._filled, points[empty], BITE * tolerance)
        shares = supported, empty, hidden, supported & filled & ~outer
        return Evidence(*np.mean(shares, axis=1).tolist())

    def shown_border(self, silhouette: BaseGeometry) -> Any:
        """The points of its border at which the bare table begins."""
        points = np.asarray(shapely.points(along(silhouette.boundary, BORDER_POINTS)))
        tolerance = self.tolerance(silhouette)
        points = points[shapely.dwithin(self._outer_borders, points, tolerance)]
        hidden = shapely.dwithin(self.cover, points, tolerance)
        return points[~(hidden | shapely.intersects(self.capsules, points))]

    def remainder(self, region: BaseGeometry, taken: BaseGeometry) -> list[Polygon]:
        """The parts of a region outside `taken`, without slivers: a morphological opening."""
        radius = self.thinnest / 2
        cores = polygons(region.difference(taken).buffer(-radius, quad_segs=2))
        grown = [part for core in cores for part in polygons(core.buffer(radius, **_SHARP))]
        return [part for part in grown if part.area > 2 * self.thinnest**2]

    def within(self, regions: list[Polygon], explained: BaseGeometry) -> Picture:
        """Only those regions of it, with what is `explained` taken to hide the rest."""
        kept = shapely.union_all(regions)
        pieces = [
            replace(piece, region=part)
            for piece in self.pieces
            for part in self.remainder(piece.region & kept, EMPTY)
        ]
        cover = self.cover | explained.buffer(self.tolerance(explained))
        return replace(self, pieces=pieces, cover=prepared(cover))


def prepared(geometry: BaseGeometry) -> BaseGeometry:
    shapely.prepare(geometry)
    return geometry


def polygons(geometry: BaseGeometry) -> list[Polygon]:
    single = isinstance(geometry, Polygon)
    parts = [geometry] if single else shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if isinstance(part, Polygon) and not part.is_empty]


def union(pieces: Iterable[Piece]) -> BaseGeometry:
    regions = [piece.region for piece in pieces] or [EMPTY]
    return shapely.union_all(regions) if regions[1:] else regions[0]


def share(region: BaseGeometry, within: BaseGeometry) -> float:
    """Of the region's area."""
    if not region.intersects(within):
        return 0.0
    return float(region.intersection(within).area / max(region.area, 1e-9))


def groups(pieces: Sequence[Piece], gap: float) -> list[list[Piece]]:
    """Those that touch each other, directly or through others. Each keeps the given order."""
    if len(pieces) < 2:
        return [[piece] for piece in pieces]
    regions = np.array([piece.region for piece in pieces], dtype=object)
    shapely.prepare(regions)
    joined = np.zeros((len(pieces),) * 2, bool)
    rows, columns = np.nonzero(~np.tri(len(pieces), dtype=bool))
    joined[rows, columns] = shapely.dwithin(regions[rows], regions[columns], gap)
    joined |= joined.T | np.eye(len(pieces), dtype=bool)
    for _ in range(len(pieces).bit_length()):  # the transitive closure, by squaring
        joined = joined @ joined
    firsts = sorted(set(joined.argmax(axis=0).tolist()), reverse=True)
    return [list(compress(pieces, joined[first])) for first in firsts]
