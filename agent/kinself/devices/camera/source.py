"""Frames from a device, a stream or a video file.

A thread takes each frame as it comes and keeps only the newest, so none grows old in a queue.
While the source is paused, the thread still takes every frame, but discards it undecoded.
"""

from __future__ import annotations

import re
import sys
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import cv2
import numpy as np
import structlog

from kinself.devices.camera.discovery import find_cameras, is_raspberry_pi_camera, stable_path
from kinself.devices.camera.images import Image, decode_image, quieten_opencv
from kinself.devices.camera.options import (
    DEFAULT_RESOLUTION,
    RPICAM,
    CameraOptions,
    names_a_path,
    rpicam_number,
)
from kinself.devices.camera.rpicam import RpicamCapture
from kinself.devices.camera.timestamps import ExposureTimeEstimator
from kinself.devices.permissions import why_denied
from kinself.errors import KinselfError

log = structlog.get_logger()

RETRY_SECONDS = 0.5
STREAM_TIMEOUT_MS = 5000
MJPEG = cv2.VideoWriter.fourcc(*"MJPG")
RAW_PACKETS = -1  # as CAP_PROP_FORMAT

Capture = cv2.VideoCapture | RpicamCapture


@dataclass(frozen=True, eq=False)
class Frame:
    """One picture, and when it was taken."""

    image: Image  # only grey if there is a `jpeg`
    exposed: float  # on the monotonic clock
    jpeg: bytes | None = None
    assumed: bool = False  # `exposed` is only a cautious guess

    def in_colour(self) -> Image:
        colour = decode_image(self.jpeg, colour=True) if self.jpeg else None
        return self.image if colour is None else colour


