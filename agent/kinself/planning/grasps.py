"""The poses in which the hand could grasp an object.

The jaws close horizontally and square to the object. The hand points straight down if it can, and
otherwise tilts outwards, in the vertical plane through the arm's foot: five joints allow no more.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kinself.description.hand import Hand
from kinself.errors import Refusal
from kinself.geometry import Array, cross, invert, normalize, so3_exp, transform
from kinself.planning.jaws import Jaws
from kinself.planning.results import Grasp
from kinself.planning.tasks import GraspTarget
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject, Scene
from kinself.scene.solids import solids_of

UP = np.array([0.0, 0.0, 1.0])
TILTS = (0.0, 0.25, 0.5, 0.75, 1.0)  # radians from the vertical
RADIAL = 0.8  # the cosine beyond which the jaws close along the line from the foot
ROUND_YAWS = 12  # directions in which a cylinder is tried
ALIGNED = 0.3  # radians within which the jaws turn a box square to themselves
SKEWS = -0.25, 0.25  # by which they may come down askew, where nothing else has room
SQUARE = 1.25  # a box that is no longer than so many widths has no narrow side
# Lengths are in metres.
MIN_HEIGHT = 0.0045  # of the fingertips above what it stands on
MIN_GRIP = 0.006  # of the fingers' very ends below its top, where the table allows no more
APPROACH_HEIGHT = 0.025  # of the fingertips, before they come down
SQUEEZE = 0.011  # by which the jaws are told to close beyond the object's width
MAX_SLIDE = 0.02  # of a grasp from the object's middle, along its length
MAX_SIGMA = 0.006  # of an object's height, that the jaws allow for
MAX_ABOVE = 0.08  # that the hand starts higher, over what an unsure object may take up
TABLE_CLEARANCE = 0.001  # beyond the table's margin. For a FLAT object, as much within it
FLAT = 0.025  # a lower object is held by the fingers' very ends
LIGHT_VOLUME = 80e-6  # cubic metres: 80 g of water
SURE_PLACE = 0.002  # a sigma at which a cylinder stays between the fingers from any side
ACROSS_SIGHT_COST = 2000  # radians of travel, for each metre beyond that


@dataclass(frozen=True)
class Room:
    """How the open jaws stand around an object, in metres."""

    clearance: float  # between it and the fixed jaw, as that comes down
    spare: float  # on both sides together
    sigmas: float  # of a seen object's sides, which come on top on either side
    most: float  # that those may add
    depth: float  # of the fingertips below its top, at most


AMPLE = Room(0.007, 0.022, 1.0, 0.012, 0.02)
SNUG = Room(0.0045, 0.012, 0.5, 0.003, 0.009)  # for where neighbours leave no more


@dataclass(frozen=True, eq=False)
class Candidate:
    """A grasp or release whose configurations are still to be found."""

    grasp: Grasp
    max_rise: float  # metres by which the hand may stay higher, to clear what is below
    grips_below: float = -np.inf  # or further, while the fingers still reach down to this height
    clearance: float = TABLE_CLEARANCE
    cost: float = 0.0  # in radians of travel


@dataclass(frozen=True)
class _Side:
    """A direction in which the jaws may close, and the object's size along and across it."""

    yaw: float
    width: float
    length: float | None


def grasps(
    target: GraspTarget, jaws: Jaws, hand: Hand | None, scene: Scene, outwards: Array
) -> Iterator[list[Candidate]]:
    """For each tilt, those across the narrow side, and then those for a crowded place."""
    sides = _sides(target, jaws, outwards)
    narrowest = min(side.width for side in sides)
    level = float(target.top[2] - target.height)
    own = target.thing.id if target.thing else None
    supports = [each for each in scene.supports_at(target.top - target.height * UP) if each != own]
    unsure, unsure_height, above = _doubts(target)
    deepest = max(target.height - MIN_HEIGHT, 0.0)

    # The fingers' bevelled ends wedge out what they do not reach well below its middle.
    table_clearance = TABLE_CLEARANCE * (-1 if target.height - unsure_height < FLAT else 1)

    def depth_for(room: Room) -> float:
        return min(min(room.depth, target.height / 2) + unsure_height, deepest)

    def candidate(tilt: float, side: _Side, room: Room, slide: float = 0.0) -> Candidate:
        closing = np.array([np.cos(side.yaw), np.sin(side.yaw), 0.0])
        along = cross(-UP, closing)
        rotation = so3_exp(tilt * cross(outwards, UP)) @ np.column_stack([closing, along, -UP])
        depth = depth_for(room)
        extra = min(unsure * room.sigmas, room.most)
        clearance = min(room.clearance + extra, (jaws.widest - side.width) / 2)
        pushed = 0.0 if jaws.gaps is None else clearance
        offset = 0.0 if jaws.gaps is None else side.width / 2 + pushed
        tips = target.top - offset * closing + slide * along - depth * UP
        marker = transform(tips, rotation) @ invert(jaws.marker_from_jaws)
        centre = target.top - target.height / 2 * UP - pushed * closing
        marker_from_base = marker[:3, :3].T
        held = HeldObject(
            centre=marker_from_base @ (centre - marker[:3, 3]),
            width=side.width,
            height=target.height,
            slant=tilt,
            opening=jaws.opening_for(side.width) if jaws.measured else 0.0,
            closing=marker_from_base @ closing,
            up=marker_from_base @ UP,
            hand_from_marker=hand.hand_from_marker if hand else None,
            length=side.length,
            seen_as=target.thing if target.sized else None,
            light=_is_light(target, side),
        )
        opening = jaws.opening_around(side.width, room.spare + 2 * extra)
        squeeze = jaws.opening_for(side.width - SQUEEZE) if jaws.measured else 0.0
        rise = depth + above + APPROACH_HEIGHT
        return Candidate(
            Grasp(np.empty(0), marker, rise, opening, squeeze, held, level, own, supports, pushed),
            max_rise=depth / 2,
            grips_below=target.top[2] - MIN_GRIP,
            clearance=table_clearance,
            cost=side.width / narrowest - 1 + abs(slide) / MAX_SLIDE + _sight_cost(target, closing),
        )

    def snug(tilt: float, chosen: list[_Side]) -> list[Candidate]:
        return [candidate(tilt, side, SNUG, slide) for side in chosen for slide in _slides(side)]

    for tilt in TILTS:
        level_sides = [
            side for side in sides if _meets_square(target, side, tilt, outwards, depth_for(AMPLE))
        ]
        narrow = [side for side in level_sides if side.width <= SQUARE * narrowest]
        yield [candidate(tilt, side, AMPLE) for side in narrow]
        wide = [candidate(tilt, side, AMPLE) for side in level_sides if side not in narrow]
        if len(scene.objects) <= bool(target.thing):
            yield wide
            continue
        yield wide + snug(tilt, level_sides)
        if target.sized and not target.yaws:
            yield snug(tilt, [replace(s, yaw=s.yaw + by) for s in level_sides for by in SKEWS])


