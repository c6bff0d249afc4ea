"""From pictures to the outlines of the things on the table."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from kinself.devices.camera.detector import Detection
from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    borders,
    rescaled,
    resized,
    size_of,
)
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.change_detector import ChangeDetector
from kinself.devices.camera.segmentation.expectation import Expectation, guessed, remembered
from kinself.devices.camera.segmentation.reading import Reading
from kinself.devices.camera.segmentation.shadow_invariant import ShadowFilter
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.devices.camera.segmentation.tracing import simplified, traced
from kinself.protocol.camera import MAX_OUTLINES, Look, Outline

WORKING_PIXELS = 640 * 360  # whatever the camera's resolution; borders are found at twice the size
TOO_DARK = 30  # levels of 255, for the brightest part of the picture


class Outliner:
    """For one camera's pictures. It remembers the background, and learns more at each look."""

    def __init__(self, background: Background | None = None) -> None:
        self.background = background
        self._changes: ChangeDetector | None = None
        self._shadows = ShadowFilter()

    def show_bare(self, image: Image, look: Look) -> None:
        """Takes a whole picture for the background."""
        size = working_size(size_of(image))
        picture = resized(resized(image, (2 * size[0], 2 * size[1])), size).astype(np.float32)
        self.background = Background.unknown(picture, TableView(look, size))
        self.background.known[:] = True

    def look(
        self, image: Image, look: Look, markers: Sequence[Detection] = ()
    ) -> list[Outline] | None:
        """The things that touch the arm's reach in a colour picture. None: it is too dark."""
        size = working_size(size_of(image))
        fine = resized(image, (2 * size[0], 2 * size[1]))
        picture = resized(fine, size).astype(np.float32)
        if np.mean(picture[::4, ::4] > TOO_DARK) < 0.001:
            return None
        view = TableView(look, size)
        background, expected = self._expect(picture, view)
        known = background.known[expected.box].copy()
        cards = view.cards(markers)
        reading = Reading(picture, background, expected, cards)
        reading.update_background()
        scenery, compared, occupied = reading.scenery()
        self._changes = ChangeDetector(scenery, compared & ~cards, background.extent, self._shadows)
        self._changes.calibrate(picture, occupied | view.hidden)
        return traced(
            fine, reading.things, reading.balanced, known, view, expected.box, size_of(image)
        )

    def rest(self) -> None:
        """Frames go by without `changes`."""
        if self._changes:
            self._changes.rest()

    def changes(self, image: Image, size: tuple[int, int] | None = None) -> list[Outline] | None:
        """Coarse outlines of all that is not the background of the last look, the arm included.

        The picture may be shrunk from `size`. None: it cannot be compared, and a look is needed.
        """
        cells = self._changes.find(image) if self._changes else None
        if cells is None:
            return None
        # At twice the size, a border runs along the cells' edges and not through their middles.
        doubled = np.repeat(np.repeat(cells, 2, axis=0), 2, axis=1)
        largest = sorted(borders(doubled), key=cv2.contourArea, reverse=True)[:MAX_OUTLINES]
        polygons = (simplified(border, 1.2) for border in largest)
        return [
            Outline(points=rescaled(points, size_of(doubled), size or size_of(image)).tolist())
            for points in polygons
            if len(points) >= 3
        ]

    def _expect(self, picture: Floats, view: TableView) -> tuple[Background, Expectation]:
        if self.background:
            self.background.follow(picture, view)
            if expected := remembered(picture, self.background):
                return self.background, expected
        self.background = new = Background.unknown(picture, view)
        return new, guessed(picture, new, np.ones_like(picture), new.standing.copy())


def working_size(size: tuple[int, int]) -> tuple[int, int]:
    scale = math.sqrt(WORKING_PIXELS / (size[0] * size[1]))
    width, height = (8 * max(4, round(side * scale / 8)) for side in size)
    return width, height
