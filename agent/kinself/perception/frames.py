"""From markers in cameras' frames to the tip, and everything else, in the base frame."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kinself.geometry import Array, compose, invert
from kinself.perception.base_filter import BaseCornerFilter, BasePoseFilter
from kinself.perception.corners import (
    AT_THE_TIP,
    CameraCalibration,
    CameraMount,
    ImageCorners,
)
from kinself.perception.fusion import PoseEstimate, fuse, surest_first
from kinself.perception.placed_view import PlacedView, fused_marker
from kinself.protocol.values import CAMERA

# camera name -> marker id -> camera_from_marker. A bare point has a NaN rotation.
Detections = dict[str, dict[str, Array]]
Images = dict[str, ImageCorners]  # by camera name, for those that send corners

MAX_DECLARED = 32  # cameras


def oriented(pose: Array) -> bool:
    """False for a bare point."""
    return bool(np.isfinite(pose[0, 0]))


@dataclass(frozen=True, eq=False)
class BaseFramePoses:
    """The poses (4, 4) of one sample or frame, in the base frame."""

    tip: Array | None = None
    camera: Array | None = None
    markers: dict[str, Array] = field(default_factory=dict)  # other than tip and base
    fused: bool = False  # the tip is not as `camera` alone has measured it


@dataclass(frozen=True, eq=False)
class CornerRow:
    """A stored sample as the cameras reported it, with the learned joints."""

    id: int
    joints: Array
    approach: Array
    detections: Detections
    images: Images


class FrameResolver:
    """Puts what the cameras see into the base frame, and fuses their views.

    `camera` names the camera that is the tip or the base. With None, the first to see. Where a
    camera sends corners, the poses are worked out from those, with its entry in `calibrations`.
    `on_arm` are the cameras that have said that they are mounted on the arm.
    """

    def __init__(
        self,
        tip: str,
        base: str,
        camera: str | None,
        calibrations: Sequence[CameraCalibration] = (),
        on_arm: Iterable[str] = (),
    ) -> None:
        self.tip = tip
        self.base = base
        self.camera = camera
        self.calibrations = calibrations  # in the daemon, `CameraCalibrations` alone replaces them
        self.on_arm = set(on_arm)
        self._in_room: set[str] = set()  # those that have said the opposite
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
        """Whether it is the tip."""
        if self.camera is None:
            return self.tip == CAMERA and camera not in self._in_room
        return self.tip == CAMERA and camera == self.camera

    def moves(self, camera: str) -> bool:
        """Whether it is on the arm, as the tip or not."""
        return camera in self.on_arm or self.rides_on_hand(camera)

    def declare(self, camera: str, mount: str | None) -> None:
        """Notes what a camera says that it is mounted on."""
        for names, meant in ((self.on_arm, "arm"), (self._in_room, "room")):
            if mount != meant:
                names.discard(camera)
            elif len(names) < MAX_DECLARED:
                names.add(camera)
        if self.tip == CAMERA and mount == "arm":
            self.camera = self.camera or camera
        elif self.tip == CAMERA and mount == "room" and camera == self.camera:
            self.camera = None  # the store remembers an earlier camera of that name

    def mount(self, camera: str, image: ImageCorners | None) -> CameraMount | None:
        """Where on the arm it is. None: it is fixed, or its place there is not known yet."""
        if self.rides_on_hand(camera):
            return AT_THE_TIP
        if image is None or camera not in self.on_arm:
            return None
        return self.calibration(camera, image).mount

    def _is_placed(self, camera: str, markers: dict[str, Array]) -> bool:
        """Whether it is the base, or sees the base marker."""
        if self.base == CAMERA:
            return camera == self.camera or (self.camera is None and camera not in self.on_arm)
        return self.base in markers and oriented(markers[self.base])

    def shows_tip(
        self, camera: str, markers: dict[str, Array], image: ImageCorners | None = None
    ) -> bool:
        """Whether it sees the tip's marker, or is on the hand, and is itself placed."""
        mount = self.mount(camera, image)
        on_hand = mount is not None and not mount.held
        return self._is_placed(camera, markers) and (on_hand or self.tip in markers)

    def resolve(
        self, detections: Detections, images: Images | None = None, sample: int | None = None
    ) -> BaseFramePoses:
        """Call once for each sample, in order. `sample` is its id, if it is a stored one."""
        images = images or {}
        if self.camera is None and CAMERA in (self.tip, self.base):
            showing = (
                name for name in sorted(detections) if self.shows_tip(name, detections[name])
            )
            self.camera = next(showing, None)
        spoiling = self._spoiling(detections, images, sample)
        views = []
        for name in sorted(detections, key=lambda name: (name != self.camera, name)):
            view = self.place(
                name, detections[name], images.get(name), remember=True, sample=sample
            )
            if view and name not in spoiling:
                views.append(view)
        tip = self.fused_tip(views)
        ids = {key for view in views for key in view.markers} - {self.tip, self.base}
        markers = {key: at for key in sorted(ids) if (at := fused_marker(views, key)) is not None}
        # Always the same camera, since a learner takes another for a sign that it was bumped.
        main = [v for v in views if v.name not in self.on_arm or self.rides_on_hand(v.name)][:1]
        fused = [view for view in views if self._measures_tip(view)] != main
        return BaseFramePoses(tip, main[0].camera if main else None, markers, fused)

    def _spoiling(self, detections: Detections, images: Images, sample: int | None) -> set[str]:
        """The cameras with a guessed lens, if a fixed one with a known lens measures the tip."""
        if CAMERA in (self.tip, self.base):  # only that camera measures it
            return set()
        guessed = {n for n, image in images.items() if not self.calibration(n, image, sample).lens}
        fitted = {each.camera for each in self.calibrations if each.lens}
        others = detections.keys() - guessed - self.on_arm
        measured = any(name in fitted or self.shows_tip(name, detections[name]) for name in others)
        return guessed if measured else set()

    def _mount_on_hand(self, view: PlacedView) -> CameraMount | None:
        if self.rides_on_hand(view.name):
            return AT_THE_TIP
        mount = view.calibration.mount if view.calibration and view.name in self.on_arm else None
        return mount if mount and not mount.held else None

    def _measures_tip(self, view: PlacedView) -> bool:
        return self.tip in view.markers or self._mount_on_hand(view) is not None

    def fused_tip(self, views: Sequence[PlacedView]) -> Array | None:
        """base_from_tip. In a dispute a mount is trusted least, since it may have been knocked."""
        direct = [view for view in views if self.tip in view.markers]
        mounts = [(view, mount) for view in views if (mount := self._mount_on_hand(view))]
        if not mounts:
            return fused_marker(direct, self.tip)
        mounts.sort(key=lambda pair: pair[1] is not AT_THE_TIP)
        estimates = surest_first([view.estimate(self.tip) for view in direct])
        estimates += [view.camera_estimate @ mount.estimate.inverse() for view, mount in mounts]
        return fuse(estimates).pose

    def view(
        self, camera: str, markers: dict[str, Array], image: ImageCorners | None
    ) -> BaseFramePoses:
        """As `place`, without the uncertainties."""
        view = self.place(camera, markers, image)
        return BaseFramePoses(None, view.camera, view.markers) if view else BaseFramePoses()

    def place(
        self,
        camera: str,
        markers: dict[str, Array],
        image: ImageCorners | None,
        *,
        remember: bool = False,
        sample: int | None = None,
        modelled: PoseEstimate | None = None,
    ) -> PlacedView | None:
        """One camera and all its markers in the base frame, if the picture shows the base marker.

        A camera on the arm may also be placed by the model: `modelled` is base_from_camera.
        """
        if not (modelled or self._is_placed(camera, markers)):
            return None
        calibration = self.calibration(camera, image, sample) if image else None
        if image and calibration and image.corners:
            markers = markers | self._from_corners(calibration, markers, image, remember)
            markers = {key: pose for key, pose in markers.items() if np.isfinite(pose[0, 3])}
        sides = image.sides if image else {}

        def placed_at(pose: Array, covariance: Array | None = None) -> PlacedView:
            placed = {key: compose(pose, seen) for key, seen in markers.items()}
            return PlacedView(camera, pose, placed, sides, calibration, self.base, covariance)

        if not self._is_placed(camera, markers):
            return placed_at(modelled.pose, modelled.covariance) if modelled else None
        if self.base == CAMERA:
            return placed_at(np.eye(4), np.zeros((6, 6)))
        camera_from_base = markers[self.base]
        averaged = image is not None and self.base in image.corners
        if not (self.moves(camera) or averaged):
            average = self._base_poses[camera]
            camera_from_base = (average.add if remember else average.peek)(camera_from_base)
        # The sigma of a calibration that has fitted a fixed camera's place includes that place's.
        fitted = calibration and calibration.anchors and not self.moves(camera)
        view = placed_at(invert(camera_from_base), np.zeros((6, 6)) if fitted else None)
        if modelled:
            both = fuse([view.camera_estimate, modelled])
            return placed_at(both.pose, both.covariance)
        return view

    def _from_corners(
        self,
        calibration: CameraCalibration,
        markers: dict[str, Array],
        image: ImageCorners,
        remember: bool,
    ) -> dict[str, Array]:
        camera = calibration.camera
        corners = dict(image.corners)
        if self.base in corners and not self.moves(camera):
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
        if self.tip == CAMERA and detections and not any(map(self.moves, detections)):
            return (
                "The tip is a camera on the hand, and none is sending. Check its cable, and that "
                'its [webcam] table has mount = "arm".'
            )
        if self.tip == CAMERA and self.base not in ids:
            return (
                f"The camera on the hand does not see the base marker {self.base!r} (in view: "
                f"{', '.join(ids[:10]) or 'nothing'}). Lay it flat in front of the arm, within "
                "its reach. Check --base, the light, and that the lens is uncovered."
            )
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
