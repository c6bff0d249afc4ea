"""The poses in which the hand could let go of its object: on a spot, or in a hollow object."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, cross, norm, so3_exp, transform
from kinself.planning.grasps import AMPLE, MAX_ABOVE, SNUG, UP, Candidate, Room
from kinself.planning.jaws import Jaws
from kinself.planning.results import Grasp
from kinself.planning.tasks import ReleaseTarget
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject, Scene
from kinself.scene.solids import WALL, depth_in

TILTS = (0.0, 0.15, -0.15, 0.3, -0.3)  # radians: an object that is let go so nearly upright settles
DROP_TILTS = (0.0, 0.3, -0.3, 0.6)  # in a hollow object it need not
# Lengths are in metres.
RELEASE_HEIGHT = 0.003  # of an object that is let go, as it may sit askew in the jaws
APPROACH = 0.03  # from which it is lowered
OVER_ROOM = 0.01  # of that may lie within the room that an unsure support may take up
MAX_RISE = 0.006  # more, if the fingers would be too near the table
WALL_CLEARANCE = 0.008  # between it and the side of a hollow object, where there is so much
AS_GOOD = 0.001  # where there is not, a spot may leave so much less than the best
LEVEL_STEP = 0.015  # between the heights from which it is dropped into one
APART = 0.015  # from what lies in there already: more is no better
GRID = np.linspace(-0.5, 0.5, 25)  # spots, as shares of the hollow object's size
MIN_DEPTH = 0.2  # of its width: how far inside the middle of an object must be that sticks out
SPOTS = 2  # for each yaw
OVERLAP_COST = 100  # radians of travel for a metre
OFF_CENTRE_COST = 20


def releases(
    target: ReleaseTarget, jaws: Jaws, scene: Scene, outwards: Array, base_from_marker: Array
) -> Iterator[list[Candidate]]:
    """In groups, the better ones first. `base_from_marker` is the hand's present rotation."""
    held = scene.held
    assert held
    supports = [target.into.id] if target.into else scene.supports_at(target.spot)
    gap = held.width if jaws.gaps is None else max(held.width, jaws.gap_at(held.opening))
    unsure_top = max(
        (top for each in scene.objects if each.id in supports for top in each.room[:, 2]), default=0
    )

    def candidate(
        spot: Array, yaw: float, tilt: float, room: Room, drop: float = 0.0, cost: float = 0.0
    ) -> Candidate:
        rotation = so3_exp(tilt * cross(outwards, UP)) @ so3_exp(yaw * UP) @ held.axes.T
        lowest = np.abs(rotation[2] @ held.axes) @ held.size / 2
        centre = spot + (lowest + RELEASE_HEIGHT + drop) * UP
        marker = transform(centre - rotation @ held.centre, rotation)
        rise = APPROACH + float(np.clip(unsure_top - spot[2] - drop - OVER_ROOM, 0, MAX_ABOVE))
        opening = jaws.opening_around(gap, room.spare)
        grasp = Grasp(np.empty(0), marker, rise, opening, 0.0, held, float(spot[2]), None, supports)
        return Candidate(grasp, MAX_RISE, cost=cost)

    x, y, _ = base_from_marker @ held.closing
    unturned = [float(np.arctan2(y, x))] if target.yaw is None and not held.slant else []
    yaws = _yaws(target, jaws, held, outwards)
    if hollow := target.into:
        contents = [each for each in scene.objects if _lies_in(each, hollow)]
        spots = _spots_in(hollow, contents, held, [*unturned, *yaws])
        # Half way down at most, since a bowl narrows. What was not seen in it may lie anywhere.
        # But what falls from above the rim may tumble out.
        unseen = (min(each.top, hollow.top) for each in contents if each.hidden)
        lowest = max([(hollow.level + hollow.top) / 2, *unseen])
        highest = max(each.top for each in (hollow, *contents)) + 2 * LEVEL_STEP
        heights = np.arange(lowest, highest, LEVEL_STEP)
        for tilt in DROP_TILTS:
            for height in heights:
                yield [
                    candidate(spot, yaw, tilt, SNUG, height - spot[2], cost)
                    for spot, yaw, cost in spots
                    if height >= spot[2]
                ]
        return
    # Unturned if possible: an error that the grasp and the release share then cancels.
    yield [candidate(target.spot, yaw, 0.0, AMPLE, target.unsure_level) for yaw in unturned]
    for tilt in TILTS:
        for room in (AMPLE, SNUG) if scene.objects else (AMPLE,):
            yield [candidate(target.spot, yaw, tilt, room, target.unsure_level) for yaw in yaws]


