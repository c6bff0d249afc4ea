"""The `[webcam]` table of the settings file, or its `[[webcam]]` tables for several cameras."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

from kinself.errors import KinselfError, suggest
from kinself.files import read_toml
from kinself.protocol.camera import MAX_MARKER_SIDE, MAX_REST_SECONDS, Mount
from kinself.protocol.values import Name
from kinself.settings import checked_table, file_named

DEFAULT_DICTIONARY = "5X5_50"  # with 4X4, a logo on a box can pass for a marker
DEFAULT_MARKER_SIZE = 0.04
DEFAULT_RESOLUTION = 1280, 720
RPICAM = "rpicam"
MIN_REST_FPS = 1 / MAX_REST_SECONDS
MIN_MARKER_SIZE = 0.002
MAX_CAMERAS = 8
OF_THE_MARKERS = "dictionary", "marker_size", "marker_sizes"  # the same for every camera
DICTIONARIES = (
    *(f"{bits}X{bits}_{count}" for bits in (4, 5, 6, 7) for count in (50, 100, 250, 1000)),
    *(f"APRILTAG_{family}" for family in ("16H5", "25H9", "36H10", "36H11")),
    "ARUCO_ORIGINAL",
    "ARUCO_MIP_36H12",
)


def _known_dictionary(text: str) -> str:
    """OpenCV's name in any letter case, or an AprilTag family as `36h11` or `tag36h11`."""
    name = text.strip().upper().removeprefix("DICT_")
    for candidate in (name, "APRILTAG_" + name.removeprefix("TAG")):
        if candidate in DICTIONARIES:
            return candidate
    hint = suggest(name, map(str.lower, DICTIONARIES))
    raise ValueError(f"there is no dictionary {text[:40]!r}. {hint}")


def _in_metres(size: float) -> float:
    if size >= MAX_MARKER_SIDE:
        raise ValueError(f"a marker of {size:g} m. Is it in millimetres? Then give {size / 1000:g}")
    if size < MIN_MARKER_SIZE:
        raise ValueError(f"give the black square's side in metres, at least {MIN_MARKER_SIZE}")
    return size


def _width_and_height(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if match := re.fullmatch(r"\s*(\d+)\s*[xX\u00d7]\s*(\d+)\s*", value):
        return match.groups()
    raise ValueError("write it like 1280x720")


Dictionary = Annotated[str, AfterValidator(_known_dictionary)]
MarkerId = Annotated[int, Field(ge=0)]
MarkerSize = Annotated[float, AfterValidator(_in_metres)]
_Pixels = Annotated[int, Field(ge=16, le=8192)]
Resolution = Annotated[tuple[_Pixels, _Pixels], BeforeValidator(_width_and_height)]


class CameraOptions(BaseModel):
    """Which camera to open, and which markers to look for."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    device: Name | None = None  # a path, a number, `rpicam`, a URL or a video; None: the first
    name: Name = "webcam"
    calibration: Path | None = None  # None: the agent measures the lens as it learns
    dictionary: Dictionary = DEFAULT_DICTIONARY
    marker_size: MarkerSize = DEFAULT_MARKER_SIZE
    marker_sizes: dict[MarkerId, MarkerSize] = {}  # for the ids that differ from marker_size
    resolution: Resolution | None = None  # None: the calibration's
    fps: Annotated[float, Field(ge=1, le=240)] = 30
    rest_fps: Annotated[float, Field(ge=MIN_REST_FPS, le=240)] | None = None  # None: never rests
    focus: Annotated[int, Field(ge=0, le=1023)] | None = None  # None: the calibration's, if any
    latency: Annotated[float, Field(ge=0, le=2)] | None = None  # None: see `timestamps`
    loop: bool = False  # a video file starts again at its end
    snapshots: bool = True  # False: no picture ever leaves this program
    outlines: bool = True  # False: another program answers the agent's looks
    mount: Mount | None = None

    @field_validator("name")
    @classmethod
    def _one_topic_level(cls, name: str) -> str:
        if set(name) & set("/+#") or not name.isprintable():
            raise ValueError("a name is one level of a topic, so it cannot contain /, + or #")
        return name

    @field_validator("calibration")
    @classmethod
    def _calibration_path(cls, path: Path | None, info: ValidationInfo) -> Path | None:
        return path and _beside_settings(path, info)

    @field_validator("device")
    @classmethod
    def _device_path(cls, device: str | None, info: ValidationInfo) -> str | None:
        if device is None or not names_a_path(device):
            return device
        return str(_beside_settings(Path(device), info))

    def size_of(self, marker: int) -> float:
        return self.marker_sizes.get(marker, self.marker_size)


def webcams(config: Path | None) -> list[CameraOptions]:
    """Every camera of the settings file, or one with the defaults.

    Of several, each is fixed unless it says otherwise, and has the first one's markers.
    """
    path = file_named(config)
    tables = read_toml(path).get("webcam", {}) if path else {}
    if not isinstance(tables, list):
        return [checked_table(path, "[webcam]", CameraOptions, tables)]
    if not (0 < len(tables) <= MAX_CAMERAS and all(isinstance(each, dict) for each in tables)):
        raise KinselfError(f"Bad setting for [[webcam]]. Write 1 to {MAX_CAMERAS} such tables.")
    shared = {key: tables[0][key] for key in OF_THE_MARKERS if key in tables[0]}
    if len(tables) > 1:
        shared["mount"] = "room"
    cameras = [
        checked_table(path, f"[[webcam]] number {number}", CameraOptions, shared | table)
        for number, table in enumerate(tables, 1)
    ]
    for key in ("name", "device") if len(cameras) > 1 else ():
        values = [getattr(camera, key) for camera in cameras]
        if None in values or len(set(values)) < len(values):
            raise KinselfError(f"Bad setting for [[webcam]]. Give each camera a {key} of its own.")
    return cameras


def names_a_path(device: str) -> bool:
    return not device.isdecimal() and "://" not in device and rpicam_number(device) is None


def rpicam_number(device: str) -> int | None:
    """Which of a Raspberry Pi's own cameras `rpicam` or `rpicam:1` names."""
    match = re.fullmatch(rf"{RPICAM}(?::(\d))?", device)
    return int(match[1] or 0) if match else None


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder") or "", path.expanduser())
