"""From pictures to the outlines of the things on the table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from kinself.devices.camera.detector import Detection
from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Labels,
    Mask,
    borders,
    components,
    rescaled,
    resized,
    resized_mask,
    size_of,
    to_bytes,
)
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.change_detector import ChangeDetector
from kinself.devices.camera.segmentation.edges import creases, snapped
from kinself.devices.camera.segmentation.lids import has_lid
from kinself.devices.camera.segmentation.lighting import light_field
from kinself.devices.camera.segmentation.reading import Reading
from kinself.devices.camera.segmentation.shadow_invariant import ShadowFilter
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.protocol.camera import MAX_CREASES, MAX_OUTLINE_POINTS, MAX_OUTLINES, Look, Outline

WORKING_PIXELS = 640 * 360  # whatever the camera's resolution; borders are found at twice the size
TOO_DARK = 30  # levels of 255, for the brightest part of the picture
LARGE = 3000  # pixels: the outline of a larger box tells its shape without creases
MIN_LID = 0.05  # metres: nothing narrower is taken for hollow
SAME_TABLE = 0.15  # the least share of the remembered patch that must look as it did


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
        background, gain = self._background_for(picture, view)
        known = background.known.copy()
        reading = Reading(picture, background, gain, markers)
        reading.update_background()
        self._changes = ChangeDetector(*reading.scenery(), background.extent, self._shadows)
        self._changes.calibrate(picture, reading.occupied | view.hidden)
        return _outlines(fine, reading.things, reading.balanced, known, view, size_of(image))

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

    def _background_for(self, picture: Floats, view: TableView) -> tuple[Background, Floats]:
        """The background in this view, and the gain from its light to the picture's."""
        if self.background:
            self.background.follow(picture, view)
            cells = view.size[0] // 4, view.size[1] // 4
            known = resized_mask(self.background.known & ~view.hidden, cells, share=0.99)
            small = resized(picture, cells), resized(self.background.picture, cells)
            gain, agree = light_field(*small, known, passes=6)
            patch = known & resized_mask(view.patch, cells)
            if np.count_nonzero(agree & patch) >= SAME_TABLE * np.count_nonzero(patch):
                return self.background, resized(gain, view.size)
        self.background = Background.unknown(picture, view)
        return self.background, np.ones_like(picture)


def working_size(size: tuple[int, int]) -> tuple[int, int]:
    scale = math.sqrt(WORKING_PIXELS / (size[0] * size[1]))
    width, height = (8 * max(4, round(side * scale / 8)) for side in size)
    return width, height


def _outlines(
    fine: Image, labels: Labels, lit: Floats, known: Mask, view: TableView, size: tuple[int, int]
) -> list[Outline]:
    groups, _ = components(labels > 0)
    pieces = _largest(labels)
    # The arm's border need not be exact, and it has no shape to be fitted.
    on_arm = [bool(view.hidden[piece.box][piece.mask].all()) for piece in pieces]
    rough = [2 * piece.border + 0.5 for piece in pieces]
    exact = [n for n, piece in enumerate(pieces) if not (on_arm[n] and piece.area > LARGE)]
    moved = dict(zip(exact, snapped(fine, [rough[n] for n in exact]), strict=True))
    outlines = []
    for n, (box, own, border, area) in enumerate(pieces):
        points = simplified(moved.get(n, rough[n]).astype(np.float32), 0.5 if n in moved else 1.5)
        if len(points) < 3:
            continue
        step = 1 + int(math.sqrt(area / 300))
        sample = lit[box][::step, ::step][own[::step, ::step]]
        sample = sample if len(sample) else lit[box][own]
        blue, green, red = to_bytes(np.sort(sample, axis=0)[len(sample) // 2]).ravel().tolist()
        is_wide = np.ptp(border, axis=0).max() * view.metres_per_pixel > MIN_LID and n in moved
        edges = creases(lit[box], own, labels[box] > 0) if area < LARGE else ()
        ends = np.reshape(edges[:MAX_CREASES], (-1, 2, 2)) + np.array([box[1].start, box[0].start])
        outlines.append(
            Outline(
                points=rescaled(points, size_of(fine), size).round(1).tolist(),
                colour=(red, green, blue),
                hollow=False if is_wide and has_lid(lit, view, border) else None,
                group=int(groups[border[0, 1], border[0, 0]]),
                sure=bool(known[box][own].mean() > 0.5),
                creases=rescaled(ends, size_of(lit), size).round(1).tolist() or None,
            )
        )
    return outlines


class _Piece(NamedTuple):
    """The pixels of one label."""

    box: tuple[slice, slice]
    mask: Mask  # within the box
    border: Floats  # (n, 2), in the whole picture
    area: int


def _largest(labels: Labels) -> list[_Piece]:
    areas = np.bincount(labels[labels > 0])
    compact = labels.astype(np.uint16)
    pieces = []
    for label in np.argsort(-areas)[: min(MAX_OUTLINES, np.count_nonzero(areas))].tolist():
        own = compact == label
        x, y, width, height = cv2.boundingRect(own.view(np.uint8))
        left, top = max(x - 3, 0), max(y - 3, 0)
        box = np.s_[top : y + height + 3, left : x + width + 3]
        mask = own[box].copy()
        border = max(borders(mask, every_pixel=True), key=len) + np.array([left, top])
        pieces.append(_Piece(box, mask, border, areas[label]))
    return pieces


def simplified(border: Floats, tolerance: float) -> Floats:
    """By Douglas and Peucker's algorithm, to no more points than a message takes."""
    while len(points := cv2.approxPolyDP(border, tolerance, True)) > MAX_OUTLINE_POINTS:
        tolerance *= 2
    return points.reshape(-1, 2)
