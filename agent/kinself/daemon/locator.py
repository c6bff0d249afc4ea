"""Where markers, pixels and cameras are in the base frame, by the latest frames."""

from __future__ import annotations

import numpy as np

from kinself.daemon.frame_history import FrameHistory, is_recent
from kinself.errors import Refusal, suggest
from kinself.geometry import Array, norm, quaternion_from_rotation
from kinself.perception.base_frame import BaseFrame
from kinself.perception.camera_frame import CameraFrame, consensus
from kinself.perception.frames import BaseFramePoses, FrameResolver
from kinself.perception.sighting import View
from kinself.perception.table import intersect_level, level_marker
from kinself.protocol.camera import KnownCamera
from kinself.protocol.values import CAMERA, FARTHEST_METRES, Orientation

AVERAGED_FRAMES = 10


def camera_offline() -> Refusal:
    return Refusal("camera_offline", "No camera is sending. Start one, and check --robot.")


def lost_lens(camera: str) -> str:
    return (
        f"The camera {camera!r} sends another picture than the one whose lens is known. "
        "Send a learn goal, which measures the lens again: kinself learn"
    )


class Locator:
    """Answers from the frames that have arrived so far, or refuses and says what is missing."""

    def __init__(self, frames: FrameResolver, base: BaseFrame, history: FrameHistory) -> None:
        self._frames = frames
        self._base = base
        self._history = history

    def _place(self, frame: CameraFrame, view: View | None = None) -> BaseFramePoses:
        """A frame, or an average that ends with it. Nothing, unless its camera's place is known."""
        if self._frames.has_lost_lens(frame.camera, frame.image):
            return BaseFramePoses()
        view = self._base.corrected(view or frame.view, confirmed=self._history.is_placed(frame))
        placed = self._frames.view(frame.camera, view.poses, view.image)
        base = self._frames.base
        moved = self._base.state.base_from_marker
        if base not in frame.markers:
            placed.markers.pop(base, None)
        elif base in placed.markers and moved is not None:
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
        return placed.camera, image.corners.get(marker) if image else None

    def base_from(self, marker: str) -> Array:
        """Of a marker that is in view now."""
        for frame in self._history.showing(marker):
            if (pose := self._place(frame).markers.get(marker)) is not None:
                return pose
        raise self.unseen(marker)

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
        if base in frame.markers:
            return Refusal("unseen", self._frames.why_unseen({frame.camera: frame.poses}))
        return Refusal(
            "unseen",
            f"The camera {frame.camera!r} does not see the base marker {base!r}. "
            "Uncover it, or send the arm home.",
        )

    def hand_since(self, exposed: float) -> Array | None:
        """base_from_tip by a camera's newest frame, if that was not exposed before this time."""
        frames = self._frames
        for frame in reversed(self._history.live()):
            if frame.exposed >= exposed:
                placed = self._place(frame)
                on_hand = frames.rides_on_hand(frame.camera)
                if (
                    tip := placed.camera if on_hand else placed.markers.get(frames.tip)
                ) is not None:
                    return tip
        return None

    def in_base_frame(self) -> dict[str, Array]:
        """The markers that are in view now."""
        newest = {key: self._history.showing(key) for key in self._history.in_view()[-64:]}
        frames = {frame for showing in newest.values() for frame in showing}
        placed = {frame: self._place(frame).markers for frame in frames}
        return {
            key: placed[frame][key]
            for key, showing in newest.items()
            for frame in reversed(showing)
            if key in placed[frame]
        }

    def marker_at_height(self, marker: str, height: float) -> Array | None:
        """base_from_marker of a marker that lies level, `height` above the table.

        This needs no depth, which a small marker gives poorly. None: its corners are not known.
        """
        for frame in self._history.showing(marker):
            if frame.image and self._frames.base != CAMERA:
                base_from_camera, corners = self._averaged(frame, marker)
                if base_from_camera is not None and corners is not None:
                    rays = self._frames.calibration(frame.camera, frame.image).rays(corners)
                    return level_marker(base_from_camera, rays, height)
        return None

    def locate(
        self, pixel: tuple[float, float] | Array, height: float = 0.0, camera: str | None = None
    ) -> Array:
        """The point, in the base frame, that a pixel shows `height` above the table."""
        frame = self._frame_with_table(camera)
        assert frame.image
        calibration = self._frames.calibration(frame.camera, frame.image)
        u, v = pixel
        columns, rows = calibration.size
        if not (-0.5 <= u <= columns and -0.5 <= v <= rows):
            raise Refusal(
                "invalid",
                f"The pixel [{u:g}, {v:g}] is outside the picture of {columns}x{rows}. "
                "Give [u, v] from the top left of the full picture.",
            )
        if calibration.lens is None:
            raise Refusal(
                "untrained",
                f"The lens of the camera {frame.camera!r} is not known yet. "
                "Send a learn goal, which measures it: kinself learn",
            )
        base_from_camera, _ = self._averaged(frame, self._frames.base)
        if base_from_camera is None:
            raise self._unplaced(frame)
        if height >= base_from_camera[2, 3] > 0:
            raise Refusal(
                "invalid",
                f"A height of {height:g} m is above the camera, which is "
                f"{base_from_camera[2, 3]:.2f} m over the table. Give it in metres.",
            )
        ray = calibration.intrinsics.rays(np.array([u, v], dtype=float))
        if np.isnan(ray).any():
            raise Refusal(
                "invalid",
                f"The lens model does not reach the pixel [{u:g}, {v:g}]. Choose one nearer "
                "the middle, or run `kinself calibrate` with the board in the picture's corners.",
            )
        point = intersect_level(base_from_camera, ray, height)
        if not norm(point) < FARTHEST_METRES:
            raise Refusal(
                "invalid",
                f"The pixel [{u:g}, {v:g}] looks above the horizon, and never meets the level "
                f"{height:g} m above the table. Choose a pixel on the table, and give metres.",
            )
        return point

    def _frame_with_table(self, camera: str | None) -> CameraFrame:
        """A camera's newest frame, if it is live and has a size."""
        base = self._frames.base
        if base == CAMERA:
            raise Refusal(
                "invalid",
                "The base frame is the camera's, so the table is not known. "
                "Lay a marker flat on the table, and start the agent with --base ID.",
            )
        if camera is not None and self._history.newest and camera not in self._history.newest:
            hint = suggest(camera, self._history.newest)
            raise Refusal("invalid", f"There is no camera {camera!r}. {hint}")
        live = [frame for frame in self._history.live() if camera in (None, frame.camera)]
        if not live:
            raise camera_offline()
        sized = [frame for frame in live if frame.size]
        if not sized:
            raise Refusal(
                "invalid",
                f"The camera {live[0].camera!r} sends no `size` and `lens`, so its pixels mean "
                "nothing here. Use `kinself camera`, or give a position.",
            )
        if len(sized) > 1:
            names = ", ".join(sorted(frame.camera for frame in sized))
            raise Refusal("invalid", f"Say which `camera` the pixel is from: {names}.")
        return sized[0]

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
        pose = self._averaged(frame, self._frames.base)[0]
        if pose is not None:
            fields["position"] = pose[:3, 3].tolist()
            fields["orientation"] = Orientation.of(quaternion_from_rotation(pose[:3, :3]))
        return KnownCamera.model_validate(fields)
