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
    local_range,
    resized,
    resized_mask,
    rms,
    size_of,
    without_specks,
)
from kinself.devices.camera.segmentation.lighting import MIN_LEVEL, light_field, relit, unshadowed
from kinself.devices.camera.segmentation.shadow_invariant import unlike_light

CELLS = 160 * 90
MIN_CELLS = 8
SAME_LIGHT = 0.04  # of the gain's logarithm
LIGHT_MEMORY = 0.75  # from one frame to the next
EDGE = 15  # levels of `contrast`
ALIGNED = 0.6  # the share of the background's edges that are in place, with things before others
SAME_VIEW = 0.25  # the least share of the table that must look as it did


@dataclass(frozen=True, eq=False)
class _Reference:
    """The background, in cells."""

    picture: Floats
    known: Mask
    table: Mask

    @cached_property
    def contrast(self) -> Image:
        return alignment.contrast(self.picture)

    @cached_property
    def ceiling(self) -> Floats:
        return unshadowed(self.picture, (self.picture.shape[1] // 4, self.picture.shape[0] // 4))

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
        known, table = (
            cv2.warpPerspective(mask.astype(np.float32), matrix, size) > 0.99
            for mask in (self.known, self.table)
        )
        return _Reference(picture, known, table)


class ChangeDetector:
    """The background of one look. It learns nothing, so a hand that lies still stays a change."""

    def __init__(self, scenery: Floats, known: Mask, table: Mask) -> None:
        width, height = size_of(scenery)
        scale = math.sqrt(CELLS / (width * height))
        self.size = 2 * round(width * scale / 2), 2 * round(height * scale / 2)
        known = resized_mask(known, self.size, share=0.99)
        table = known & resized_mask(table, self.size)
        self._reference = _Reference(resized(scenery, self.size), known, table)
        self._bumped = False
        self._usual_light: Floats | None = None  # the gain's logarithm, over the latest frames
        self._light_changes = False
        self._changed = np.zeros_like(known)
        self._untrusted = np.zeros_like(known)

    def calibrate(self, picture: Floats, occupied: Mask) -> None:
        """With the look's own picture, in which all is known. What else stands out is ignored."""
        if (changed := self._compare(picture)) is not None:
            false = changed & ~dilated(resized_mask(occupied, self.size, 0), 1)
            reference = self._reference
            self._reference = replace(reference, known=reference.known & ~dilated(false, 1))

    def forget_room(self) -> None:
        """Until the next look, nothing new counts beyond the table: a chair may have been moved."""
        self._untrusted = ~self._reference.table

    def find(self, image: Image) -> Mask | None:
        """The cells that have changed. None: it is another view."""
        if (changed := self._compare(image)) is None:
            return None
        if self._light_changes:  # a lamp lights the room quite otherwise than the flat table
            room = ~self._reference.table
            self._untrusted = self._untrusted | (dilated(changed & ~self._changed, 3) & room)
        changed &= self._changed | ~self._untrusted
        self._changed = without_specks(closed(changed, 1), MIN_CELLS)
        return self._changed

    def _compare(self, image: Image | Floats) -> Mask | None:
        picture = resized(image, self.size).astype(np.float32)
        reference = self._follow(picture)
        half = self.size[0] // 2, self.size[1] // 2
        small = resized(picture, half), resized(reference.picture, half)
        gain, agree = light_field(*small, resized_mask(reference.known, half, share=0.99), passes=3)
        if 4 * np.count_nonzero(agree) < SAME_VIEW * np.count_nonzero(reference.table):
            return None
        light = cv2.log(gain)
        step = light - (light if self._usual_light is None else self._usual_light)
        self._usual_light = light - LIGHT_MEMORY * step
        self._light_changes = cv2.mean(rms(step))[0] > SAME_LIGHT
        expected = relit(reference.picture, resized(gain, self.size))
        ignored = ~reference.known
        if self._bumped:  # what is not in the table's plane has shifted by a cell or two
            ignored |= dilated(rms(local_range(cv2.log(expected + 10))) > 0.3, 1)
        cv2.copyTo(picture, ignored.view(np.uint8), expected)
        return unlike_light(picture, expected, reference.ceiling)

    def _follow(self, picture: Floats) -> _Reference:
        contrast = alignment.contrast(picture)
        in_place = self._reference.edges_in_place(contrast)
        moved = self._reference.aligned(contrast) if in_place < ALIGNED else None
        if moved and moved.edges_in_place(contrast) > in_place + 0.15:
            self._reference = moved
            self._bumped = True
        return self._reference
