"""Decides which pieces of outline are one thing.

A detector may split a thing into its faces and labels, or join neighbours. So solids are fitted
to several subsets of the pieces that touch. The one that explains the most border is taken out,
and the search goes on with what is left, as in sequential RANSAC.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.objects.picture import Evidence, Picture, Piece, groups, polygons, share, union
from kinself.objects.solid import Solid
from kinself.objects.solid_fit import fit_solid

CERTAIN = 0.9  # of a border, with which no other subset needs to be tried
INSIDE = 0.8  # of a piece's area, for it to belong to a silhouette
TRIED_PIECES = 4
TRIED_NOTCHES = 4
MAX_FIGURES = 32  # in one picture
MIN_WIDTH = 0.003  # metres: a thinner solid would not stand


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
        return self.evidence.fits and bool(self.solid.extents[:2].min() >= MIN_WIDTH)

    @property
    def score(self) -> float:
        return self.silhouette.length * self.evidence.score


def segment(picture: Picture) -> list[Figure]:
    figures: list[Figure] = []
    queue: list[tuple[list[Piece], Figure | None]] = [(picture.pieces, None)]
    while queue and len(figures) < MAX_FIGURES:
        pieces, host = queue.pop(0)
        for group in groups(pieces, picture.thinnest / 2):
            if (
                union(group).area < 2 * picture.thinnest**2
                or union(group).buffer(-picture.thinnest / 2, quad_segs=1).is_empty
            ):
                continue
            if figure := _best_figure(picture, group):
                figure.host = host
                figures.append(figure)
                others, own = _take_out(picture, figure, group)
                queue += [(others, host), (own, figure)]
    return figures


def _best_figure(picture: Picture, group: list[Piece]) -> Figure | None:
    whole = union(group)
    neighbours = [
        piece for piece in picture.pieces if piece.region.dwithin(whole, picture.thinnest)
    ]
    around = whole if neighbours == group else union(neighbours)

    def fitted(region: BaseGeometry, thorough: bool = False) -> Figure | None:
        cover = picture.cover
        if region is not around:
            cover = shapely.GeometryCollection([cover, *picture.remainder(around, region)])
        solid = fit_solid(picture.camera, region, cover, thorough=thorough)
        if solid is None:
            return None
        silhouette = solid.silhouette(picture.camera)
        return Figure(solid, silhouette, picture.evidence(silhouette), region, thorough)

    first = fitted(whole)
    if first is None or first.evidence.supported + first.evidence.hidden / 2 >= CERTAIN:
        return first
    tried = [first, fitted(whole, thorough=True), *map(fitted, _subsets(picture, group))]
    best = max(filter(None, tried), key=lambda figure: figure.score)
    return best if best.fits else first


def _subsets(picture: Picture, group: list[Piece]) -> Iterator[BaseGeometry]:
    """Each large piece, the group without it, and the two sides of a cut between two notches."""
    largest = sorted(group, key=lambda piece: -piece.region.area)[:TRIED_PIECES]
    if len(group) > 1:
        for piece in largest:
            yield piece.region
            rest = groups([other for other in group if other is not piece], picture.thinnest / 2)
            yield from (union(part) for part in rest if len(part) > 1)
    closed = union(group).buffer(picture.thinnest / 2).buffer(-picture.thinnest / 2)
    for polygon in polygons(closed):
        ring = shapely.get_coordinates(polygon.exterior)[:-1]
        for start, end in combinations(_notches(picture, polygon), 2):
            for side in ring[start : end + 1], np.vstack([ring[end:], ring[: start + 1]]):
                part = Polygon(side if len(side) > 2 else None)
                if part.is_valid and part.area > 0.25 * polygon.area:
                    yield part


def _notches(picture: Picture, polygon: Polygon) -> list[int]:
    """The deepest vertex of each of the deepest convexity defects, in the ring's order."""
    vertices = shapely.points(shapely.get_coordinates(polygon.exterior)[:-1])
    depths = np.asarray(shapely.distance(vertices, polygon.convex_hull.boundary))
    depths[shapely.dwithin(picture.cover, vertices, picture.thinnest)] = 0
    shallow = depths < picture.tolerance(polygon)
    defects = np.cumsum(shallow) % max(1, shallow.sum())  # one may run across the ring's start
    deepest = [int((depths * (defects == each)).argmax()) for each in np.unique(defects[~shallow])]
    return sorted(sorted(deepest, key=lambda index: -depths[index])[:TRIED_NOTCHES])


def _take_out(
    picture: Picture, figure: Figure, group: list[Piece]
) -> tuple[list[Piece], list[Piece]]:
    """Gives the figure its pieces. Returns the others, and what may be more things in its own."""
    if not figure.fits:
        figure.pieces = group
        return [], []
    tolerance = picture.tolerance(figure.silhouette)
    grown = figure.silhouette.buffer(tolerance, quad_segs=2)
    if len(group) == 1 and grown.contains(group[0].region):
        figure.pieces = group
        return [], []
    rim = grown.difference(figure.silhouette.buffer(-tolerance))
    top = figure.solid.top_face(picture.camera)
    largest = max(group, key=lambda piece: piece.region.intersection(grown).area)
    others, own, taken = [], [], []
    for piece in group:
        border = piece.region.exterior
        along = border.intersection(rim).length
        if piece is largest or along > 0.3 * min(border.length, figure.silhouette.length):
            sticking_out = picture.remainder(piece.region, grown)
            own += [replace(piece, region=part) for part in sticking_out]
            figure.pieces.append(piece)
            taken.append(piece.region.intersection(grown) if sticking_out else piece.region)
        elif share(piece.region, grown) < INSIDE:
            others.append(piece)
        elif piece.region.intersects(top):
            own.append(piece)
        else:
            figure.pieces.append(piece)
            taken.append(piece.region)
    figure.region = shapely.union_all(taken)
    return others, own
