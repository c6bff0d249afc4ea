"""Tells things from light and shadow in a small picture, even skin from wood.

With q = picture / expected in each channel, a shadow scales q, and tints it between blue and red
since its light has another colour temperature. It leaves (q_b - 2 q_g + q_r), from green to
magenta, near zero. That is the illumination invariant of Finlayson and Hordley, to first order.
"""

from __future__ import annotations

import cv2
import numpy as np

from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    closed,
    eroded,
    local_range,
    opened,
    rim_of,
    rms,
)
from kinself.devices.camera.segmentation.lighting import BLACK, DARKEST_SHADOW
from kinself.devices.camera.segmentation.regions import Regions, joined_to

# An orthogonal basis for q, of which the last two have unit length.
_AXES = np.array([[1 / 3] * 3, [1, 0, -1] / np.sqrt(2), [1, -2, 1] / np.sqrt(6)], np.float32)
NOISE = 1.0  # levels of 255, in a cell that averages many pixels
LEAST_DIFFERENCE = 4.0  # levels: in the dark, ratios mean little
CLIPPED = 248
MISALIGNMENT = 0.3  # of the background's local range
# What light may do along each axis: a share of the brightness, and of its change.
INVARIANT_BASE, INVARIANT_SLOPE = 0.02, 0.04
TEMPERATURE_BASE, MAX_TEMPERATURE_SLOPE = 0.035, 0.5
MAX_SHADOW_TINT = 0.22  # of its brightness
FAINT_TINT = 0.65  # of what light may do, as a mean over nine cells
SHADOW = 0.85  # a brightness at which a shadow's colour can be measured
MIN_SHADOW_CELLS = 10
BRIGHTER = 0.08
SHARP_STEP = 0.08  # of the brightness, over three cells
SHARP_SHARE = 0.5  # of a border


class ShadowFilter:
    """Remembers how much the lamps tint a shadow. Under lamps of one colour, that is nothing."""

    def __init__(self) -> None:
        self._slope = MAX_TEMPERATURE_SLOPE

    def unlike_light(
        self, picture: Floats, expected: Floats, ceiling: Floats, *, new_light: bool
    ) -> Mask:
        """`ceiling` is by how much each cell may get brighter, if it was learned in a shadow."""
        floor = expected + BLACK
        ratios = 1 + (picture - expected) / floor
        brightness, temperature, invariant = cv2.split(cv2.transform(ratios, _AXES))
        slacks = cv2.split(MISALIGNMENT * local_range(cv2.transform(cv2.log(floor), _AXES)))
        blue, green, red = cv2.split(floor)
        noise = NOISE / np.minimum(np.minimum(blue, green), red)
        change = np.abs(brightness - 1)

        def excess(values: Floats, base: float, slope: float, slack: Floats) -> Floats:
            shadow = np.minimum(slope * change, MAX_SHADOW_TINT * brightness)
            return np.asarray(np.abs(values) / ((base + slack) * brightness + shadow + noise))

        tint = excess(invariant, INVARIANT_BASE, INVARIANT_SLOPE, slacks[2])
        shadows = _apart_from_edge((brightness < SHADOW) | (tint > 1))
        shadows = eroded(shadows & (tint < 1) & (brightness > DARKEST_SHADOW), 1)
        self._measure(np.abs(temperature[shadows]) / change[shadows], new_light=new_light)
        tint = np.maximum(tint, excess(temperature, TEMPERATURE_BASE, self._slope, slacks[1]))
        unclipped = cv2.inRange(np.maximum(picture, expected), (0, 0, 0), (CLIPPED,) * 3) > 0
        tint *= unclipped | (brightness < SHADOW)
        black = brightness < DARKEST_SHADOW - noise
        bright = brightness > ceiling + BRIGHTER + slacks[0] + noise
        difference = rms(picture - expected)
        differs = difference > LEAST_DIFFERENCE
        # Where a shadow has left, the edge is the background's, and not the picture's.
        new_edges = local_range(cv2.log(channel_mean(picture) + BLACK)) > slacks[0] / MISALIGNMENT
        sharp = new_edges & (local_range(brightness) > SHARP_STEP)
        unlike = (tint > 1) | black | _bordered_by(sharp, bright & differs)
        found = opened(closed(unlike & differs, 1), 1)
        # Hysteresis, for skin of nearly the table's colour at the end of a sleeve that shows.
        if (entering := found & _border_of(found)).any():
            faint = cv2.blur(np.minimum(tint, 1), (3, 3)) > FAINT_TINT
            faint &= difference > LEAST_DIFFERENCE / 2
            found |= joined_to(found | opened(closed(faint, 1), 1), entering)
        return found

    def _measure(self, slopes: Floats, *, new_light: bool) -> None:
        """Some of the dark cells may be a thing's, so only a new light can raise the slope."""
        if len(slopes) >= MIN_SHADOW_CELLS:
            quartile = float(np.partition(slopes, len(slopes) // 4)[len(slopes) // 4])
            self._slope = min(5 * quartile, MAX_TEMPERATURE_SLOPE if new_light else self._slope)


def _border_of(picture: Mask) -> Mask:
    border = np.ones_like(picture)
    border[2:-2, 2:-2] = False
    return border


def _apart_from_edge(mask: Mask) -> Mask:
    """What comes from the picture's edge may be a dark hand."""
    return mask & ~joined_to(mask, _border_of(mask))


def _bordered_by(edges: Mask, mask: Mask) -> Mask:
    """Without glare, which fades towards its border."""
    regions = Regions.connected(mask)
    return regions.painted(regions.within(rim_of(mask)).share_in(edges) > SHARP_SHARE)
