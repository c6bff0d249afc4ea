"""Decides which pieces of outline are one thing.

A detector may split a thing into its faces and labels, or join neighbours. So solids are fitted
to several subsets of the pieces that touch. The one that explains the most border is taken out,
and the search goes on with what is left, as in sequential RANSAC.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, combinations

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.objects.colours import is_alike
from kinself.objects.picture import EMPTY, Evidence, Picture, Piece, groups, polygons, share, union
from kinself.objects.solid import Solid
from kinself.objects.solid_fit import fit_solid
from kinself.objects.tangents import along

CERTAIN = 0.85  # of a border, with which no other subset needs to be tried
INSIDE = 0.8  # of a piece's area, for it to belong to a silhouette
MOSTLY = 0.7
TRIED_PIECES = 3
MAX_SUBSETS = 7
MIN_SUBSET = 0.08  # of a group's area
MIN_CUT = 0.15
CONVEX = 0.82  # of its hull's area, which one thing fills
ALIKE = 0.95  # of their areas, which two subsets share that need not both be tried
TRIED_NOTCHES = 4
HANDLE_SHARE = 0.3  # of a figure's area, up to which what sticks out of it may be its own
HANDLE_REACH = 0.45  # of its size in the picture
MIN_MUG_WIDTH = 0.045  # metres
MIN_MUG_HEIGHT = 0.6  # diameters
MAX_MUG_HEIGHT = 1.9
REST_COST = 7.0  # of leaving more to explain, as a length of border, in `Picture.thinnest`
MAX_FIGURES = 32  # in one picture
MIN_WIDTH = 0.003  # metres: a thinner solid would not stand, nor one that is taller than
MAX_HEIGHT = 6.0  # widths


@dataclass(eq=False)
class Figure:
    """One thing in the picture. Its `solid` stands on the table until its level is known."""

    solid: Solid
    silhouette: Polygon
    evidence: Evidence
    region: BaseGeometry  # what is seen of it
    thorough: bool = False  # how it was fitted
    pieces: list[Piece] = field(default_factory=list)
    host: Figure | None = None  # an earlier one, in whose outline it was found
    attachments: list[BaseGeometry] = field(default_factory=list)  # what sticks out of it

    @property
    def fits(self) -> bool:
        width, height = self.solid.extents[:2].min(), self.solid.extents[2]
        return self.evidence.fits and bool(width >= max(MIN_WIDTH, height / MAX_HEIGHT))

    @property
    def is_certain(self) -> bool:
        return self.evidence.supported + 0.7 * self.evidence.hidden >= CERTAIN

    @property
    def score(self) -> float:
        """The square keeps a large solid that roughly covers several things from winning."""
        return self.silhouette.length * self.evidence.score * abs(self.evidence.score)


def segment(picture: Picture) -> list[Figure]:
    figures: list[Figure] = []
    hosts: dict[Piece, Figure] = {}
    queue = groups(picture.pieces, picture.thinnest / 2)
    while queue and len(figures) < MAX_FIGURES:
        group = queue.pop(0)
        if figure := _best_figure(picture, group, figures):
            figures.append(figure)
            others, own = _take_out(picture, figure, group)
            figure.host = hosts.get(max(figure.pieces, key=lambda piece: piece.region.area))
            hosts |= dict.fromkeys(own, figure)
            queue += groups([*others, *own], picture.thinnest / 2)
    return figures


def _best_figure(picture: Picture, group: list[Piece], earlier: list[Figure]) -> Figure | None:
    whole = picture.smoothed(union(group))
    if whole.area < 2 * picture.thinnest**2:
        return None
    near = [piece for piece in picture.pieces if piece.region.dwithin(whole, picture.thinnest)]
    around = whole if near == group else picture.smoothed(union(near))

    beside = [f.silhouette for f in earlier if f.fits and share(whole, f.silhouette) < 1 - MOSTLY]
    nearer = shapely.GeometryCollection([each for each in beside if each.dwithin(whole, 3)])

    def fitted(region: BaseGeometry, thorough: bool = False) -> Figure | None:
        covers = [picture.cover]
        if region is not around:
            neighbours = shapely.MultiPolygon(picture.remainder(around, region))
            border = shapely.points(along(region.boundary, 16))
            # What is surrounded by another outline is more likely in front of it than behind.
            if np.mean(shapely.dwithin(neighbours, border, picture.thinnest / 2)) < MOSTLY:
                covers += neighbours.geoms
        solid = fit_solid(
            picture.camera, region, covers, thorough=thorough, creases=picture.creases_in(region)
        )
        if solid is None:
            return None
        silhouette = solid.silhouette(picture.camera)
        return Figure(solid, silhouette, picture.evidence(silhouette, nearer), region, thorough)

    def worth(figure: Figure) -> float:
        """One thing is likelier than two, and a solid should hold all that it was fitted to."""
        rest, lost = (each.difference(figure.silhouette).area for each in (whole, figure.region))
        unit = picture.thinnest
        return figure.score - min(rest / unit, REST_COST * unit) - lost / (4 * unit)

    first = fitted(whole) if len(group) == 1 or _convexity(whole, nearer) > CONVEX else None
    if first and first.is_certain:
        return first
    tried = [first] if first else []
    for figure in filter(None, map(fitted, _subsets(picture, group, whole))):
        tried.append(figure)
        if figure.is_certain and figure.evidence.score > 0.6:
            break
    else:
        tried += filter(None, [fitted(whole, thorough=True)] if first or not tried else [])
    return max(tried, key=lambda each: (each.fits, worth(each)), default=None)


def _convexity(region: BaseGeometry, nearer: BaseGeometry = EMPTY) -> float:
    """The share of its hull that it fills, or that nearer things hide."""
    hull = region.convex_hull
    hidden = sum((each & hull).area for each in polygons(nearer))
    return float((region.area + hidden) / max(hull.area, 1e-9))


def _subsets(picture: Picture, group: list[Piece], whole: BaseGeometry) -> Iterator[BaseGeometry]:
    """Those that may be one thing, the likeliest first.

    A large piece is tried with the others of its colour, with each large one of them, and alone.
    Then the group is tried without it, and on each side of a cut between two notches.
    """
    gap = picture.thinnest / 2
    largest = sorted(group, key=lambda piece: -piece.region.area)[: TRIED_PIECES * (len(group) > 1)]
    subsets = []
    for piece in largest:
        kin = [p for p in group if p is piece or is_alike(p.outline.colour, piece.outline.colour)]
        subsets += [part for part in groups(kin, gap) if piece in part]
        subsets += [[piece, other] for other in kin if other in largest]
        subsets += groups([other for other in group if other is not piece], gap)
    unions = [
        union(part) for part in dict.fromkeys(map(frozenset, subsets)) if len(part) < len(group)
    ]
    single = [piece.region for piece in largest]
    regions = [each for each in unions if each in single or _convexity(each) > CONVEX]
    regions.sort(key=lambda region: -region.area)
    tried = [whole]
    cuts = (cut for each in [*single[:1], whole] for cut in _cuts(picture, picture.smoothed(each)))
    for region in chain(map(picture.smoothed, regions), cuts):
        if len(tried) > MAX_SUBSETS:
            return
        if region.area > MIN_SUBSET * whole.area and not any(
            min(region.area, other.area) > ALIKE * max(region.area, other.area)
            and share(region, other) > ALIKE
            for other in tried
        ):
            tried.append(region)
            yield region


def _cuts(picture: Picture, whole: BaseGeometry) -> Iterator[BaseGeometry]:
    parts = []
    for polygon in polygons(whole):
        ring = shapely.get_coordinates(polygon.exterior)[:-1]
        for start, end in combinations(_notches(picture, polygon), 2):
            sides = ring[start : end + 1], np.vstack([ring[end:], ring[: start + 1]])
            parts += [part for s in sides if len(s) > 2 and (part := Polygon(s)).is_valid]
    yield from sorted(
        (p for p in parts if _convexity(p) > CONVEX and p.area > MIN_CUT * whole.area),
        key=lambda part: -part.area,
    )


def _notches(picture: Picture, polygon: Polygon) -> list[int]:
    """The deepest vertex of each of the deepest convexity defects, in the ring's order."""
    vertices = shapely.points(shapely.get_coordinates(polygon.exterior)[:-1])
    depths = np.asarray(shapely.distance(vertices, polygon.convex_hull.boundary))
    depths[shapely.dwithin(picture.cover, vertices, picture.thinnest)] = 0
    shallow = depths < picture.tolerance(polygon)
    defects = np.cumsum(shallow) % max(1, shallow.sum())  # one may run across the ring's start
    deepest = [int((depths * (defects == each)).argmax()) for each in np.unique(defects[~shallow])]
    return sorted(sorted(deepest, key=lambda index: -depths[index])[:TRIED_NOTCHES])


