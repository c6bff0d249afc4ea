"""Judges each frame while a goal runs, and tells `Pause` who is there, or that nobody can tell."""

from __future__ import annotations

import asyncio
import contextlib
import time
from dataclasses import dataclass

import numpy as np
import shapely

from kinself.condition import Condition
from kinself.daemon.arm_proxy import ActiveCommand, ArmProxy
from kinself.daemon.arm_sweep import ArmSweep
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.locator import Locator
from kinself.daemon.object_tracker import ObjectTracker
from kinself.daemon.observations import SILENT_SECONDS
from kinself.daemon.pause import Pause
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.perception.camera_frame import CameraFrame
from kinself.perception.frames import FrameResolver
from kinself.perception.intruders.tracker import IntruderTracker
from kinself.perception.intruders.view import ReachView
from kinself.protocol.envelope import Request, Response
from kinself.store.store import Store

TICK_SECONDS = 0.1
BLIND_SECONDS = 1.0, SILENT_SECONDS  # the least and the most that a camera may send nothing for
BLIND_FRAMES = 3
FRAMES_IN_FLIGHT = 2  # that a camera has taken before it hears of a goal
VIEW_SECONDS = 1.0  # between two questions for the camera's place
RETRY_SECONDS = 3.0  # between two looks, for a camera that does not watch
VISIBLE_TRAVEL = 0.1  # radians or metres: a joint that moves so far changes the picture
BUMP_PIXELS = 3.0

SOMEBODY = (
    "Somebody or something has come within the arm's reach. Keep clear, or if it is a thing that "
    "stays there: kinself unpause"
)
BLIND = (
    "The camera that watches for people sends no new pictures. Check it, or let the arm move "
    "unwatched: kinself unpause"
)


@dataclass(eq=False)
class _Camera:
    """One that has watched, and is relied on since."""

    tracker: IntruderTracker
    placed_at: float  # when its place was last asked for
    misplaced: bool = False  # it may have been bumped since that was known
    base_corners: Array | None = None
    joints: Array | None = None  # at its last new picture
    judged_at: float = -np.inf
    exposed: float = -np.inf  # its last frame, judged or not
    unjudged: int = 0  # frames since the last that had `changes`
    period: float = 0.0
    # Counted in ticks, so that a stall of this process is not blamed on the camera.
    silence: float = 0.0
    intruded: bool = False

    @property
    def patience(self) -> float:
        return float(np.clip(BLIND_FRAMES * self.period, *BLIND_SECONDS))

    @property
    def watches(self) -> bool:
        return self.unjudged <= FRAMES_IN_FLIGHT

    @property
    def blind(self) -> bool:
        return self.silence > self.patience


