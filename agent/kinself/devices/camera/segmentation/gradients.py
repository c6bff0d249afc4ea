"""The edges and the pattern of a picture, against those of the background."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    dilated,
    eroded,
    local_mean,
    local_range,
    opened,
    to_bytes,
)
from kinself.devices.camera.segmentation.lighting import Distortion

STEPS = 64  # to a unit of the logarithm. It is kept in bytes, which OpenCV filters fastest
SHARPNESS = 60  # percent of a step that lie within two pixels
MIN_STEP = 0.07  # of the logarithm
STEEP = 0.25  # likewise: no glare or soft shadow changes so much in two pixels
MIN_PATTERN = 0.015  # likewise


class Gradients:
    """A step is the local range of the logarithm, which the light's level leaves alone.

    An edge is a step that both the picture and its ratio to the background have. So the table's
    pattern has none, whether it shows, lies in a shadow or is covered.
    """

    def __init__(
        self, picture: Floats, expected: Floats, distortion: Distortion, noise: float, guessed: Mask
    ) -> None:
        self._distortion, self._noise, self._guessed = distortion, noise, guessed
        levels = np.arange(256)
        logarithm = to_bytes(STEPS * np.log(1 + levels / (10 * noise))).ravel()
        now, before = (cv2.LUT(to_bytes(each), logarithm) for each in (picture, expected))
        self._logarithms = now, before
        self.steps = _steps(now), _steps(before)  # in the picture, and in the background
        ratio = cv2.addWeighted(now, 1, before, -1, 128)
        narrow = _steps(ratio)
        step = np.minimum(narrow, self.steps[0])
        least = to_bytes(STEPS * (MIN_STEP + 2 * noise / (levels + 10 * noise)) - 0.5).ravel()
        self.edges: Mask = step > cv2.LUT(to_bytes(distortion.level), least)
        self.steep: Mask = step > int(STEPS * STEEP)
        # Those that are clearly stronger than the background's.
        self.new_edges = self.edges & (self.steps[0] > cv2.add(self.steps[1], self.steps[1] // 2))
        cv2.copyTo(step, dilated(guessed, 1).view(np.uint8), narrow)  # a guess has seams
        self.sharpness = cv2.divide(narrow * self.edges, _steps(ratio, 3), scale=100)
        self.sharp: Mask = self.new_edges & (self.sharpness > SHARPNESS)

    @cached_property
    def pattern_hidden(self) -> Mask:
        """Where the background's fine pattern is missing from the picture, by local regression."""
        least = MIN_PATTERN + self._noise / (self._distortion.expected_level + 10 * self._noise)
        before = _detail(self._logarithms[1])
        energy = local_mean(before * before, 2)
        patterned = dilated(eroded((energy > least * least) & ~self._guessed, 5), 3)
        if not patterned.any():
            return patterned
        slope = local_mean(_detail(self._logarithms[0]) * before, 2) / (energy + 1e-9)
        kept = float(np.median(slope[patterned][::7]))  # blur takes some
        return opened(patterned & (slope < 0.35 * kept) & (kept > 0.5), 2)


def _steps(logarithm: Floats, radius: int = 1) -> Image:
    return channel_mean(local_range(logarithm, radius))


def _detail(logarithm: Floats) -> Floats:
    level = channel_mean(logarithm).astype(np.float32) / STEPS
    return np.asarray((level - local_mean(level, 2)).clip(-0.1, 0.1))
