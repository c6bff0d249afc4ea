"""Moves a rough border onto the picture's edge, to a fraction of a pixel."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image, interpolate
from kinself.devices.camera.segmentation.arrays import Floats, rms
from kinself.geometry import Array

Ring = NDArray[np.complex128]  # the points x + iy of a closed curve

SEARCH = 5  # pixels to either side
MIN_STEP = 3.0  # levels in two pixels: with less, the border stays where it is


def snapped(image: Image, border: Array) -> Array:
    """A border (n, 2) with a point every two pixels or so, on the strongest edge near it.

    The colour gradient is sampled along each normal and averaged along the border, so that a line
    of the table's pattern, which only crosses it, counts little. A parabola gives the peak.
    """
    ring = border[:, 0] + 1j * border[:, 1]
    offsets = np.arange(-SEARCH - 2, SEARCH + 3)
    for smoothing, spread in (1.5, 4.5), (1.0, 2.5):
        ring = _smoothed(ring, smoothing)
        tangents = _smoothed(np.roll(ring, -1) - np.roll(ring, 1), 1.0)
        normals = 1j * tangents / (np.abs(tangents) + 1e-9)
        profiles = interpolate(image, ring[:, None] + normals[:, None] * offsets).astype(np.float32)
        steps = _smoothed(rms(profiles[:, 2:] - profiles[:, :-2]), smoothing) + MIN_STEP
        prior = np.exp(-0.5 * (offsets[2:-2] / spread) ** 2)
        # The root keeps the stronger edges of print from drawing the border inwards.
        best = (np.sqrt(steps[:, 1:-1]) * prior).argmax(axis=1) + 1
        left, peak, right = (steps[np.arange(len(ring)), best + side] for side in (-1, 0, 1))
        fraction = (right - left) / (2 * np.maximum(2 * peak - left - right, 1e-3))
        ring = ring + normals * (offsets[best + 1] + fraction.clip(-0.5, 0.5))
    ring = _smoothed(ring, 0.8)
    return np.column_stack([ring.real, ring.imag])


def _smoothed(values: Floats | Ring, sigma: float) -> Floats:
    """By a Gaussian along the first axis, whose ends meet."""
    padded = values.take(np.arange(-4, len(values) + 4), axis=0, mode="wrap")
    parts = padded.reshape(len(padded), -1).view(values.real.dtype)
    smooth = cv2.sepFilter2D(parts, -1, np.ones(1), cv2.getGaussianKernel(9, sigma))
    return np.asarray(smooth[4:-4].view(values.dtype).reshape(values.shape))
