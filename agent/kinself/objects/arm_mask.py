"""Takes the arm and its load out of a picture's outlines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, norm
from kinself.objects.colours import is_alike, is_vivid
from kinself.objects.picture import (
    EMPTY,
    THINNEST,
    Picture,
    Piece,
    groups,
    polygons,
    prepared,
    share,
    union,
)
from kinself.objects.silhouette import capsule_silhouette
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Outline
from kinself.scene.arm_shape import ArmShape

MAX_PIECES = 48
MAX_POINTS = 200  # of one piece
ON_ARM = 0.8  # of a piece's area
MUCH_OF_ARM = 0.25  # of the arm's area
KIN = 0.5  # of a piece's area: so much of the arm has its colour, if it is the arm's
LARGE = 6  # the side of a piece, in `Picture.thinnest`
HAND_CORE = 0.025  # metres
# Metres by which the arm may stick out of its capsules.
DESCRIBED_MARGIN = 0.002
UNDESCRIBED_MARGIN = 0.02
CABLE_MARGIN = 0.025  # further
SLIP_MARGIN = 0.08  # further, after a change of the body that is not known yet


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
    mask = arm_silhouette(camera, arm, core=True) if arm else EMPTY
    marker = EMPTY if hand is None else shapely.Point(camera.undistort(hand)).buffer(gap)
    seed = mask | marker
    joined = [p for group in groups(pieces, gap) if _meets(group, seed) for p in group]
    carried = joined
    if arm and arm.whole:  # a load may be longer than the jaws have told
        parts = np.array(arm.parts) == ("held" if "held" in arm.parts else "hand")
        load = capsule_silhouette(camera, arm.capsules[:, parts]) if holding else EMPTY
        carried = [piece for piece in joined if piece.region.intersects(load)]
    mask |= union(carried).buffer(gap / 2, quad_segs=2)
    shapely.prepare(mask)
    covered = {p: (p.region if mask.contains(p.region) else p.region & mask).area for p in joined}
    certain = [
        piece
        for piece, area in covered.items()
        if area > min(ON_ARM * piece.region.area, MUCH_OF_ARM * mask.area)
    ]
    if arm and arm.whole and not arm.described:
        certain = _undescribed_parts(camera, arm, joined, certain, marker | union(carried))
    elif arm and arm.whole:
        certain = _described_parts(camera, arm, certain, carried)
    beyond = outside(camera)
    picture = Picture(camera, [], prepared(mask | beyond), prepared(union(certain)))
    near = arm_silhouette(camera, arm, CABLE_MARGIN, core=True) if arm else EMPTY
    displaced = arm is not None and _is_displaced(picture, arm, joined)
    picture = replace(
        picture,
        near_arm=prepared(near | picture.arm_outlines.simplify(1).buffer(gap / 2, quad_segs=1)),
    )
    own = []  # the outlines that may be the arm's
    for piece in pieces:
        colour = piece.outline.colour
        on_arm = piece in certain
        touches = piece in joined and picture.arm_outlines.dwithin(piece.region, gap)
        # Many things are as grey as a servo or a marker, so that says less than a colour.
        reach = np.inf if displaced or is_vivid(colour) else gap
        alike = (p for p in certain if _continues(piece, p, reach))
        kin = sum(p.region.area for p in alike) if touches and not on_arm else 0
        # What shows of a bowl through a gap in the arm does not make the bowl a part of the arm.
        like_arm = on_arm or kin > KIN * piece.region.area * (is_vivid(colour) and not displaced)
        cut = (like_arm or colour is None) and covered.get(piece, 0) > gap**2
        own += [piece.region] * (piece in joined and (cut or like_arm))
        if cut and piece.region.area - covered[piece] < 2 * gap**2:
            continue
        for part in picture.remainder(piece.region, mask) if cut else [piece.region]:
            doubtful = like_arm or (touches and part.area < (3 * gap) ** 2)
            if doubtful and share(part, near) < ON_ARM:
                # Further out there may be a finger that no capsule has, or an arm that has slipped.
                stray = on_arm or displaced or 2 * part.area / part.length < 2 * gap
                far = arm_silhouette(camera, arm, SLIP_MARGIN) if arm and stray else EMPTY
                doubtful = share(part, far) > ON_ARM
            picture.pieces.append(Piece(part, piece.outline, doubtful, on_arm))
    if arm and arm.whole:
        outlined = shapely.union_all(shapely.buffer(shapely.simplify(own, 1), gap / 4, quad_segs=1))
        lacking = _without_outline(picture, arm)
        cover = shapely.union_all([outlined & mask if own else EMPTY, lacking, beyond])
        capsules = mask if arm.described else EMPTY
        picture = replace(picture, cover=prepared(cover), capsules=capsules)
    ends = [crease for outline in outlines for crease in outline.creases or ()]
    creases = camera.undistort(np.reshape(ends, (-1, 2, 2)))
    return replace(picture, creases=creases[np.isfinite(creases).all(axis=(1, 2))])


def _described_parts(
    camera: PlacedCamera, arm: ArmShape, covered: list[Piece], carried: list[Piece]
) -> list[Piece]:
    """Capsules are wider than the arm, above all the hand's, so a bowl may show within them."""
    gap = THINNEST * camera.intrinsics.focal
    axes = camera.ideal(_axis_points(arm.capsules[0])).reshape(-1, 2)
    sure = [p for p in covered if p in carried or shapely.contains_xy(p.region, *axes.T).any()]
    return [
        piece
        for piece in covered
        if piece in sure
        or piece.region.area < (LARGE * gap) ** 2
        or not piece.outline.colour
        or any(_continues(piece, each, gap) for each in sure)
    ]


