"""From outlines to objects: which figure stands on which, and which is no object at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import norm
from kinself.objects.arm_mask import read_picture
from kinself.objects.colours import Rgb, colour_word
from kinself.objects.picture import EMPTY, Picture, share, union
from kinself.objects.rejects import MAX_SIGMA, MIN_GUEST, is_arm, is_flat, without_rejects
from kinself.objects.room import (
    attachment_room,
    grown_to,
    handle_room,
    hidden_end_room,
    is_above,
    outline_room,
    width_across,
    with_hidden_room,
)
from kinself.objects.segmentation import (
    ALIKE,
    CERTAIN,
    INSIDE,
    MIN_MUG_HEIGHT,
    MOSTLY,
    Figure,
    segment,
)
from kinself.objects.solid import Kind, Solid
from kinself.objects.solid_fit import fit_solid
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Outline
from kinself.scene.objects import FLOOR, TableObject

# Lengths are in metres.
UNSEEN_SIGMA = 0.15  # of its width, for each whole border that is not seen
GUEST_SHARE = 0.8  # of its host's length: a longer one is a stripe
MIN_TRAY = 0.04  # of the width of a top that can have a thing on it within its own outline
MIN_VESSEL = 0.065  # a round thing that is so wide is taken for hollow, unless it is taller than
MAX_VESSEL_HEIGHT = 1.5  # diameters, as a can or a bottle is
MIN_VESSEL_HEIGHT = 0.22  # diameters


@dataclass(frozen=True, eq=False)
class Found:
    """An object, with the solid that it was fitted as and what was seen of it."""

    thing: TableObject
    solid: Solid
    region: BaseGeometry
    fits: bool = True  # False: the solid is only the best of bad guesses
    rgb: Rgb | None = None
    bites: float = 0.0  # of its border, which its outline may lack
    sure: bool = True  # False: the table behind it was never seen bare

    def outline(self, camera: PlacedCamera) -> BaseGeometry:
        """With what is hidden of it, and with what sticks out."""
        if not self.fits:
            return self.region
        silhouette = self.solid.silhouette(camera)
        return silhouette | self.region if len(self.thing.room) else silhouette


def find_objects(outlines: Sequence[Outline], camera: PlacedCamera) -> list[TableObject]:
    """In a picture with no arm in it, or one whose arm may count as things."""
    return [found.thing for found in interpret(read_picture(outlines, camera))]


def interpret(picture: Picture) -> list[Found]:
    """The objects, numbered from 1. Each comes after the one that it rests on."""
    camera = picture.camera
    figures = segment(picture)
    standing = without_rejects(figures)
    # What begins lower in the picture is nearer, or underneath. What lies in a bowl may not.
    standing.sort(key=lambda f: camera.directions(shapely.get_coordinates(f.region))[:, 2].min())
    found: list[Found] = []
    for figure in standing:
        if _raise_lower(camera, found, figure):
            continue
        support = next((each for each in reversed(found) if _rests_on(camera, figure, each)), None)
        host = figure.host if figure.host in standing else None
        guest = support and _is_guest(figure, support)
        if support and is_print(camera, figure.region, support):
            continue
        if host and share(figure.region, host.silhouette) >= INSIDE and not guest:
            continue  # a label, a reflection or a shadow on its host
        nearer = [each.outline(camera) for each in found if each.fits]
        nearer = list(compress(nearer, shapely.intersects(figure.region, nearer)))
        if not support and share(figure.region, shapely.union_all([EMPTY, *nearer])) >= INSIDE:
            continue  # it would not show there, unless it were a label
        solid = _refit(picture, figure, support, found)
        if is_arm(figure, solid):
            continue
        found.append(_describe(picture, figure, solid, found, support))
    for figure in filter(is_flat, figures):  # it may be the top of a bottle
        _raise_lower(camera, found, figure)
    return found


def _raise_lower(camera: PlacedCamera, found: list[Found], upper: Figure) -> bool:
    """Where the table was never seen bare, only the labels of a bottle may have outlines.

    So one of those `found` is made as tall as a figure that shows straight above it. Returns
    whether the figure is then no thing of its own. A wide one may still be one that stands behind.
    """
    if any(piece.outline.sure for piece in upper.pieces):
        return False
    for index, lower in enumerate(found):
        if lower.fits and not lower.thing.hollow and is_above(camera, upper.region, lower.solid):
            if lower.sure:
                continue
            solid = grown_to(camera, lower.solid, upper.region)
            place, size, height, yaw = solid.sigmas
            solid = replace(solid, sigmas=(place, size, max(height, MAX_SIGMA), yaw))
            seen = lower.solid.silhouette(camera)
            border = solid.silhouette(camera).exterior
            kept = (border & seen.buffer(1)).length / border.length
            found[index] = replace(
                lower,
                thing=replace(placed(lower.thing, solid, camera), shape=lower.thing.shape),
                solid=solid,
                region=lower.region | upper.region,
                bites=1 - (1 - lower.bites) * kept,
            )
            return width_across(camera, upper.region) < INSIDE * width_across(camera, seen)
    return False


def is_print(camera: PlacedCamera, region: BaseGeometry, support: Found) -> bool:
    """A thing that stands on a narrow one rises above its outline."""
    narrow = not support.thing.hollow and support.thing.size[1] < MIN_TRAY
    return bool(narrow and share(region, support.solid.silhouette(camera)) > ALIKE)


def _is_guest(figure: Figure, support: Found) -> bool:
    """Whether what is seen within another's outline is a thing of its own."""
    extents = figure.solid.extents
    smaller = support.thing.hollow or extents[:2].max() < GUEST_SHARE * support.thing.size[0]
    return bool(figure.fits and smaller and extents.min() >= MIN_GUEST)


