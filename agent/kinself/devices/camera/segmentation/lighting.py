"""Compares a picture with the background, whatever the light has done meanwhile."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    eroded,
    local_range,
    resized,
    rms,
    size_of,
    times,
)

BLACK = 2.0  # levels of 255, added so that ratios of dark pixels stay finite
DARKEST_SHADOW = 0.3  # as a share of the lit table
GRAIN = 1.25  # a place that is less dark than this is part of the pattern
MIN_LEVEL = 8.0  # a darker background says nothing about the light
# From one pass to the next, the light may differ by so much in brightness and in colour.
BRIGHTNESS_STEP = 0.1
COLOUR_STEP = 0.035
UNUSUAL = 4.0  # times the median
MAX_SLOPE = 0.2  # of the light's logarithm, over three cells
_COARSER_WEIGHT = 0.1


def interpolated(values: Floats, known: Mask) -> Floats:
    """Smooths three channels, and fills in where they are not known.

    The pull-push algorithm of Gortler et al., "The Lumigraph", 1996.
    """
    weights = known.astype(np.float32) + 1e-12
    levels = [cv2.pyrDown(cv2.merge([times(values, weights), weights]))]
    while min(levels[-1].shape[:2]) > 2:
        levels.append(cv2.pyrDown(levels[-1]))
    total: Floats = levels.pop()
    for level in reversed(levels):
        total = level + _COARSER_WEIGHT * cv2.pyrUp(total, dstsize=size_of(level))
    smooth = times(cv2.cvtColor(total, cv2.COLOR_BGRA2BGR), 1 / total[..., 3])
    return resized(smooth, size_of(values))


def light_field(
    picture: Floats, background: Floats, known: Mask, passes: int, *, strict: bool = True
) -> tuple[Floats, Mask]:
    """The smooth gain of each channel from background to picture, and the cells that show it.

    It starts from the median gain. Each pass takes in the cells that nearly agree, so it follows
    daylight, glare and soft shadows, and stops at the sharp border of a thing. Mains flicker under
    a rolling shutter is a gain for each row. Use it on pictures of about 100 cells across.
    A `strict` one follows no tint that is unusual for this picture, and so no nearly grey thing.
    """
    ratio = np.log((picture + BLACK) / (background + BLACK))
    level = channel_mean(background)
    noise = 1 / (channel_mean(picture) + BLACK)
    usable = known & (level > MIN_LEVEL)
    if not usable.any():
        return np.ones_like(picture), usable
    usable &= rms(local_range(ratio)) < MAX_SLOPE + 2 * noise
    field = np.empty_like(ratio)
    field[:] = _typical(ratio[usable if usable.any() else known])
    agree = usable
    for _ in range(passes):
        residual = ratio - field
        brightness = channel_mean(residual)
        colour_squared = channel_mean(residual * residual) - brightness**2
        step = COLOUR_STEP
        if strict and len(some := colour_squared[agree][::5]):
            step = min(step, UNUSUAL * math.sqrt(max(0, np.median(some))))
        same_colour = usable & (colour_squared < (step + noise) ** 2)
        near = same_colour & (np.abs(brightness) < 2 * BRIGHTNESS_STEP)
        rows = (brightness * near).sum(axis=1) / (near.sum(axis=1) + 0.1 * near.shape[1])
        rows = rows.astype(np.float32)[:, None]
        agree = eroded(same_colour & (np.abs(brightness - rows) < BRIGHTNESS_STEP + noise), 1)
        if not agree.any():
            break
        field = interpolated(ratio, agree)
    return np.exp(field), agree


def _typical(ratios: Floats) -> Floats:
    some = ratios[:: 1 + len(ratios) // 400]
    return np.asarray(np.sort(some, axis=0)[len(some) // 2])


def relit(background: Floats, gain: Floats) -> Floats:
    """How the background would look now."""
    return np.asarray(np.minimum(background * gain, 255))


def unshadowed(
    background: Floats, cells: tuple[int, int], grain: float = GRAIN, side: int = 0
) -> Floats:
    """How much brighter each pixel may get, if it was learned in a shadow that then moves on.

    A closing fills the dark places that are narrower than `side` cells, or a sixth of the picture.
    """
    level = channel_mean(resized(background, cells)) + BLACK
    side = side or cells[0] // 6 | 1
    around = cv2.morphologyEx(level, cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    factor = np.minimum(around / level, 1 / DARKEST_SHADOW)
    return resized(np.where(factor > grain, factor, np.float32(1)), size_of(background))


@dataclass(frozen=True, eq=False)
class Distortion:
    """How a picture I differs from the expected E. A shadow changes only the brightness.

    brightness = I·E / E·E, and colour = |I - brightness E|, as in Horprasert, Harwood and Davis,
    "A statistical approach for real-time robust background subtraction and shadow detection", 1999.
    """

    brightness: Floats
    colour: Floats  # in levels, as the root mean square over the channels
    level: Floats  # of the picture, likewise
    expected_level: Floats

    @classmethod
    def between(cls, picture: Floats, expected: Floats) -> Distortion:
        own = channel_mean(picture * picture)
        other = channel_mean(expected * expected)
        product = channel_mean(picture * expected)
        colour = np.sqrt(np.abs(own - product * product / (other + 0.01)))
        other += 1
        return cls((product + 1) / other, colour, np.sqrt(own + 1), np.sqrt(other))

    def tint(self, tolerance: Floats | float) -> Floats:
        """The angle in radians between the two colours, beyond a tolerance in levels."""
        return np.asarray((self.colour - tolerance) / self.level)

    def brighter(self, factor: Floats | float, tolerance: Floats | float) -> Mask:
        return np.asarray(self.level > factor * self.expected_level + tolerance)

    def darker(self, factor: float, tolerance: Floats | float) -> Mask:
        return np.asarray(self.level < factor * self.expected_level - tolerance)
