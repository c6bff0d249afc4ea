"""The outlines of one picture, without the arm, and how well a silhouette agrees with them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array
from kinself.objects.colours import is_alike
from kinself.objects.silhouette import capsule_silhouette
from kinself.objects.solid_fit import along, edge_sigma
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Outline
from kinself.scene.arm_shape import ArmShape

EMPTY = Polygon()
THINNEST = 0.009  # radians, as the camera sees it: 5 mm at arm's length. Less is a cable or noise.
AGREEING_SIGMAS = 2.5
BORDER_POINTS = 64
MAX_PIECES = 48
ON_ARM = 0.8  # of a piece's area
# Metres by which the arm may stick out of its capsules: often, and with cables or a wrong guess.
DESCRIBED_MARGINS = 0.002, 0.025
UNDESCRIBED_MARGINS = 0.02, 0.07


@dataclass(frozen=True, eq=False)
class Piece:
    """A connected part of an outline, in ideal pixels."""

    region: Polygon
    outline: Outline
    doubtful: bool = False  # it may be a part of the arm


@dataclass(frozen=True)
class Evidence:
    """Shares of a silhouette's border. The rest runs through an outline, or behind the arm."""

    supported: float  # along an outline's border
    contradicted: float  # over the bare table
    hidden: float  # behind the arm, or outside the picture

    @property
    def score(self) -> float:
        return self.supported - 2 * self.contradicted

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

    @property
    def thinnest(self) -> float:
        return THINNEST * self.camera.intrinsics.focal

    @cached_property
    def _filled(self) -> BaseGeometry:
        return _prepared(union(self.pieces))

    @cached_property
    def _borders(self) -> BaseGeometry:
        return _prepared(shapely.MultiLineString([each.region.exterior for each in self.pieces]))

    def tolerance(self, region: BaseGeometry) -> float:
        """In pixels, within which two borders are the same."""
        return AGREEING_SIGMAS * edge_sigma(self.camera, region)

    def evidence(self, silhouette: BaseGeometry) -> Evidence:
        if silhouette.is_empty:
            return Evidence(0, 1, 0)
        points = shapely.points(along(silhouette.boundary, BORDER_POINTS))
        tolerance = self.tolerance(silhouette)
        hidden = shapely.dwithin(self.cover, points, tolerance)
        supported = shapely.dwithin(self._borders, points, tolerance) & ~hidden
        contradicted = ~(shapely.intersects(self._filled, points) | supported | hidden)
        return Evidence(*np.mean([supported, contradicted, hidden], axis=1).tolist())

    def remainder(self, region: BaseGeometry, taken: BaseGeometry) -> list[Polygon]:
        """The parts of a region outside `taken`, without slivers: a morphological opening."""
        radius = self.thinnest / 2
        cores = polygons(region.difference(taken).buffer(-radius, quad_segs=2))
        grown = [core.buffer(radius, join_style="mitre", mitre_limit=2) for core in cores]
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
        return replace(self, pieces=pieces, cover=_prepared(cover))


def read_picture(
    outlines: Sequence[Outline],
    camera: PlacedCamera,
    arm: ArmShape | None = None,
    hand: Array | None = None,
    *,
    holding: bool = False,
) -> Picture:
    """Where the arm's shape is not known, it is all that is joined to the pixel `hand`."""
    pieces = _pieces(outlines, camera)
    gap = THINNEST * camera.intrinsics.focal
    tight, loose = arm_silhouettes(camera, arm) if arm else (EMPTY, EMPTY)
    joined: list[Piece] = []
    if not (arm and arm.whole):
        seed = tight if hand is None else tight | shapely.Point(camera.undistort(hand)).buffer(gap)
        joined = [
            p for group in groups(pieces, gap) if union(group).intersects(seed) for p in group
        ]
    elif holding:  # a load may be longer than the jaws have told
        parts = np.array(arm.parts) == ("held" if "held" in arm.parts else "hand")
        load = capsule_silhouette(camera, arm.capsules[:, parts])
        joined = [piece for piece in pieces if piece.region.intersects(load)]
    tight |= union(joined).buffer(gap / 2, quad_segs=2)
    picture = Picture(camera, [], _prepared(tight | outside(camera)))
    shares = [share(piece.region, tight) for piece in pieces]
    own = [p.outline.colour for p, inside in zip(pieces, shares, strict=True) if inside > ON_ARM]
    for piece, inside in zip(pieces, shares, strict=True):
        colour = piece.outline.colour
        like_arm = inside > ON_ARM or any(is_alike(colour, each) for each in own)
        cut = (like_arm or colour is None) and inside * piece.region.area > gap**2
        for part in picture.remainder(piece.region, tight) if cut else [piece.region]:
            doubtful = share(part, loose) > ON_ARM and (like_arm or part.area < 9 * gap**2)
            picture.pieces.append(Piece(part, piece.outline, doubtful))
    return picture


def _pieces(outlines: Sequence[Outline], camera: PlacedCamera) -> list[Piece]:
    """The largest first. A polygon may cross itself, or leave what the lens model reaches."""
    pieces = []
    for outline in outlines:
        points = camera.undistort(np.array(outline.points))
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) >= 3:
            parts = polygons(shapely.make_valid(Polygon(points)))
            pieces += [Piece(Polygon(part.exterior), outline) for part in parts if part.area > 1]
    return sorted(pieces, key=lambda piece: -piece.region.area)[:MAX_PIECES]


def arm_silhouettes(camera: PlacedCamera, arm: ArmShape) -> tuple[BaseGeometry, BaseGeometry]:
    """Where it probably is, and where it may be."""
    often, at_most = DESCRIBED_MARGINS if arm.described else UNDESCRIBED_MARGINS
    tight = capsule_silhouette(camera, arm.padded(often, sigmas=1))
    return tight, capsule_silhouette(camera, arm.padded(at_most))


def outside(camera: PlacedCamera) -> BaseGeometry:
    """Of the picture."""
    assert camera.intrinsics.size
    width, height = camera.intrinsics.size
    frame = shapely.box(0, 0, width - 1, height - 1).segmentize(width / 8)
    points = camera.undistort(shapely.get_coordinates(frame))
    points = points[np.isfinite(points).all(axis=1)]
    inside = shapely.make_valid(Polygon(points)) if len(points) > 3 else EMPTY
    return shapely.box(-1e7, -1e7, 1e7, 1e7).difference(shapely.union_all(polygons(inside)))


def _prepared(geometry: BaseGeometry) -> BaseGeometry:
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
    joined = np.zeros((len(pieces),) * 2, bool)
    joined[tuple(shapely.STRtree(regions).query(regions, "dwithin", gap))] = True
    for _ in range(len(pieces).bit_length()):  # the transitive closure, by squaring
        joined = joined @ joined
    return [list(compress(pieces, row)) for row in np.unique(joined, axis=0)]