def _is_vessel(solid: Solid) -> bool:
    width, _, height = solid.extents
    return bool(solid.is_round and width >= MIN_VESSEL and height <= MAX_VESSEL_HEIGHT * width)


def _is_mug(solid: Solid) -> bool:
    width, _, height = solid.extents
    return bool(solid.is_round and width >= MIN_VESSEL and height >= MIN_MUG_HEIGHT * width)


def _rests_on(camera: PlacedCamera, figure: Figure, other: Found) -> bool:
    """A thing that is behind the other has its foot beyond that one's top, or ends at its rim."""
    if not figure.region.dwithin(other.region.convex_hull, 3):
        return False
    top = other.solid.top_face(camera)
    if not other.fits or other.thing.level >= camera.eye[2] or top.is_empty:
        return False
    if other.thing.hollow:
        return share(figure.region, top) > 0.3
    foot = shapely.Point(camera.ideal(np.append(figure.solid.centre, 0)))
    return share(figure.region, top) > 0.15 and bool(foot.dwithin(top, np.sqrt(top.area) / 10))


def _refit(picture: Picture, figure: Figure, support: Found | None, nearer: list[Found]) -> Solid:
    """On its own level, now that it is known which of its neighbours hide it."""
    camera = picture.camera
    solid = figure.solid.raised(camera.eye, support.thing.level if support else 0.0)
    if not figure.fits:  # its room is around all of its errors
        return replace(solid, sigmas=(MAX_SIGMA / 2,) * 3 + solid.sigmas[3:])
    # What is not placed yet is further away, so it hides this figure only from on top of it.
    others = [piece.region for piece in picture.pieces if piece not in figure.pieces]
    covers: list[BaseGeometry] = [
        each for each in others if 0.15 < share(each, figure.silhouette) < 1 - 1e-6
    ]
    covers += [each.region for each in nearer]
    if support:
        covers = [each for each in covers if share(each, support.region) < 0.5]
        covers += [near_wall(camera, support.solid)] * support.thing.hollow
    covers.append(picture.cover)
    # One that was cut from a larger outline is vaguer than its own border warrants.
    vague = figure.evidence.supported > MOSTLY and solid.sigmas[0] > MAX_SIGMA
    free = figure.evidence.supported - figure.evidence.inner > ALIKE and not support
    if vague or (not free and shapely.dwithin(figure.region, others, picture.thinnest).any()):
        again = fit_solid(
            camera,
            figure.region,
            covers,
            solid.level,
            thorough=figure.thorough,
            creases=picture.creases_in(figure.region),
        )
        score = picture.evidence(again.silhouette(camera)).score if again else -np.inf
        solid = again if again and score > figure.evidence.score - 0.05 else solid
    if support and support.thing.hollow:
        solid = _within(camera, solid, support.thing)
    # An outline bounds its solid, however little it says of how deep or how high that is.
    bound = (solid.extents[:2].min() + solid.extents[2]) / 4
    # The covariance trusts the choice of the solid, which a short stretch of border does not prove.
    doubt = UNSEEN_SIGMA * solid.extents[:2].min() * max(0, CERTAIN - figure.evidence.supported)
    place, size, height = np.clip(solid.sigmas[:3], doubt, bound).tolist()
    # Where its outline lacks a part, that may be the top.
    height = max(height, figure.evidence.contradicted * solid.extents[2])
    solid = replace(solid, sigmas=(place, size, height, solid.sigmas[3]))
    # It may also go on within its own outline, where the fit has cut that off.
    covers += [*picture.remainder(union(figure.pieces), figure.region), picture.capsules]
    if shapely.dwithin(covers, figure.region, picture.thinnest).any():
        solid = with_hidden_room(
            picture, solid, covers, [each.solid for each in nearer if each.fits]
        )
    return solid


