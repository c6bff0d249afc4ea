"""What `kinself doctor` looks at: a moment of the broker's traffic, or the devices themselves."""

from __future__ import annotations

import asyncio
import contextlib
import time
from dataclasses import dataclass, field
from typing import Any

from kinself.devices.camera.options import CameraOptions
from kinself.errors import KinselfError, Refusal
from kinself.mqtt.connection import ANSWER_SECONDS, Connection
from kinself.protocol import codec
from kinself.protocol.camera import Observation
from kinself.settings import Address

WATCH_SECONDS = 2.0
FIRST_FRAME_SECONDS = 8.0


@dataclass
class CameraProbe:
    """What the cameras showed."""

    frames: dict[str, list[Observation]] = field(default_factory=dict)  # by camera
    warnings: set[str] = field(default_factory=set)
    failures: list[str] = field(default_factory=list)  # of some of several cameras


@dataclass
class BrokerProbe:
    """What the broker carried: the latest message of each topic, and the cameras' frames."""

    failure: str | None = None  # why there is no broker
    round_trip: float = 0.0
    latest: dict[str, dict[str, Any]] = field(default_factory=dict)
    cameras: CameraProbe = field(default_factory=CameraProbe)

    def online(self, topic: str) -> bool:
        return self.latest.get(topic, {}).get("online") is True

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if not topic.startswith("camera/"):
            with contextlib.suppress(Refusal):
                self.latest[topic] = codec.read_object(payload)
        elif not retained:
            frames = self.cameras.frames.setdefault(topic.split("/")[1], [])
            try:
                frames.append(codec.decode(Observation, payload))
            except Refusal as refusal:
                self.cameras.warnings.add(f"A frame is refused. {refusal}")


async def listen(address: Address) -> BrokerProbe:
    traffic = BrokerProbe()
    topics = ["status", "arm/info", "arm/status", "arm/state", "camera/+/observation"]
    connection = Connection(address, topics, traffic.on_message)
    connecting = asyncio.create_task(connection.run())
    try:
        deadline = time.monotonic() + ANSWER_SECONDS
        while not (connection.connected or connection.failure or connecting.done()):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(0.01)
        if not connection.connected:
            ended = connecting.done() and connecting.exception()
            traffic.failure = str(ended or connection.failure or "it does not answer")
            return traffic
        began = time.monotonic()
        # This request changes nothing, and wakes a resting camera.
        connection.send("request/camera/list", b'{"id": "doctor"}', held=True)
        await connection.flush()
        traffic.round_trip = time.monotonic() - began
        await asyncio.sleep(WATCH_SECONDS)
        return traffic
    finally:
        connecting.cancel()
        await asyncio.wait([connecting])


def capture(webcams: list[CameraOptions]) -> CameraProbe:
    """One after another. The failure of an only camera is raised."""
    cameras = CameraProbe({options.name: [] for options in webcams})
    for options in webcams:
        try:
            _capture(options, cameras)
        except KinselfError as error:
            if len(webcams) == 1:
                raise
            cameras.failures.append(f"{options.name!r}: {error}")
    return cameras


def _capture(options: CameraOptions, cameras: CameraProbe) -> None:
    from kinself.devices.camera.service import open_camera

    if options.calibration and not options.calibration.exists():
        raise KinselfError(f"There is no {options.calibration} yet. Run `kinself calibrate`.")
    source, detector = open_camera(options)
    with source:
        frame = None
        deadline = time.monotonic() + FIRST_FRAME_SECONDS
        while not (frame or source.problem or source.ended) and time.monotonic() < deadline:
            frame = source.take(0.2)
        if frame is None:
            raise KinselfError(source.problem or f"No frames from {source.label}. Check its cable.")
        if source.autofocus:
            cameras.warnings.add(source.autofocus)
        deadline = time.monotonic() + WATCH_SECONDS
        while frame:
            detections = detector.detect(frame.image, frame.exposed)
            seen = detections.observation(time.monotonic() - frame.exposed)
            cameras.frames[options.name].append(seen.model_copy(update={"mount": options.mount}))
            cameras.warnings.update(detections.warnings)
            frame = source.take(WATCH_SECONDS) if time.monotonic() < deadline else None
