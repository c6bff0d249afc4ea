"""Where markers, pixels and cameras are in the base frame, by the latest frames."""

from __future__ import annotations

import numpy as np

from kinself.daemon.frame_history import FrameHistory, is_recent
from kinself.errors import Refusal, suggest
from kinself.geometry import Array, norm, quaternion_from_rotation
from kinself.perception.camera_frame import CameraFrame, consensus
from kinself.perception.frames import BaseFramePoses, FrameResolver
from kinself.perception.table import intersect_level, level_marker
from kinself.protocol.camera import KnownCamera
from kinself.protocol.values import CAMERA, FARTHEST_METRES, Orientation

AVERAGED_FRAMES = 10


class Locator:
    """Answers from the frames that have arrived so far, or refuses and says what is missing."""

    def __init__(self, frames: FrameResolver, history: FrameHistory) -> None:
        self._frames = frames
        self._history = history

    def _view(self, frame: CameraFrame) -> BaseFramePoses:
        return self._frames.view(frame.camera, frame.poses, frame.image)

    def _averaged(self, newest: CameraFrame, marker: str) -> tuple[Array | None, Array | None]:
        """base_from_camera and the marker's corners, over the frames in which it has not moved."""
        frames = [newest]
        for frame in reversed(self._history.recent):
            if len(frames) == AVERAGED_FRAMES:
                break
            if frame.exposed < newest.exposed and newest.shows_unmoved(marker, frame):
                frames.insert(0, frame)
        poses, image = consensus(frames)
        view = self._frames.view(newest.camera, poses, image)
        return view.camera, image.corners.get(marker) if image else None

    def base_from(self, marker: str) -> Array:
        frame = self._history.last_seen.get(marker)
        pose = self._view(frame).markers.get(marker) if frame else None
        if pose is None:
            together = "" if self._frames.base == CAMERA else " together with the base marker"
            seen = ", ".join(list(self._history.last_seen)[-10:]) or "none"
            message = f"No camera has seen the marker {marker!r}{together}. Seen so far: {seen}."
            raise Refusal("unseen", message)
        return pose

    def hand_since(self, exposed: float) -> Array | None:
        """base_from_tip by a camera's newest frame, if that was not exposed before this time."""
        frames = self._frames
        for frame in reversed(self._history.newest.values()):
            current = frame.exposed >= exposed and is_recent(frame)
            if current and frames.shows_tip(frame.camera, frame.poses):
                view = self._view(frame)
                return view.camera if frames.tip == CAMERA else view.markers.get(frames.tip)
        return None

    def in_base_frame(self) -> dict[str, Array]:
        """The markers that were seen last."""
        last_seen = list(self._history.last_seen.items())[-64:]
        views = {frame: self._view(frame).markers for frame in {frame for _, frame in last_seen}}
        return {key: views[frame][key] for key, frame in last_seen if key in views[frame]}

    def marker_at_height(self, marker: str, height: float) -> Array | None:
        """base_from_marker of a marker that lies level, `height` above the table.

        This needs no depth, which a small marker gives poorly. None: its corners are not known.
        """
        frame = self._history.last_seen.get(marker)
        if frame is None or frame.image is None or self._frames.base == CAMERA:
            return None
        base_from_camera, corners = self._averaged(frame, marker)
        if base_from_camera is None or corners is None:
            return None
        rays = self._frames.calibration(frame.camera, frame.image).rays(corners)
        return level_marker(base_from_camera, rays, height)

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
            raise Refusal("unseen", self._frames.why_unseen({frame.camera: frame.poses}))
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
        """A camera's newest frame, if it is live and has a size and the base marker."""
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
        live = [
            f for f in self._history.newest.values() if camera in (None, f.camera) and is_recent(f)
        ]
        if not live:
            raise Refusal("camera_offline", "No camera is sending. Start one, and check --robot.")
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
        frame = self._history.with_base.get(sized[0].camera)
        if frame is None or frame.size != sized[0].size or not is_recent(frame):
            raise Refusal(
                "unseen",
                f"The camera {sized[0].camera!r} does not see the base marker {base!r}. "
                "Uncover it, or send the arm home.",
            )
        return frame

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
        placed = self._history.with_base.get(frame.camera)
        pose = self._averaged(placed, self._frames.base)[0] if placed else None
        if pose is not None:
            fields["position"] = pose[:3, 3].tolist()
            fields["orientation"] = Orientation.of(quaternion_from_rotation(pose[:3, :3]))
        return KnownCamera.model_validate(fields)