def _may_have_handle(figure: Figure) -> bool:
    width, _, height = figure.solid.extents
    tall = height >= MIN_MUG_HEIGHT * width * (1 - 2 * figure.evidence.hidden)
    return bool(
        figure.solid.is_round and tall and width >= max(MIN_MUG_WIDTH, height / MAX_MUG_HEIGHT)
    )


def _is_handle(picture: Picture, figure: Figure, piece: Piece) -> bool:
    """It has the mug's colour, and keeps close to its side."""
    above = figure.solid.taller(figure.solid.extents[0]).silhouette(picture.camera)
    colour = max(figure.pieces, key=lambda each: each.region.area).outline.colour
    corners = shapely.points(shapely.get_coordinates(piece.region))
    reach = shapely.distance(figure.silhouette, corners).max()
    return bool(
        (colour is None or is_alike(colour, piece.outline.colour))
        and piece.region.area < HANDLE_SHARE * figure.silhouette.area
        and share(piece.region, above - figure.silhouette) < 0.3
        and reach < HANDLE_REACH * np.sqrt(figure.silhouette.area)
    )


def _take_out(
    picture: Picture, figure: Figure, group: list[Piece]
) -> tuple[list[Piece], list[Piece]]:
    """Gives the figure its pieces. Returns the others, and what may be more things in its own."""
    if not figure.fits:
        figure.pieces = [p for p in group if share(p.region, figure.region) > 0.2] or group
        figure.region = picture.smoothed(union(figure.pieces), 0)
        return [piece for piece in group if piece not in figure.pieces], []
    tolerance = picture.tolerance(figure.silhouette)
    grown = figure.silhouette.buffer(tolerance, quad_segs=2)
    if len(group) == 1 and (group[0].region - grown).area < 2 * picture.thinnest**2:
        figure.pieces = group
        return [], []
    rim = grown.difference(figure.silhouette.buffer(-tolerance))
    top = figure.solid.top_face(picture.camera)
    shares = {piece: share(piece.region, grown) for piece in group}
    body = [
        piece
        for piece in group
        if shares[piece] > MOSTLY
        and (piece.region.exterior & rim).length
        > 0.3 * min(piece.region.length, figure.silhouette.length)
    ]
    figure.pieces = body or [max(group, key=lambda piece: shares[piece] * piece.region.area)]
    colours = [piece.outline.colour for piece in figure.pieces]
    figure.pieces += [  # its other faces, and what it shares with a neighbour
        piece
        for piece in group
        if piece not in figure.pieces
        and (
            any(is_alike(piece.outline.colour, colour) for colour in colours)
            if shares[piece] > INSIDE
            else share(figure.region, piece.region) > 1 - MOSTLY
        )
    ]
    own = [
        replace(piece, region=part)
        for piece in figure.pieces
        for part in picture.remainder(piece.region, grown)
    ]
    if _may_have_handle(figure):
        beside = [p for p in group if p not in figure.pieces and shares[p] < INSIDE]
        handles = [each for each in own + beside if _is_handle(picture, figure, each)]
        figure.attachments += [each.region for each in handles]
        own = [each for each in own if each not in handles]
        group = [each for each in group if each not in handles]
    around = shapely.GeometryCollection([grown, *figure.attachments]).convex_hull
    outer = [p.region for p in group if p not in figure.pieces and shares[p] < INSIDE]
    others = []
    for piece in (piece for piece in group if piece not in figure.pieces):
        if shares[piece] < INSIDE:  # what shows through a handle is within that one's outline
            others += [piece] * (share(piece.region, around) < INSIDE)
        elif piece.region.intersects(top) or any(piece.region.dwithin(o, 2) for o in outer):
            own.append(piece)
        else:
            figure.pieces.append(piece)
    if not (region := picture.smoothed(union(figure.pieces) & grown)).is_empty:
        figure.region = region
    return others, own
