"""From a picture to the poses of the markers in it."""

from __future__ import annotations

import cmath
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic_core import to_json

from kinself.devices.camera.corner_refinement import corner_rays
from kinself.devices.camera.dictionaries import dictionary_named, unreadable_markers
from kinself.devices.camera.edge_offsets import edge_offsets
from kinself.devices.camera.images import Image, Quad
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.pnp import (
    PnpSolution,
    PoseDisambiguator,
    Quaternion,
    Vector,
    fit_square,
)
from kinself.devices.camera.ray_table import RayTable
from kinself.devices.camera.tracking import MarkerTracker
from kinself.geometry import Array, rotation_from_quaternion
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.protocol.camera import Observation, is_clockwise
from kinself.protocol.codec import decode
from kinself.protocol.values import FARTHEST_METRES

Corners = list[tuple[float, float]]  # pixels, clockwise from the top left

MAX_MARKERS = 256  # in one observation
UNREADABLE_CHECK_FRAMES = 100  # without any marker, between two searches for the reason
# A marker is bent if its reprojection error exceeds both.
MAX_ERROR_PIXELS = 1.5
MAX_ERROR_SHARE = 0.04  # of its width
NO_BORDER = "it is too blurred, or lacks a black border of one cell with a white margin."


@dataclass(slots=True)
class Detection:
    """One marker in one picture, with its pose in the camera's frame."""

    id: int
    corners: Corners
    position: Vector  # metres
    orientation: Quaternion
    unambiguous: bool  # False: the mirrored tilt fits nearly as well
    side: float  # metres

    @property
    def rotation(self) -> Array:
        return rotation_from_quaternion(np.array(self.orientation))

    def fields(self) -> dict[str, Any]:
        """Those of the protocol's `Marker`."""
        x, y, z, w = [round(part, 7) for part in self.orientation]
        return {
            "id": str(self.id),
            "position": [round(part, 6) for part in self.position],
            "orientation": {"x": x, "y": y, "z": z, "w": w},
            "corners": [(round(u, 3), round(v, 3)) for u, v in self.corners],
            "side": self.side,
        }


@dataclass(frozen=True, eq=False)
class FrameDetections:
    """The markers in one picture."""

    lens: CameraIntrinsics
    markers: list[Detection]
    warnings: list[str]
    unused: list[Corners]  # of the markers that the warnings are about
    calibrated: bool = True  # False: `lens` is a guess

    def payload(self, age: float | None = None, *, resting: bool = False, **more: Any) -> bytes:
        """An `Observation` as JSON. Building the model first would take twice as long."""
        fields = {
            "age": age,
            "size": self.lens.size,
            "lens": self.lens.message if self.calibrated else None,
            "resting": resting or None,
            "markers": [marker.fields() for marker in self.markers],
            **more,
        }
        return to_json({key: value for key, value in fields.items() if value is not None})

    def observation(self, age: float | None = None) -> Observation:
        return decode(Observation, self.payload(age))


class MarkerDetector:
    """For one camera's frames, in order: it remembers where each marker was, and how tilted.

    With no `lens` it guesses one. The poses are then rough, and the agent uses the corners.
    """

    def __init__(self, lens: CameraIntrinsics | None, options: CameraOptions) -> None:
        self._calibration = lens
        self._options = options
        self._table: RayTable | None = None  # for the size of the last frame
        self._cells = dictionary_named(options.dictionary).markerSize + 2
        self._tracker = MarkerTracker(options.dictionary)
        self._disambiguator = PoseDisambiguator()
        self._offsets: dict[int, Quad | None] = {}  # by id
        self._empty_frames = 0

    def detect(self, image: Image, exposed: float | None = None) -> FrameDetections:
        """`exposed` is on the monotonic clock, and by default now."""
        exposed = time.monotonic() if exposed is None else exposed
        table = self._table_for(image)
        lens = table.lens
        result = FrameDetections(lens, [], [], [], self._calibration is not None)
        outlines = self._tracker.find(image, exposed)
        if not outlines.ids:
            self._empty_frames += 1
            if self._empty_frames % UNREADABLE_CHECK_FRAMES == 1:
                result.warnings.extend(unreadable_markers(image, self._options.dictionary))
            return result
        rough = outlines.corners[:MAX_MARKERS]
        if outlines.searched:
            self._offsets = {}
        for row, rays in enumerate(corner_rays(image, rough, self._cells, table)):
            marker = outlines.ids[row]
            if offsets := self._offsets_of(marker, image, rays, lens):
                rays = [ray + offset for ray, offset in zip(rays, offsets, strict=True)]
            corners = _pairs([lens.pixel(ray) for ray in rays])
            convex = is_clockwise(corners, min_area=1.0)
            solutions = fit_square(np.array(_pairs(rays)), lens.focal) if convex else []
            side = self._options.size_of(marker)
            if outlines.ids.count(marker) > 1:
                warning = f"Two markers {marker} are in view, so neither is used. Remove one."
            elif fault := _fault(solutions, rough[row], side) or (None if offsets else NO_BORDER):
                warning = f"Marker {marker} is not used: {fault}"
            else:
                pose, unambiguous = self._disambiguator.choose(marker, solutions, exposed)
                position = [side * part for part in pose.position]
                result.markers.append(
                    Detection(marker, corners, position, pose.orientation, unambiguous, side)
                )
                continue
            result.unused.append(_pairs(rough[row]))
            if warning not in result.warnings:
                result.warnings.append(warning)
        return result

    def _offsets_of(
        self, marker: int, image: Image, rays: Quad, lens: CameraIntrinsics
    ) -> Quad | None:
        """Measured at each full search: they change only with the light and the marker's pose."""
        if not self._offsets.get(marker) and cmath.isfinite(sum(rays)):
            self._offsets[marker] = edge_offsets(
                image, rays, lens, self._options.dictionary, marker
            )
        return self._offsets.get(marker)

    def _table_for(self, image: Image) -> RayTable:
        height, width = image.shape[:2]
        if self._table is None or self._table.lens.size != (width, height):
            given = self._calibration or CameraIntrinsics.guess((width, height))
            self._table = RayTable(given.for_frame(width, height))
        return self._table


def _pairs(quad: Quad) -> Corners:
    return [(corner.real, corner.imag) for corner in quad]


def _fault(solutions: list[PnpSolution], corners: Quad, side: float) -> str | None:
    """Why these poses of a marker cannot be trusted."""
    width = abs(corners[2] - corners[0]) / math.sqrt(2)
    if not solutions or solutions[0].error > max(MAX_ERROR_PIXELS, MAX_ERROR_SHARE * width):
        return "it is bent, or the calibration is wrong."
    if side * max(math.hypot(*each.position) for each in solutions) >= FARTHEST_METRES:
        return "it seems over 20 m away. Check its size."
    return None