@dataclass(eq=False)
class IntruderWatch:
    """`_accepted` has the regions that the owner has called things, by camera, as WKT."""

    _pause: Pause
    _arm: ArmProxy
    _sweep: ArmSweep
    _frames: FrameResolver
    _locator: Locator
    _objects: ObjectTracker
    _storage: AsyncStore
    _publisher: StatusPublisher
    _accepted: dict[str, str]

    def __post_init__(self) -> None:
        self._cameras: dict[str, _Camera] = {}
        self._dismissed: set[str] = set()  # blind cameras that the owner does without
        self._changed = Condition()
        self._asked_at = -np.inf

    @property
    def _active(self) -> bool:
        return self._publisher.state.activity not in ("idle", "stopped") and not self._pause.exempt

    def on_command(self, command: ActiveCommand) -> None:
        if self._cameras:
            self._sweep.note_command(command)

    def on_frame(self, frame: CameraFrame) -> None:
        if not self._active or self._arm.layout is None:
            return
        if (camera := self._cameras.get(frame.camera) or self._adopt(frame)) is None:
            return
        joints = self._arm.whole
        if not frame.frozen or camera.joints is None or len(joints) != len(camera.joints):
            camera.joints = joints
        elif np.abs(joints - camera.joints).max() > VISIBLE_TRAVEL:
            return
        camera.exposed = frame.exposed
        if frame.changes is not None:
            size = camera.tracker.view.size
            self._judge(camera, frame, [np.clip(each.points, 0, size) for each in frame.changes])
        else:
            camera.unjudged += 1
        if frame.changes is not None or frame.markers:  # a bumped camera needs a look, no pause
            camera.silence = 0.0
        self._report()

    def _adopt(self, frame: CameraFrame) -> _Camera | None:
        still_blind = frame.frozen and frame.camera in self._dismissed
        if frame.changes is None or still_blind or (view := self._view(frame)) is None:
            return None
        accepted = shapely.from_wkt(self._accepted.get(frame.camera, "POLYGON EMPTY"))
        camera = _Camera(IntruderTracker(view, accepted), time.monotonic())
        self._cameras[frame.camera] = camera
        return camera

    def _view(self, frame: CameraFrame) -> ReachView | None:
        with contextlib.suppress(Refusal):
            if frame.size:
                placed = self._locator.placed_camera(frame.camera)
                return ReachView(placed, frame.size, *self._objects.reach)
        return None

    def _judge(self, camera: _Camera, frame: CameraFrame, outlines: list[Array]) -> None:
        now, tracker = time.monotonic(), camera.tracker
        if now - camera.judged_at > camera.patience:
            tracker.restart()
        if camera.silence < SILENT_SECONDS:
            camera.period = max(camera.silence, 0.9 * camera.period)
        camera.judged_at, camera.unjudged = now, 0
        corners = frame.image.corners if frame.image else {}
        self._follow_camera(camera, frame, corners.get(self._frames.base))
        sweeps = None if camera.misplaced else self._sweep.since(frame.exposed)
        mask = tracker.view.mask(*sweeps) if sweeps else None
        tip = corners.get(self._frames.tip)
        marker = None if tip is None else tip.mean(axis=0)
        camera.intruded = tracker.update(outlines, mask, now, marker)

    def _follow_camera(self, camera: _Camera, frame: CameraFrame, corners: Array | None) -> None:
        if corners is not None:
            before = corners if camera.base_corners is None else camera.base_corners
            camera.base_corners = corners
            if (shift := float(norm(corners - before).mean())) > BUMP_PIXELS:
                camera.tracker.restart(2 * shift)  # things far from the marker may shift more
                camera.misplaced, camera.placed_at = True, camera.judged_at
        resized = frame.size != camera.tracker.view.size
        if resized or camera.judged_at - camera.placed_at > VIEW_SECONDS:
            camera.placed_at = camera.judged_at
            if view := self._view(frame):
                camera.tracker = IntruderTracker(view) if resized else camera.tracker
                camera.tracker.view, camera.misplaced = view, False

    @property
    def _cause(self) -> str | None:
        if any(camera.intruded and not camera.blind for camera in self._cameras.values()):
            return SOMEBODY
        return BLIND if self._cameras and self._all_blind else None

    def _report(self) -> None:
        self._pause.report(self._cause if self._active else None)
        seeing = [camera for camera in self._cameras.values() if not camera.blind]
        self._publisher.update_state(watching=any(camera.watches for camera in seeing))
        self._changed.notify()

    async def run(self) -> None:
        """Notices the frames that do not come."""
        while True:
            await self._changed.until(lambda: self._active and self._cameras, None)
            await asyncio.sleep(TICK_SECONDS)
            for camera in self._cameras.values():
                camera.silence += TICK_SECONDS
            self._report()

    async def begin(self) -> None:
        """At a goal's start: waits for a verdict, which a camera at rest has not given."""
        if not self._cameras:
            return
        began = time.monotonic()
        cameras = self._cameras.values()
        for camera in cameras:
            camera.unjudged = 0
            if not camera.tracker.intruders:  # things may have been put there between two goals
                camera.tracker.restart()
            if began - camera.judged_at > camera.patience:
                camera.silence, camera.intruded = -SILENT_SECONDS, False  # it may be waking
        await self._sweep.note_standing()
        self._report()

        def answered(camera: _Camera) -> bool:
            return camera.judged_at > began - camera.period or not camera.watches

        await self._changed.until(lambda: any(map(answered, cameras)) or self._all_blind, None)
        if self._all_blind:
            raise Refusal("camera_offline", BLIND)

    @property
    def _all_blind(self) -> bool:
        return all(camera.blind for camera in self._cameras.values())

    async def look(self) -> None:
        """Waits for a frame of the arm as it stands now."""
        if self._cameras and self._active:
            await self._sweep.note_standing()
            since = self._arm.rests_since
            await self._changed.until(
                lambda: self._all_blind or any(c.exposed > since for c in self._cameras.values()),
                SILENT_SECONDS,
            )

    async def keep_watching(self) -> None:
        """With the arm at rest. A camera that was bumped or restarted needs a look at the table."""
        lost = not all(camera.watches for camera in self._cameras.values())
        if lost and self._active and time.monotonic() - self._asked_at > RETRY_SECONDS:
            await self._objects.look()
            self._asked_at = time.monotonic()
            if self._objects.why_unseen is None:
                await self._changed.until(lambda: self._publisher.state.watching, BLIND_SECONDS[0])

    async def overrule(self, _request: Request) -> Response:
        """The owner says that what is there is a thing, or that a blind camera is not needed."""
        if (cause := self._cause) is None:
            return Response(message="Nothing holds the arm up.")
        done = "What is there now counts as a thing."
        if cause == BLIND:
            done = "The arm moves unwatched, until the camera is back."
        self._dismissed |= {name for name, camera in self._cameras.items() if camera.blind}
        self._cameras = {name: c for name, c in self._cameras.items() if not c.blind}
        for name, camera in self._cameras.items():
            if camera.intruded:
                camera.tracker.accept()
                camera.intruded = False
                self._accepted[name] = shapely.to_wkt(camera.tracker.standing, 0)
        self._report()
        await self._storage.do(Store.set_fact, "accepted_regions", self._accepted)
        return Response(message=done)
