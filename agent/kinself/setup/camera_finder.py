"""For `kinself init`: which cameras there are, and which of them is on the wrist.

A camera that sees the hand's marker is fixed. Of the others, the one whose whole picture changes
when the owner lifts the hand is on the wrist. A fixed one must show a marker to be used, so that a
laptop's own camera is left alone.
"""

from __future__ import annotations

import contextlib
import importlib.util
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kinself.devices.camera.discovery import find_cameras, stable_path
from kinself.devices.camera.options import MAX_CAMERAS, CameraOptions
from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.protocol.camera import Mount
from kinself.protocol.values import CAMERA
from kinself.settings import Settings
from kinself.setup.prompts import Prompter

if TYPE_CHECKING:
    from kinself.devices.camera.source import Source

USUAL_TIP = "7"
FIRST_FRAME_SECONDS = 8.0
FRAMES_AT_FIRST = 10  # in which a webcam's exposure settles
CELLS = 32, 18  # of a picture
CHANGED_LEVELS = 12  # of 255, in a cell
WHOLE_PICTURE = 0.4  # of the cells. An arm and a person change fewer of a fixed camera's.
PLACES: dict[str, Mount | None] = {
    "fixed, and watches the table": "room",
    "on the wrist": "arm",
    "not to be used": None,
}


@dataclass(frozen=True)
class CameraHints:
    """What the owner has said. The calibrations are in the cameras' order, the wrist's last."""

    devices: Sequence[str] = ()
    wrist: str | None = None
    calibrations: Sequence[Path] = ()
    markers: CameraOptions = field(default_factory=CameraOptions)  # their dictionary and size


@dataclass(eq=False)
class _Watched:
    """An open camera, and what it has shown."""

    source: Source
    first: Array
    markers: set[str] = field(default_factory=set)
    changed: float = 0.0  # the greatest share of its picture so far

    def look(self) -> None:
        if frame := self.source.take(0.05):
            self.changed = max(self.changed, changed_share(self.first, _cells(frame.image)))


def changed_share(before: Array, after: Array) -> float:
    """Of the cells, but for a change of the exposure."""
    gain = np.median((before + 1) / (after + 1))
    return float((np.abs(gain * after - before) > CHANGED_LEVELS).mean())


def _cells(image: np.ndarray) -> Array:
    import cv2

    small = cv2.resize(image, CELLS, interpolation=cv2.INTER_AREA).astype(float)
    return np.asarray(small if small.ndim == 2 else small.mean(axis=2))


def choose_cameras(
    settings: Settings, hints: CameraHints, prompter: Prompter, *, limp: bool
) -> tuple[Settings, list[CameraOptions]]:
    """The cameras, the fixed ones first, and the settings with the tip that suits them."""
    shared = hints.markers
    tip_given = settings.tip is not None
    settings = settings.model_copy(update={"tip": settings.tip or USUAL_TIP})
    mounts = _named(settings, hints) or _found(settings, shared, prompter, limp)
    devices = sorted(mounts, key=lambda device: mounts[device] == "arm")
    if not devices:
        prompter.say(
            "No camera was found. Plug it in before you go on: the first one will be used."
        )
        return settings, [
            shared.model_copy(update={"calibration": next(iter(hints.calibrations), None)})
        ]
    if len(hints.calibrations) not in (0, len(devices)):
        raise KinselfError(
            f"Give --calibration once for each of the {len(devices)} cameras, the wrist's last, "
            "or not at all."
        )
    cameras: list[CameraOptions] = []
    for device, lens in zip_longest(devices, hints.calibrations):
        mount = mounts[device]
        name = "wrist" if mount == "arm" and len(devices) > 1 else "webcam"
        number = 1 + sum(camera.mount == mount for camera in cameras)
        name += str(number) * (number > 1)
        own = {"device": device, "name": name, "mount": mount, "calibration": lens}
        cameras.append(shared.model_copy(update=own))
        where = "on the wrist" if mount == "arm" else "fixed"
        prompter.say(f"The camera {name!r} is {where}: {_label(device)}")
    changes: dict[str, object] = {}
    fixed = [camera.name for camera in cameras if camera.mount == "room"]
    if not fixed and not tip_given:
        changes["tip"] = CAMERA
    if len(fixed) > 1 and settings.tip != CAMERA:
        changes["camera"] = fixed[0]
    if changes.get("tip") == settings.base:
        raise KinselfError("A camera on the wrist needs a marker on the table. Leave --base out.")
    return settings.model_copy(update=changes), cameras


def _label(device: str) -> str:
    """A stream's address may hold a password."""
    return device.split("://")[0] + "://..." if "://" in device else device


