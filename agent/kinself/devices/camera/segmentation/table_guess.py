"""What the bare table may look like, judged from one picture with things on it."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    borders,
    channel_mean,
    closed,
    components,
    dilated,
    eroded,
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
    Distortion,
    interpolated,
    light_field,
    relit,
)
from kinself.devices.camera.segmentation.regions import without_specks
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.geometry import norm

# A region of one colour is a surface, such as the table or a mat, if it appears this large.
SURFACE_AREA = 0.025  # square metres
SURFACE_RADIUS = 0.04  # metres, of the largest circle in it that has no edge
MAX_SURFACES = 4
TOP_SHARE = 0.4  # of the largest surface within reach: a smaller one may be the floor
COLOUR_EDGE = 0.06  # of the channels' shares
BRIGHTNESS_EDGE = 0.16  # of its logarithm
SHADOW_EDGE = 0.9  # no shadow's is stronger
GRAIN = 0.35  # of a surface's brightness: the most by which its grain differs
SAME_TINT, OTHER_TINT = 0.04, 0.12  # radians
USUAL = 4.0  # standard deviations of the grain
ROUNDING = 0.8  # levels, of JPEG's colours
TILE = 32  # pixels
WIDESPREAD = 0.4  # a colour belongs to the table's pattern if this share of the tiles has it
_BINS = 12  # for each channel


class TableGuess:
    """The table is what is a large surface, or has a colour that occurs all over."""

    def __init__(self, picture: Floats, view: TableView) -> None:
        self._picture = picture
        self._size = width, height = size_of(picture)
        self._half = half = width // 2, height // 2
        plain = cv2.medianBlur(to_bytes(resized(picture, half)), 5).astype(np.float32)
        self._surfaces, tops, edgeless = _surfaces(plain, view)
        self._median = plain
        self._edgeless = edgeless
        self._palette = None if tops else _widespread(picture, view.patch & ~view.hidden)
        self.pattern = self._has_pattern(picture)
        if not tops:
            tops = [opened(resized_mask(self.pattern, half), 2)]
        top = np.any(tops, axis=0)
        self._surfaces = [each for each in self._surfaces if _hull(top)[each].mean() > 0.5]

        if self._palette is None:
            self._smooth, reaches = _smooth_surfaces(plain, self._surfaces)
        else:
            self._smooth = interpolated(plain, tops[0])
            reaches = [(tops[0], np.ones_like(top))]
        distortion = Distortion.between(plain, self._smooth)
        deviation = np.abs(distortion.brightness - 1)
        near = deviation < GRAIN
        residuals = times(plain - self._smooth, 1 / distortion.expected_level)
        self._plain = np.zeros_like(near)
        for surface, reach in reaches:
            level = cv2.mean(distortion.expected_level, reach.view(np.uint8))[0]
            rounding = ROUNDING / max(1, level)
            self._plain |= reach & near & _is_usual(residuals, surface & edgeless & near, rounding)
        grain = self._plain & edgeless
        self._open = without_specks(opened(grain, 1), edgeless.size / 40)
        # The table's top, as far as its edges.
        within = self._open | resized_mask(view.patch, half) | (self._palette is not None)
        self.extent = resized_mask(_hull(top & within), self._size)
        # How far the surfaces stray from their smoothed colour, in tint and in brightness.
        tints, deviations = (
            np.append(each[::2, ::3][self._open[::2, ::3]], 0)
            for each in (distortion.tint(1.5), deviation)
        )
        self.spread = max(0.0, np.percentile(tints, 97)), np.percentile(deviations, 97)

    @cached_property
    def plain(self) -> Mask:
        """What has the very colour of its surface."""
        return resized_mask(self._plain, self._size) | self.pattern

    @cached_property
    def picture(self) -> Floats:
        """With all else painted over."""
        guess = resized(self._smooth, self._size)
        # The median has removed a fine pattern, which is still there under a shadow or glare.
        patterned = self._picture * resized(self._smooth / (self._median + 1), self._size)
        cv2.copyTo(patterned, resized_mask(self._edgeless, self._size).view(np.uint8), guess)
        bare = opened(self._plain, 1) | self._open
        bare |= _between(self._surfaces, bare)
        bare = resized_mask(bare, self._size) | self.pattern
        return cv2.copyTo(self._picture, bare.view(np.uint8), guess)

    def uncovered(self, expected: Floats, unchanged: Mask) -> Mask:
        """Where the table shows that has been seen elsewhere, whatever was expected here.

        A new surface, such as the lid of a box, is not that table.
        """
        if self._palette is not None:
            return self.pattern & ~self._has_pattern(expected)
        labels, areas = components(self._open & np.any(self._surfaces, axis=0))
        same = np.bincount(labels[resized_mask(unchanged, self._half)], minlength=len(areas))
        return resized_mask(dilated(((same > areas / 2) & (areas > 0)).take(labels), 1), self._size)

    def _has_pattern(self, picture: Floats) -> Mask:
        if self._palette is None:
            return np.zeros(picture.shape[:2], bool)
        return np.asarray(local_mean(self._palette.take(_bins(picture)), 3) > 0.6)


def _is_usual(values: Floats, sample: Mask, noise: float) -> Mask:
    """Whether the Mahalanobis distance of three channels is small, by the sample's covariance.

    So a table may vary as its own grain does. The sample is trimmed, since things are in it too.
    """
    some = values[::3, ::3][sample[::3, ::3]]
    for _ in range(2):
        covariance = some.T @ some / max(1, len(some)) + noise**2 * np.eye(3)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        some = some[norm(some @ whitening.T) < USUAL]
    return np.asarray(rms(cv2.transform(values, whitening)) < USUAL / np.sqrt(3))


def _hull(mask: Mask) -> Mask:
    found = borders(mask)
    return painted([cv2.convexHull(np.vstack(found))], size_of(mask)) if found else ~mask


def _between(surfaces: list[Mask], bare: Mask) -> Mask:
    """The blurred line between two surfaces."""
    near = sum(
        (dilated(each, 3).view(np.uint8) for each in surfaces), np.zeros_like(bare, np.uint8)
    )
    return np.asarray(closed(bare, 2) & (near > 1))


def _smooth_surfaces(
    picture: Floats, surfaces: list[Mask]
) -> tuple[Floats, list[tuple[Mask, Mask]]]:
    """The smoothed colour of each surface, the smaller ones lying on the larger, and its reach.

    One reaches to its convex hull, and a little further where the picture has its colour.
    """
    size = size_of(picture)
    cells = size[0] // 4, size[1] // 4
    small = resized(picture, cells)
    grey = np.full_like(small, 128)
    smooth = None
    reaches = []
    for hull, surface in sorted(
        ((_hull(each), each) for each in surfaces), key=lambda pair: -pair[0].sum()
    ):
        gain, _ = light_field(small, grey, resized_mask(surface, cells), passes=4)
        colours = resized(relit(grey, gain), size)
        if smooth is None:
            smooth = colours
            beneath = eroded(surface, 1)
            reaches.append((surface, np.ones_like(surface)))
            continue
        own, other = (Distortion.between(picture, each).tint(1.5) for each in (colours, smooth))
        inside = eroded(hull, 3) | (hull & (other > OTHER_TINT))
        inside |= dilated(hull, TILE // 2) & (own < np.minimum(other - SAME_TINT, OTHER_TINT))
        inside &= ~beneath
        beneath |= eroded(surface, 1)
        inside |= eroded(surface, 1)
        cv2.copyTo(colours, inside.view(np.uint8), smooth)
        reaches = [*((each, reach & ~inside) for each, reach in reaches), (surface, inside)]
    return picture if smooth is None else smooth, reaches


def _surfaces(picture: Floats, view: TableView) -> tuple[list[Mask], list[Mask], Mask]:
    """The large regions of one colour, those that are large within reach, and what has no edge."""
    level = channel_mean(picture) + 10
    shares = times(picture + 10, 1 / level)
    step = local_range(np.log(level))
    even = (rms(local_range(shares)) < COLOUR_EDGE + 2 / level) & (step < SHADOW_EDGE)
    edgeless = even & (step < BRIGHTNESS_EDGE + 2 / level)
    even &= ~resized_mask(view.hidden, size_of(even))
    labels, counts = components(even, connectivity=4)
    metres = view.metres_per_pixel * view.size[0] / even.shape[1]
    areas = counts * metres**2
    solid = ~without_specks(~edgeless, 12)
    radii = cv2.distanceTransform(solid.view(np.uint8), cv2.DIST_L2, 3) * metres
    wide = np.bincount(labels[radii > SURFACE_RADIUS], minlength=len(areas)) > 0
    largest = np.argsort(-areas * wide)[:MAX_SURFACES]
    near = even & resized_mask(view.patch, size_of(even))
    within = np.bincount(labels[near], minlength=len(areas))
    surfaces = {n: dilated(labels == n, 1) for n in largest if wide[n] and areas[n] > SURFACE_AREA}
    least = max(TOP_SHARE * max((within[n] for n in surfaces), default=0), 0.1 * near.sum())
    tops = [each for n, each in surfaces.items() if within[n] > least]
    return [*surfaces.values()], tops, edgeless


def _bins(picture: Floats) -> NDArray[np.int16]:
    blue, green, red = (picture * (_BINS / 256)).clip(0, _BINS - 1).astype(np.int16).T
    return np.asarray((blue * _BINS + green) * _BINS + red).T


def _widespread(picture: Floats, patch: Mask) -> Mask:
    """For each bin of colours, whether it or a darker shade of it occurs all over the patch."""
    rows, columns = np.nonzero(patch)
    tiles = rows // TILE * (patch.shape[1] // TILE + 1) + columns // TILE
    bins = _bins(picture)
    occurs = np.zeros((tiles.max(initial=0) + 1, _BINS**3), bool)
    occurs[tiles, bins[patch]] = True
    palette = occurs.sum(axis=0) > WIDESPREAD * occurs.any(axis=1).sum()
    some = picture[::4, ::4][palette.take(bins[::4, ::4])]
    for shade in np.linspace(0.5, 1.1, 7):
        palette[_bins(shade * some)] = True
    return np.asarray(palette)
