"""Compares a known object with a picture, and with what a fresh fit has found in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import norm
from kinself.objects.colours import is_alike
from kinself.objects.finder import Found, is_print, near_wall
from kinself.objects.picture import EMPTY, Evidence, Picture, Piece, groups, share
from kinself.objects.put_down import SOUGHT, rest_of_stack
from kinself.objects.rejects import CRUMB_SHARE
from kinself.objects.segmentation import ALIKE, CERTAIN, MOSTLY
from kinself.scene.objects import TableObject
from kinself.scene.solids import depth_in

SAME_PLACE = 0.012  # metres within which an object keeps its id
SAME_SIZE = 0.3  # as a share
MAX_CONTRADICTED = 0.15  # of a border
MAX_UNDER = 0.4  # the same, under a thing that shows and casts its shadow there
MIN_SUPPORTED = 0.4  # of the border that is in view
SHARP = 0.002  # metres: a sigma that needs no improving
OBSCURED = 0.25  # of a border
MUCH = 0.3  # of an outline
BETTER = 0.25  # in `Evidence.score`, for a new fit to replace one that is as certain


@dataclass(frozen=True, eq=False)
class Check:
    """A known object, held against one picture."""

    found: Found
    outline: BaseGeometry
    evidence: Evidence
    bears: bool  # another rests on it or in it, and is too large for a label
    upholds: bool = False  # one that shows

    @classmethod
    def of(cls, picture: Picture, found: Found, known: list[Found]) -> Check:
        camera = picture.camera
        border = found.solid.silhouette(camera) if found.fits else found.region
        guests = [other.outline(camera) for other in known if other.thing.support == found.thing.id]
        bears = any(guest.area > CRUMB_SHARE * border.area for guest in guests)
        evidence = picture.evidence(border, rest_of_stack(camera, found, known))
        return cls(found, found.outline(camera), evidence, bears)

    @property
    def possible(self) -> bool:
        most = MAX_UNDER if self.upholds else MAX_CONTRADICTED
        return self.evidence.contradicted <= most + self.found.bites or self.evidence.fits

    @property
    def obscured(self) -> bool:
        """This picture shows too little of it to speak against the earlier ones."""
        return self.possible and self.found.fits and self.evidence.hidden > OBSCURED

    @property
    def shown(self) -> bool:
        in_view = max(MIN_SUPPORTED, 1 - self.evidence.hidden - self.found.bites)
        enough = self.evidence.supported >= MIN_SUPPORTED * in_view
        return self.possible and (enough or self.upholds)


def check_all(picture: Picture, known: list[Found]) -> list[Check]:
    """What shows on top of a stack vouches for what is under it, or it would have fallen."""
    checks = {found.thing.id: Check.of(picture, found, known) for found in known}
    for found in sorted(known, key=lambda each: -each.thing.bottom):
        below = checks.get(found.thing.support or 0)
        if below and checks[found.thing.id].shown and not below.found.thing.hollow:
            checks[below.found.thing.id] = replace(below, upholds=True)
    return list(checks.values())


def unexplained(picture: Picture, checks: list[Check]) -> Picture:
    """Without the groups of outlines that are just what sharply known objects look like."""
    sharp = [
        check
        for check in checks
        if check.found.thing.sigmas[:3].max() < 2 * SHARP
        and check.evidence.supported >= CERTAIN
        and not (check.bears or check.found.thing.support)
    ]
    grown = [check.outline.buffer(picture.tolerance(check.outline), quad_segs=2) for check in sharp]

    def is_explained(piece: Piece) -> bool:
        outline = piece.outline
        return any(
            is_alike(outline.colour, check.found.rgb)
            and outline.label == check.found.thing.label
            and share(piece.region, region) > ALIKE
            and share(check.outline, piece.region) > MOSTLY
            for check, region in compress(
                zip(sharp, grown, strict=True), shapely.intersects(piece.region, grown)
            )
        )

    rest = (g for g in groups(picture.pieces, picture.thinnest) if not all(map(is_explained, g)))
    return (
        replace(picture, pieces=[piece for group in rest for piece in group]) if sharp else picture
    )


def is_rival(found: Found, support: int | None, check: Check) -> bool:
    """Whether a new fit, which rests on the known `support`, claims a known object's pixels."""
    known = check.found.thing
    if support == known.id:
        return False
    inside = share(found.region, check.outline)
    if check.obscured and inside > (0.3 if found.fits else 0.1):
        return True
    if not check.shown:
        # Only a fit that is sure of itself may speak against what the arm has put there.
        doubted = known.support is not None and found.thing.shape == "unsure"
        return inside > 0.3 if doubted else inside > 0.7 and check.evidence.hidden > 0.5
    return inside > 0.3 or (not known.support and share(check.outline, found.region) > 0.5)


