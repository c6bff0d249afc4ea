"""Whose picture a pixel is from, and which point it shows."""

from __future__ import annotations

import numpy as np

from kinself.daemon.frame_history import FrameHistory, is_recent
from kinself.errors import Refusal, suggest
from kinself.geometry import Array, norm
from kinself.perception.camera_frame import CameraFrame
from kinself.perception.frames import FrameResolver
from kinself.perception.placed_camera import PlacedCamera
from kinself.perception.table import intersect_level
from kinself.protocol.values import FARTHEST_METRES

Pixel = tuple[float, float] | Array


def camera_offline(camera: str | None = None) -> Refusal:
    message = "No camera is sending. Start one, and check --robot."
    if camera:
        message = (
            f"The camera {camera!r} is not sending. Check its cable, or name another `camera`."
        )
    return Refusal("camera_offline", message)


def default_cameras(history: FrameHistory, resolver: FrameResolver) -> list[CameraFrame]:
    """Those that a pixel may be from if it names none: the fixed ones, or else the tip.

    One that has failed still counts, as its pixel means another place in another's picture.
    """
    frames = list(history.newest.values())
    frames = [frame for frame in frames if frame.size] or frames
    frames = [frame for frame in frames if not frame.on_arm] or [
        frame for frame in frames if resolver.rides_on_hand(frame.camera)
    ]
    return [frame for frame in frames if frame.camera == resolver.camera] or frames


def pixel_camera(history: FrameHistory, camera: str | None, resolver: FrameResolver) -> CameraFrame:
    """The newest frame of that camera or of the default one, if it is live and has a size."""
    if not history.live():
        raise camera_offline()
    if camera is not None and camera not in history.newest:
        hint = suggest(camera, history.newest)
        raise Refusal("invalid", f"There is no camera {camera!r}. {hint}")
    if not (frames := [history.newest[camera]] if camera else default_cameras(history, resolver)):
        message = "No fixed camera sends pictures. Check its cable, or name another `camera`."
        raise Refusal("camera_offline", message)
    frame, *others = frames
    if not frame.size:
        raise Refusal(
            "invalid",
            f"The camera {frame.camera!r} sends no `size` and `lens`, so its pixels mean "
            "nothing here. Use `kinself camera`, or give a position.",
        )
    if others:
        names = ", ".join(sorted(each.camera for each in (frame, *others)))
        raise Refusal("invalid", f"Say which `camera` the pixel is from: {names}.")
    if not is_recent(frame):
        raise camera_offline(frame.camera)
    return frame


def require_in_picture(pixel: Pixel, size: tuple[int, int]) -> None:
    (u, v), (columns, rows) = pixel, size
    if not (-0.5 <= u <= columns and -0.5 <= v <= rows):
        raise Refusal(
            "invalid",
            f"The pixel [{u:g}, {v:g}] is outside the picture of {columns}x{rows}. "
            "Give [u, v] from the top left of the full picture.",
        )


def point_at(camera: PlacedCamera, pixel: Pixel, height: float) -> Array:
    """Where the pixel's ray is `height` above the table."""
    u, v = pixel
    if height >= camera.eye[2] > 0:
        raise Refusal(
            "invalid",
            f"A height of {height:g} m is above the camera, which is "
            f"{camera.eye[2]:.2f} m over the table. Give it in metres.",
        )
    ray = camera.intrinsics.rays(np.array([u, v], dtype=float))
    if np.isnan(ray).any():
        raise Refusal(
            "invalid",
            f"The lens model does not reach the pixel [{u:g}, {v:g}]. Choose one nearer "
            "the middle, or run `kinself calibrate` with the board in the picture's corners.",
        )
    point = intersect_level(camera.base_from_camera, ray, height)
    if not norm(point) < FARTHEST_METRES:
        raise Refusal(
            "invalid",
            f"The pixel [{u:g}, {v:g}] looks above the horizon, and never meets the level "
            f"{height:g} m above the table. Choose a pixel on the table, and give metres.",
        )
    return point
