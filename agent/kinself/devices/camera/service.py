"""The camera on the broker: one observation for each frame."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from functools import partial
from typing import Any
from urllib.parse import quote

import structlog

from kinself.devices.camera.detector import FrameDetections, MarkerDetector
from kinself.devices.camera.difference import MotionServer
from kinself.devices.camera.frame_rate import FrameRateGovernor
from kinself.devices.camera.images import encode_jpeg
from kinself.devices.camera.intrinsics_file import read_focus, read_lens
from kinself.devices.camera.options import DEFAULT_RESOLUTION, CameraOptions
from kinself.devices.camera.outline_server import OutlineServer
from kinself.devices.camera.snapshots import SnapshotServer
from kinself.devices.camera.source import Frame, Source
from kinself.errors import KinselfError
from kinself.heap import trim_heap
from kinself.mqtt.connection import Connection
from kinself.settings import Address, Settings

log = structlog.get_logger()

POLL_SECONDS = 0.2
WARN_AGAIN_SECONDS = 60.0
REPORT_SECONDS = 5.0


def open_camera(options: CameraOptions) -> tuple[Source, MarkerDetector]:
    """At the resolution and the focus of the calibration, if there is one. Not yet started."""
    if options.calibration is None:
        return Source(options, DEFAULT_RESOLUTION), MarkerDetector(None, options)
    lens = read_lens(options.calibration)
    focus = read_focus(options.calibration)
    if options.focus is None:
        options = options.model_copy(update={"focus": focus})
    elif focus not in (None, options.focus):
        log.warning(f"The calibration was made at focus {focus}. Remove `focus` from [webcam].")
    return Source(options, lens.size), MarkerDetector(lens, options)


async def serve_all(
    address: Address, cameras: Sequence[CameraOptions], shutdown: asyncio.Event
) -> None:
    """In one process, which saves memory. One that fails later on leaves the others running."""
    for options in cameras if len(cameras) > 1 else ():
        open_camera(options)  # a bad set-up of any is refused at once
    running = len(cameras)

    async def serve_one(options: CameraOptions) -> None:
        nonlocal running
        try:
            await serve(address, options, shutdown)
        except KinselfError as error:
            if running == 1:
                raise
            log.error(f"The camera {options.name!r} has ended, and the others go on. {error}")
        finally:
            running -= 1

    await asyncio.gather(*map(serve_one, cameras))


async def serve(address: Address, options: CameraOptions, shutdown: asyncio.Event) -> None:
    """Runs until `shutdown` or the end of a video file. Raises `KinselfError` for a bad set-up."""
    source, detector = open_camera(options)
    snapshots = SnapshotServer(options.name, enabled=options.snapshots)
    motions = MotionServer(options.name)
    governor = FrameRateGovernor(options.rest_fps)
    fixed = options.mount != "arm"  # otherwise its picture has no background
    folder = address.folder if isinstance(address, Settings) else None
    file = folder / f"table-{quote(options.name)}.npz" if folder else None
    outlines = OutlineServer(options.name, governor.agent, file, answers=options.outlines)

    def next_frame() -> tuple[Frame, FrameDetections, dict[str, Any]] | None:
        if (frame := source.take(POLL_SECONDS)) is None:
            return None
        detections = detector.detect(frame.image, frame.exposed)
        return frame, detections, outlines.examine(frame, detections.markers) if fixed else {}

    def on_message(topic: str, payload: bytes, retained: bool) -> None:
        snapshots.on_message(topic, payload, retained)
        motions.on_message(topic, payload, retained)
        outlines.on_message(topic, payload, retained)
        governor.on_message(topic, payload, retained)

    topics = [snapshots.request_topic, motions.request_topic, *governor.topics]
    if fixed:
        topics.append(outlines.look_topic)
    connection = Connection(address, topics, on_message, changed=governor.on_connection)
    connecting = asyncio.create_task(connection.run())
    ending = asyncio.create_task(shutdown.wait())
    ending.add_done_callback(lambda _: governor.wake())
    publisher = ObservationPublisher(connection, options.name)
    used_much = False  # memory, since the heap was last trimmed
    try:
        source.start()
        log.info(
            f"Looking for {options.dictionary} markers of {options.marker_size * 1000:g} mm. "
            "Measure a printed one: a wrong size scales every distance.",
            device=source.label,
        )
        while not (shutdown.is_set() or source.ended):
            began = time.monotonic()
            result = await asyncio.to_thread(next_frame)
            if result is None:
                continue  # silently: an empty observation would claim that no marker is in view
            frame, detections, fields = result
            resting = governor.resting
            fields["age_assumed"] = frame.assumed or None
            publisher.send(
                detections, frame.exposed, resting=resting, mount=options.mount, **fields
            )
            await motions.answer(connection, frame)
            await snapshots.answer(connection, partial(_snapshot, frame))
            await outlines.save()
            used_much = used_much or "outlines" in fields or "changes" in fields
            if used_much and not governor.agent.busy:
                trim_heap()
                used_much = False
            if resting:
                source.pause()
                await governor.rest(since=began)
        await connection.flush()
        await outlines.save(now=True)
    finally:
        connecting.cancel()
        ending.cancel()
        closing = asyncio.to_thread(source.close)
        await asyncio.gather(connecting, ending, closing, return_exceptions=True)


def _snapshot(frame: Frame) -> bytes:
    return encode_jpeg(frame.in_colour())


class ObservationPublisher:
    """Publishes each frame's markers, and logs what is in view without flooding the log."""

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self._name = name
        self._topic = f"camera/{name}/observation"
        self._warned: dict[str, float] = {}
        self._in_view: list[int] | None = None
        self._reported_at = -REPORT_SECONDS

    def send(
        self, detections: FrameDetections, exposed: float, *, resting: bool = False, **fields: Any
    ) -> None:
        """`fields` are further ones of the `Observation`."""
        now = time.monotonic()
        age = round(now - exposed, 4)
        payload = detections.payload(age, resting=resting, clock=round(now, 4), **fields)
        self._connection.send(self._topic, payload, qos=0)
        for warning in detections.warnings:
            if warning not in self._warned or now - self._warned[warning] > WARN_AGAIN_SECONDS:
                self._warned[warning] = now
                log.warning(warning, camera=self._name)
        in_view = [marker.id for marker in detections.markers]
        if in_view != self._in_view and now - self._reported_at >= REPORT_SECONDS:
            self._in_view = in_view
            self._reported_at = now
            log.info(
                f"Markers in view: {', '.join(map(str, in_view)) or 'none'}.", camera=self._name
            )
