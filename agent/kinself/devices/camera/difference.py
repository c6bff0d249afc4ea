"""What has moved between two pictures. It needs no background, and so serves a wrist camera too."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image
from kinself.devices.camera.source import Frame
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.mqtt.connection import Connection
from kinself.protocol.codec import decode
from kinself.protocol.motion import MAX_POINTS, MAX_POLYGONS, Motion, MotionRequest

WORKING_PIXELS = 640 * 360
MIN_CHANGE = 12  # levels of 255
NOISE_FACTOR = 6  # times the median difference
MIN_AREA = 12  # working pixels
_NEIGHBOURS = np.ones((3, 3), np.uint8)


class MotionServer:
    """Answers `camera/<name>/motion/get` with outlines. The frames never leave the camera."""

    def __init__(self, name: str) -> None:
        self._topic = f"camera/{name}/motion"
        self.request_topic = f"{self._topic}/get"
        self._request: MotionRequest | None = None
        self._asked_at = 0.0
        self._kept: dict[str | None, Frame] = {}

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self.request_topic and not retained:
            with contextlib.suppress(Refusal):
                self._request = decode(MotionRequest, payload)
                self._asked_at = time.monotonic()

    async def answer(self, connection: Connection, frame: Frame) -> None:
        """Call it with each new frame."""
        request = self._request
        if request is None or frame.exposed < self._asked_at - request.still:
            return
        self._request = None
        before = self._kept.get(request.since)
        self._kept = {request.id: frame}
        polygons = None
        if before and before.image.shape == frame.image.shape:
            found = await asyncio.to_thread(
                lambda: moved_between(before.in_colour(), frame.in_colour())
            )
            polygons = [polygon.round(1).tolist() for polygon in found]
        connection.send(self._topic, Motion(id=request.id, polygons=polygons))


def moved_between(before: Image, after: Image) -> list[Array]:
    """The borders (n, 2) of what differs, in pixels, the largest first.

    A pixel differs if it lies outside the range of the other picture's pixels around it. So the
    edges of an arm that trembles do not count (Birchfield and Tomasi, 1998).
    """
    rows, columns = after.shape[:2]
    scale = min(1.0, math.sqrt(WORKING_PIXELS / (rows * columns)))
    size = round(columns * scale), round(rows * scale)
    old, new = (
        cv2.resize(image, size, interpolation=cv2.INTER_AREA).astype(np.float32)
        for image in (before, after)
    )
    coarse = np.s_[::4, ::4]
    old *= np.median((new[coarse] + 8) / (old[coarse] + 8), axis=(0, 1))  # the exposure may drift
    threshold = max(MIN_CHANGE, NOISE_FACTOR * float(np.median(np.abs(new - old)[coarse])))
    excess = np.maximum(_outside(old, new), _outside(new, old))
    differs: NDArray[Any] = np.array(np.atleast_3d(excess).max(axis=2) > threshold, np.uint8)
    differs = cv2.morphologyEx(differs, cv2.MORPH_CLOSE, _NEIGHBOURS)
    differs = cv2.morphologyEx(differs, cv2.MORPH_OPEN, _NEIGHBOURS)
    borders, _ = cv2.findContours(differs, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    polygons = []
    for border in sorted(borders, key=cv2.contourArea, reverse=True)[:MAX_POLYGONS]:
        points = cv2.approxPolyDP(border, 0.7, True).reshape(-1, 2)
        if cv2.contourArea(border) >= MIN_AREA and len(points) >= 3:
            thinned = points[:: math.ceil(len(points) / MAX_POINTS)]
            polygons.append((thinned + 0.5) * np.divide((columns, rows), size) - 0.5)
    return polygons


def _outside(picture: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    above = picture - cv2.dilate(other, _NEIGHBOURS)
    return np.asarray(np.maximum(above, cv2.erode(other, _NEIGHBOURS) - picture))
