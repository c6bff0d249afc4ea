"""The objects from one look to the next. What is known is kept while it explains the picture."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import norm
from kinself.objects.colours import colour_word, is_alike
from kinself.objects.finder import Found, interpret, near_wall
from kinself.objects.picture import EMPTY, Evidence, Picture, share
from kinself.objects.put_down import SOUGHT, find_again
from kinself.objects.solid import Solid
from kinself.scene.objects import TableObject

SAME_PLACE = 0.012  # metres within which an object keeps its id
MAX_CONTRADICTED = 0.15  # of a border
MIN_IN_VIEW = 0.35  # of a silhouette, for its object to be missed
BETTER = 0.25  # in `Evidence.score`, for a new fit to replace an old one


@dataclass(eq=False)
class Track:
    """An object, and what the latest pictures have said of it."""

    found: Found
    new: bool = False  # only the last picture has shown it
    missed: bool = False  # the last one showed its place without it
    put_down: bool = False  # by the arm, and its place has not been seen since

    @property
    def thing(self) -> TableObject:
        return self.found.thing

    def change(self, **fields: Any) -> None:
        self.found = replace(self.found, thing=replace(self.thing, **fields))


@dataclass(frozen=True, eq=False)
class _Check:
    """A known object, held against one picture."""

    track: Track
    outline: BaseGeometry
    evidence: Evidence

    @property
    def possible(self) -> bool:
        return self.evidence.contradicted <= MAX_CONTRADICTED or self.evidence.fits

    @property
    def shown(self) -> bool:
        return self.possible and self.evidence.supported >= 0.4 * max(0.4, 1 - self.evidence.hidden)


class ObjectMemory:
    """Ids count up from 1, and none is used twice."""

    def __init__(self, known: Iterable[Found] = (), last_id: int = 0) -> None:
        self.tracks = {found.thing.id: Track(found) for found in known}
        self.last_id = last_id

    @property
    def objects(self) -> list[TableObject]:
        return [track.thing for _, track in sorted(self.tracks.items())]

    @property
    def settled(self) -> bool:
        """False: the last picture has changed something, which one more should confirm."""
        return not any(track.new or track.missed for track in self.tracks.values())

    def remove(self, number: int) -> None:
        """What was on it, or in it, goes with it."""
        self.tracks.pop(number, None)
        for thing in self.objects:
            if thing.support == number:
                self.remove(thing.id)

    def expect(self, thing: TableObject, solid: Solid | None = None) -> int:
        """The arm has put it down. `solid` is as it was seen before, and the id 0 a new one."""
        thing = replace(thing, id=thing.id or self._next_id(), hidden=True)
        self.tracks[thing.id] = Track(Found(thing, Solid.of(thing, solid), EMPTY), put_down=True)
        return thing.id

    def _next_id(self) -> int:
        self.last_id += 1
        return self.last_id

    def update(self, picture: Picture, now: float, wanted: Callable[[TableObject], bool]) -> None:
        """Takes in one picture. A new object counts at once, and one is gone when two miss it."""
        fresh = interpret(picture)
        for track in self.tracks.values():
            if track.put_down:
                others = [other.found for other in self.tracks.values() if other is not track]
                track.found = find_again(picture, track.found, others) or track.found
        checks = [_check(picture, track) for track in self.tracks.values()]
        kept = [check for check in checks if check.possible]
        ids: dict[int | None, int] = {}  # by the number in this picture
        added: list[Found] = []
        for found in fresh:
            rivals = [check for check in kept if _is_rival(found, check, ids)]
            explained = shapely.union_all([EMPTY, *(check.outline for check in rivals)])
            rest = picture.remainder(
                found.region, explained.buffer(picture.tolerance(found.region))
            )
            if not rivals or _beats(picture, found, rivals, bool(rest)):
                kept = [check for check in kept if check not in rivals]
                news = [found]
            else:
                main = max(rivals, key=lambda check: share(found.region, check.outline))
                ids[found.thing.id] = main.track.thing.id
                _note_looks(main.track, found)
                news = interpret(picture.within(rest, explained)) if rest else []
            for each in (each for each in news if wanted(each.thing)):
                shown = [check.track for check in kept if check.shown]
                support = ids.get(each.thing.support) if each is found else None
                added.append(self._add(each, support, now, [*shown, *added]))
                if each is found:
                    ids[found.thing.id] = added[-1].thing.id
        for check in checks:
            if self.tracks.get(check.track.thing.id) is check.track:
                self._judge(picture, check, checks, added, now)
        for track in self.tracks.values():
            support = track.thing.support if track.thing.support in self.tracks else None
            track.change(pixel=picture.camera.pixels(track.thing.position), support=support)

    def _add(
        self, found: Found, support: int | None, now: float, taken: list[Track | Found]
    ) -> Found:
        """It has the id of the object that was at its place, unless that one is `taken`."""
        thing = found.thing
        free = self.tracks.keys() - {each.thing.id for each in taken}
        earlier = [self.tracks[number] for number in free if _is_same(self.tracks[number], found)]
        before = min(earlier, key=lambda t: norm(t.thing.position - thing.position), default=None)
        number = before.thing.id if before else self._next_id()
        found = replace(found, thing=replace(thing, id=number, support=support, seen=now))
        self.tracks[number] = Track(found, new=before is None)
        return found

    def _judge(
        self, picture: Picture, check: _Check, checks: list[_Check], added: list[Found], now: float
    ) -> None:
        track = check.track
        displaced = any(_collide(track.found, found) for found in added)
        if check.shown and not displaced:
            track.new = track.missed = track.put_down = False
            track.change(seen=now, hidden=False)
            return
        track.change(hidden=True)
        others = [*added, *(c.track.found for c in checks if c.possible and c is not check)]
        in_view = 1 - share(check.outline, _in_front(picture, track.found, others))
        support = self.tracks.get(track.thing.support or 0)
        # Things tumble in a bowl, and a detector may not tell them from it.
        dropped_in = track.put_down and support is not None and support.thing.hollow
        if not displaced and ((check.possible and in_view < MIN_IN_VIEW) or dropped_in):
            track.new = track.missed = False
            track.put_down &= in_view < MIN_IN_VIEW
        elif displaced or track.new or track.missed:
            del self.tracks[track.thing.id]
        else:
            track.missed = True


def _check(picture: Picture, track: Track) -> _Check:
    found = track.found
    border = found.solid.silhouette(picture.camera) if found.fits else found.region
    return _Check(track, found.outline(picture.camera), picture.evidence(border))


def _is_rival(found: Found, check: _Check, ids: dict[int | None, int]) -> bool:
    """Whether the new fit and the known object claim the same pixels."""
    known = check.track.thing
    if found.thing.support and ids.get(found.thing.support) == known.id:
        return False
    inside = share(found.region, check.outline)
    if not check.shown:
        return inside > 0.7 and check.evidence.hidden > 0.5
    return inside > 0.3 or (not known.support and share(check.outline, found.region) > 0.5)


def _beats(picture: Picture, found: Found, rivals: list[_Check], sticks_out: bool) -> bool:
    if not any(check.track.found.fits for check in rivals):
        return found.fits or sticks_out
    stacked = len(rivals) > 1 and any(check.track.thing.support for check in rivals)
    if not found.fits or (stacked and not sticks_out):
        return False
    score = picture.evidence(found.solid.silhouette(picture.camera)).score
    for check in rivals:
        known = check.track.found
        sharper = max(found.solid.sigmas[:3]) < max(known.solid.sigmas[:3]) / 2
        margin = -BETTER / 2 if sharper else 0 if sticks_out else BETTER
        if known.fits and score <= check.evidence.score + margin:
            return False
    return True


def _note_looks(track: Track, found: Found) -> None:
    """A colour or a label that has clearly changed is taken over."""
    if share(track.found.region, found.region) < 0.5 and not track.found.region.is_empty:
        return
    if found.rgb and not is_alike(found.rgb, track.found.rgb):
        track.found = replace(track.found, rgb=found.rgb)
        track.change(colour=colour_word(found.rgb))
    track.change(label=found.thing.label or track.thing.label)


def _is_same(track: Track, found: Found) -> bool:
    old, new = track.thing, found.thing
    doubt = 3 * max(old.sigmas[:3].max(), new.sigmas[:3].max())
    if "unsure" in (old.shape, new.shape):
        return share(found.region, track.found.region) > 0.5 or _collide(track.found, found)
    near = norm((old.position - new.position)[:2]) < doubt + (
        SOUGHT if track.put_down else SAME_PLACE
    )
    # One that was let go of may have fallen over.
    differences = np.abs(np.sort(old.size) - np.sort(new.size))
    return bool(near and (differences < doubt + 0.3 * np.sort(old.size)).all())


def _collide(one: Found, other: Found) -> bool:
    """Whether both cannot be there."""
    a, b = one.thing, other.thing
    if not (one.fits and other.fits):
        return max(share(one.region, other.region), share(other.region, one.region)) > 0.7
    if a.support == b.id or b.support == a.id:
        return False
    together = min(a.top, b.top) - max(a.bottom, b.bottom) > min(a.size[2], b.size[2]) / 2
    first, second = shapely.Polygon(a.footprint), shapely.Polygon(b.footprint)
    return together and first.intersection(second).area > 0.3 * min(first.area, second.area)


def _in_front(picture: Picture, found: Found, others: list[Found]) -> BaseGeometry:
    """All that may hide an object."""
    camera = picture.camera
    thing = found.thing
    covers = [picture.cover]
    for other in others:
        nearer = norm(other.thing.position - camera.eye) < norm(thing.position - camera.eye)
        if other.thing.id == thing.support:
            covers += [near_wall(camera, other.solid)] * other.thing.hollow
        elif other.thing.support == thing.id or nearer:
            covers.append(other.outline(camera))
    return shapely.union_all(covers)
