"""What the bare table may look like, judged from one picture with things on it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    closed,
    components,
    dilated,
    local_mean,
    local_range,
    opened,
    painted,
    resized,
    resized_mask,
    rms,
    size_of,
    times,
    to_bytes,
)
from kinself.devices.camera.segmentation.lighting import (
    DARKEST_SHADOW,
    Distortion,
    light_field,
    relit,
)
from kinself.devices.camera.segmentation.table_view import TableView

# A region of one colour is a surface, such as the table or a mat, if it appears this large.
SURFACE_AREA = 0.025  # square metres
SURFACE_RADIUS = 0.045  # metres, of the largest circle in it
MAX_SURFACES = 4
COLOUR_EDGE = 0.06  # of the channels' shares
BRIGHTNESS_EDGE = 0.9  # of its logarithm: more than any shadow
SAME_TINT = 0.04  # radians
SAME_BRIGHTNESS = 0.1
TILE = 24  # pixels
WIDESPREAD = 0.4  # a colour belongs to the table's pattern if this share of the tiles has it
_BIN = 16  # levels


@dataclass(frozen=True, eq=False)
class TableGuess:
    """A picture with all painted over that is not a large surface or a widespread colour."""

    picture: Floats
    extent: Mask  # the table's top, as far as its edges


def guess_table(picture: Floats, view: TableView) -> TableGuess:
    width, height = size = size_of(picture)
    half = width // 2, height // 2
    plain = cv2.medianBlur(to_bytes(resized(picture, half)), 5).astype(np.float32)
    patch = resized_mask(view.patch, half)
    surfaces, tops = _surfaces(plain, view, patch)
    pattern = local_mean(_widespread(picture, view.patch & ~view.hidden), 3) > 0.8
    if not tops:
        tops = [opened(resized_mask(pattern, half), 3)]
    points = cv2.findNonZero(np.any(tops, axis=0).view(np.uint8))
    extent = np.ones_like(patch) if points is None else painted([cv2.convexHull(points)], half)

    smooth = _smooth_surfaces(plain, surfaces or tops)
    distortion = Distortion.between(plain, smooth)
    alike = distortion.tint(1.5) < SAME_TINT
    lit = alike & (np.abs(distortion.brightness - 1) < SAME_BRIGHTNESS)
    # Closing takes in the blurred line between two surfaces.
    bare = resized_mask(opened(closed(lit, 2), 1), size) | pattern
    guess = resized(smooth, size)
    # The median has removed a fine pattern, which is still there under a shadow.
    shaded = alike & (distortion.brightness < 1) & (distortion.brightness > DARKEST_SHADOW)
    shaded &= local_range(distortion.brightness) < SAME_BRIGHTNESS
    brightened = times(picture, resized(1 / distortion.brightness.clip(min=0.1), size))
    cv2.copyTo(brightened, resized_mask(opened(shaded, 1), size).view(np.uint8), guess)
    cv2.copyTo(picture, bare.view(np.uint8), guess)
    return TableGuess(guess, resized_mask(extent, size))


def _smooth_surfaces(picture: Floats, surfaces: list[Mask]) -> Floats:
    """Each pixel gets the smoothed colour of a surface nearby that it is like, or the nearest."""
    size = size_of(picture)
    cells = size[0] // 4, size[1] // 4
    small = resized(picture, cells)
    grey = np.full_like(small, 128)
    smooth = picture.copy()
    least = np.full(size[::-1], np.inf, np.float32)
    for surface in surfaces:
        gain, _ = light_field(small, grey, resized_mask(surface, cells), passes=4)
        colours = resized(relit(grey, gain), size)
        cost = cv2.distanceTransform((~surface).view(np.uint8), cv2.DIST_L2, 3)
        distortion = Distortion.between(picture, colours)
        alike = (distortion.tint(1.5) < SAME_TINT) & (distortion.brightness > DARKEST_SHADOW)
        cost += TILE * ~(alike & (distortion.brightness < 1 + 2 * SAME_BRIGHTNESS))
        cv2.copyTo(colours, (cost < least).view(np.uint8), smooth)
        least = np.minimum(least, cost)
    return smooth


def _surfaces(picture: Floats, view: TableView, patch: Mask) -> tuple[list[Mask], list[Mask]]:
    """The large regions of one colour, and those of them that are large within the patch."""
    level = channel_mean(picture) + 10
    shares = times(picture + 10, 1 / level)
    even = rms(local_range(shares)) < COLOUR_EDGE + 2 / level
    even &= local_range(np.log(level)) < BRIGHTNESS_EDGE
    labels, _ = components(even, connectivity=4)
    metres = resized(view.metres_per_pixel, size_of(even)) * view.size[0] / even.shape[1]
    areas = np.bincount(labels[even], metres[even] ** 2, minlength=1)
    radii = cv2.distanceTransform(even.view(np.uint8), cv2.DIST_L2, 3) * metres
    wide = np.bincount(labels[radii > SURFACE_RADIUS], minlength=len(areas)) > 0
    largest = np.argsort(-areas * wide)[:MAX_SURFACES]
    within = np.bincount(labels[even & patch], metres[even & patch] ** 2, len(areas))
    surfaces = {n: dilated(labels == n, 1) for n in largest if wide[n] and areas[n] > SURFACE_AREA}
    return [*surfaces.values()], [each for n, each in surfaces.items() if within[n] > SURFACE_AREA]


def _widespread(picture: Floats, patch: Mask) -> Mask:
    """The pixels whose colour occurs all over the patch."""
    blue, green, red = (to_bytes(picture) // _BIN).transpose(2, 0, 1)
    count = 256 // _BIN
    colours = (blue.astype(np.int16) * count + green) * count + red
    rows, columns = np.nonzero(patch[::2, ::2])
    tiles = (2 * rows // TILE) * (patch.shape[1] // TILE + 1) + 2 * columns // TILE
    occurs = np.zeros((tiles.max(initial=0) + 1, count**3), bool)
    occurs[tiles, colours[2 * rows, 2 * columns]] = True
    common = occurs.sum(axis=0) > WIDESPREAD * occurs.any(axis=1).sum()
    return np.asarray(common.take(colours))