def _axis_points(capsules: Array) -> Array:
    """(5, c, 3), along capsules (c, 7)."""
    shares = np.linspace(0, 1, 5)[:, None, None]
    return np.asarray(capsules[:, :3] * shares + capsules[:, 3:6] * (1 - shares))


def _undescribed_parts(
    camera: PlacedCamera,
    arm: ArmShape,
    joined: list[Piece],
    covered: list[Piece],
    hand: BaseGeometry,
) -> list[Piece]:
    """The pieces of an arm whose capsules are guesses. Their margin may hold a small thing too."""
    if arm.parts.count("hand") == 1:  # its fingers are not known, and are anywhere in that ball
        whole = arm_silhouette(camera, arm)
        return [p for p in joined if p in covered or share(p.region, whole) > ON_ARM]
    gap = THINNEST * camera.intrinsics.focal
    core = arm_silhouette(camera, arm, -UNDESCRIBED_MARGIN, core=True) | hand
    sure = [p for p in joined if share(p.region, core) > (1 - ON_ARM if p in covered else 0.5)]
    beside = [
        p for p in covered if not p.outline.colour or any(_continues(p, s, gap) for s in sure)
    ]
    return [piece for piece in joined if piece in sure or piece in beside]


def _meets(pieces: list[Piece], region: BaseGeometry) -> bool:
    return any(piece.region.intersects(region) for piece in pieces)


def _continues(piece: Piece, other: Piece, gap: float) -> bool:
    alike = is_alike(piece.outline.colour, other.outline.colour)
    return alike and bool(piece.region.distance(other.region) <= gap)


def _without_outline(picture: Picture, arm: ArmShape) -> BaseGeometry:
    """The silhouette of the capsules that the outlines lack. They may be the table's colour."""
    camera = picture.camera
    capsules = _capsules(arm, core=True)[0]
    axes = _axis_points(capsules)
    radii = capsules[:, 6] * camera.intrinsics.focal / norm(axes - camera.eye)
    shown = shapely.dwithin(picture.arm_outlines, shapely.points(camera.ideal(axes)), radii / 2)
    lacking = capsules[~shown.all(axis=0)]
    return capsule_silhouette(camera, lacking) if len(lacking) else EMPTY


def _is_displaced(picture: Picture, arm: ArmShape, joined: list[Piece]) -> bool:
    """Whether the arm's outline leaves its capsules, and those of its hand are partly empty."""
    axes = arm.capsules[0, np.array(arm.parts) == "hand", :6].reshape(-1, 3)
    points = shapely.points(picture.camera.ideal(axes))
    regions = shapely.GeometryCollection([piece.region for piece in joined])
    lacking = len(axes) and np.mean(shapely.dwithin(regions, points, picture.thinnest)) < ON_ARM
    return bool(lacking and share(picture.arm_outlines, picture.cover) < 0.95)


def arm_silhouette(
    camera: PlacedCamera, arm: ArmShape, margin: float = 0.0, *, core: bool = False
) -> BaseGeometry:
    """`margin` metres wider. The `core` leaves out most of the ball around an undescribed hand."""
    return capsule_silhouette(camera, _capsules(arm, margin, core=core))


def _capsules(arm: ArmShape, margin: float = 0.0, *, core: bool) -> Array:
    usual = DESCRIBED_MARGIN if arm.described else UNDESCRIBED_MARGIN
    capsules = arm.padded(usual + margin, sigmas=1)
    if core and not arm.described:
        spare = np.maximum(arm.capsules[..., 6] - HAND_CORE, 0)
        capsules[..., 6] -= spare * (np.array(arm.parts) == "hand")
    return capsules


def _pieces(outlines: Sequence[Outline], camera: PlacedCamera) -> list[Piece]:
    """The largest first. A polygon may cross itself, or leave what the lens model reaches."""
    assert camera.intrinsics.size
    pixels = np.reshape([point for outline in outlines for point in outline.points], (-1, 2))
    ideal = camera.undistort(np.clip(pixels, -1, camera.intrinsics.size))
    ends = np.cumsum([len(outline.points) for outline in outlines], dtype=int)
    pieces = []
    for outline, border in zip(outlines, np.split(ideal, ends), strict=False):
        points = border[np.isfinite(border).all(axis=1)]
        if len(points) > MAX_POINTS:
            points = shapely.get_coordinates(shapely.LineString(points).simplify(0.5))
            points = points[:: 1 + len(points) // MAX_POINTS]
        if len(points) >= 3:
            parts = polygons(shapely.make_valid(Polygon(points), method="structure"))
            pieces += [Piece(Polygon(part.exterior), outline) for part in parts if part.area > 1]
    return sorted(pieces, key=lambda piece: -piece.region.area)[:MAX_PIECES]


def outside(camera: PlacedCamera) -> BaseGeometry:
    """Of the picture."""
    assert camera.intrinsics.size
    width, height = camera.intrinsics.size
    frame = shapely.box(0, 0, width - 1, height - 1).segmentize(width / 8)
    points = camera.undistort(shapely.get_coordinates(frame))
    points = points[np.isfinite(points).all(axis=1)]
    inside = shapely.make_valid(Polygon(points)) if len(points) > 3 else EMPTY
    return shapely.box(-1e7, -1e7, 1e7, 1e7).difference(shapely.union_all(polygons(inside)))
