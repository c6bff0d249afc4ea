"""Finds an object that the arm has put down. Its size is known, and roughly its place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import norm
from kinself.objects.finder import Found, near_wall, placed
from kinself.objects.picture import EMPTY, Picture, share, union
from kinself.objects.solid_fit import fit_solid
from kinself.perception.placed_camera import PlacedCamera

SOUGHT = 0.03  # metres from where it was let go of
NEAR = 0.01  # metres, likewise
MAX_SIGMA = 0.006  # metres: of a place that counts as measured


def rest_of_stack(camera: PlacedCamera, found: Found, known: list[Found]) -> BaseGeometry:
    """The silhouettes of what is under and on it. A detector may draw no border between them."""
    by_id = {each.thing.id: each for each in known if not each.thing.hollow}

    def lowest(each: Found) -> int:
        below = by_id.get(each.thing.support or 0)
        return lowest(below) if below and below.thing.bottom < each.thing.bottom else each.thing.id

    others = [each for each in by_id.values() if each.thing.id != found.thing.id]
    stack = [each.solid.silhouette(camera) for each in others if lowest(each) == lowest(found)]
    return shapely.union_all(stack) if stack else EMPTY


def find_again(picture: Picture, expected: Found, others: list[Found]) -> Found | None:
    """On a stack a detector may join it with what it stands on, so that is also tried cut off."""
    camera = picture.camera
    thing = expected.thing
    silhouette = expected.solid.silhouette(camera)
    pixels = camera.intrinsics.focal / float(norm(thing.position - camera.eye))  # to a metre
    around = silhouette.buffer(SOUGHT * pixels / 2)
    known = shapely.union_all([EMPTY, *(other.outline(camera) for other in others)])
    known = known.buffer(picture.tolerance(silhouette))
    near = [piece for piece in picture.pieces if share(piece.region, around) > 0.7]
    walls = [
        near_wall(camera, o.solid) for o in others if o.thing.id == thing.support and o.thing.hollow
    ]
    cover = shapely.union_all([picture.cover, *walls])
    cut_off = picture.remainder(union(picture.pieces) & around, known)
    candidates = [
        *((piece.region, cover) for piece in near if piece.region.area > silhouette.area / 3),
        (union(piece for piece in near if share(piece.region, silhouette) > 0.5), cover),
        (shapely.union_all([EMPTY, *cut_off]), cover | known),
    ]
    below = rest_of_stack(camera, expected, others)
    best, best_score = None, 0.0
    for region, hiding in candidates:
        if region.is_empty:
            continue
        solid = fit_solid(camera, region, [hiding], thing.bottom, known=expected.solid)
        if not solid or solid.sigmas[0] > MAX_SIGMA:
            continue
        off = norm(solid.centre - expected.solid.centre)
        # Its top alone confirms the place, but does not prove another.
        evidence = picture.evidence(solid.silhouette(camera), below if off < NEAR else EMPTY)
        if off <= SOUGHT and evidence.fits and evidence.score > best_score:
            moved = replace(placed(thing, solid, camera), room=np.zeros((0, 6)))
            best, best_score = Found(moved, solid, region), evidence.score
    return best