def is_neighbour(found: Found, check: Check, fresh: list[Found]) -> bool:
    """Whether a new fit only overlaps a known object, which has another of the `fresh` fits."""
    known = check.found.thing
    stacked = known.support or (check.bears and not known.hollow)
    if stacked or not check.shown or found.thing.shape == "unsure":
        return False
    same = [each for each in fresh if each.fits and is_same(check.found, each, put_down=False)]
    return bool(same) and found not in same and not collide(check.found, found)


def is_label(picture: Picture, found: Found, shown: list[Found]) -> bool:
    """Whether it shows where another object would hide it, or as print on its support."""
    camera, thing = picture.camera, found.thing
    if any(is_print(camera, found.region, f) for f in shown if f.thing.id == thing.support):
        return True

    def would_hide(other: TableObject) -> bool:
        depth = depth_in(other, thing.position)
        if thing.support is not None and depth >= -thing.size[1] / 2:  # it may rest on that
            return False
        encloses = depth > 0 and not other.hollow and other.size[0] > thing.size[0]
        distances = [norm((each.position - camera.eye)[:2]) for each in (other, thing)]
        return other.support != thing.id and bool(encloses or distances[0] < distances[1])

    outline = found.outline(camera)
    over = shapely.intersects(outline, [other.solid.silhouette(camera) for other in shown])
    return any(
        other.fits
        and would_hide(other.thing)
        and share(outline, other.solid.silhouette(camera)) > 1 - MAX_CONTRADICTED
        for other in compress(shown, over)
    )


def is_part(picture: Picture, found: Found, shown: list[Found]) -> bool:
    """Whether all that was seen of it belongs to a larger object of its colour."""
    return any(
        other.region.area > found.region.area
        and is_alike(other.rgb, found.rgb)
        and share(found.region, other.outline(picture.camera)) > 1 - MAX_CONTRADICTED
        for other in shown
    )


def beats(picture: Picture, found: Found, rivals: list[Check], sticks_out: float) -> bool:
    """`sticks_out` is the share of the new fit's outline that the rivals do not explain."""
    if not any(check.found.fits for check in rivals):
        return found.fits or sticks_out > 0
    stacked = len(rivals) > 1 and all(check.found.thing.support for check in rivals)
    # What bears something is partly hidden by that, and was seen better before.
    bearing = [check.found.thing for check in rivals if check.bears]
    bearing = [each for each in bearing if each.shape != "unsure"]
    if not found.fits or (stacked and not sticks_out) or not all(each.hollow for each in bearing):
        return False
    cut_off = any(_is_cut_off(picture, found, check) for check in rivals)
    silhouette = found.solid.silhouette(picture.camera)
    score = picture.evidence(silhouette).score
    # However much of an object is hidden, it explains the rest of its border, unless it has moved.
    explained = sum(max(0, check.evidence.score) * check.outline.length for check in rivals)
    moved = sticks_out and not any(check.shown for check in rivals)
    if moved and (score - BETTER) * silhouette.length > explained:
        return not cut_off or found.thing.shape == "unsure"  # which allows for a hidden top
    obscured = any(check.obscured for check in rivals)
    if cut_off or ((bearing or obscured) and not _is_sharper(found, rivals)):
        return False
    return all(
        score > check.evidence.score + _margin(found, check, sticks_out)
        for check in rivals
        if check.found.fits and check.outline.area > CRUMB_SHARE * silhouette.area
    )


