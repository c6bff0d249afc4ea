"""Shows on a picture what the detector made of it."""

from __future__ import annotations

import math
from functools import partial

import cv2
import numpy as np

from kinself.devices.camera.detector import FrameDetections
from kinself.devices.camera.images import Image
from kinself.geometry import Array, norm
from kinself.objects.silhouette import object_silhouette
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Outline
from kinself.scene.objects import TableObject

# Blue, green, red.
UNAMBIGUOUS = 60, 200, 60
AMBIGUOUS = 0, 170, 255
UNUSED = 60, 60, 255
OUTLINE = 255, 255, 0
AXES = (40, 40, 230), (40, 200, 40), (255, 110, 30)
Colour = tuple[int, int, int]


def draw_scene(image: Image, detections: FrameDetections) -> Image:
    picture = image.copy()
    weight = max(1, round(image.shape[1] / 700))

    line = partial(_line, picture, weight=weight)
    for corners in np.array(detections.unused):
        line(corners, UNUSED)
        _label(picture, "not used", corners, weight)
    for marker in detections.markers:
        corners = np.array(marker.corners)
        line(corners, UNAMBIGUOUS if marker.unambiguous else AMBIGUOUS)
        diagonal = norm(corners[2] - corners[0]) * marker.position[2] / detections.lens.focal
        axes = 0.5 * diagonal * np.vstack([np.zeros(3), marker.rotation.T])
        ends = np.array(marker.position) + axes
        pixels = detections.lens.pixels(ends[:, :2] / ends[:, 2:])
        for axis, colour in enumerate(AXES, start=1):
            line(pixels[[0, axis]], colour)
    for marker in detections.markers:
        text = f"{marker.id}: {math.hypot(*marker.position):.2f} m"
        _label(picture, text, np.array(marker.corners), weight)
    return picture


def draw_objects(
    picture: Image, things: list[TableObject], outlines: list[Outline], camera: PlacedCamera
) -> None:
    """Each outline thinly, and over it the shape that was fitted."""
    weight = max(1, round(picture.shape[1] / 700))
    for outline in outlines:
        _line(picture, np.array(outline.points), OUTLINE, 1)
    for thing in things:
        ideal = object_silhouette(camera, thing).convex_hull.boundary.segmentize(20)
        border = camera.distort(np.array(ideal.coords))
        _line(picture, border, AMBIGUOUS if thing.shape == "unsure" else UNAMBIGUOUS, weight)
        text = f"{thing.id}: {thing.colour}, {1000 * thing.top:.0f} mm high"
        _label(picture, text, np.nan_to_num(border), weight)


def _line(picture: Image, points: Array, colour: Colour, weight: int) -> None:
    sixteenths = np.clip(16 * np.nan_to_num(points), -1e6, 1e6).round().astype(np.int32)
    cv2.polylines(picture, [sixteenths], True, colour, weight, cv2.LINE_AA, shift=4)


def _label(picture: Image, text: str, corners: Array, weight: int) -> None:
    font = cv2.FONT_HERSHEY_SIMPLEX
    scale = 0.25 + 0.15 * weight
    (width, height), _ = cv2.getTextSize(text, font, scale, 1)
    x = int(np.clip(corners[:, 0].mean() - width / 2, 2, picture.shape[1] - width - 2))
    y = int(min(corners[:, 1].max() + height + 6, picture.shape[0] - 4))
    cv2.rectangle(picture, (x - 2, y - height - 2), (x + width + 2, y + 3), (30, 30, 30), -1)
    cv2.putText(picture, text, (x, y), font, scale, (255, 255, 255), 1, cv2.LINE_AA)
