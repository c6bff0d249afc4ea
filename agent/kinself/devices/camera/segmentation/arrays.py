"""OpenCV's filters for masks and floating-point pictures, with their types."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image

Mask = NDArray[np.bool_]
Floats = NDArray[Any]  # float32: (rows, columns), or with blue, green and red as a third axis
Labels = NDArray[np.int32]  # 0 is the background
Box = tuple[slice, slice]  # rows and columns

_MEAN = np.full((1, 3), 1 / 3, np.float32)


def resized(picture: NDArray[Any], size: tuple[int, int]) -> NDArray[Any]:
    """Shrinks by averaging. Halving is by far OpenCV's fastest way to do that."""
    while picture.shape[1] >= 2 * size[0] and not (picture.shape[0] | picture.shape[1]) & 1:
        picture = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    if size_of(picture) == size:
        return picture
    shrinks = picture.shape[1] > size[0]
    return cv2.resize(picture, size, interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR)


def resized_mask(mask: Mask, size: tuple[int, int], share: float = 0.5) -> Mask:
    """True where more than that share of a new pixel was."""
    return np.asarray(resized(mask.view(np.uint8) * np.uint8(255), size) > 255 * share)


def size_of(picture: NDArray[Any]) -> tuple[int, int]:
    return picture.shape[1], picture.shape[0]


def to_bytes(picture: Floats) -> Image:
    return np.asarray(cv2.convertScaleAbs(picture))


def channel_mean(picture: Floats) -> Floats:
    return cv2.transform(picture, _MEAN)


def rms(picture: Floats) -> Floats:
    """Over the channels."""
    return np.asarray(np.sqrt(channel_mean(picture * picture)))


def times(picture: Floats, factor: Floats) -> Floats:
    """Each channel times one plane. Several times as fast as broadcasting."""
    return np.asarray(picture * cv2.merge([factor] * picture.shape[2]))


def local_mean(values: NDArray[Any], radius: int) -> Floats:
    values = values.view(np.uint8) if values.dtype == bool else values
    return cv2.boxFilter(values, cv2.CV_32F, (2 * radius + 1,) * 2)


def local_range(picture: NDArray[Any], radius: int = 1) -> NDArray[Any]:
    """The morphological gradient: the largest value nearby less the smallest."""
    return cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, _square(radius))


def local_max(picture: NDArray[Any], radius: int) -> NDArray[Any]:
    return cv2.dilate(picture, _square(radius))


def dilated(mask: Mask, radius: int) -> Mask:
    return local_max(mask.view(np.uint8), radius).view(bool)


def eroded(mask: Mask, radius: int) -> Mask:
    return cv2.erode(mask.view(np.uint8), _square(radius)).view(bool)


def rim_of(mask: Mask) -> Mask:
    return mask & ~eroded(mask, 1)


def opened(mask: Mask, radius: int) -> Mask:
    return dilated(eroded(mask, radius), radius)


def closed(mask: Mask, radius: int) -> Mask:
    return eroded(dilated(mask, radius), radius)


def _square(radius: int) -> Image:
    return np.ones((2 * radius + 1,) * 2, np.uint8)


def components(mask: Mask, connectivity: int = 8) -> tuple[Labels, NDArray[np.intp]]:
    """The connected components, and the area of each label. That of the background is 0."""
    count, labels = cv2.connectedComponents(mask.view(np.uint8), connectivity=connectivity)
    return np.asarray(labels), np.bincount(labels[mask], minlength=count)


def without_holes(mask: Mask, area: float) -> Mask:
    """Those that are smaller than `area` are filled."""
    found, nesting = cv2.findContours(mask.view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    holes = [each for n, each in enumerate(found) if nesting[0, n, 3] >= 0]
    return mask | painted((each for each in holes if cv2.contourArea(each) < area), size_of(mask))


def borders(mask: Mask, *, every_pixel: bool = False) -> list[NDArray[Any]]:
    """The outer border (n, 2) of each component."""
    method = cv2.CHAIN_APPROX_NONE if every_pixel else cv2.CHAIN_APPROX_SIMPLE
    found, _ = cv2.findContours(mask.view(np.uint8), cv2.RETR_EXTERNAL, method)
    return [border.reshape(-1, 2) for border in found]


def box_around(mask: Mask, margin: int) -> Box:
    """Of an empty mask, a corner of the picture."""
    x, y, width, height = cv2.boundingRect(mask.view(np.uint8))
    return np.s_[max(y - margin, 0) : y + height + margin, max(x - margin, 0) : x + width + margin]


def painted(polygons: Iterable[NDArray[Any]], size: tuple[int, int]) -> Mask:
    canvas = np.zeros(size[::-1], np.uint8)
    for polygon in polygons:  # one at a time, or overlaps would cancel
        cv2.fillPoly(canvas, [np.clip(polygon, -3e4, 3e4).round().astype(np.int32)], 1)
    return canvas.view(bool)


def rescaled(points: NDArray[Any], old: tuple[int, int], new: tuple[int, int]) -> NDArray[Any]:
    """Pixels (..., 2) of a picture of one size, in that of another."""
    return np.asarray((points + 0.5) * np.divide(new, old) - 0.5)
