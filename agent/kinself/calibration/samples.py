"""The samples of one camera that a calibration is fitted to."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from kinself.calibration.self_calibration import CameraFit
from kinself.geometry import Array
from kinself.perception.base_filter import BaseCornerFilter, configuration_key
from kinself.perception.corners import CameraCalibration, ImageCorners
from kinself.perception.frames import CornerRow

MAX_FITTED = 120  # samples in one fit
MAX_VISITED = 2000  # configurations


@dataclass(eq=False)
class CameraPlace:
    """Where a camera stood for some samples, known by how the base marker looked from there."""

    first_sample: int
    corners: Array | None  # (4, 2), averaged; None without a base marker
    pose: Array  # camera_from_base, as the camera reported it
    averaged: int = 1  # views, in `corners`
    _visited: set[bytes] = field(default_factory=set)

    def is_new(self, joints: Array) -> bool:
        """True once for each configuration: a second visit only repeats the camera's error."""
        key = configuration_key(joints)
        if key in self._visited:
            return False
        if len(self._visited) >= MAX_VISITED:
            self._visited.clear()
        self._visited.add(key)
        return True


@dataclass(frozen=True, eq=False)
class MarkerSample:
    """One sample's view of the marker that moves in the picture."""

    id: int
    joints: Array
    approach: Array
    corners: Array
    pose: Array  # camera_from_marker, as the camera reported it
    place: CameraPlace


class CameraSamples:
    """One camera's samples, since it last reported another lens, size or marker side.

    `markers` are the ids of the marker that moves in the picture and, if any, the one at rest.
    """

    def __init__(self, camera: str, first: CornerRow, markers: list[str]) -> None:
        self.image: ImageCorners = first.images[camera]
        sides = {marker: self.image.sides[marker] for marker in markers}
        reported = CameraCalibration.as_reported(camera, self.image)
        self.reported = reported.model_copy(update={"sides": sides, "since": first.id})
        self.rows: deque[MarkerSample] = deque(maxlen=2 * MAX_FITTED)
        self.last_tried = 0  # the newest sample's id at the last attempt to fit
        self.fit: CameraFit | None = None
        self._base_filter = BaseCornerFilter()
        self._place: CameraPlace | None = None

    @property
    def base_scatter(self) -> float:
        """In pixels, from sample to sample."""
        return self._base_filter.scatter

    def add(self, row: CornerRow, markers: list[str]) -> None:
        """Keeps the sample if its configuration is new at the camera's present place."""
        corners = row.images[self.reported.camera].corners
        poses = row.detections[self.reported.camera]
        moving = markers[0]
        if len(markers) == 1:
            self._place = self._place or CameraPlace(row.id, None, np.eye(4))
        else:
            base = markers[1]
            placements = self._base_filter.placements
            average = self._base_filter.add(corners[base])
            if self._place is None or self._base_filter.placements > placements:
                self._place = CameraPlace(row.id, average, poses[base])
            self._place.corners = average
            self._place.averaged = self._base_filter.averaged
        if self._place.is_new(row.joints):
            seen = corners[moving], poses[moving]
            self.rows.append(MarkerSample(row.id, row.joints, row.approach, *seen, self._place))
