"""Decides which pieces of outline are one thing.

A detector may split a thing into its faces and labels, or join neighbours. So solids are fitted
to several subsets of the pieces that touch. The one that explains the most border is taken out,
and the search goes on with what is left, as in sequential RANSAC.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.objects.picture import Evidence, Picture, Piece, groups, polygons, share, union
from kinself.objects.solid import Solid
from kinself.objects.solid_fit import fit_solid
from kinself.objects.tangents import along

CERTAIN = 0.85  # of a border, with which no other subset needs to be tried
INSIDE = 0.8  # of a piece's area, for it to belong to a silhouette
MOSTLY = 0.7
TRIED_PIECES = 3
MAX_SUBSETS = 8
MIN_SUBSET = 0.15  # of a group's area
ALIKE = 0.95  # of their areas, which two subsets share that need not both be tried
TRIED_NOTCHES = 4
HANDLE_SHARE = 0.3  # of a figure's area, up to which what sticks out of it may be its own
MIN_MUG_WIDTH = 0.045  # metres
MIN_MUG_HEIGHT = 0.6  # diameters
MAX_BITES = 0.4  # of the border of a small printed thing, where it has the table's colour
SMALL = 0.045  # metres wide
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
    bitten: bool = False  # its outline lacks parts, but it is taken to fit
    pieces: list[Piece] = field(default_factory=list)
    host: Figure | None = None  # an earlier one, in whose outline it was found
    attachments: list[BaseGeometry] = field(default_factory=list)  # what sticks out of it

    @property
    def fits(self) -> bool:
        width, height = self.solid.extents[:2].min(), self.solid.extents[2]
        return (self.evidence.fits or self.bitten) and bool(
            width >= max(MIN_WIDTH, height / MAX_HEIGHT)
        )

    @property
    def score(self) -> float:
        return self.silhouette.length * self.evidence.score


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
        cover = picture.cover
        if region is not around:
            neighbours = shapely.MultiPolygon(picture.remainder(around, region))
            border = shapely.points(along(region.boundary, 16))
            # What is surrounded by another outline is more likely in front of it than behind.
            if np.mean(shapely.dwithin(neighbours, border, picture.thinnest / 2)) < MOSTLY:
                cover = shapely.GeometryCollection([cover, *neighbours.geoms])
        solid = fit_solid(
            picture.camera, region, cover, thorough=thorough, creases=picture.creases_in(region)
        )
        if solid is None:
            return None
        silhouette = solid.silhouette(picture.camera)
        return Figure(solid, silhouette, picture.evidence(silhouette, nearer), region, thorough)

    def is_certain(figure: Figure) -> bool:
        return figure.evidence.supported + 0.7 * figure.evidence.hidden >= CERTAIN

    first = fitted(whole)
    if first is None or is_certain(first):
        return first
    tried = [first]
    for figure in filter(None, map(fitted, _subsets(picture, group, whole))):
        tried.append(figure)
        if is_certain(figure) and figure.region.area > 0.5 * whole.area:
            break
    else:
        tried += filter(None, [fitted(whole, thorough=True)])
    best = max(tried, key=lambda each: (each.fits, each.score))
    return replace(first, bitten=True) if _is_bitten(first, best) else best


def _is_bitten(whole: Figure, best: Figure) -> bool:
    """Whether a group is one small thing with parts missing, and the best figure a patch of it."""
    evidence = whole.evidence
    is_patch = not best.fits or best.evidence.supported - best.evidence.inner < MOSTLY - 0.1
    return bool(
        is_patch
        and whole.solid.extents[:2].min() < SMALL
        and evidence.supported >= 0.5
        and evidence.contradicted < MAX_BITES
        and share(whole.region, whole.silhouette.buffer(2)) > ALIKE
        and whole.region.area > MOSTLY * whole.silhouette.area
    )


def _subsets(picture: Picture, group: list[Piece], whole: BaseGeometry) -> list[BaseGeometry]:
    """Each large piece, the group without it, and the two sides of a cut between two notches."""
    regions: list[BaseGeometry] = []
    largest = sorted(group, key=lambda piece: -piece.region.area)[:TRIED_PIECES]
    for piece in largest if len(group) > 1 else []:
        rest = groups([other for other in group if other is not piece], picture.thinnest / 2)
        regions += [picture.smoothed(union(part)) for part in [[piece], *rest]]
    for polygon in polygons(whole):
        ring = shapely.get_coordinates(polygon.exterior)[:-1]
        for start, end in combinations(_notches(picture, polygon), 2):
            sides = ring[start : end + 1], np.vstack([ring[end:], ring[: start + 1]])
            regions += [part for s in sides if len(s) > 2 and (part := Polygon(s)).is_valid]
    distinct = [whole]
    for region in sorted(regions, key=lambda region: -region.area):
        if region.area > MIN_SUBSET * whole.area and not any(
            region.area > ALIKE * other.area and share(region, other) > ALIKE for other in distinct
        ):
            distinct.append(region)
    return distinct[1 : 1 + MAX_SUBSETS]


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
    tall = height >= MIN_MUG_HEIGHT * width or figure.evidence.hidden > 0.2
    return bool(figure.solid.is_round and width >= MIN_MUG_WIDTH and tall)


def _take_out(
    picture: Picture, figure: Figure, group: list[Piece]
) -> tuple[list[Piece], list[Piece]]:
    """Gives the figure its pieces. Returns the others, and what may be more things in its own."""
    if not figure.fits:
        figure.pieces = group
        figure.region = picture.smoothed(union(group), 0)
        return [], []
    tolerance = picture.tolerance(figure.silhouette)
    grown = figure.silhouette.buffer(tolerance, quad_segs=2)
    if figure.bitten or (len(group) == 1 and share(group[0].region, grown) > ALIKE):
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
    own = [
        replace(piece, region=part)
        for piece in figure.pieces
        for part in picture.remainder(piece.region, grown)
    ]
    if _may_have_handle(figure):
        handles = [each for each in own if each.region.area < HANDLE_SHARE * grown.area]
        figure.attachments += [each.region for each in handles]
        own = [each for each in own if each not in handles]
    around = shapely.union_all([grown, *figure.attachments])
    others = []
    for piece in (piece for piece in group if piece not in figure.pieces):
        if shares[piece] < INSIDE:  # what shows through a handle is within that one's outline
            others += [piece] * (share(piece.region, around) < INSIDE)
        elif piece.region.intersects(top):
            own.append(piece)
        else:
            figure.pieces.append(piece)
    if not (region := picture.smoothed(union(figure.pieces) & grown)).is_empty:
        figure.region = region
    return others, own