def _is_light(target: GraspTarget, side: _Side) -> bool:
    """By its volume. One that is not seen gets no second, firmer try, so it must also be flat."""
    small = side.width * (side.length or side.width) * target.height < LIGHT_VOLUME
    return bool(small and not target.heavy and (target.sized or target.height < FLAT))


def _sight_cost(target: GraspTarget, closing: Array) -> float:
    """A cylinder that is gripped off its middle slips out sideways.

    A camera errs mostly along its line of sight, and jaws that close along it make up for that.
    """
    thing = target.thing
    if not (thing and thing.shape == "cylinder") or target.eye is None:
        return 0.0
    across = abs(cross(normalize((target.top - target.eye) * [1, 1, 0]), closing)[2])
    return float(ACROSS_SIGHT_COST * across * max(thing.sigmas[0] - SURE_PLACE, 0))


def _doubts(target: GraspTarget) -> tuple[float, float, float]:
    """The sigmas of its sides and of its height, and how far its top as an obstacle is higher."""
    if (thing := target.thing) is None:
        return 0.0, 0.0, 0.0
    place, size, height, _ = thing.sigmas * target.sized
    highest = max(solid.centre[2] + solid.extent[2] for solid in solids_of(thing))
    above = float(np.clip(highest - target.top[2], 0, MAX_ABOVE))
    return float(np.hypot(place, size / 2)), min(height, MAX_SIGMA), above


def _meets_square(
    target: GraspTarget, side: _Side, tilt: float, outwards: Array, depth: float
) -> bool:
    """Jaws that close along a tilted hand's lean meet the object at two heights."""
    radial = abs(np.cos(side.yaw) * outwards[0] + np.sin(side.yaw) * outwards[1])
    if target.sized and not target.yaws:
        return bool(radial * np.sin(tilt) * side.width <= depth)
    return bool(target.yaws or tilt <= TILTS[1] or radial <= RADIAL)


def _slides(side: _Side) -> list[float]:
    """A long object may be taken off its middle."""
    if not side.length or side.length < SQUARE * side.width:
        return [0.0]
    slide = min(MAX_SLIDE, side.length / 4)
    return [0.0, slide, -slide]


def _sides(target: GraspTarget, jaws: Jaws, outwards: Array) -> list[_Side]:
    """Those that the jaws can span."""
    thing = target.thing if target.sized else None
    first, count = np.arctan2(outwards[1], outwards[0]), 4
    if thing:
        first, count = (first, ROUND_YAWS) if thing.shape == "cylinder" else (thing.yaw, 4)
    yaws = target.yaws or (first + 2 * np.pi * np.arange(count) / count).tolist()
    if thing:
        sides = [_Side(yaw, _extent(thing, yaw), _extent(thing, yaw + np.pi / 2)) for yaw in yaws]
    else:
        guess = min(target.height, jaws.widest - 2 * AMPLE.clearance)
        sides = [_Side(yaw, guess, None) for yaw in yaws]
    if width := target.width:  # it holds for the sides that are seen to be most nearly so wide
        best = min(abs(side.width - width) for side in sides)
        sides = [
            _Side(side.yaw, width, side.length)
            for side in sides
            if abs(side.width - width) <= best + (SQUARE - 1) * width
        ]
    if spanned := [side for side in sides if side.width + AMPLE.clearance <= jaws.widest]:
        return spanned
    width = min(side.width for side in sides)
    limit = f"The jaws open to {jaws.widest * 1000:.0f} mm, too little for"
    if thing and not target.width:
        message = f"{limit} {thing.name}, which is {width * 1000:.0f} mm wide. Choose another."
        raise Refusal("too_wide", message, **thing.fields)
    remedy = 'Give the "yaw" and "width" of a narrower side.'
    raise Refusal("invalid", f"{limit} an object of {width * 1000:.0f} mm. {remedy}")


def _extent(thing: TableObject, yaw: float) -> float:
    """Its size along that direction."""
    shares = np.abs([np.cos(yaw - thing.yaw), np.sin(yaw - thing.yaw)])
    if thing.shape == "cylinder" or shares.min() < ALIGNED:
        return float(thing.size[shares.argmax()])
    return float(shares @ thing.size[:2])
