"""A thing's edges to a fraction of a pixel: its border, and the creases between its faces."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image, interpolate
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    eroded,
    rms,
    to_bytes,
)
from kinself.geometry import Array, norm

Ring = NDArray[np.complex128]  # the points x + iy of a closed curve

SEARCH = 5  # pixels to either side
OVERLAP = 16  # points
MIN_STEP = 3.0  # levels in two pixels: with less, the border stays where it is
FULL_STEP = 30.0  # likewise: a stronger edge, as print has, is no likelier to be the border
OUTER_SHARE = 0.35  # of the strongest edge, which one further out must have
MIN_CREASE = 6  # pixels
CREASE_TINT = 0.12  # radians between the colours on its two sides


def snapped(image: Image, borders: Sequence[Array]) -> list[Array]:
    """Anticlockwise borders (n, 2) with a point every two pixels or so, on the edges near them.

    The colour gradient is sampled along each normal and averaged along the border, so that a line
    of the table's pattern, which only crosses it, counts little. The outermost clear peak is taken,
    since print has stronger edges than the thing itself. A parabola gives its place.
    """
    if not borders:
        return []
    # All are moved as one curve, in which each overlaps itself so that its ends meet.
    rings = [b.take(np.arange(-OVERLAP, len(b) + OVERLAP), axis=0, mode="wrap") for b in borders]
    ring = np.vstack(rings) @ np.array([1, 1j])
    offsets = np.arange(-SEARCH - 2, SEARCH + 3)
    for smoothing, middle, spread in (1.5, -1.0, 2.5), (1.0, 0.0, 1.2):
        ring = _smoothed(ring, smoothing)
        tangents = _smoothed(np.roll(ring, -1) - np.roll(ring, 1), 1.0)
        normals = 1j * tangents / (np.abs(tangents) + 1e-9)
        profiles = interpolate(image, ring[:, None] + normals[:, None] * offsets).astype(np.float32)
        steps = _smoothed(rms(profiles[:, 2:] - profiles[:, :-2]), smoothing)
        inner = steps[:, 1:-1]
        peaks = (inner >= np.maximum(steps[:, :-2], steps[:, 2:])) & (inner > MIN_STEP)
        nearness = np.exp(-0.5 * ((offsets[2:-2] - middle) / spread) ** 2)
        scores = peaks * np.minimum(inner, FULL_STEP) * nearness
        clear = scores > OUTER_SHARE * scores.max(axis=1, keepdims=True)
        best = inner.shape[1] - clear[:, ::-1].argmax(axis=1)
        left, peak, right = (steps[np.arange(len(ring)), best + side] for side in (-1, 0, 1))
        fraction = (right - left) / (2 * np.maximum(2 * peak - left - right, 1e-3))
        ring = ring + normals * (offsets[best + 1] + fraction.clip(-0.5, 0.5)) * clear.any(axis=1)
    points = _smoothed(ring, 0.8)[:, None].view(float)
    ends = np.cumsum([len(each) for each in rings])
    return [each[OVERLAP:-OVERLAP] for each in np.split(points, ends[:-1])]


def creases(picture: Floats, own: Mask, things: Mask) -> Array:
    """The straight edges (n, 2, 2) in a thing that change only its brightness, the longest first.

    They are found by the line segment detector of Grompone von Gioi et al., 2010.
    """
    level = np.log(channel_mean(picture) + 10)
    contrast = to_bytes((128 + 160 * (level - level[own].mean())).clip(min=0))
    found = cv2.createLineSegmentDetector(cv2.LSD_REFINE_NONE, 1.0).detect(contrast)[0]
    ends = np.reshape(() if found is None else found, (-1, 2, 2)).astype(float)
    lengths = norm(ends[:, 1] - ends[:, 0])
    ends = ends[np.argsort(-lengths)[: np.count_nonzero(lengths >= MIN_CREASE)]]
    if not len(ends):
        return ends
    start, end = (ends @ np.array([1, 1j])).T[..., None]
    points = start + (end - start) * np.linspace(0.15, 0.85, 5)
    normal = 2j * (end - start) / np.abs(end - start)
    one, other = (
        interpolate(picture, points + side).mean(axis=1) + 4 for side in (normal, -normal)
    )
    shading = (one * other).sum(axis=1) > np.cos(CREASE_TINT) * norm(one) * norm(other)
    inside, mine = (
        interpolate(mask.astype(np.float32), points).mean(axis=1)
        for mask in (eroded(things, 2), own)
    )
    return np.asarray(ends[shading & (inside > 0.6) & (mine >= 0.5)])


def _smoothed(values: Floats | Ring, sigma: float) -> Floats:
    """By a Gaussian along the first axis."""
    parts = values.reshape(len(values), -1).view(values.real.dtype)
    smooth = cv2.GaussianBlur(parts, (1, 9), 0, sigmaY=sigma)
    return np.asarray(smooth.view(values.dtype).reshape(values.shape))
