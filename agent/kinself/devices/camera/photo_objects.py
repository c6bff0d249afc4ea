"""The objects in one photo, with the code that camera and agent share between them."""

from __future__ import annotations

import numpy as np

from kinself.devices.camera.detector import FrameDetections
from kinself.devices.camera.images import Image
from kinself.devices.camera.outliner import Outliner
from kinself.errors import KinselfError
from kinself.geometry import invert, transform
from kinself.objects import messages
from kinself.objects.finder import find_objects
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Look, Outline
from kinself.scene.objects import TableObject

BASE_MARKER = 0
REACH = 1.0  # metres around it

Photo = tuple[Image, FrameDetections]


def placed_camera(detections: FrameDetections) -> PlacedCamera | None:
    """In the frame of the base marker, if that is in view."""
    for marker in detections.markers:
        if marker.id == BASE_MARKER:
            camera_from_base = transform(np.array(marker.position), marker.rotation)
            return PlacedCamera(detections.lens, invert(camera_from_base))
    return None


def objects_in(
    photo: Photo, bare: Photo | None
) -> tuple[list[TableObject], list[Outline], PlacedCamera]:
    """A `bare` photo without the marker is taken to be from the same place."""
    image, detections = photo
    camera = placed_camera(detections)
    if camera is None:
        raise KinselfError(
            f"The marker {BASE_MARKER} is not in the picture, so the table is not known. "
            "Lay it flat on the table, or check --dictionary."
        )
    outliner = Outliner()
    if bare:
        outliner.show_bare(bare[0], _look(placed_camera(bare[1]) or camera))
    shown = outliner.background
    outlines = outliner.look(image, _look(camera), detections.markers)
    if outlines is None:
        raise KinselfError("The picture is too dark to see objects. Take one in more light.")
    if shown and outliner.background is not shown:
        raise KinselfError("The two pictures do not show the same table. Check --bare.")
    return find_objects(outlines, camera), outlines, camera


def _look(camera: PlacedCamera) -> Look:
    return messages.look(camera, None, np.zeros(2), REACH)