def _within(camera: PlacedCamera, solid: Solid, vessel: TableObject) -> Solid:
    """With its foot hidden, as a pencil's is in a mug, it seems to stand behind the vessel."""
    if solid.kind >= Kind.ROD or norm(solid.centre - vessel.position[:2]) < vessel.size[0] / 2:
        return solid
    distances = norm(np.array([solid.centre, vessel.position[:2]]) - camera.eye[:2])
    return solid.nearer(camera.eye, max(0.0, float(distances[0] - distances[1])))


def near_wall(camera: PlacedCamera, vessel: Solid) -> BaseGeometry:
    """What a hollow solid hides of its contents."""
    opening = vessel.top_face(camera)
    wall = FLOOR * np.sqrt(opening.area) / vessel.extents[0]  # pixels
    return vessel.silhouette(camera).difference(opening.buffer(1)).buffer(wall)


def _describe(
    picture: Picture, figure: Figure, solid: Solid, nearer: list[Found], support: Found | None
) -> Found:
    camera = picture.camera
    outlines = [piece.outline for piece in sorted(figure.pieces, key=lambda p: -p.region.area)]
    # That a part is flat, such as a bowl's floor, says nothing of the whole.
    main = [p.outline for p in figure.pieces if p.region.area > INSIDE * figure.region.area]
    hint = any(each.hollow for each in outlines) or next((each.hollow for each in main), None)
    rgb = next((each.colour for each in outlines if each.colour), None)
    hollow = figure.fits and _is_vessel(solid) if hint is None else hint
    if hollow:  # walls that are the table's colour may be missing from the outline
        place, size, height, yaw = solid.sigmas
        unseen = MIN_VESSEL_HEIGHT * solid.extents[0] - solid.extents[2]
        solid = replace(solid, sigmas=(place, size, max(height, unseen / 2), yaw))
    thing = replace(
        placed(TableObject(len(nearer) + 1, "box", np.zeros(3), np.zeros(3)), solid, camera),
        hollow=hollow,
        support=support.thing.id if support else None,
        colour=colour_word(rgb) if rgb else None,
        label=next((each.label for each in outlines if each.label), None),
    )
    room = [attachment_room(camera, thing, each) for each in figure.attachments]
    if figure.fits and not support and figure.evidence.supported - figure.evidence.inner < ALIKE:
        room += hidden_end_room(picture, solid, [each.solid for each in nearer if each.fits])
    if thing.hollow and _is_mug(solid) and not room:
        room.append(handle_room(camera, thing))
    if not figure.fits:
        room += list(outline_room(camera, figure.region))
    most = max(MAX_SIGMA, UNSEEN_SIGMA * solid.extents[:2].min())
    if not figure.fits or max(solid.sigmas[0], solid.sigmas[2]) > most:
        thing = replace(thing, shape="unsure")
    thing = replace(thing, room=np.reshape(room, (-1, 6)))
    region = shapely.union_all([figure.region, *figure.attachments])
    return Found(
        thing,
        solid,
        region,
        figure.fits,
        rgb,
        figure.fits * figure.evidence.contradicted,
        all(each.sure for each in outlines),
    )


def placed(thing: TableObject, solid: Solid, camera: PlacedCamera) -> TableObject:
    """With the solid's shape, place and size."""
    size = solid.extents
    yaw = 0.0 if solid.is_round else solid.values[5] + np.pi / 2 * (size[1] > size[0])
    position = np.append(solid.centre, solid.level + size[2])
    return replace(
        thing,
        shape="cylinder" if solid.is_round else "box",
        position=position,
        size=np.array([size[:2].max(), size[:2].min(), size[2]]),
        yaw=float((yaw + np.pi / 2) % np.pi - np.pi / 2),
        sigmas=np.hypot(solid.sigmas, [camera.sigma, 0, camera.sigma / 2, 0]),
        pixel=camera.pixels(position),
    )
