"""From labelled pixels to the outlines that the camera sends."""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Box,
    Floats,
    Labels,
    Mask,
    borders,
    box_around,
    rescaled,
    size_of,
    to_bytes,
)
from kinself.devices.camera.segmentation.edges import creases, snapped
from kinself.devices.camera.segmentation.lids import has_lid
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.protocol.camera import MAX_CREASES, MAX_OUTLINE_POINTS, MAX_OUTLINES, Outline

LARGE = 3000  # pixels: the outline of a larger box tells its shape without creases
MIN_LID = 0.05  # metres: nothing narrower is taken for hollow


class _Piece(NamedTuple):
    """The pixels of one label."""

    box: Box
    mask: Mask  # within the box
    border: Floats  # (n, 2)
    area: int


def traced(
    fine: Image,
    labels: Labels,
    lit: Floats,
    known: Mask,
    view: TableView,
    part: Box,
    size: tuple[int, int],
) -> list[Outline]:
    """For a picture of that `size`, which `fine` shows at twice the view's.

    The labels, their colours `lit` and the `known` background are of one `part` of the view.
    """
    origin = _corner(part)
    _, groups = cv2.connectedComponents((labels > 0).view(np.uint8))
    pieces = _largest(labels)
    # The arm's border need not be exact, and no shape is fitted to it.
    on_arm = [bool(view.hidden[part][piece.box][piece.mask].all()) for piece in pieces]
    rough = [2 * (piece.border + origin) + 0.5 for piece in pieces]
    wanted = [n for n, piece in enumerate(pieces) if not (on_arm[n] and piece.area > LARGE)]
    exact = dict(zip(wanted, snapped(fine, [rough[n] for n in wanted]), strict=True))
    outlines = []
    for n, (box, own, border, area) in enumerate(pieces):
        points = simplified(exact.get(n, rough[n]).astype(np.float32), 0.5 if n in exact else 1.5)
        if len(points) < 3:
            continue
        is_wide = np.ptp(border, axis=0).max() * view.metres_per_pixel > MIN_LID and not on_arm[n]
        edges = creases(lit[box], own, labels[box] > 0) if area < LARGE else ()
        ends = np.reshape(edges[:MAX_CREASES], (-1, 2, 2)) + _corner(box) + origin
        outlines.append(
            Outline(
                points=rescaled(points, size_of(fine), size).round(1).tolist(),
                colour=_median_colour(lit[box], own),
                hollow=False if is_wide and has_lid(lit, origin, view, border) else None,
                group=int(groups[border[0, 1], border[0, 0]]),
                sure=bool(known[box][own].mean() > 0.5),
                creases=rescaled(ends, view.size, size).round(1).tolist() or None,
            )
        )
    return outlines


def _corner(box: Box) -> Floats:
    return np.array([box[1].start, box[0].start])


def _largest(labels: Labels) -> list[_Piece]:
    areas = np.bincount(labels[labels > 0])
    compact = labels.astype(np.uint16)
    pieces = []
    for label in np.argsort(-areas)[: min(MAX_OUTLINES, np.count_nonzero(areas))].tolist():
        box = box_around(own := compact == label, 3)
        mask = own[box].copy()
        border = max(borders(mask, every_pixel=True), key=len) + _corner(box)
        pieces.append(_Piece(box, mask, border, areas[label]))
    return pieces


def _median_colour(picture: Floats, mask: Mask) -> tuple[int, int, int]:
    rows, columns = np.nonzero(mask)
    step = math.ceil(len(rows) / 300)
    sample = np.sort(picture[rows[::step], columns[::step]], axis=0)
    blue, green, red = to_bytes(sample[len(sample) // 2]).ravel().tolist()
    return red, green, blue


def simplified(border: Floats, tolerance: float) -> Floats:
    """By Douglas and Peucker's algorithm, to no more points than a message takes."""
    while len(points := cv2.approxPolyDP(border, tolerance, True)) > MAX_OUTLINE_POINTS:
        tolerance *= 2
    return points.reshape(-1, 2)
