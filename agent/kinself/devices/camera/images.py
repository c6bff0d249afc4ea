"""Pictures: reading, writing, converting and sampling them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.errors import KinselfError
from kinself.files import read_bytes, write_bytes

Image = NDArray[np.uint8]  # grey, or blue, green and red
Quad = list[complex]  # a marker's four corners as x + iy, clockwise from its top left
SUFFIXES = ".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm"
MAX_MIB = 100
MAX_PIXELS = 64_000_000
JPEG_QUALITY = 85
_SHRINKS = {1: 0} | {n: getattr(cv2, f"IMREAD_REDUCED_GRAYSCALE_{n}") for n in (2, 4, 8)}


def quieten_opencv() -> None:
    """Its own warnings would only repeat ours, and several times a second."""
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    if "OPENCV_LOG_LEVEL" not in os.environ:
        log: Any = getattr(cv2.utils, "logging", cv2)  # where OpenCV 4.12 has the function
        log.setLogLevel(0)  # silent


def grey(image: Image) -> Image:
    return image if image.ndim == 2 else np.asarray(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY))


def interpolate(image: NDArray[Any], points: NDArray[np.complex128]) -> NDArray[Any]:
    """Bilinear values at points x + iy of shape (..., k), as a picture that is k pixels wide."""
    coordinates = points.reshape(-1, points.shape[-1], 1).astype(np.complex64).view(np.float32)
    return cv2.remap(image, coordinates, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def read_image(path: Path) -> Image:
    """As the sensor saw it: a calibration does not turn with a phone's "this side up" note."""
    image = decode_image(read_bytes(path, MAX_MIB), colour=True)
    if image is None:
        raise KinselfError(f"{path} is not a picture that can be read. Save it as PNG or JPEG.")
    if image.shape[0] * image.shape[1] > MAX_PIXELS:
        raise KinselfError(f"{path} has over 64 million pixels. Use a smaller picture.")
    return image


def decode_image(data: bytes, *, colour: bool, shrink: int = 1) -> Image | None:
    """None if it is damaged. Grey takes half the time of colour. `shrink` is 1, 2, 4 or 8."""
    flags = (cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE) | cv2.IMREAD_IGNORE_ORIENTATION
    flags |= _SHRINKS[shrink]
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        return None
    return None if image is None else np.asarray(image, np.uint8)


def encode_jpeg(image: Image) -> bytes:
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()


def write_image(path: Path, image: Image) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise KinselfError(f"Cannot write {path}: end its name with .png or .jpg.")
    write_bytes(path, cv2.imencode(path.suffix, image)[1].tobytes())
