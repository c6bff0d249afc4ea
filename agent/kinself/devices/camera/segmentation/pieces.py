"""Divides the foreground into things, and finds their exact borders."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Labels,
    Mask,
    channel_mean,
    components,
    dilated,
    eroded,
    joined_to,
    local_mean,
    local_range,
    rms,
    size_of,
    times,
    to_bytes,
    without_specks,
)

COLOUR_EDGE = 0.1  # of the channels' shares, whose mean is 1
BRIGHTNESS_EDGE = 0.2  # of its logarithm
MIN_CORE = 6  # pixels
MIN_PIECE = 60
SAME_COLOUR = 0.08
SAME_HUE = 0.3  # radians
GREY = 0.13  # the saturation of white, grey and black
ENCLOSED = 0.35  # of a piece's border
NOTCH_RADIUS = 4
NOTCH = 0.68  # the foreground's share around a point of its border; a straight border has 0.56


def split(picture: Floats, things: Mask) -> Labels:
    """A label for each thing.

    Shading keeps the channels' shares, so the pieces are cut where those change. Neighbours are
    joined again if one may be the other's label or shaded side, and their common border ends in no
    notch of the outline: two things that overlap nearly always make one.
    """
    level = channel_mean(picture) + 12
    shares = times(picture + 12, 1 / level)
    even = rms(local_range(shares)) < COLOUR_EDGE + 2 / level
    even &= local_range(np.log(level)) < BRIGHTNESS_EDGE + 4 / level
    cores = without_specks(things & even, MIN_CORE, connectivity=4)
    cores |= things & ~joined_to(things, cores)
    seeds, areas = components(cores, connectivity=4)
    count = len(areas)
    sums = [np.bincount(seeds[cores], plane, count) for plane in shares[cores].T]
    colours = np.stack(sums, axis=1) / np.maximum(areas, 1)[:, None] - 1
    labels = _flood(to_bytes(picture), seeds, things, count)
    return np.asarray(_owners(labels, colours).take(labels))


def _flood(image: Image, seeds: Labels, mask: Mask, count: int) -> Labels:
    """Gives each pixel of the mask to a seed. Nothing flows in from outside."""
    flat = cv2.copyTo(image, mask.view(np.uint8))
    markers = np.where(dilated(mask, 2), seeds, np.int32(count))
    cv2.watershed(flat, markers)
    labels = np.where(mask & (markers > 0) & (markers < count), markers, 0).astype(np.uint16)
    for _ in range(3):
        labels = np.where(mask & (labels == 0), cv2.dilate(labels, np.ones((3, 3))), labels)
    return labels.astype(np.int32)


def _owners(labels: Labels, colours: Floats) -> NDArray[np.int32]:
    """For each piece, the label of the thing that it belongs to."""
    count = len(colours)
    things = labels > 0
    areas = np.bincount(labels[things], minlength=count)
    rim = things & ~eroded(things, 1)
    filled = local_mean(things, NOTCH_RADIUS)
    lengths = np.zeros((count, count))
    notches = np.zeros((count, count))  # 0: their border does not reach the outline
    for one, other in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[1:], np.s_[:-1])):
        meet = np.nonzero((labels[one] != labels[other]) & things[one] & things[other])
        pairs = labels[one][meet], labels[other][meet]
        np.add.at(lengths, pairs, 1)
        np.maximum.at(notches, pairs, filled[one][meet] * (rim[one][meet] | rim[other][meet]))
    lengths += lengths.T
    notches = np.maximum(notches, notches.T)

    perimeters = lengths.sum(axis=1) + np.bincount(labels[rim], minlength=count)
    owners = np.arange(count, dtype=np.int32)
    saturations = np.sqrt((colours**2).mean(axis=1))
    for a, b in zip(*np.nonzero(np.triu(lengths)), strict=True):
        a, b = sorted((a, b), key=lambda piece: saturations[piece])
        same_hue = colours[a] @ colours[b] > 3 * np.cos(SAME_HUE) * saturations[a] * saturations[b]
        related = saturations[a] < GREY or same_hue
        enclosed = any(lengths[a, b] > ENCLOSED * perimeters[piece] for piece in (a, b))
        flush = notches[a, b] < NOTCH if notches[a, b] else enclosed
        same = np.sqrt(((colours[a] - colours[b]) ** 2).mean()) < SAME_COLOUR
        if (same and saturations[a] > GREY) or (related and flush):
            owners[owners == owners[a]] = owners[b]
    for piece in np.argsort(areas):
        own = owners == owners[piece]
        shared = lengths[own].sum(axis=0) * ~own
        if areas[own].sum() < MIN_PIECE and shared.any():
            owners[own] = owners[shared.argmax()]
    return owners


def refined(image: Image, labels: Labels) -> Labels:
    """The labels for a picture of twice the size, with their borders moved onto its edges.

    Meyer's watershed floods a narrow band. The edge's own pixels get -1.
    """
    things = labels > 0
    inner = things & (local_range(labels.astype(np.uint16), 1) == 0)
    outside = labels.max() + 1
    seeds = np.where(dilated(things, 1), labels * inner, outside)
    markers = np.asarray(cv2.resize(seeds, size_of(image), interpolation=cv2.INTER_NEAREST))
    cv2.watershed(image, markers)
    markers[markers == outside] = 0
    return markers
