"""The checks of `kinself doctor`. Each warning or failure comes with a remedy."""

from __future__ import annotations

import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from kinself.description.presets import load_preset
from kinself.description.urdf.geometry import check_shapes
from kinself.geometry import Array, norm
from kinself.protocol.camera import Observation
from kinself.protocol.devices import ArmInfo
from kinself.protocol.values import CAMERA
from kinself.settings import Settings
from kinself.setup import probes
from kinself.setup.config_writer import names_a_broker

MAX_OUTSIDE_SHARE = 0.1  # of its range: from further outside, the agent does not move a joint
MIN_FRAMES_A_SECOND = 5
MIN_VISIBLE_SHARE = 0.9
MAX_JITTER = 0.003  # metres
WARNING_AGE = 0.7  # seconds
MAX_AGE = 2.0
LOW_DISK = 200e6  # bytes
FULL_DISK = 10e6
CLOCK_SLACK = 3600  # seconds


@dataclass(frozen=True)
class Finding:
    """One line of the report."""

    state: Literal["ok", "warning", "failed", "skipped"]
    found: str
    remedy: str = ""


def broker(settings: Settings, traffic: probes.BrokerProbe) -> Finding:
    if not traffic.failure:
        agent = "online" if traffic.online("status") else "not running"
        return Finding("ok", f"{settings.broker} answers, and the agent is {agent}.")
    if not names_a_broker(settings):
        return Finding("ok", "None is named, so `kinself up` will bring its own.")
    return Finding(
        "failed",
        f"{settings.broker}: {traffic.failure}",
        "Start it, or check the address and the login. Without the setting `broker`, "
        "`kinself up` brings its own.",
    )


def joint_limits(info: ArmInfo, joints: Array, found: str, warning: str) -> Finding:
    for joint, value in zip(info.joints, joints, strict=False):
        if max(joint.min - value, value - joint.max) > MAX_OUTSIDE_SHARE * (joint.max - joint.min):
            return Finding(
                "failed",
                f"{joint.name} is at {value:.2f}, far outside {joint.min:.2f} to {joint.max:.2f}.",
                "Move it back by hand, or widen its limits.",
            )
    return Finding("warning" if warning else "ok", found, warning)


def shape(settings: Settings) -> Finding:
    """What is known of the arm and the table before anything has been learned."""
    if settings.preset:
        found = f"The arm has the shape of the {load_preset(settings.preset).name}"
    elif settings.urdf and settings.urdf_shapes:
        check_shapes(settings.urdf)
        found = f"The arm is described by {settings.urdf.name}"
    elif settings.table and not settings.base_on_table:
        return Finding(
            "warning",
            "The table's place is unknown. `learn` keeps the hand high, but a goal may hit it.",
            "Lay a marker on the table and name it as base, or set preset or urdf.",
        )
    elif settings.hand_radius:
        found = f"The hand reaches {settings.hand_radius * 1000:g} mm around the tip"
    else:
        return Finding(
            "warning",
            f"The hand's size is unknown, so {settings.hand_size * 1000:g} mm are kept clear "
            "around the tip.",
            'For an SO-101, set preset = "so101". Else measure from the tip to the furthest point '
            "of the hand, and set hand_radius, in metres.",
        )
    if settings.table:
        return Finding("ok", f"{found}, and is kept off the table.")
    return Finding("ok", f"{found}. With table = false, only a keep-out guards the table.")


def camera(cameras: probes.CameraProbe) -> Finding:
    rates = {name: len(seen) / probes.WATCH_SECONDS for name, seen in cameras.frames.items()}
    on_arm = {name for name, seen in cameras.frames.items() if seen and seen[-1].mount == "arm"}
    found = "; ".join(
        f"{name!r}{', on the arm,' * (name in on_arm)} gives {rate:.0f} frames a second"
        for name, rate in rates.items()
    )
    if cameras.failures:
        return Finding("failed", f"{found}.", " ".join(cameras.failures))
    if cameras.warnings:
        state: Literal["warning", "failed"] = "warning" if any(rates.values()) else "failed"
        return Finding(state, f"{found}.", " ".join(sorted(cameras.warnings)[:3]))
    if min(rates.values()) < MIN_FRAMES_A_SECOND:
        return Finding("warning", f"{found}.", "Add light, or lower the resolution.")
    return Finding("ok", f"{found}.")


