"""From markers in cameras' frames to the tip, and everything else, in the base frame."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kinself.geometry import Array, compose, invert
from kinself.perception.base_filter import BaseCornerFilter, BasePoseFilter
from kinself.perception.corners import CameraCalibration, ImageCorners
from kinself.protocol.values import CAMERA

# camera name -> marker id -> camera_from_marker. A bare point has a NaN rotation.
Detections = dict[str, dict[str, Array]]
Images = dict[str, ImageCorners]  # by camera name, for those that send corners


def oriented(pose: Array) -> bool:
    """False for a bare point."""
    return bool(np.isfinite(pose[0, 0]))


@dataclass(frozen=True, eq=False)
class BaseFramePoses:
    """The poses (4, 4) of one sample or frame, in the base frame."""

    tip: Array | None = None
    camera: Array | None = None
    markers: dict[str, Array] = field(default_factory=dict)  # other than tip and base


@dataclass(frozen=True, eq=False)
class CornerRow:
    """A stored sample as the cameras reported it, with the learned joints."""

    id: int
    joints: Array
    approach: Array
    detections: Detections
    images: Images


class FrameResolver:
    """Puts what the cameras see into the base frame.

    `camera` names the camera that is the tip or the base. With None, the first to see. Where a
    camera sends corners, the poses are worked out from those, with its entry in `calibrations`.
    """

    def __init__(
        self,
        tip: str,
        base: str,
        camera: str | None,
        calibrations: Sequence[CameraCalibration] = (),
    ) -> None:
        self.tip = tip
        self.base = base
        self.camera = camera
        self.calibrations = calibrations  # in the daemon, `CameraCalibrations` alone replaces them
        self._base_poses: dict[str, BasePoseFilter] = defaultdict(BasePoseFilter)
        self._base_corners: dict[str, BaseCornerFilter] = defaultdict(BaseCornerFilter)

    def calibration(
        self, camera: str, image: ImageCorners, sample: int | None = None
    ) -> CameraCalibration:
        """The newest that holds for the picture, or the one for the stored sample with this id."""
        older = (each for each in self.calibrations if sample is None or each.since <= sample)
        fitted = (each for each in older if each.holds_for(camera, image))
        return next(fitted, None) or CameraCalibration.as_reported(camera, image)

    def has_lost_lens(self, camera: str, image: ImageCorners | None) -> bool:
        """Whether the lens of this picture is a guess, though that of an earlier one was known."""
        if image is None or self.calibration(camera, image).lens:
            return False
        return any(each.lens for each in self.calibrations)

    def rides_on_hand(self, camera: str) -> bool:
        return self.tip == CAMERA and self.camera in (None, camera)

    def shows_tip(self, camera: str, markers: dict[str, Array]) -> bool:
        if CAMERA in (self.tip, self.base) and self.camera not in (None, camera):
            return False
        has_base = self.base == CAMERA or (self.base in markers and oriented(markers[self.base]))
        return has_base and (self.tip == CAMERA or self.tip in markers)

    def resolve(
        self, detections: Detections, images: Images | None = None, sample: int | None = None
    ) -> BaseFramePoses:
        """Call once for each sample, in order. `sample` is its id, if it is a stored one."""
        showing = [name for name in sorted(detections) if self.shows_tip(name, detections[name])]
        if showing and self.camera is None and CAMERA in (self.tip, self.base):
            self.camera = showing[0]
        tip = None
        base_from_camera = None
        placed: dict[str, Array] = {}
        for name in sorted(detections, key=lambda name: (name in showing, name == self.camera)):
            view = self.view(
                name, detections[name], (images or {}).get(name), remember=True, sample=sample
            )
            if view.camera is None:
                continue
            base_from_camera = view.camera
            placed |= view.markers
            if name in showing:
                tip = base_from_camera if self.tip == CAMERA else view.markers.get(self.tip, tip)
        others = {key: pose for key, pose in placed.items() if key not in (self.tip, self.base)}
        return BaseFramePoses(tip, base_from_camera, others)

    def view(
        self,
        camera: str,
        markers: dict[str, Array],
        image: ImageCorners | None,
        *,
        remember: bool = False,
        sample: int | None = None,
    ) -> BaseFramePoses:
        """One camera and all its markers in the base frame; nothing, if the picture lacks it."""
        if self.base == CAMERA:
            if self.camera not in (None, camera):
                return BaseFramePoses()
        elif self.base not in markers or not oriented(markers[self.base]):
            return BaseFramePoses()
        if image and image.corners:
            calibration = self.calibration(camera, image, sample)
            markers = markers | self._from_corners(calibration, markers, image, remember)
            markers = {key: pose for key, pose in markers.items() if np.isfinite(pose[0, 3])}
            if self.base not in (CAMERA, *markers):
                return BaseFramePoses()
        camera_from_base = np.eye(4) if self.base == CAMERA else markers[self.base]
        averaged = image is not None and self.base in image.corners
        if not (self.base == CAMERA or self.rides_on_hand(camera) or averaged):
            average = self._base_poses[camera]
            camera_from_base = (average.add if remember else average.peek)(camera_from_base)
        base_from_camera = invert(camera_from_base)
        placed = {key: compose(base_from_camera, pose) for key, pose in markers.items()}
        return BaseFramePoses(None, base_from_camera, placed)

    def _from_corners(
        self,
        calibration: CameraCalibration,
        markers: dict[str, Array],
        image: ImageCorners,
        remember: bool,
    ) -> dict[str, Array]:
        camera = calibration.camera
        corners = dict(image.corners)
        if self.base in corners and not self.rides_on_hand(camera):
            average = self._base_corners[camera]
            mean_corners = (average.add if remember else average.peek)(corners[self.base])
            corners[self.base] = calibration.anchored(mean_corners)
        poses = calibration.poses(
            np.array(list(corners.values())),
            np.array([image.sides[key] for key in corners]),
            np.array([markers[key] for key in corners]),
        )
        return dict(zip(corners, poses, strict=True))

    def why_unseen(self, detections: Detections) -> str:
        ids = sorted({marker for markers in detections.values() for marker in markers})
        for role, marker in (("tip", self.tip), ("base", self.base)):
            if marker != CAMERA and marker not in ids:
                return (
                    f"The {role} marker {marker!r} is not in view "
                    f"(in view: {', '.join(ids[:10]) or 'nothing'}). "
                    f"Check --{role}, the light, and that the marker faces the camera."
                )
        if any(not oriented(seen[self.base]) for seen in detections.values() if self.base in seen):
            return "The base marker comes without an orientation. Use --base camera instead."
        if self.camera and CAMERA in (self.tip, self.base):
            return (
                f"The frames rest on the camera {self.camera!r}, which does not see the marker. "
                "To use another camera, start the agent with --camera NAME."
            )
        return "No single camera sees both the tip and the base marker. Move one so that it does."