def _is_cut_off(picture: Picture, found: Found, check: Check) -> bool:
    """Whether a new fit is a known object, less what the arm is in front of."""
    lower = found.thing.top < (1 - MAX_CONTRADICTED) * check.found.thing.top
    lost = (check.outline - found.outline(picture.camera)) & picture.near_arm if lower else EMPTY
    return bool(lost.area > MAX_CONTRADICTED * check.outline.area)


def _is_sharper(found: Found, rivals: list[Check]) -> bool:
    """And no smaller."""
    known = [check.found.thing for check in rivals]
    sigma = found.thing.sigmas[:3].max()
    return all(
        sigma < each.sigmas[:3].max() and found.thing.top > each.top - 2 * sigma for each in known
    )


def _margin(found: Found, check: Check, sticks_out: float) -> float:
    """By which a new fit's score must exceed a known one's. Growing is easier than shrinking."""
    known = check.found
    ratio = max(*found.solid.sigmas[:3], SHARP) / max(*known.solid.sigmas[:3], SHARP)
    if found.thing.top < known.thing.top - 3 * known.thing.sigmas[2]:
        return 2 * BETTER + 2 * known.bites
    taller = found.thing.top - known.thing.top > 3 * (found.thing.sigmas + known.thing.sigmas)[2]
    poor = check.evidence.supported + check.evidence.hidden < 1 - MIN_SUPPORTED
    if sticks_out > MUCH or known.bites > found.bites or (taller and poor):
        return 0.0
    if ratio > 1.5:
        return 2 * BETTER
    return -BETTER if ratio < 0.6 else 0.0 if sticks_out else BETTER


def is_same(known: Found, found: Found, *, put_down: bool) -> bool:
    """Whether the known object's id passes on."""
    old, new = known.thing, found.thing
    if not (known.fits and found.fits):
        return min(share(found.region, known.region), share(known.region, found.region)) > 0.4
    doubt = 2 * max(old.sigmas[:3].max(), new.sigmas[:3].max())
    reach = doubt + max(SOUGHT if put_down else SAME_PLACE, old.size[1] / 8)
    # One that was let go of may have fallen over.
    sizes = np.sort([old.size, new.size])
    other_colour = known.rgb and found.rgb and not is_alike(known.rgb, found.rgb)
    allowed = SAME_SIZE / 2 * sizes[0] if other_colour else doubt + SAME_SIZE * sizes[0]
    alike = (abs(sizes[0] - sizes[1]) < allowed).all()
    return bool(alike and norm((old.position - new.position)[:2]) < reach)


def collide(one: Found, other: Found) -> bool:
    """Whether the other leaves no room for the first."""
    a, b = one.thing, other.thing
    if one.fits and not other.fits:
        return False
    if not one.fits:
        return max(share(one.region, other.region), share(other.region, one.region)) > 0.7
    if a.support == b.id or b.support == a.id:
        return False
    together = min(a.top, b.top) - max(a.bottom, b.bottom) > min(a.size[2], b.size[2]) / 2
    first, second = shapely.Polygon(a.footprint), shapely.Polygon(b.footprint)
    return together and first.intersection(second).area > 0.3 * min(first.area, second.area)


def in_front(picture: Picture, found: Found, others: list[Found]) -> BaseGeometry:
    """All that may hide an object."""
    camera = picture.camera
    thing = found.thing
    covers = [picture.cover, picture.arm_outlines]
    for other in others:
        if other.thing.id == thing.id:
            continue
        nearer = norm(other.thing.position - camera.eye) < norm(thing.position - camera.eye)
        if other.thing.id == thing.support:
            covers += [near_wall(camera, other.solid)] * other.thing.hollow
        elif other.thing.support == thing.id or nearer:
            covers.append(other.outline(camera))
    return shapely.union_all(covers)
