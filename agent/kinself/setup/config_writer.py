"""The settings file that `kinself init` writes."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import tomlkit

from kinself.devices.camera.options import MIN_REST_FPS, CameraOptions
from kinself.devices.servos.options import JointOptions, ServoOptions
from kinself.errors import KinselfError
from kinself.files import read_toml, write_text
from kinself.settings import DEFAULT_BROKER, Settings

SETTLE_SECONDS = 0.15


def has_table(config: Path | None, name: str) -> bool:
    return config is not None and name in read_toml(config)


def names_a_broker(settings: Settings) -> bool:
    return "broker" in settings.model_fields_set


def check_writable(path: Path, replace: bool) -> None:
    """Call it before the owner has done any work."""
    if path.is_dir() or not os.access(path.absolute().parent, os.W_OK):
        raise KinselfError(f"Cannot write {path}. Name a file in a folder that you may write to.")
    if path.exists() and not replace:
        raise KinselfError(f"{path} exists. Edit it, or give --force: the old one is then kept.")


def save(path: Path, text: str) -> Path | None:
    """Returns where the file that was there before has been kept."""
    kept = None
    if path.is_file():
        names = (path.with_name(f"{path.name}.{number}.old") for number in count(1))
        kept = next(name for name in names if not name.exists())
        try:
            kept.touch(path.stat().st_mode & 0o777)  # it may hold a password
            kept.write_bytes(path.read_bytes())
        except OSError as error:
            raise KinselfError(f"Cannot keep {path} as {kept}: {error.strerror}.") from None
    write_text(path, text)
    return kept


@dataclass(frozen=True)
class _Line:
    """One setting. Unless `active`, it is written as a comment."""

    name: str
    value: object
    comment: str = ""
    active: bool = True

    def __str__(self) -> str:
        value = str(self.value) if isinstance(self.value, Path) else self.value
        text = tomlkit.item(value).as_string()
        line = f"{'' if self.active else '# '}{self.name} = {text}"
        return f"{line:<31} # {self.comment}" if self.comment else line


def render(settings: Settings, servos: ServoOptions, webcams: list[CameraOptions]) -> str:
    broker = settings.broker if names_a_broker(settings) else DEFAULT_BROKER
    lines: list[object] = [
        "# Settings for kinself, in metres, radians and seconds. A line after # shows a default.",
        "# After an edit, run `kinself doctor`, and start `kinself up` again.",
        "",
        _Line("robot", settings.robot, "its name on the broker"),
        _Line(
            "broker", broker, "without one, `kinself up` brings its own", names_a_broker(settings)
        ),
        _Line("tip", settings.tip, 'the marker on the hand, or "camera"'),
        _Line("base", settings.base, 'the marker that goals are measured from, or "camera"'),
        *([_Line("camera", settings.camera, "whose pixels are meant")] if settings.camera else []),
        _Line("speed", settings.speed, "the share of each joint's max_velocity that is used"),
        _Line("settle", SETTLE_SECONDS, "the wait after a move; this bridge reports once at rest"),
        _Line("table", settings.table, "the arm stands on a table, and the base marker lies on it"),
        _Line("preset", settings.preset, "the maker's description of the arm")
        if settings.preset
        else _Line("hand_radius", settings.hand_size, "from the tip to the hand's furthest point"),
        *_webcam_lines(webcams),
        "",
        "[servos]",
        _Line("port", servos.port),
        _Line("make", servos.maker.name),
        _Line("baud", servos.baud),
        _Line("on_exit", servos.on_exit, '"release" drops the arm when the bridge ends', False),
        _Line("stall_lag", servos.stall_lag, "lower: a lighter touch ends a move", False),
        _Line(
            "stall_effort", servos.stall_effort, "a joint stuck at this effort is blocked", False
        ),
        "",
        "# From the foot to the hand. Learning may combine any values within these limits.",
        "# At `rest` the torque is switched off, so the arm must lie there by itself.",
        "# homing_offset is what the servo held when they were set: leave it as it is.",
    ]
    for joint in servos.joint:
        lines += ["", "[[servos.joint]]", *_joint_lines(joint)]
    return "\n".join(map(str, lines)) + "\n"


def _webcam_lines(webcams: list[CameraOptions]) -> Iterator[object]:
    several = len(webcams) > 1
    for webcam in webcams:
        yield from ("", "[[webcam]]", _Line("name", webcam.name)) if several else ("", "[webcam]")
        yield _Line("device", webcam.device or "/dev/video0", "", webcam.device is not None)
        if several or webcam.mount == "arm":
            yield _Line("mount", webcam.mount, '"room" for a fixed camera, "arm" for the wrist\'s')
        if webcam.calibration:
            yield _Line("calibration", webcam.calibration, "the lens")
        if webcam is webcams[0]:
            yield _Line("dictionary", webcam.dictionary)
            side = "the black square's side, as measured on paper"
            yield _Line("marker_size", webcam.marker_size, side)
        rest = "frames a second between goals; without it, every frame"
        yield _Line("rest_fps", MIN_REST_FPS, rest)


def _joint_lines(joint: JointOptions) -> list[_Line]:
    fields = joint.model_dump(exclude_defaults=True)
    if fields.get("per_turn") == math.tau:
        del fields["per_turn"]
    comments = {"per_turn": "negative: the servo turns the other way"}
    return [
        _Line(name, round(value, 4) if isinstance(value, float) else value, comments.get(name, ""))
        for name, value in fields.items()
    ]
