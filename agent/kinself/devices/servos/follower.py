"""Tells a follower arm from its leader, which has the same servos and the same kind of adapter.

`lerobot-calibrate` writes each servo's homing offset both into the servo and into the arm's file,
and keeps the files of robots apart from those of teleoperators.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from kinself.devices.servos.bus import Bus
from kinself.devices.servos.lerobot_calibration import read_calibration
from kinself.devices.servos.vendors import MAKES
from kinself.errors import KinselfError

BAUD = 1_000_000  # as LeRobot sets it
REPLY_SECONDS = 0.1
Offsets = dict[int, int]  # by the servo's id


def calibration_files(kind: str) -> list[Path]:
    """Those of "robots" or of "teleoperators", from where LeRobot keeps them."""
    get = os.environ.get
    hub = get("HF_HOME") or f"{get('XDG_CACHE_HOME') or '~/.cache'}/huggingface"
    home = get("HF_LEROBOT_HOME") or f"{hub}/lerobot"
    folder = Path(get("HF_LEROBOT_CALIBRATION") or f"{home}/calibration").expanduser()
    return sorted(folder.glob(f"{kind}/*/*.json"))


def file_of(port: str, files: Iterable[Path]) -> Path | None:
    """The first file whose homing offsets the servos on this port hold. It only reads."""
    known: dict[Path, Offsets] = {}
    for file in files:
        with contextlib.suppress(KinselfError):
            known[file] = {m.id: m.homing_offset for m in read_calibration(file).values()}
    held = _offsets(port, {servo for offsets in known.values() for servo in offsets})
    return next((file for file, offsets in known.items() if offsets.items() <= held.items()), None)


def followers_among(ports: list[str], lerobot: Path | None) -> list[str]:
    """Those that belong to this file, or else to any robot's; failing that, those of no leader."""
    robots = [lerobot] if lerobot else calibration_files("robots")
    if found := [port for port in ports if file_of(port, robots)]:
        return found
    leaders = {port: file_of(port, calibration_files("teleoperators")) for port in ports}
    if ports and all(leaders.values()):
        raise KinselfError(
            f"The arm on {ports[0]} is a leader, by {leaders[ports[0]]}. Plug the follower in."
        )
    return [port for port in ports if not leaders[port]]


def _offsets(port: str, ids: set[int]) -> Offsets:
    """Empty for a port that is busy, or has no servos."""
    names = dict.fromkeys(sorted(ids), "servo")
    for make in MAKES.values() if ids else ():
        with contextlib.suppress(KinselfError), Bus(port, BAUD, make, names, REPLY_SECONDS) as bus:
            if present := [servo for servo in names if bus.model(servo) is not None]:
                return dict(zip(present, bus.read("homing_offset", present), strict=True))
    return {}
