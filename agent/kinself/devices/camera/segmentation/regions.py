"""Statistics of labelled regions, which visit only the labelled pixels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.segmentation.arrays import Floats, Labels, Mask


@dataclass(frozen=True, eq=False)
class Regions:
    """Sets of pixels. Each result has one value for each label, and the label 0 has no pixels."""

    pixels: NDArray[np.intp]  # their places in the flattened picture
    labels: NDArray[np.intp]  # of each of those
    count: int
    shape: tuple[int, ...]

    @classmethod
    def labelled(cls, labels: Labels) -> Regions:
        pixels = np.flatnonzero(labels > 0)
        own = labels.take(pixels).astype(np.intp)
        return cls(pixels, own, own.max(initial=0) + 1, labels.shape)

    @classmethod
    def connected(cls, mask: Mask, connectivity: int = 8) -> Regions:
        """The connected components."""
        count, labels = cv2.connectedComponents(mask.view(np.uint8), connectivity=connectivity)
        pixels = np.flatnonzero(mask)
        return cls(pixels, labels.take(pixels).astype(np.intp), count, mask.shape)

    @cached_property
    def areas(self) -> NDArray[np.intp]:
        return np.bincount(self.labels, minlength=self.count)

    def within(self, mask: Mask) -> Regions:
        """The part of each that is in the mask."""
        kept = mask.take(self.pixels)
        return Regions(self.pixels[kept], self.labels[kept], self.count, self.shape)

    def area_in(self, mask: Mask) -> NDArray[np.intp]:
        return np.bincount(self.labels[mask.take(self.pixels)], minlength=self.count)

    def share_in(self, mask: Mask) -> Floats:
        return np.asarray(self.area_in(mask) / np.maximum(self.areas, 1))

    def mean(self, values: NDArray[Any]) -> Floats:
        sums = np.bincount(self.labels, values.take(self.pixels), self.count)
        return np.asarray(sums / np.maximum(self.areas, 1))

    def painted(self, values: NDArray[Any]) -> NDArray[Any]:
        """A picture in which each has its value. So a choice of regions gives their mask."""
        picture = np.zeros(self.shape, values.dtype)
        picture.ravel()[self.pixels] = values.take(self.labels)
        return picture


def without_specks(mask: Mask, area: float, connectivity: int = 8) -> Mask:
    regions = Regions.connected(mask, connectivity)
    return regions.painted(regions.areas >= area)


def joined_to(mask: Mask, seeds: Mask) -> Mask:
    """The components of the mask that have a seed."""
    regions = Regions.connected(mask)
    return regions.painted(regions.area_in(seeds) > 0)