def marker(settings: Settings, cameras: probes.CameraProbe) -> Finding:
    if settings.tip is None:
        return Finding("failed", "No tip is set.", 'Name the marker on the hand: tip = "7".')
    wanted = [name for name in (settings.tip, settings.base) if name != CAMERA]
    sending = [seen for seen in cameras.frames.values() if seen]
    if settings.tip == CAMERA:
        sending = [seen for seen in sending if seen[-1].mount != "room"]
    if not sending:
        remedy = (
            'Set mount = "arm" in its [webcam] table, or name the marker on the hand: tip = "7".'
        )
        return Finding("failed", "The tip is a camera, but none is on the arm.", remedy)
    frames = max(sending, key=lambda seen: len(_positions(seen, wanted)))
    positions = _positions(frames, wanted)
    names = " and ".join(wanted)
    if not len(positions) and settings.tip == CAMERA:
        return Finding("ok", f"{names} is not in the wrist's view. `kinself learn` looks for it.")
    if not len(positions):
        ids = sorted({marker.id for frame in frames for marker in frame.markers})
        return Finding(
            "failed",
            f"Needed in one picture: {names}. In view: {', '.join(ids[:10]) or 'nothing'}.",
            "Turn the marker to the camera, with its white margin free and without glare. "
            "Check the settings tip, base and dictionary.",
        )
    if len(positions) < MIN_VISIBLE_SHARE * len(frames):
        found = f"Only {len(positions)} of {len(frames)} frames show {names}."
        return Finding("warning", found, "Add light, or bring the camera closer.")
    jitter = float(np.median(norm(positions - np.median(positions, axis=0)), axis=0).max())
    distance = float(norm(positions[-1, 0]))
    guessed = frames[-1].size is not None and frames[-1].lens is None
    place = "" if guessed else f" {wanted[0]} at {distance:.2f} m,"
    found = f"{names} in view,{place} steady to {jitter * 1000:.1f} mm."
    if jitter > MAX_JITTER:
        remedy = "If the arm is at rest: fix the camera firmly, bring it closer, or print larger."
        return Finding("warning", found, remedy)
    if guessed:
        return Finding("ok", f"{found} The lens is not calibrated: `kinself learn` works it out.")
    return Finding("ok", f"{found} If a ruler disagrees, so does marker_size.")


def _positions(frames: list[Observation], ids: list[str]) -> Array:
    """Of shape (frames, ids, 3), for the frames that show all of these markers."""
    views = [{marker.id: marker.position for marker in frame.markers} for frame in frames]
    return np.array([[view[i] for i in ids] for view in views if view.keys() >= set(ids)])


def delay(settings: Settings, cameras: probes.CameraProbe, round_trip: float) -> Finding:
    """The agent allows for a frame's age. Only `settle` covers the delay that no age shows."""
    ages = [frame.age for frames in cameras.frames.values() for frame in frames]
    if round_trip > max(settings.settle, 0.05):
        return Finding(
            "warning",
            f"The broker takes {round_trip * 1000:.0f} ms to answer, more than settle.",
            f"Use a network cable, or set settle = {2 * round_trip:.1f}.",
        )
    if None in ages:
        return Finding(
            "warning",
            "The camera does not say how old its frames are.",
            f"Have it send `age`, or keep settle ({settings.settle:g} s) above its delay.",
        )
    age = float(np.median([age for age in ages if age is not None]))
    found = f"Frames are {age * 1000:.0f} ms old, which is allowed for."
    if age <= WARNING_AGE:
        return Finding("ok", found)
    return Finding(
        "failed" if age > MAX_AGE else "warning",
        f"Frames are {age * 1000:.0f} ms old, and every sample waits for them.",
        "Lower the resolution, or use a USB camera in place of a stream.",
    )


def disk(folder: Path, *, try_writing: bool) -> Finding:
    remedy = "Free some space, or set state_dir to a folder that you may write to."
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if p.exists())
        free = shutil.disk_usage(nearest).free
        if try_writing:
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
                probe.write(bytes(4096))
    except OSError as error:
        return Finding("failed", f"Cannot write in {folder}: {error.strerror}.", remedy)
    found = f"{free / 1e6:,.0f} MB are free for {folder}."
    if free >= LOW_DISK:
        return Finding("ok", found)
    return Finding("failed" if free < FULL_DISK else "warning", found, remedy)


def clock(folder: Path) -> Finding:
    """A Raspberry Pi has no clock of its own, and wakes up in the past."""
    now = time.time()
    found = f"It is {time.strftime('%Y-%m-%d %H:%M', time.localtime(now))}"
    try:
        newest = max(path.stat().st_mtime for path in [Path(__file__), *folder.glob("*")])
    except OSError:
        newest = Path(__file__).stat().st_mtime
    if now >= newest - CLOCK_SLACK:
        return Finding("ok", f"{found}, no earlier than kinself's own files.")
    return Finding(
        "warning",
        f"{found}, earlier than kinself's own files. Logs will mislead, and TLS may fail.",
        "Run: sudo timedatectl set-ntp true",
    )
