"""The figures that are no objects: paper, parts of the arm, and bits of other figures."""

from __future__ import annotations

import shapely

from kinself.objects.picture import share
from kinself.objects.segmentation import HANDLE_SHARE, INSIDE, MOSTLY, Figure
from kinself.objects.solid import Solid

# Lengths are in metres.
FLAT = 0.006  # what is lower is no object, if that is sure to
SPECK = 0.018
FINGER = 0.028  # what is thinner, and has one outline with the arm, is a part of it
FLAT_SIGMA = 0.004
MAX_SIGMA = 0.012  # of its place or height, for an object's shape to count as known
MIN_GUEST = 0.008  # of each size of a thing that is seen within another's outline
CRUMB_SHARE = 0.12


def without_rejects(figures: list[Figure]) -> list[Figure]:
    standing = [f for f in figures if not is_flat(f) and not _attach(f) and not is_arm(f, f.solid)]
    return [f for f in standing if not any(_is_crumb_of(f, other) for other in standing)]


def is_flat(figure: Figure) -> bool:
    """Or too small to matter, and to be told from noise."""
    solid = figure.solid
    sure = solid.sigmas[2] < max(FLAT_SIGMA, solid.extents[:2].min() / 12)
    sure &= figure.evidence.hidden < 1 - MOSTLY
    flat = figure.fits and solid.extents[2] < FLAT and sure
    length, height = solid.extents[:2].max(), solid.extents[2]
    return bool(flat or (length < SPECK and height < SPECK / 2 and not figure.evidence.hidden))


def is_arm(figure: Figure, solid: Solid) -> bool:
    """Beside the arm, only what shows its foot and most of its border is taken for a thing."""
    clear = figure.fits and figure.evidence.supported > 0.6 and solid.sigmas[0] < MAX_SIGMA
    if all(piece.on_arm for piece in figure.pieces) and solid.extents[:2].min() < FINGER:
        return True
    return all(piece.doubtful for piece in figure.pieces) and not clear


def _attach(figure: Figure) -> bool:
    """Whether it is a part of its host that sticks out. If so, the host is told."""
    host = figure.host
    if not host or is_flat(host) or share(figure.region, host.silhouette) >= INSIDE:
        return False
    small = figure.region.area < HANDLE_SHARE * host.silhouette.area
    by_itself = figure.fits and figure.solid.extents.min() >= MIN_GUEST
    if small and not by_itself:
        host.attachments.append(figure.region)
    return small and not by_itself


def _is_crumb_of(figure: Figure, other: Figure) -> bool:
    """A bit of the other, of its shadow, or of what shows through its handle."""
    if other.fits and not figure.fits and share(figure.region, other.silhouette) > MOSTLY:
        return True
    if figure.region.area > CRUMB_SHARE * other.region.area:
        return False
    around = shapely.GeometryCollection([other.silhouette, *other.attachments]).convex_hull
    if other.attachments and share(figure.region, around - other.silhouette) > 0.5:
        return True
    low = figure.solid.extents[2] < 2 * FLAT and figure.solid.extents[:2].max() < 2 * SPECK
    return bool(
        low and figure.region.dwithin(other.region, 2) and share(figure.region, around) < 0.5
    )
