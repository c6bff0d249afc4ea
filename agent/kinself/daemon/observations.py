"""The agent's end of the cameras: which are sending, and the frames that make a sample."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import replace

import numpy as np

from kinself.condition import Condition
from kinself.daemon.camera_delay import CameraDelay, Exposures, TimedMove
from kinself.daemon.frame_history import FrameHistory, is_recent
from kinself.daemon.locator import Locator
from kinself.daemon.pixels import camera_offline
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.transit_delay import TransitDelay
from kinself.errors import Refusal
from kinself.perception.base_frame import BaseFrame
from kinself.perception.camera_frame import CameraFrame, consensus, still_since
from kinself.perception.frames import Detections, FrameResolver, Images
from kinself.protocol.camera import MAX_REST_SECONDS, Marker, Observation
from kinself.protocol.codec import decode
from kinself.protocol.values import CAMERA

FRAMES_PER_SAMPLE = 5
COLLECT_SECONDS = 0.4  # after the first frame of a sample, the longest wait for the others
STILL_SECONDS = 0.06, 0.15  # the bounds on half of `settle`, for which a marker must stand still
SILENT_SECONDS = 3.0
GAP_SECONDS = 1.0  # between the frames of a camera that works
SEARCH_SECONDS = 1.0  # within which a camera has searched its whole picture
WAKING_FRAMES = 3  # of a camera that has rested, before its markers are used


class ObservationBuffer:
    """Takes in the cameras' messages, and waits for the frames that a goal needs."""

    def __init__(
        self, frames: FrameResolver, publisher: StatusPublisher, base: BaseFrame | None = None
    ) -> None:
        self._frames = frames
        self._publisher = publisher
        self.base = base or BaseFrame(frames)
        self.history = FrameHistory(frames.base)
        self.locator = Locator(frames, self.base, self.history)
        self.check_base: Callable[[], Awaitable[None]] | None = None
        self.listeners: list[Callable[[CameraFrame], None]] = []  # each is given every frame
        self._waking: dict[str, int] = {}  # by camera that has rested: the frames still awaited
        self._due: dict[str, float] = {}  # by camera: after this time it is not waited for
        self._transits: dict[str, TransitDelay] = {}
        self._delays: dict[str, CameraDelay] = {}  # of the cameras that assume their frames' age
        self._live_until = -np.inf
        self.camera_is_tip = frames.tip == CAMERA
        self.frames_received = 0
        self._changed = Condition()

    @property
    def live(self) -> bool:
        return time.monotonic() < self._live_until

    def on_observation(self, camera: str, payload: bytes, retained: bool) -> None:
        now = time.monotonic()
        if retained:  # nobody knows how old it is
            return
        try:
            observation = decode(Observation, payload)
        except Refusal as refusal:
            self._publisher.warn(
                "bad_observation", f"Ignored a frame from {camera[:40]!r}. {refusal}"
            )
            return
        markers = {marker.id: marker for marker in observation.markers}
        if len(markers) < len(observation.markers):
            for duplicate, count in Counter(marker.id for marker in observation.markers).items():
                if count > 1:
                    del markers[duplicate]
                    message = (
                        f"Two markers {duplicate!r} are in view, so neither is used. Remove one."
                    )
                    self._publisher.warn("duplicate_marker", message)
        if observation.size and any(bool(m.corners) != bool(m.side) for m in markers.values()):
            self._publisher.warn(
                "bad_observation",
                f"Only the poses from {camera[:40]!r} are used. Give each marker `side` in metres, "
                "and four `corners` [u, v], clockwise from its top left.",
            )
        transit = self._transits.setdefault(camera, TransitDelay())
        exposed = now - transit.measure(now, observation.clock) - (observation.age or 0.0)
        self._frames.declare(camera, observation.mount)
        lead = self._follow_delay(camera, observation, markers, now, exposed)
        frame = CameraFrame(
            camera,
            exposed + min(lead, 0.0),
            markers,
            observation.size,
            observation.lens,
            received=now,
            lead=max(lead, 0.0),
        )
        if self._frames.moves(camera):  # its whole picture changes as the arm moves
            frame = replace(frame, on_arm=True)
        else:
            frame = replace(
                frame,
                looks=bool(observation.looks),
                outlines=observation.outlines,
                changes=observation.changes,
                frozen=bool(observation.frozen),
            )
        if (forgotten := self.history.add(frame)) is not None:
            self._waking.pop(forgotten, None)
            self._due.pop(forgotten, None)
            self._transits.pop(forgotten, None)
            self._delays.pop(forgotten, None)
        if observation.resting:
            self._waking[camera] = WAKING_FRAMES
        elif (awaited := self._waking.pop(camera, 0)) > 1:
            self._waking[camera] = awaited - 1
        pause = MAX_REST_SECONDS if observation.resting else 0.0
        self._live_until = max(self._live_until, now + pause + SILENT_SECONDS)
        self._due[camera] = now + pause + GAP_SECONDS
        self.frames_received += 1
        for listener in self.listeners:
            listener(frame)
        self._changed.notify()

    def _follow_delay(
        self,
        camera: str,
        observation: Observation,
        markers: dict[str, Marker],
        now: float,
        stated: float,
    ) -> float:
        """Returns by how much its frames are younger than it states."""
        if not observation.age_assumed:
            self._delays.pop(camera, None)
            return 0.0
        delay = self._delays.setdefault(camera, CameraDelay())
        if now > self._due.get(camera, 0.0):
            delay.doubt()
        marker = markers.get(self._moving_marker(camera))
        delay.add(now, stated, np.array(marker.corners) if marker and marker.corners else None)
        return delay.lead

    def _moving_marker(self, camera: str) -> str:
        return self._frames.base if self._frames.moves(camera) else self._frames.tip

    def lead(self, camera: str) -> float:
        """Seconds by which a camera's frames are younger than it takes them for, or older."""
        return self._delays[camera].lead if camera in self._delays else 0.0

    async def refresh(
        self, marker: str | None, camera: str | None = None, asked: float | None = None
    ) -> None:
        """Before a goal or request that names this marker, or else a pixel of that camera.

        It waits for a frame that is exposed after `asked`, or from now on, and refuses if the
        marker does not show.
        """
        if marker == self._frames.base:
            return
        asked = time.monotonic() if asked is None else asked
        await self.until_awake()
        if marker is None and self.history.live() and self._frames.base != CAMERA:
            camera = self.locator.camera_of_pixel(camera).camera

        def live() -> list[CameraFrame]:
            return [frame for frame in self.history.live() if camera in (None, frame.camera)]

        def fresh() -> list[CameraFrame]:
            frames = live() if marker is None else self.history.showing(marker)
            return [frame for frame in frames if frame.timed > asked]

        def seen() -> bool:
            return any(self._may_be_placed(frame) for frame in fresh())

        def searched() -> bool:
            late = [f.camera for f in self.history.recent if f.exposed >= asked + SEARCH_SECONDS]
            return all(late.count(frame.camera) >= 2 for frame in live())

        await self._changed.until(lambda: seen() or searched(), SEARCH_SECONDS + SILENT_SECONDS)
        if not any(frame.timed > asked for frame in live()):
            raise camera_offline(camera if len(self.history.newest) > 1 else None)
        if marker is not None and not fresh():
            raise self.locator.unseen(marker)
        if self.check_base:
            await self.check_base()
        await self.locator.update()

    def _may_be_placed(self, frame: CameraFrame) -> bool:
        mounted = self._frames.mount(frame.camera, frame.image) is not None
        based = self._frames.base in (CAMERA, *frame.markers)
        return mounted or based or self.history.is_placed(frame)

    async def until_awake(self) -> None:
        """Waits for new frames of each resting camera, which the goal or request has woken.

        One that does not wake sends a frame at its resting rate within that time.
        """

        def awake() -> bool:
            return not any(is_recent(self.history.newest[camera]) for camera in self._waking)

        await self._changed.until(awake, SILENT_SECONDS)

    @property
    def base_has_shifted(self) -> bool:
        """In the newest frame of any camera that is sending."""
        return any(self.base.has_shifted(frame.view) for frame in self.history.live())

    async def explain_shift(self) -> bool:
        """Whether the base marker has shifted in a picture. If so, it has looked for the cause."""
        shifted = self.base_has_shifted
        if shifted and self.check_base:
            await self.check_base()
        return shifted

    async def need(self) -> None:
        """Refuses unless a camera is sending. One that rests must show that with a new frame."""
        received = self.frames_received

        def sending() -> bool:
            all_resting = all(
                self._waking.get(name) == WAKING_FRAMES for name in self.history.newest
            )
            return self.live and (self.frames_received > received or not all_resting)

        if not await self._changed.until(sending, SILENT_SECONDS):
            raise camera_offline()

    async def look(
        self,
        move_ended: float,
        settle: float = 0.0,
        move: TimedMove | None = None,
        is_hidden: Callable[[], Awaitable[bool]] | None = None,
    ) -> tuple[Detections, Images]:
        """Each camera's markers, from frames exposed `settle` after a move's end. Empty: none came.

        Corners that have stopped moving show sooner that the arm is at rest. If the first frames
        lack the tip, `is_hidden` says whether it is useless to wait for more.
        """
        still = float(np.clip(settle / 2, *STILL_SECONDS))
        since = move_ended + settle
        exposures = Exposures(self._delays, move, move_ended)
        when = exposures.of

        def shows_tip(frame: CameraFrame) -> bool:
            watched = frame.camera in self.base.state.stations and self._frames.tip in frame.markers
            return watched or self._frames.shows_tip(frame.camera, frame.poses, frame.image)

        def at_rest() -> float | None:
            if time.monotonic() < move_ended + settle:
                return None
            for newest in self.history.newest.values():
                if when(newest) >= move_ended and shows_tip(newest):
                    moving = self._moving_marker(newest.camera)
                    first = still_since(self.history.recent, newest, moving, still)
                    return when(first) if first else None
            return None

        def fresh() -> list[CameraFrame]:
            return [frame for frame in self.history.recent if when(frame) >= since]

        def enough() -> bool:
            showing = (f.camera for f in fresh() if shows_tip(f))
            return max(Counter(showing).values(), default=0) >= FRAMES_PER_SAMPLE

        def all_have_answered() -> bool:
            """Each camera that still sends has a frame of the arm at rest, however late it is."""
            now = time.monotonic()
            exposures.update()
            began = at_rest() or since
            newest = self.history.newest.values()
            late = [frame.camera for frame in newest if when(frame) < began]
            return len(late) < len(newest) and all(self._due.get(name, 0) < now for name in late)

        def complete() -> bool:
            exposures.update()
            return enough() or at_rest() is not None

        if not self.live:
            return {}, {}
        timeout = max(0, since - time.monotonic()) + SILENT_SECONDS
        if await self._changed.until(all_have_answered, timeout):
            missed = not any(map(shows_tip, fresh()))
            if not (missed and is_hidden and await is_hidden()):
                await self._changed.until(complete, COLLECT_SECONDS)
        if not enough():
            since = at_rest() or since
        exposures.conclude()
        if fresh():
            self._warn_of_silent()
        detections: Detections = {}
        images: Images = {}
        for camera in dict.fromkeys(frame.camera for frame in fresh()):
            frames = [frame for frame in fresh() if frame.camera == camera]
            # The base marker vouches for the camera's place only in the frames that show it.
            with_base = [frame for frame in frames if self._frames.base in frame.markers]
            detections[camera], image = consensus(with_base or frames)
            if image and image.corners:
                images[camera] = image
        return detections, images

    def _warn_of_silent(self) -> None:
        """Once for each failure of one of several cameras, which no goal would show."""
        now = time.monotonic()
        for camera in [name for name, due in self._due.items() if due + SILENT_SECONDS < now]:
            del self._due[camera]
            message = f"The camera {camera!r} has stopped sending, and the others go on alone."
            self._publisher.emit("camera_lost", f"{message} Check its cable.", camera=camera)
