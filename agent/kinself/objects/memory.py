"""The objects from one look to the next. What is known is kept while it explains the picture."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from kinself.geometry import norm
from kinself.objects.colours import colour_word, is_alike
from kinself.objects.finder import Found, interpret
from kinself.objects.matching import (
    Check,
    beats,
    check_all,
    collide,
    in_front,
    is_label,
    is_neighbour,
    is_part,
    is_rival,
    is_same,
    unexplained,
)
from kinself.objects.picture import EMPTY, Picture, share, union
from kinself.objects.put_down import find_again
from kinself.objects.solid import Solid
from kinself.scene.objects import TableObject

MIN_IN_VIEW = 0.35  # of a silhouette, for its object to be missed
MIN_REST = 0.02  # metres: what sticks out of a known object by less is an error of its fit
MIN_FILLED = 0.6  # of what is in view of it, for its place not to be empty


@dataclass(frozen=True, eq=False)
class Track:
    """An object, and what the latest pictures have said of it."""

    found: Found
    new: bool = False  # only the last picture has shown it
    missed: bool = False  # the last one showed its place without it
    put_down: bool = False  # by the arm, and its place has not been seen since


def _changed(found: Found, **fields: Any) -> Found:
    return replace(found, thing=replace(found.thing, **fields))


class ObjectMemory:
    """Ids count up from 1, and none is given to two objects."""

    def __init__(self, known: Iterable[Found] = (), last_id: int = 0) -> None:
        self.tracks = {found.thing.id: Track(found) for found in known}
        self.last_id = last_id

    @property
    def known(self) -> list[Found]:
        return [track.found for _, track in sorted(self.tracks.items())]

    @property
    def objects(self) -> list[TableObject]:
        return [found.thing for found in self.known]

    @property
    def settled(self) -> bool:
        """False: the last picture has changed something, which one more should confirm."""
        return not any(track.new or track.missed for track in self.tracks.values())

    def copy(self) -> ObjectMemory:
        other = ObjectMemory(last_id=self.last_id)
        other.tracks = self.tracks.copy()
        return other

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
        for number, track in self.tracks.items():
            if track.put_down:
                others = [found for found in self.known if found is not track.found]
                if again := find_again(picture, track.found, others):
                    self.tracks[number] = replace(track, found=again)
        checks = check_all(picture, self.known)
        added, refitted = self._add_news(picture, checks, now, wanted)
        others = [*added, *(check.found for check in checks if check.possible)]
        claimed = [*added, *(check.found for check in checks if check.shown)]
        for check in checks:
            number = check.found.thing.id
            if number in [found.thing.id for found in added]:
                continue
            # The border that seems to show it may be that of the object from which it was split.
            doubted = (check.shown or check.found.thing.shape == "unsure") and not check.upholds
            if doubted and number not in refitted and is_part(picture, check.found, claimed):
                del self.tracks[number]
            else:
                self._judge(picture, check, added, others, claimed, now)
        unsupported = [each for each in self.objects if each.support not in (None, *self.tracks)]
        for thing in unsupported:
            self.remove(thing.id)
        if not all(thing.hidden for thing in unsupported):  # it was fitted on a wrong level
            self._add_news(picture, check_all(picture, self.known), now, wanted)
        tops = np.reshape([track.found.thing.position for track in self.tracks.values()], (-1, 3))
        pixels = picture.camera.pixels(tops)
        for (number, track), pixel in zip(self.tracks.items(), pixels, strict=True):
            self.tracks[number] = replace(track, found=_changed(track.found, pixel=pixel))

    def _add_news(
        self,
        picture: Picture,
        checks: list[Check],
        now: float,
        wanted: Callable[[TableObject], bool],
    ) -> tuple[list[Found], set[int]]:
        """What the known objects do not explain, or explain clearly worse.

        With it come the ids of all that this picture shows as things of their own.
        """
        kept = [check for check in checks if check.possible]
        ids: dict[int | None, int] = {}  # by the number in this picture
        added: list[Found] = []
        fresh = interpret(unexplained(picture, checks))
        for found in fresh:
            support = ids.get(found.thing.support)
            rivals = [check for check in kept if is_rival(found, support, check)]
            rivals = [check for check in rivals if not is_neighbour(found, check, fresh)]
            explained = shapely.union_all([EMPTY, *(check.outline for check in rivals)])
            grown = explained.buffer(picture.tolerance(found.region))
            rest = picture.remainder(found.region, grown | picture.cover) if rivals else []
            sticks_out = sum(part.area for part in rest) / max(found.region.area, 1)
            if not rivals or beats(picture, found, rivals, sticks_out):
                kept = [check for check in kept if check not in rivals]
                news = [found]
            else:
                main = max(rivals, key=lambda check: share(found.region, check.outline))
                ids[found.thing.id] = main.found.thing.id
                self._note_appearance(main, found)
                news = interpret(picture.within(rest, explained)) if rest else []
                news = [each for each in news if each.thing.size.max() > MIN_REST]
                support = None
            taken = [check.found for check in kept if check.shown or check.obscured]
            news = [_changed(each, support=support, seen=now) for each in news]
            for each in (n for n in news if wanted(n.thing) and not is_label(picture, n, taken)):
                added.append(self._add(each, taken + added))
                ids.setdefault(found.thing.id, added[-1].thing.id)
        return added, set(ids.values())

    def _add(self, found: Found, taken: list[Found]) -> Found:
        """It has the id of the object that was at its place, unless that one is `taken`."""
        free = [self.tracks[n] for n in self.tracks.keys() - {each.thing.id for each in taken}]
        earlier = [t.found.thing for t in free if is_same(t.found, found, put_down=t.put_down)]
        before = min(earlier, key=lambda e: norm(e.position - found.thing.position), default=None)
        if before and found.fits and before.shape != "unsure":
            # It has not grown since, however much of it is hidden now.
            most = max(before.sigmas[2], abs(before.size[2] - found.thing.size[2]))
            found = _changed(found, sigmas=np.minimum(found.thing.sigmas, [1, 1, most, np.inf]))
        found = _changed(found, id=before.id if before else self._next_id())
        self.tracks[found.thing.id] = Track(found, new=before is None)
        return found

    def _note_appearance(self, check: Check, seen: Found) -> None:
        """A colour or a label that has clearly changed is taken over."""
        track = self.tracks[check.found.thing.id]
        found = track.found
        overlap = min(share(check.outline, seen.region), share(seen.region, check.outline))
        if check.bears or overlap < 0.7:  # what stands on it would lend it its colour
            return
        if seen.rgb and not is_alike(seen.rgb, found.rgb):
            found = _changed(replace(found, rgb=seen.rgb), colour=colour_word(seen.rgb))
        found = _changed(found, label=seen.thing.label or found.thing.label)
        self.tracks[found.thing.id] = replace(track, found=found)

    def _judge(
        self,
        picture: Picture,
        check: Check,
        added: list[Found],
        others: list[Found],
        claimed: list[Found],
        now: float,
    ) -> None:
        """Keeps, remembers or forgets a known object. The `claimed` own their pixels."""
        number = check.found.thing.id
        track = self.tracks.pop(number)
        if check.obscured:  # a guess from the little that shows does not count against it
            added = [found for found in added if found.thing.shape != "unsure"]
        if any(collide(track.found, found) for found in added):
            return
        if check.shown and is_label(picture, check.found, claimed):
            return
        if check.shown:
            self.tracks[number] = Track(_changed(track.found, seen=now, hidden=False))
            return
        hidden = _changed(track.found, hidden=True)
        visible = check.outline.difference(in_front(picture, check.found, others))
        support = next((f for f in others if f.thing.id == hidden.thing.support), None)
        if support and support.thing.hollow:
            # Things tumble in a bowl, and a detector may not tell them from it.
            within = [p for p in picture.pieces if p.region.area < support.region.area / 2]
            remains = track.put_down or share(visible, union(within)) > MIN_FILLED / 3
        else:
            # With its foot hidden, the rest of it may have been taken for other things.
            owners = [found for found in claimed if found is support or not check.obscured]
            owned = shapely.union_all([EMPTY, *(found.outline(picture.camera) for found in owners)])
            least = MIN_FILLED / 3 if check.obscured else MIN_FILLED
            remains = share(visible, union(picture.pieces).difference(owned)) > least
        joined = track.put_down and support and not support.thing.hollow  # in one outline
        if check.possible and (joined or visible.area < MIN_IN_VIEW * check.outline.area):
            self.tracks[number] = Track(hidden, put_down=track.put_down)
        elif remains:
            self.tracks[number] = Track(hidden)
        elif not (track.new or track.missed):
            self.tracks[number] = replace(track, found=hidden, missed=True)
