"""`kinself doctor`: asks the running programs where there are any, and else the devices.

It moves nothing, and writes to no servo.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from kinself.devices.camera.options import webcams
from kinself.devices.servos.options import ServoOptions
from kinself.errors import KinselfError
from kinself.mqtt.threaded_connection import on_selector_loop
from kinself.protocol.codec import validate
from kinself.protocol.devices import ArmInfo, ArmState
from kinself.settings import Settings, section
from kinself.setup import checks, probes
from kinself.setup.checks import Finding
from kinself.setup.config_writer import has_table

RequireExtra = Callable[[str], None]  # raises unless the extra of this name is installed


def examine(
    settings: Settings, config: Path | None, require_extra: RequireExtra
) -> Iterator[tuple[str, Finding]]:
    traffic = asyncio.run(on_selector_loop(probes.listen)(settings))
    yield "broker", checks.broker(settings, traffic)
    try:
        yield "arm", _arm(traffic, config, require_extra)
    except KinselfError as error:
        yield "arm", Finding("failed", "The arm cannot be used.", str(error))
    cameras = probes.CameraProbe()
    try:
        cameras = _cameras(traffic, config, require_extra)
        yield "camera", checks.camera(cameras)
    except KinselfError as error:
        yield "camera", Finding("failed", "The camera cannot be used.", str(error))
    if any(cameras.frames.values()):
        yield "marker", checks.marker(settings, cameras)
        yield "delay", checks.delay(settings, cameras, traffic.round_trip)
    else:
        for name in ("marker", "delay"):
            yield name, Finding("skipped", "This needs the camera.")
    # A running agent may be another user, whose folder is not ours to write in.
    yield "disk", checks.disk(settings.folder, try_writing=not traffic.online("status"))
    yield "clock", checks.clock(settings.folder)
    try:
        yield "shape", checks.shape(settings)
    except KinselfError as error:
        yield "shape", Finding("failed", "The arm's description cannot be used.", str(error))


def _arm(traffic: probes.BrokerProbe, config: Path | None, require_extra: RequireExtra) -> Finding:
    latest = traffic.latest
    if traffic.online("arm/status"):
        for topic in sorted({"arm/info", "arm/state"} - latest.keys()):
            raise KinselfError(f"The bridge is online but sends no {topic}. Start it again.")
        info = validate(ArmInfo, latest["arm/info"])
        state = validate(ArmState, latest["arm/state"])
        found = f"Its bridge is online, with {len(info.joints)} joints."
        return checks.joint_limits(info, np.array(state.joints), found, state.warning or "")
    if fault := latest.get("arm/status", {}).get("message"):
        raise KinselfError(str(fault))
    if not has_table(config, "servos"):
        raise KinselfError(
            "No bridge is online, and the settings have no [servos]. "
            "Run `kinself init`, or start your own bridge."
        )
    require_extra("servos")
    return _servos(section(config, "servos", ServoOptions))


def _servos(options: ServoOptions) -> Finding:
    from kinself.devices.servos import health, scan
    from kinself.devices.servos.joint_mapping import JointMapping

    with scan.connect(options) as bus:
        axes = JointMapping(options, scan.inspect(bus))
        reading = bus.sense()
        axes.check(reading.ticks)
        if alarm := health.alarm(bus, reading):
            raise KinselfError(alarm)
        torque = "holds" if all(bus.read("torque_enable")) else "is limp until the first goal"
        heat = health.heat(bus, bus.read("present_temperature"))
        notes = [note for note in (heat, bus.mixed_firmware(), *axes.notes) if note]
    found = f"{len(bus.ids)} {bus.make.title} servos answer, and the arm {torque}."
    return checks.joint_limits(axes.info, axes.values(reading.ticks), found, " ".join(notes))


def _cameras(
    traffic: probes.BrokerProbe, config: Path | None, require_extra: RequireExtra
) -> probes.CameraProbe:
    if (sending := traffic.cameras).frames:
        configured = webcams(config)
        for camera in configured if len(configured) > 1 else ():
            if camera.name not in sending.frames:
                sending.failures.append(f"{camera.name!r} is not sending. Check its cable.")
        return sending
    if not has_table(config, "webcam"):
        raise KinselfError(
            "No camera is sending, and the settings have no [webcam]. "
            "Run `kinself init`, or start your own camera."
        )
    require_extra("camera")
    return probes.capture(webcams(config))