def _yaws(target: ReleaseTarget, jaws: Jaws, held: HeldObject, outwards: Array) -> list[float]:
    if target.yaw is not None:
        return [target.yaw, target.yaw + np.pi]
    bearing = float(np.arctan2(outwards[1], outwards[0]))
    if held.slant:  # the hand must tilt outwards here too
        fingers = jaws.marker_from_jaws[:3, 2] @ held.axes
        return [bearing - float(np.arctan2(fingers[1], fingers[0]))]
    return [bearing + step * np.pi / 4 for step in range(8)]


def _lies_in(thing: TableObject, hollow: TableObject) -> bool:
    above = thing.id != hollow.id and thing.top > hollow.level
    return bool(above and depth_in(hollow, thing.position) > 0)


def _spots_in(
    hollow: TableObject, contents: list[TableObject], held: HeldObject, yaws: list[float]
) -> list[tuple[Array, float, float]]:
    """Where the object would come to rest, each with a yaw and a cost.

    It goes beside what lies there, if it can. One that stands taller than the rim goes to the side,
    and leaves room for the next. One that is too long goes in with one end, and leans on the rim.
    """
    grid = np.stack(np.meshgrid(GRID * hollow.size[0], GRID * hollow.size[1], [0]), -1)
    centres = hollow.position + grid.reshape(-1, 3) @ so3_exp(hollow.yaw * UP).T
    off_centre = norm(centres - hollow.position)
    tall = hollow.level + held.height > hollow.top + LEVEL_STEP
    outlines = np.array([centres[:, None] + _outline(held) @ so3_exp(yaw * UP).T for yaw in yaws])
    depths = depth_in(hollow, outlines) - WALL  # (yaw, spot, point)
    inside = depths.min(axis=2)
    fits = inside >= max(min(WALL_CLEARANCE, inside.max() - AS_GOOD), WALL_CLEARANCE / 4)
    level = hollow.level
    if not fits.any():
        ends = np.maximum(depths[..., :3].min(axis=2), depths[..., -3:].min(axis=2))
        balanced = depth_in(hollow, centres) >= MIN_DEPTH * hollow.size[1]
        fits = (ends >= WALL_CLEARANCE / 2) & balanced & (held.size[1] > 2 * held.width)
        level, tall = hollow.top, False
    if not fits.any():
        sides = " by ".join(f"{side * 1000:.0f}" for side in held.size[:2])
        message = f"What the hand holds is {sides} mm, too large for {hollow.name}. Choose another."
        raise Refusal("too_wide", message, **hollow.fields)
    costs = np.where(fits, OFF_CENTRE_COST * (-off_centre if tall else off_centre), np.inf)
    levels = np.full(fits.shape, level)
    for each in contents:
        overlaps = depth_in(each, outlines).max(axis=2)
        costs += OVERLAP_COST * np.maximum(overlaps + APART, 0)
        levels = np.maximum(levels, each.top * (overlaps > 0))
    spots = []
    for row in list(range(len(yaws))) * SPOTS:
        if np.isfinite(cost := costs[row, best := costs[row].argmin()]):
            spots.append((np.append(centres[best, :2], levels[row, best]), yaws[row], float(cost)))
            costs[row, norm(centres - centres[best]) < APART] = np.inf
    return spots


def _outline(held: HeldObject) -> Array:
    """Points (k, 3) that cover its underside, three across, from one end to the other."""
    rows = np.linspace(-1, 1, 3 + 2 * int(held.size[1] / (2 * APART)))
    shares = np.array([[x, y, 0.0] for y in rows for x in (-1, 0, 1)])
    if held.seen_as and held.seen_as.shape == "cylinder":
        shares /= np.maximum(norm(shares), 1)[:, None]
    return np.asarray(shares * held.size / 2)