class Source:
    """A camera's newest frame, read by a thread.

    A device or stream that is absent, or goes, is tried again for ever. `problem` says why.
    """

    def __init__(self, options: CameraOptions, size: tuple[int, int] | None = None) -> None:
        self._options = options
        self._size = options.resolution or size
        self._device = options.device or _first_camera()
        if "://" not in self._device and is_raspberry_pi_camera(self._device):
            self._device = RPICAM
        self._stream = "://" in self._device
        self.recorded = names_a_path(self._device) and Path(self._device).is_file()
        self.label = re.sub(r"(?<=://).*@|\?.*", "", self._device)  # without passwords
        if names_a_path(self._device) and not (self.recorded or self._device.startswith("/dev/")):
            raise KinselfError(
                f"There is no video file {self._device}. Give a file, a device such as "
                "/dev/video0, or a stream's URL."
            )
        self.problem: str | None = None
        self.autofocus: str | None = None  # a warning, if it is on
        self._rpicam: RpicamCapture | None = None
        self.ended = False  # the last frame of a video file has been taken
        self._finished = False  # the thread has ended
        self._paused = False
        self._newest: Frame | None = None
        self._failure: Exception | None = None
        self._arrival = threading.Condition()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="camera", daemon=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        quieten_opencv()
        stable = None if self._stream or self.recorded else stable_path(self._device)
        if stable and "/by-" not in self._device:
            log.warning(f"Camera numbers can swap at boot. Name this one as {stable}")
        if sys.platform == "darwin" and self._device.isdecimal():
            self._open().release()  # macOS asks for permission only from the main thread
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._rpicam:
            self._rpicam.interrupt()
        self._thread.join(STREAM_TIMEOUT_MS / 1000 + 1)

    def take(self, seconds: float) -> Frame | None:
        """The newest frame that was not yet taken, if one comes in time. It ends a pause."""
        with self._arrival:
            self._paused = False
            self._arrival.wait_for(lambda: self._newest or self._finished, seconds)
            frame = self._newest
            self._newest = None
            self.ended = self._finished and frame is None
        if self._failure:
            raise self._failure
        return frame

    def pause(self) -> None:
        """Discards every frame until the next `take`, which so gets a new one."""
        with self._arrival:
            self._paused = True
            self._newest = None

    def _offer(self, frame: Frame | None) -> None:
        with self._arrival:
            self._newest = None if self._paused else frame
            self._arrival.notify_all()

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                capture = self._open()
                try:
                    if self.recorded:
                        self._read_file(capture)
                    else:
                        self._read_live(capture)
                finally:
                    capture.release()  # or a camera that is plugged in again gets a new number
                if self.recorded and not self._options.loop:
                    break
                self._closing.wait(0 if self.recorded else RETRY_SECONDS)
        except Exception as error:
            self._failure = error
        with self._arrival:
            self._finished = True
            self._arrival.notify_all()

    def _open(self) -> Capture:
        options = self._options
        if (number := rpicam_number(self._device)) is not None:
            size = self._size or DEFAULT_RESOLUTION
            self._rpicam = RpicamCapture(number, size, options.fps, options.focus)
            return self._rpicam
        if self._stream or self.recorded:
            timeouts = cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, cv2.CAP_PROP_READ_TIMEOUT_MSEC
            limits = [number for key in timeouts for number in (key, STREAM_TIMEOUT_MS)]
            return cv2.VideoCapture(self._device, cv2.CAP_FFMPEG, limits)
        if self._device.isdecimal():
            capture = cv2.VideoCapture(min(int(self._device), 99))
        else:
            capture = cv2.VideoCapture(self._device, cv2.CAP_V4L2)
        # Uncompressed, USB 2 carries only ten frames of 1280x720 a second.
        capture.set(cv2.CAP_PROP_FOURCC, MJPEG)
        if self._size:
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, self._size[0])
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, self._size[1])
        capture.set(cv2.CAP_PROP_FPS, options.fps)
        if options.focus is not None:
            capture.set(cv2.CAP_PROP_AUTOFOCUS, 0)
            capture.set(cv2.CAP_PROP_FOCUS, options.focus)
        if capture.get(cv2.CAP_PROP_AUTOFOCUS) > 0 and not self.autofocus:
            now = max(0, round(capture.get(cv2.CAP_PROP_FOCUS)))
            self.autofocus = (
                "Autofocus is on, and each change of focus changes the lens. Fix it with "
                f"`focus = {now}` in [webcam], or another value at which the markers are sharp."
            )
            log.warning(self.autofocus)
        return capture

    def _read_live(self, capture: Capture) -> None:
        clock = ExposureTimeEstimator(self._options.latency, self._options.fps, stream=self._stream)
        raw = self._use_raw_jpegs(capture)
        while not self._closing.is_set() and capture.grab():
            exposed = clock.estimate(time.monotonic(), capture.get(cv2.CAP_PROP_POS_MSEC) / 1000)
            if exposed is None or self._paused:
                continue
            if frame := _retrieve(capture, exposed, raw=raw):
                if self.problem:
                    log.info("The camera is back.", device=self.label)
                self.problem = None
                self._offer(replace(frame, assumed=clock.assumed))
        self._offer(None)
        if not self._closing.is_set() and (problem := self._diagnosis()) != self.problem:
            self.problem = problem
            log.warning(f"{problem} Trying again.")

    def _use_raw_jpegs(self, capture: Capture) -> bool:
        """Whether `retrieve` will give JPEGs. Otherwise FFmpeg decodes each frame in `grab`.

        That cannot be avoided for H.264 and the like, whose frames depend on each other.
        """
        if isinstance(capture, RpicamCapture):
            return True
        mjpeg = self._stream and capture.get(cv2.CAP_PROP_FOURCC) == MJPEG
        return mjpeg and capture.set(cv2.CAP_PROP_FORMAT, RAW_PACKETS)

    def _read_file(self, capture: Capture) -> None:
        """At the speed at which it was recorded, as if it were live."""
        rate = capture.get(cv2.CAP_PROP_FPS)
        period = 1 / (rate if 0.1 <= rate <= 1000 else 30)
        began = time.monotonic()
        count = 0
        while capture.grab():
            due = began + count * period
            if not self._paused:
                frame = _retrieve(capture, min(due, time.monotonic()), raw=False)
                if frame is None:
                    break
                self._offer(frame)
            count += 1
            if self._closing.wait(due + period - time.monotonic()):
                return
        if not count:
            raise KinselfError(f"{self.label} is not a video that can be read. Save it as MP4.")

    def _diagnosis(self) -> str:
        if self._stream:
            return f"No frames from {self.label}. Check the address and the network."
        if self._rpicam:
            return f"No frames from the Raspberry Pi's camera. {self._rpicam.error_message}"
        if sys.platform == "darwin":
            return (
                f"No frames from the camera {self.label}. Allow your terminal to use the camera in "
                "System Settings, Privacy & Security, Camera, and start it again. Or try another "
                "number with --device."
            )
        node = Path(f"/dev/video{self._device}" if self._device.isdecimal() else self._device)
        if not node.exists():
            found = ", ".join(find_cameras()) or "none"
            return f"The camera {self.label} is not there. Check its cable. Cameras found: {found}."
        if denied := why_denied(node):
            return f"Cannot open {self.label}: {denied}"
        return f"No frames from {self.label}. Close any other program that uses it."


def _retrieve(capture: Capture, exposed: float, *, raw: bool) -> Frame | None:
    """Decodes the frame that was grabbed last. None if it is damaged, as by a loose cable."""
    try:
        retrieved, data = capture.retrieve()
    except cv2.error:
        return None
    if not retrieved:
        return None
    if not raw:
        return Frame(np.asarray(data, np.uint8), exposed)
    jpeg = data.tobytes()
    image = decode_image(jpeg, colour=False)
    return None if image is None else Frame(image, exposed, jpeg)


def _first_camera() -> str:
    for camera in find_cameras():
        return camera
    raise KinselfError("No camera was found. Plug one in, or name one with --device.")
