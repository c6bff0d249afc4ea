"""Finds what differs from the background in every frame, coarsely and cheaply."""

from __future__ import annotations

import math

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation import alignment
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    closed,
    eroded,
    resized,
    resized_mask,
    size_of,
    without_specks,
)
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.foreground import Foreground
from kinself.devices.camera.segmentation.lighting import light_field, relit

CELLS = 160 * 90
MIN_CELLS = 8
FEATURES = 30
STILL_CELLS = 0.12
SAME_VIEW = 0.25  # the least share of the table that must look as it did


class ChangeDetector:
    """The background of one look. It learns nothing, so a hand that lies still stays a change."""

    def __init__(self, background: Background) -> None:
        width, height = background.view.size
        scale = math.sqrt(CELLS / (width * height))
        self.size = 2 * round(width * scale / 2), 2 * round(height * scale / 2)
        self._picture = resized(background.picture, self.size)
        self._known = resized_mask(background.known, self.size, share=0.99)
        self._table = self._known & resized_mask(background.extent, self.size)
        self._contrast = alignment.contrast(self._picture)
        self._features = alignment.features(self._contrast, eroded(self._known, 3), FEATURES)

    def find(self, image: Image) -> Mask | None:
        """The cells that have changed. None: it is another view."""
        picture = resized(image, self.size).astype(np.float32)
        background, known, table = self._aligned(picture)
        half = self.size[0] // 2, self.size[1] // 2
        small = resized(picture, half), resized(background, half)
        gain, agree = light_field(*small, resized_mask(known, half, share=0.99), passes=3)
        if 4 * np.count_nonzero(agree) < SAME_VIEW * np.count_nonzero(table):
            return None
        expected = relit(background, resized(gain, self.size))
        cv2.copyTo(picture, (~known).view(np.uint8), expected)
        changed = Foreground(picture, expected, table).unlike_light
        return without_specks(closed(changed, 1), MIN_CELLS)

    def _aligned(self, picture: Floats) -> tuple[Floats, Mask, Mask]:
        """The background, what is known of it, and the table, as a bumped camera sees them."""
        now = alignment.contrast(picture)
        starts, ends = alignment.matches(self._contrast, now, self._features, 9)
        matrix = None
        if not alignment.is_still(starts, ends, STILL_CELLS):
            matrix = alignment.homography(starts, ends, 0.5)
        if matrix is None:
            return self._picture, self._known, self._table
        moved = cv2.warpPerspective(self._picture, matrix, size_of(picture))
        cells = self._table.view(np.uint8)  # only the table's plane follows a homography
        warped = cv2.warpPerspective(cells, matrix, size_of(picture), flags=cv2.INTER_NEAREST)
        table = eroded(warped.view(bool), 1)
        return moved, table, table
