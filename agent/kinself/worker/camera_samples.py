"""The samples of one camera that a calibration is fitted to."""

from __future__ import annotations

from collections import deque

import numpy as np

from kinself.perception.base_filter import BaseCornerFilter
from kinself.perception.corners import CameraCalibration, ImageCorners
from kinself.perception.self_calibration import CameraFit
from kinself.store.measurements import CornerRow
from kinself.worker.camera_problem import CameraPlace, MarkerSample

MAX_FITTED = 120  # samples in one fit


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