def _named(settings: Settings, hints: CameraHints) -> dict[str, Mount]:
    mounts: dict[str, Mount] = {stable_path(each) or each: "room" for each in hints.devices}
    if hints.wrist:
        mounts[stable_path(hints.wrist) or hints.wrist] = "arm"
    elif settings.tip == CAMERA and len(mounts) == 1:
        mounts = dict.fromkeys(mounts, "arm")
    elif settings.tip == CAMERA and mounts:
        raise KinselfError("Say which camera is on the wrist, with --wrist in place of --device.")
    if len(mounts) < len(hints.devices) + bool(hints.wrist):
        raise KinselfError("One camera is named twice. Give each once, as --device or as --wrist.")
    if len(mounts) > MAX_CAMERAS:
        raise KinselfError(f"At most {MAX_CAMERAS} cameras can be used.")
    return mounts


def _found(
    settings: Settings, shared: CameraOptions, prompter: Prompter, limp: bool
) -> dict[str, Mount]:
    devices = find_cameras()[:MAX_CAMERAS]
    with _watching(devices, shared) as watched:
        mounts = _by_pictures(watched, settings, prompter, limp)
    if mounts and len(devices) > 1 and prompter.interactive:
        for device in devices:
            place = next(text for text, mount in PLACES.items() if mount == mounts.get(device))
            prompter.say(f"  {device} is {place}.")
        if not prompter.confirm("Is that right?"):
            return _asked(devices, prompter)
    if mounts or not devices:
        return mounts
    if watched and prompter.interactive:
        return _asked(devices, prompter)
    device = prompter.choose("the camera that watches the arm", devices, "--device or --wrist")
    if watched and settings.tip != CAMERA:
        prompter.say(f"{device} shows no marker. If it is on the wrist, name it with --wrist.")
    return {device: "arm" if settings.tip == CAMERA else "room"}


def _by_pictures(
    watched: dict[str, _Watched], settings: Settings, prompter: Prompter, limp: bool
) -> dict[str, Mount]:
    mounts: dict[str, Mount] = {d: "room" for d, w in watched.items() if settings.tip in w.markers}
    unsure = {device: each for device, each in watched.items() if device not in mounts}
    if not unsure:
        return mounts
    if not (prompter.interactive and limp):
        for device in unsure if mounts else ():
            prompter.say(
                f"{device} does not see the marker {settings.tip}, so it is left out. "
                "To use it, name the cameras with --device and --wrist."
            )
        return mounts

    def progress() -> str:
        for each in unsure.values():
            each.look()
        shares = (f"{each.changed:4.0%} of the picture has changed" for each in unsure.values())
        return "\n".join(f"{share}: {device}" for share, device in zip(shares, unsure, strict=True))

    prompter.wait(
        "To tell a camera on the wrist from a fixed one, lift the hand until it points ahead.\n"
        "Then lay it down as it was, and press Enter.",
        progress,
    )
    most = max(unsure, key=lambda device: unsure[device].changed)
    if unsure[most].changed > WHOLE_PICTURE:
        mounts[most] = "arm"
    for device, each in unsure.items():
        if settings.base in each.markers:
            mounts.setdefault(device, "room")
    return mounts


def _asked(devices: list[str], prompter: Prompter) -> dict[str, Mount]:
    places = {d: PLACES[prompter.choose(d, list(PLACES), "--device")] for d in devices}
    if not any(places.values()):
        raise KinselfError("The arm needs a camera. Plug one in, and run `kinself init` again.")
    return {device: mount for device, mount in places.items() if mount}


@contextlib.contextmanager
def _watching(devices: list[str], shared: CameraOptions) -> Iterator[dict[str, _Watched]]:
    """Those that give pictures. None does without the extra `camera`."""
    watched: dict[str, _Watched] = {}
    with contextlib.ExitStack() as opened:
        for device in devices if importlib.util.find_spec("cv2") else ():
            from kinself.devices.camera.service import open_camera

            with contextlib.suppress(KinselfError):
                source, detector = open_camera(shared.model_copy(update={"device": device}))
                opened.enter_context(source)
                images: list[np.ndarray] = []
                deadline = time.monotonic() + FIRST_FRAME_SECONDS
                while len(images) < FRAMES_AT_FIRST and time.monotonic() < deadline:
                    if source.problem or source.ended:
                        break
                    images += [frame.image] if (frame := source.take(0.2)) else []
                if images:
                    ids = {str(marker.id) for marker in detector.detect(images[-1]).markers}
                    watched[device] = _Watched(source, _cells(images[-1]), ids)
        yield watched
