"""Where markers, pixels and cameras are in the base frame, by the latest frames."""

from __future__ import annotations

from dataclasses import replace

from kinself.daemon.arm_cameras import ArmCameras
from kinself.daemon.frame_history import FrameHistory, is_recent
from kinself.daemon.pixels import default_cameras, pixel_camera, point_at, require_in_picture
from kinself.errors import Refusal
from kinself.geometry import Array, quaternion_from_rotation
from kinself.perception.base_frame import BaseFrame
from kinself.perception.camera_frame import REST_SLACK, CameraFrame, consensus
from kinself.perception.frames import FrameResolver
from kinself.perception.fusion import PoseEstimate, fuse, surest_first
from kinself.perception.placed_camera import PlacedCamera
from kinself.perception.placed_view import PlacedView, fused_marker
from kinself.perception.sighting import View
from kinself.perception.table import level_marker
from kinself.protocol.camera import KnownCamera
from kinself.protocol.values import CAMERA, Orientation

AVERAGED_FRAMES = 10


def lost_lens(camera: str) -> str:
    return (
        f"The lens of the camera {camera!r} is not known for the pictures that it now sends. "
        "Send a learn goal, which measures the lens: kinself learn"
    )


class Locator:
    """Answers from the frames that have arrived so far, or refuses and says what is missing."""

    def __init__(self, frames: FrameResolver, base: BaseFrame, history: FrameHistory) -> None:
        self._frames = frames
        self._base = base
        self._history = history
        self.arm_cameras: ArmCameras | None = None

    async def update(self) -> None:
        """Before any answer about a camera on the arm, whose place the model must give."""
        if self.arm_cameras:
            await self.arm_cameras.update()

    def _place(
        self, frame: CameraFrame, view: View | None = None, *, by_model: bool = True
    ) -> PlacedView | None:
        """A frame, or an average that ends with it. None, unless its camera's place is known."""
        if self._frames.has_lost_lens(frame.camera, frame.image):
            return None
        view = self._base.corrected(view or frame.view, confirmed=self._history.is_placed(frame))
        modelled = self.arm_cameras.place(frame) if self.arm_cameras and by_model else None
        image = view.image or (frame.image and replace(frame.image, corners={}, sides={}))
        placed = self._frames.place(frame.camera, view.poses, image, modelled=modelled)
        base = self._frames.base
        moved = self._base.state.base_from_marker
        if placed and base not in frame.markers:
            placed.markers.pop(base, None)
        elif placed and base in placed.markers and moved is not None:
            placed.markers[base] = moved
        return placed

    def _averaged(self, newest: CameraFrame, marker: str) -> tuple[Array | None, Array | None]:
        """base_from_camera and the marker's corners, over the frames in which it has not moved."""
        frames = [newest]
        for frame in reversed(self._history.recent):
            if len(frames) == AVERAGED_FRAMES:
                break
            if frame.exposed < newest.exposed and newest.shows_unmoved(marker, frame):
                frames.insert(0, frame)
        poses, image = consensus(frames)
        if self._base.has_shifted(newest.view) and not self._history.is_placed(newest):
            return None, None
        placed = self._place(newest, View.of(newest.camera, poses, image))
        return placed.camera if placed else None, image.corners.get(marker) if image else None

    def base_from(self, marker: str) -> Array:
        """Of a marker that is in view now, by every camera that has it in view."""
        views = [view for frame in self._history.showing(marker) if (view := self._place(frame))]
        if (pose := fused_marker(views, marker)) is None:
            raise self.unseen(marker)
        return pose

    def unseen(self, marker: str) -> Refusal:
        """Why a marker cannot be placed."""
        if showing := self._history.showing(marker):
            return self._unplaced(showing[0])
        seen = ", ".join(self._history.in_view()[-10:]) or "nothing"
        return Refusal("unseen", f"The marker {marker!r} is not in view (in view: {seen}).")

    def _unplaced(self, frame: CameraFrame) -> Refusal:
        base = self._frames.base
        if self._frames.has_lost_lens(frame.camera, frame.image):
            return Refusal("untrained", lost_lens(frame.camera))
        if self._base.has_shifted(frame.view):
            return Refusal(
                "unseen",
                f"The base marker {base!r} or the camera {frame.camera!r} was moved, and it is not "
                "known which. Let the camera see the hand's marker, as with: kinself go home",
            )
        if base == CAMERA:
            return Refusal(
                "unseen",
                f"Only the camera {frame.camera!r} sees that marker, and positions are measured "
                f"from the camera {self._frames.camera!r}.",
            )
        if frame.on_arm and self.arm_cameras:
            return self.arm_cameras.why_unplaced(frame)
        if base in frame.markers:
            return Refusal("unseen", self._frames.why_unseen({frame.camera: frame.poses}))
        return Refusal(
            "unseen",
            f"The camera {frame.camera!r} does not see the base marker {base!r}. "
            "Uncover it, or send the arm home.",
        )

    def hand_since(self, exposed: float) -> Array | None:
        """base_from_tip as measured in the newest frames that were not exposed before this time."""
        frames = [
            frame
            for frame in self._history.live()
            if frame.timed + REST_SLACK * bool(frame.lead) >= exposed
        ]
        views = (self._place(frame, by_model=False) for frame in frames)
        return self._frames.fused_tip([view for view in views if view])

    def in_base_frame(self) -> dict[str, Array]:
        """The markers that are in view now."""
        newest = {key: self._history.showing(key) for key in self._history.in_view()[-64:]}
        frames = {frame for showing in newest.values() for frame in showing}
        views = {frame: view for frame in frames if (view := self._place(frame))}
        poses = {
            key: fused_marker([views[frame] for frame in showing if frame in views], key)
            for key, showing in newest.items()
        }
        return {key: pose for key, pose in poses.items() if pose is not None}

    def marker_at_height(self, marker: str, height: float) -> Array | None:
        """base_from_marker of a marker that lies level, `height` above the table.

        This needs no depth, which a small marker gives poorly. None: its corners are not known.
        """
        levelled = []
        for frame in self._history.showing(marker):
            if frame.image and self._frames.base != CAMERA:
                base_from_camera, corners = self._averaged(frame, marker)
                view = self._place(frame)
                if base_from_camera is None or corners is None or not view:
                    continue
                rays = self._frames.calibration(frame.camera, frame.image).rays(corners)
                pose = level_marker(base_from_camera, rays, height)
                if pose is not None and marker in view.markers:
                    levelled.append(PoseEstimate(pose, view.estimate(marker).covariance))
        return fuse(surest_first(levelled)).pose if levelled else None

    def placed_camera(self, camera: str | None = None) -> PlacedCamera:
        """The lens that is in use for a camera, even a guessed one, and where the camera is."""
        frame = self.camera_of_pixel(camera)
        assert frame.image
        base_from_camera, _ = self._averaged(frame, self._frames.base)
        if base_from_camera is None:
            raise self._unplaced(frame)
        calibration = self._frames.calibration(frame.camera, frame.image)
        return PlacedCamera.of(calibration, base_from_camera)

    def locate(
        self, pixel: tuple[float, float] | Array, height: float = 0.0, camera: str | None = None
    ) -> Array:
        """The point, in the base frame, that a pixel shows `height` above the table."""
        if self._frames.base == CAMERA:
            raise Refusal(
                "invalid",
                "The base frame is the camera's, so the table is not known. "
                "Lay a marker flat on the table, and start the agent with --base ID.",
            )
        frame = self.camera_of_pixel(camera)
        assert frame.image
        require_in_picture(pixel, frame.image.size)
        if self._frames.calibration(frame.camera, frame.image).lens is None:
            remedy = "Send a learn goal, which measures it: kinself learn"
            if self._frames.tip == CAMERA and not frame.on_arm:  # it sees nothing move
                remedy = f"Measure it: kinself calibrate --name {frame.camera}"
            message = f"The lens of the camera {frame.camera!r} is not known yet. {remedy}"
            raise Refusal("untrained", message)
        return point_at(self.placed_camera(frame.camera), pixel, height)

    def camera_of_pixel(self, camera: str | None) -> CameraFrame:
        """The newest frame of the camera that a pixel is from, which is live and has a size."""
        return pixel_camera(self._history, camera, self._frames)

    def rests_on_model(self, marker: str | None, camera: str | None) -> bool:
        """Whether only the model says from where that marker, or else a pixel, is seen now."""
        base = self._frames.base
        if base in (marker, CAMERA):
            return False
        frames = self._history.showing(marker) if marker else [self.camera_of_pixel(camera)]
        return all(frame.on_arm and base not in frame.markers for frame in frames)

    def known_cameras(self) -> list[KnownCamera]:
        return [self._describe(frame) for _, frame in sorted(self._history.newest.items())]

    def _describe(self, frame: CameraFrame) -> KnownCamera:
        fields: dict[str, object] = {"name": frame.camera, "online": is_recent(frame)}
        fields["markers"] = list(frame.markers.values())
        if frame.image:
            calibration = self._frames.calibration(frame.camera, frame.image)
            fields |= calibration.model_dump(include={"size", "focal_sigma", "sigma", "covered"})
            fields["lens"] = calibration.intrinsics.message
            unfitted = "given" if calibration.lens else "guessed"
            fields["lens_source"] = "learned" if calibration.applied else unfitted
        fields["mount"] = "arm" if frame.on_arm else "room"
        fields["default"] = default_cameras(self._history, self._frames) == [frame]
        pose = self._averaged(frame, self._frames.base)[0]
        if pose is not None:
            fields["position"] = pose[:3, 3].tolist()
            fields["orientation"] = Orientation.of(quaternion_from_rotation(pose[:3, :3]))
        return KnownCamera.model_validate(fields)
