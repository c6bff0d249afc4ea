"""Tells somebody who reaches in from the arm and from things, by outlines in successive frames.

What is neither under the arm's mask nor known to stand still is tracked from frame to frame by
overlap. No colour and no shape of a hand is assumed: whoever intrudes has come from outside.

| a track that                                    | is                                      |
|-------------------------------------------------|-----------------------------------------|
| appears at the picture's edge, or moves in      | an intruder, even while it lies still   |
| is found to reach in from the edge, like an arm | the same                                |
| is large, and begins to move far from the arm   | an intruder while it moves              |
| was left behind by one, or just stands there    | a thing, and is not tracked any further |

Sizes are metres at the distance of the arm, and regions are in pixels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, Mask
from kinself.perception.intruders.shapes import (
    EMPTY,
    grown,
    is_forearm,
    is_large,
    is_long,
    joined,
    polygons,
    reaches_into_air,
)
from kinself.perception.intruders.view import ArmMask, ReachView

STILL_SECONDS = 1.0
GAP = 0.03  # parts that are no further apart are one, as a hand and a cuff are
BESIDE_ARM = 0.06  # what appears so near the arm is its cable, or was moved by it
ARM_STEP = 0.12  # the furthest that a part of the arm appears from those in the frame before
UNSEEN_SLEEVE = 0.15
FINGERTIP_AREA = 0.015**2
LEFT_BEHIND = 0.75  # of a track's largest area: less is what somebody has put down


@dataclass(frozen=True, eq=False)
class _Track:
    """One connected region that is not explained."""

    shape: BaseGeometry
    origin: BaseGeometry  # its first shape
    anchor: BaseGeometry  # its shape when it last moved, grown by the jitter
    alive_at: float  # when it last moved, or looked like a part of somebody
    has_moved: bool
    largest_area: float
    beside_arm: bool  # where it began
    found: bool  # it was there in the first frame
    entered: bool = False  # from outside
    intrudes: bool = False


class IntruderTracker:
    """For one camera. `standing` is the region of the things that are known to stand still."""

    def __init__(self, view: ReachView, standing: BaseGeometry = EMPTY) -> None:
        self.view = view
        self.standing = standing
        self._tracks: list[_Track] = []
        self._arm: ArmMask | BaseGeometry = EMPTY  # in the frame before
        self._pruned_at = -np.inf
        self._first = True  # frame of a series
        self._shifted = False
        self._knows_arm = False

    @property
    def intruders(self) -> list[BaseGeometry]:
        """Within reach or not."""
        return [track.shape for track in self._tracks if track.entered]

    def restart(self, shift: float = 0.0) -> None:
        """After frames were missed, or the picture may have shifted by so many pixels."""
        self._first = True
        self._shifted |= shift > 0
        self.standing = grown(self.standing, shift)
        self._pruned_at = -np.inf

    def accept(self) -> None:
        """The owner says that all that is tracked is a thing."""
        self._stand([track.shape for track in self._tracks])
        self._tracks = []

    def update(
        self, outlines: list[Array], mask: ArmMask | None, now: float, marker: Array | None = None
    ) -> bool:
        """Whether somebody is within reach. `marker` is the pixel of the hand's, if it shows.

        Without a mask, or with one that misses the marker, the arm is followed by its outlines.
        """
        if mask and marker is not None and not mask.covers(marker[None])[0]:
            mask = None
        self._knows_arm = mask is not None
        arm = mask or self._follow_arm(polygons(outlines), marker)
        if now - self._pruned_at > STILL_SECONDS:
            self._pruned_at = now
            self._forget_what_has_gone(outlines, arm)
        unexplained = [points for points in outlines if not self._explains(points, arm)]
        tracks = self._track(polygons(unexplained), _region(arm), now) if unexplained else []
        self._keep(tracks, now)
        self._arm, self._first, self._shifted = arm, False, False
        return any(track.intrudes for track in self._tracks)

    def _keep(self, tracks: list[_Track], now: float) -> None:
        """Those that have long been still become things. One that was lost may show again."""
        at_edge = joined(
            [t.shape for t in tracks if t.entered and t.shape.intersects(self.view.edge)]
        )
        tracks = [replace(t, alive_at=now) if self._looks_alive(t, at_edge) else t for t in tracks]
        lost = [
            replace(old, intrudes=False)
            for old in self._tracks
            if old.entered
            and now - old.alive_at < STILL_SECONDS
            and not (self._first or any(self._meets(old.shape, new.shape) for new in tracks))
        ]
        self._stand([track.shape for track in tracks if now - track.alive_at >= STILL_SECONDS])
        self._tracks = lost + [track for track in tracks if now - track.alive_at < STILL_SECONDS]

    def _explains(self, pixels: Array, arm: ArmMask | BaseGeometry) -> bool:
        on_arm = arm.covers(pixels) if isinstance(arm, ArmMask) else _inside(arm, pixels)
        return bool(on_arm.all() or _inside(self.standing, pixels[~on_arm]).all())

    def _stand(self, shapes: list[BaseGeometry]) -> None:
        if shapes:
            padded = [grown(shape, self.view.jitter) for shape in shapes]
            self.standing = joined([self.standing, *padded]).simplify(1)

    def _forget_what_has_gone(self, outlines: list[Array], arm: ArmMask | BaseGeometry) -> None:
        if not self.standing.is_empty:
            seen = [grown(shape, 1.5 * self.view.jitter) for shape in polygons(outlines)]
            self.standing = grown(self.standing & joined([*seen, _region(arm)]), 0)

    def _follow_arm(self, shapes: list[BaseGeometry], marker: Array | None) -> BaseGeometry:
        """All may be the arm, except what comes from the edge far from the arm's other parts."""
        step = ARM_STEP * self.view.scale
        hand = EMPTY if marker is None else shapely.Point(marker)
        before, intruders = _region(self._arm), joined(self.intruders)
        known = joined([hand, *(shape for shape in shapes if shape.dwithin(hand, step))])
        known = known if self._first else joined([known, before])
        parts = []
        for shape in shapes:
            if shape.intersects(intruders):  # the arm has been halted, so it is where it was
                parts.append(grown(shape & before, 0) - grown(intruders, 2))
            elif known.is_empty or shape.dwithin(known, step) or shape.disjoint(self.view.edge):
                parts.append(shape)
        return grown(joined(parts), 1)

    def _track(self, shapes: list[BaseGeometry], arm: BaseGeometry, now: float) -> list[_Track]:
        seen = joined(shapes) - arm
        foreign = seen - self.standing
        least = FINGERTIP_AREA * self.view.scale**2
        if not self._first and (things := self._uncovered(foreign, least)):
            self._stand(things)
            foreign -= self.standing
        if foreign.area < least:
            return []
        groups = shapely.get_parts(grown(seen, GAP * self.view.scale / 2))
        parts = [grown(foreign & group, 0) for group in groups]
        return [self._continued(part, foreign, arm, now) for part in parts if part.area >= least]

    def _uncovered(self, foreign: BaseGeometry, least: float) -> list[BaseGeometry]:
        """What has stood behind the arm, and is joined to nothing that has just come.

        What shows beyond the reach, or at the picture's edge, may be coming in behind the arm,
        unless it is small and lies on the table.
        """
        view, hidden, intruders = self.view, _region(self._arm), joined(self.intruders)
        parts = [part for part in shapely.get_parts(foreign) if part.intersects(hidden)]
        parts = [
            part
            for part in parts
            if (part.disjoint(view.edge) and view.air.contains(part.centroid))
            or (view.table.contains(part.centroid) and not is_long(part, view))
        ]
        old = joined([hidden, *(track.anchor for track in self._tracks)]) if parts else EMPTY
        still = [p for p in parts if (p - old).area < least and not self._meets(p, intruders)]
        return [part & hidden for part in still]

    def _meets(self, one: BaseGeometry, other: BaseGeometry) -> bool:
        return bool(one.dwithin(other, GAP * self.view.scale))

    def _continued(
        self, shape: BaseGeometry, foreign: BaseGeometry, arm: BaseGeometry, now: float
    ) -> _Track:
        view = self.view
        before = [track for track in self._tracks if self._meets(shape, track.shape)]
        if self._first and not self._shifted:  # a thing may have taken an intruder's place
            before = [t for t in before if (t.shape ^ shape).area < (1 - LEFT_BEHIND) * shape.area]
        anchor = joined([track.anchor for track in before])
        rests = bool(before) and (shape - anchor).area < FINGERTIP_AREA * view.scale**2
        moves = bool(before) and not (rests or self._first)
        kin = before if any(t.entered for t in before) else before + self._same_intruder(shape, arm)
        entered = any(track.entered for track in kin)
        beside_arm = all(
            [t.beside_arm for t in kin] or [shape.dwithin(arm, BESIDE_ARM * view.scale)]
        )
        track = _Track(
            shape,
            origin=max(kin, key=lambda track: track.shape.area).origin if kin else shape,
            anchor=anchor if rests else grown(shape, view.jitter),
            alive_at=max(track.alive_at for track in before) if rests else now,
            has_moved=moves or any(track.has_moved for track in before),
            largest_area=max([shape.area, *(track.largest_area for track in before)]),
            beside_arm=beside_arm,
            found=self._first or any(track.found for track in before),
        )
        entered = entered or (not rests and self._enters(track, foreign, arm))
        stirs = self._knows_arm and not beside_arm and self._has_travelled(track)
        if not (entered or stirs):
            return track
        if shape.intersects(view.table) or (beside_arm and shape.dwithin(arm, 2)):
            intrudes = True
        elif any(t.intrudes for t in before):
            intrudes = shape.intersects(view.air) or shape.dwithin(arm, 2)
        else:
            intrudes = not (rests or self._first) and reaches_into_air(
                shape, track.origin, arm, joined([foreign, self.standing]), view
            )
        return replace(track, entered=entered, intrudes=intrudes)

    def _same_intruder(self, shape: BaseGeometry, arm: BaseGeometry) -> list[_Track]:
        """For a new region: a hand beyond a part that does not show, or one that passed the arm."""
        gap = UNSEEN_SLEEVE * self.view.scale
        beyond = shape.intersects(self.view.edge) or shape.disjoint(self.view.table)
        emerges = beyond and self._meets(shape, arm)
        return [
            track
            for track in self._tracks
            if track.entered and not self._first and (emerges or shape.dwithin(track.shape, gap))
        ]

    def _has_travelled(self, track: _Track) -> bool:
        """Further than the outline of a group of things may flicker."""
        view = self.view
        return track.has_moved and is_large(track.shape - grown(track.origin, view.jitter), view)

    def _enters(self, track: _Track, foreign: BaseGeometry, arm: BaseGeometry) -> bool:
        shape, view = track.shape, self.view
        at_edge = shape.intersects(view.edge)
        if self._first or not self._knows_arm:
            if at_edge and self._knows_arm and shape.dwithin(arm, 2) and is_large(shape, view):
                return is_forearm(foreign, view, arm)  # the arm may have cut its hand off
            return at_edge and is_forearm(shape, view)
        if track.found and not self._has_travelled(track):
            return False
        if track.has_moved and not track.beside_arm:
            # What began on the table and rolls to the edge is a thing, unless it has a forearm.
            began_inside = track.origin.disjoint(view.edge) and view.table.contains(track.origin)
            from_outside = at_edge and (not began_inside or is_forearm(shape, view))
            return from_outside or not view.air.contains(shape)
        # Where the arm leaves the picture, a hand can come in behind it. Things lie on the table.
        behind_arm = (
            track.has_moved and track.origin.disjoint(view.table) and arm.intersects(view.edge)
        )
        return (at_edge or behind_arm) and is_large(shape, view)

    def _looks_alive(self, track: _Track, at_edge: BaseGeometry) -> bool:
        """Of one that lies still. A part of its sleeve may have the table's colour."""
        if not track.entered:
            return False
        whole = track.shape.area >= LEFT_BEHIND * track.largest_area
        joined_to_edge = track.shape.dwithin(at_edge, UNSEEN_SLEEVE * self.view.scale)
        from_beyond = not self.view.air.contains(track.shape)
        return joined_to_edge or ((whole or from_beyond) and is_long(track.shape, self.view))


def _region(arm: ArmMask | BaseGeometry) -> BaseGeometry:
    return arm.region if isinstance(arm, ArmMask) else arm


def _inside(region: BaseGeometry, pixels: Array) -> Mask:
    shapely.prepare(region)
    return np.asarray(shapely.intersects_xy(region, pixels))
