"""A Raspberry Pi's own camera, which Video4Linux gives only raw, through the program rpicam-vid."""

from __future__ import annotations

import re
import shutil
import subprocess
import tempfile

import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera import discovery
from kinself.devices.permissions import why_denied

NEEDED_DEVICES = "video*", "media*", "dma_heap/*"  # libcamera opens one or more of each
PROGRAMS = "rpicam-vid", "libcamera-vid"  # the second is its name before Raspberry Pi OS Bookworm
DEFAULT_FOCUS = 200  # hundredths of a dioptre: sharp at half a metre
MAX_JPEG_BYTES = 16 << 20
_START = b"\xff\xd8"
_END = b"\xff\xd9"


def program() -> str | None:
    return next(filter(None, map(shutil.which, PROGRAMS)), None)


class RpicamCapture:
    """The part of `cv2.VideoCapture` that `Source` uses. The focus is always fixed."""

    def __init__(self, number: int, size: tuple[int, int], fps: float, focus: int | None) -> None:
        dioptres = (DEFAULT_FOCUS if focus is None else focus) / 100
        flags = (
            f"--camera {number} --width {size[0]} --height {size[1]} --framerate {fps:g} "
            f"--autofocus-mode manual --lens-position {dioptres:g} --codec mjpeg --quality 90 "
            "--timeout 0 --nopreview --verbose 0 --flush --output -"
        )
        self.error_message = (
            "Install it with `sudo apt install rpicam-apps`: rpicam-vid is missing."
        )
        self._pending = b""
        self._jpeg = b""
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115, closed by `release`
        self._process = None
        if path := program():
            self._process = subprocess.Popen(
                [path, *flags.split()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                bufsize=0,
            )

    def grab(self) -> bool:
        if not (self._process and self._process.stdout):
            return False
        while (end := self._pending.find(_END)) < 0:
            chunk = self._process.stdout.read(1 << 20)
            if not chunk or len(self._pending) > MAX_JPEG_BYTES:
                self.error_message = self._last_error()
                return False
            self._pending += chunk
        self._jpeg = self._pending[max(0, self._pending.find(_START)) : end + len(_END)]
        self._pending = self._pending[end + len(_END) :]
        return True

    def retrieve(self) -> tuple[bool, NDArray[np.uint8]]:
        """The JPEG's bytes, as OpenCV gives them in its raw mode."""
        return True, np.frombuffer(self._jpeg, np.uint8)

    def get(self, _property: int) -> float:
        return 0.0

    def interrupt(self) -> None:
        """Ends a `grab` that waits in another thread."""
        if self._process:
            self._process.kill()

    def release(self) -> None:
        self.interrupt()
        if self._process:
            self._process.communicate()
        self._errors.close()

    def _last_error(self) -> str:
        for nodes in (sorted(discovery.DEVICES.glob(pattern)) for pattern in NEEDED_DEVICES):
            if nodes and all(denied := [why_denied(node) for node in nodes]):
                return f"It needs {nodes[0]}: {denied[0]}"
        self._errors.seek(max(0, self._errors.seek(0, 2) - 2000))
        lines = self._errors.read().decode(errors="replace").strip().splitlines()
        line = re.sub(r"[*\s]+", " ", lines[-1]).strip()[:200] if lines else "nothing"
        if re.search("in use|busy|acquire", line):
            return f"rpicam-vid said: {line}. End the other program that uses it."
        return (
            f"rpicam-vid said: {line}. Check the ribbon cable with `rpicam-hello --list-cameras`."
        )
