"""Finds what differs from the background in every frame, coarsely and cheaply."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation import alignment
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    closed,
    dilated,
    eroded,
    local_max,
    local_range,
    opened,
    resized,
    resized_mask,
    rms,
    size_of,
)
from kinself.devices.camera.segmentation.lighting import MIN_LEVEL, light_field, relit, unshadowed
from kinself.devices.camera.segmentation.regions import Regions, joined_to, without_specks
from kinself.devices.camera.segmentation.shadow_invariant import ShadowFilter

CELLS = 160 * 90
MIN_CELLS = 8
# From one frame to the next, in logarithms:
SAME_LIGHT = 0.07
TABLE_MOTION, ROOM_MOTION = 0.04, 0.1
MOST_MOTION = 0.08  # of the picture. More, in the room, is a lamp
FRAME_CELLS = 20  # the furthest that a hand moves from one frame to the next
EDGE = 15  # levels of `contrast`
ALIGNED = 0.6  # the share of the background's edges that are in place, with things before others
SAME_VIEW = 0.25  # the least share of the table that must look as it did


@dataclass(frozen=True, eq=False)
class _Reference:
    """The background, in cells."""

    picture: Floats
    known: Mask
    table: Mask
    shaded: Mask  # at the look

    @cached_property
    def contrast(self) -> Image:
        return alignment.contrast(self.picture)

    @cached_property
    def ceiling(self) -> Floats:
        """A shadow that lay there at the look may have been learned in part."""
        cells = self.picture.shape[1] // 2, self.picture.shape[0] // 2
        faint = unshadowed(self.picture, cells, grain=1)
        return np.where(self.shaded, faint, unshadowed(self.picture, cells))

    @cached_property
    def _edges(self) -> tuple[NDArray[np.intp], Floats]:
        levels = self.contrast.astype(np.float32) - 128
        lit = channel_mean(self.picture) > 2 * MIN_LEVEL
        strong = (np.abs(levels) > EDGE) & (local_range(self.contrast) > 2 * EDGE)
        index = np.flatnonzero(strong & lit & eroded(self.known, 2))
        return index, levels.take(index)

    def edges_in_place(self, contrast: Image) -> float:
        index, before = self._edges
        now = contrast.take(index).astype(np.float32) - 128
        return float(np.mean(np.abs(now - before) < 0.5 * np.abs(before))) if len(index) else 1.0

    def aligned(self, contrast: Image) -> _Reference:
        """As a bumped camera sees it. Phase correlation gives Lucas-Kanade its start."""
        before, now = (each.astype(np.float32) - 128 for each in (self.contrast, contrast))
        shift, _ = cv2.phaseCorrelate(before * self.known, now)
        points = alignment.features(self.contrast, eroded(self.known, 2), 80)
        starts, ends = alignment.matches(self.contrast, contrast, points, 11, shift, levels=1)
        matrix = alignment.homography(starts, ends, 0.7)
        if matrix is None and len(starts) >= 3:
            similarity, _ = cv2.estimateAffinePartial2D(starts, ends, ransacReprojThreshold=1)
            matrix = None if similarity is None else np.vstack([similarity, [0, 0, 1]])
        if matrix is None:
            return self
        size = size_of(contrast)
        picture = cv2.warpPerspective(self.picture, matrix, size, borderMode=cv2.BORDER_REPLICATE)
        known, table, shaded = (
            cv2.warpPerspective(mask.astype(np.float32), matrix, size) > 0.99
            for mask in (self.known, self.table, self.shaded)
        )
        return _Reference(picture, known, table, shaded)


@dataclass(frozen=True, eq=False)
class _Frame:
    """The logarithms of a picture and of its light."""

    picture: Floats
    light: Floats
    changed: Mask

    def light_step(self, before: _Frame) -> float:
        return float(cv2.norm(self.light, before.light) / math.sqrt(self.light.size))


class ChangeDetector:
    """The background of one look. It learns nothing, so a hand that lies still stays a change."""

    def __init__(self, scenery: Floats, known: Mask, table: Mask, shadows: ShadowFilter) -> None:
        self._shadows = shadows
        width, height = size_of(scenery)
        scale = math.sqrt(CELLS / (width * height))
        self.size = 2 * round(width * scale / 2), 2 * round(height * scale / 2)
        known = resized_mask(known, self.size, share=0.99)
        table = known & resized_mask(table, self.size)
        self._reference = _Reference(
            resized(scenery, self.size), known, table, np.zeros_like(known)
        )
        self._bumped = False
        self._before: _Frame | None = None
        self._occupied = np.zeros_like(known)  # something came, and was not seen to leave
        self._relit = np.zeros_like(known)  # cells that differ, though nothing came

    def calibrate(self, picture: Floats, occupied: Mask) -> None:
        """With the look's own picture, in which all is known. What else stands out is ignored."""
        if frame := self._compare(picture):
            false = frame.changed & ~dilated(resized_mask(occupied, self.size, 0), 1)
            reference = self._reference
            shaded = dilated(unshadowed(resized(picture, self.size), self.size) > 1, 2)
            known = reference.known & ~dilated(false, 1)
            self._reference = replace(reference, known=known, shaded=shaded)
            self._before, self._occupied = frame, frame.changed & ~false

    def rest(self) -> None:
        """Frames go by unseen, and meanwhile a chair may be moved."""
        self._before = None
        self._relit = np.zeros_like(self._relit)

    def find(self, image: Image) -> Mask | None:
        """The cells that have changed. None: it is another view."""
        frame, before = self._compare(image), self._before
        self._before = frame
        if frame is None:
            return None
        moved = self._moved(frame, before)
        if self._relit.any():
            self._relit &= ~_mostly(self._relit, moved)
        self._relit = frame.changed & ~self._occupied & (self._relit | ~moved)
        changed = without_specks(closed(frame.changed & ~self._relit, 1), MIN_CELLS)
        self._occupied = changed | (self._occupied & ~moved)
        return changed

    def _moved(self, frame: _Frame, before: _Frame | None) -> Mask:
        """A change counts only if it is seen to come, and not with a change of the light.

        A lamp lights the room quite otherwise than the flat table, and takes some of it beyond
        the camera's range. What was put on the table between two goals counts as it is, and so
        does the rest of it, as a forearm that leads into the room.
        """
        table = self._reference.table
        if before is None:
            come = opened(frame.changed & table & ~dilated(self._occupied, 2), 1)
            rest = joined_to(frame.changed, come) & ~table
            return table | rest if np.mean(rest) < 2 * MOST_MOTION else table
        if frame.light_step(before) > SAME_LIGHT:  # but what was there may have moved on
            onwards = frame.changed & table & dilated(self._occupied, FRAME_CELLS)
            return joined_to(onwards, self._occupied)
        step = local_max(rms(frame.picture - frame.light - before.picture + before.light), 1)
        in_room = (step > ROOM_MOTION) & ~table
        if np.mean(in_room & frame.changed & ~self._occupied) > MOST_MOTION:
            in_room[:] = False
        return np.asarray(in_room | ((step > TABLE_MOTION) & table))

    def _compare(self, image: Image | Floats) -> _Frame | None:
        picture = resized(image, self.size).astype(np.float32)
        reference = self._follow(picture)
        half = self.size[0] // 2, self.size[1] // 2
        small = resized(picture, half), resized(reference.picture, half)
        known = resized_mask(reference.known, half, share=0.99)
        gain, agree = light_field(*small, known, passes=3, strict=False)
        if 4 * np.count_nonzero(agree) < SAME_VIEW * np.count_nonzero(reference.table):
            return None
        gain = resized(gain, self.size)
        expected = relit(reference.picture, gain)
        ignored = ~reference.known
        if self._bumped:  # what is not in the table's plane has shifted by a cell or two
            ignored |= dilated(rms(local_range(cv2.log(expected + 10))) > 0.3, 1)
        frame = _Frame(cv2.log(picture + 10), cv2.log(gain), ignored)
        cv2.copyTo(picture, ignored.view(np.uint8), expected)
        new_light = self._before is None or frame.light_step(self._before) > SAME_LIGHT
        unlike = self._shadows.unlike_light(
            picture, expected, reference.ceiling, new_light=new_light
        )
        return replace(frame, changed=unlike)

    def _follow(self, picture: Floats) -> _Reference:
        contrast = alignment.contrast(picture)
        in_place = self._reference.edges_in_place(contrast)
        moved = self._reference.aligned(contrast) if in_place < ALIGNED else None
        if moved and moved.edges_in_place(contrast) > in_place + 0.15:
            self._reference = moved
            self._bumped = True
        return self._reference


def _mostly(mask: Mask, moved: Mask) -> Mask:
    """Those that move as a whole, as a hand does that came with a change of the light."""
    regions = Regions.connected(mask)
    return regions.painted(regions.share_in(moved) > 0.5)
