"""Finds an object that the arm has put down. Its size is known, and roughly its place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely

from kinself.geometry import norm
from kinself.objects.finder import Found, near_wall, placed
from kinself.objects.picture import EMPTY, Picture, share, union
from kinself.objects.solid_fit import fit_solid

SOUGHT = 0.03  # metres from where it was let go of
MAX_SIGMA = 0.006  # metres: of a place that counts as measured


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
    best, best_score = None, 0.0
    for region, hiding in candidates:
        if region.is_empty:
            continue
        solid = fit_solid(camera, region, [hiding], thing.bottom, known=expected.solid)
        if (
            not solid
            or solid.sigmas[0] > MAX_SIGMA
            or norm(solid.centre - expected.solid.centre) > SOUGHT
        ):
            continue
        evidence = picture.evidence(solid.silhouette(camera))
        if evidence.fits and evidence.score > best_score:
            moved = replace(placed(thing, solid, camera), room=np.zeros((0, 6)))
            best, best_score = Found(moved, solid, region), evidence.score
    return best
