"""Asks a camera for outlines, and keeps the objects in the planning scene and in the store."""

from __future__ import annotations

import asyncio
import contextlib
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import structlog
from shapely.errors import ShapelyError

from kinself.condition import Condition
from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.observations import ObservationBuffer
from kinself.daemon.pause import Pause
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.mqtt.connection import Connection
from kinself.objects import messages, pointing
from kinself.objects.arm_mask import read_picture
from kinself.objects.memory import ObjectMemory
from kinself.objects.solid import Solid
from kinself.perception.camera_frame import REST_SLACK, CameraFrame
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import Look
from kinself.scene.arm_shape import ArmShape
from kinself.scene.objects import TableObject
from kinself.settings import Settings
from kinself.store.store import Store

log = structlog.get_logger()

FRESH_SECONDS = 0.5  # the age of a frame that shows the table as it is now
ANSWER_SECONDS = 4.0
BRIEF_SECONDS = 0.3  # of frames without outlines, from a camera that left the last look unanswered
UNSEEN_SECONDS = 600.0  # for which objects are remembered without a look
HIDDEN_MARKER_SECONDS = 120.0  # for which a camera is taken to be where it last saw the base marker
FOOT_RADIUS = 0.05  # metres around the first joint's axis
MAX_PICTURES = 3  # for one look
USUAL_REACH = np.zeros(2), 0.6  # around the base marker, while the arm's is not known


@dataclass(eq=False)
class ObjectTracker:
    """`saved` is the store's fact "objects"."""

    _settings: Settings
    _connection: Connection
    _cameras: ObservationBuffer
    _arm: ArmProxy
    _worker: WorkerSupervisor
    _scene: PlanningScene
    _storage: AsyncStore
    _publisher: StatusPublisher
    _pause: Pause
    _saved: Any

    def __post_init__(self) -> None:
        self.reach: tuple[Array, float] = USUAL_REACH  # the centre and radius of a disc
        self.why_unseen: Refusal | None = None  # of the last look
        self._memory = messages.restored(self._saved)
        self._in_scene: dict[int, Solid] = {}
        self._taken: dict[int, Solid] = {}
        self._answers: dict[str, CameraFrame] = {}  # each camera's last frame with outlines
        self._unanswering: set[str] = set()  # the cameras that have sent none since a look failed
        self.camera: str | None = None  # that the objects' outlines are from
        self._placed: tuple[str, float, PlacedCamera] | None = None  # which, when and where
        self._looked = -np.inf
        self._lock = asyncio.Lock()
        self._changed = Condition()

    @property
    def objects(self) -> list[TableObject] | None:
        """As of the last look. None: objects are not seen."""
        recent = time.monotonic() - self._looked < UNSEEN_SECONDS
        return self._memory.objects if self.camera and (recent or not self.why_unseen) else None

    @property
    def watched_look(self) -> float | None:
        return self._looked if self._publisher.state.watching and not self.why_unseen else None

    def on_frame(self, frame: CameraFrame) -> None:
        if frame.outlines is not None:
            known = self._cameras.history.newest
            self._answers = {name: f for name, f in self._answers.items() if name in known}
            self._answers[frame.camera] = frame
            self._unanswering.discard(frame.camera)
        self._changed.notify()

    def show_state(self) -> None:
        able = self._settings.base_on_table and bool(self._able_frames())
        learned = bool(self.camera or (self._worker.latest and self._worker.latest.trained))
        failed = self.why_unseen is not None and self.why_unseen.reason != "camera_offline"
        self._publisher.update_state(sees_objects=able and learned and not failed)

    def _able_frames(self) -> list[CameraFrame]:
        """The newest of each camera that gives outlines. The one in use comes first."""
        frames = self._cameras.history.fixed()
        frames = [f for f in frames if f.size and (f.looks or f.camera in self._answers)]
        return sorted(frames, key=lambda frame: (frame.camera != self.camera, frame.camera))

    async def look(
        self, *, confirm: bool = True, after: float = -np.inf
    ) -> list[TableObject] | None:
        """Brings the objects up to date, unless the arm moves or somebody is within its reach.

        Without `confirm`, one picture is enough for a new object. It never is for a missing one.
        The last picture is exposed `after` that time. An earlier one is used while that is awaited.
        """
        async with self._lock:
            try:
                try:
                    await self._take_pictures(confirm, after)
                except Refusal:
                    if not await self._cameras.explain_shift():
                        raise
                    await self._take_pictures(confirm, after)
            except Refusal as refusal:
                if self.camera and not self.why_unseen:
                    self._publisher.emit("objects_unseen", refusal.message)
                self.why_unseen = refusal
            finally:
                self._update_scene()
                self.show_state()
            if (saved := messages.saved(self._memory)) != self._saved:
                self._saved = saved
                with contextlib.suppress(Refusal):  # the state shows a full disk
                    await self._storage.do(Store.set_fact, "objects", saved)
        return self.objects

    def _choose_camera(self) -> str:
        if not self._settings.base_on_table:
            raise _unseen("the table is not known. Lay a marker flat on it, and give it as --base.")
        if frames := self._able_frames():
            return frames[0].camera
        if not self._cameras.history.live():
            raise Refusal("camera_offline", "No camera is sending. Start one, and check --robot.")
        raise _unseen("no fixed camera sends outlines. `kinself camera` does.")

    async def _take_pictures(self, confirm: bool, after: float) -> None:
        since = time.monotonic() - FRESH_SECONDS
        for _ in range(MAX_PICTURES):
            exposed = await self._take_picture(since)
            missing = any(track.missed for track in self._memory.tracks.values())
            enough = self._memory.settled or not (confirm or missing)
            if exposed is None or (enough and exposed > after):
                break
            since = max(exposed, after) + 1e-6

    async def _take_picture(self, since: float) -> float | None:
        """Returns when it was exposed, or None if it could not be used."""
        name = self._choose_camera()
        arm = self._arm
        rested = arm.rests_since

        def undisturbed() -> bool:
            moving = arm.in_motion
            return not (moving or self._pause.cause) and arm.rests_since == rested

        if not undisturbed():
            return None
        shape = await self._arm_shape()
        await self._cameras.until_awake()
        look = messages.look(self._place(name), shape, *self.reach)
        slack = REST_SLACK * (self._cameras.lead(name) > 0)
        frame = await self._frame_since(name, look, max(since, rested - slack))
        if shape is None:  # the look has still taught the camera the table
            if not arm.ready:
                raise _unseen("the arm is offline, and cannot be told from them. Start its bridge.")
            raise _unseen("the arm cannot be told from them yet. Let it learn: kinself learn")
        before, memory = self._memory, self._memory.copy()
        if undisturbed():
            await self._take_in(memory, frame, shape)
        if not undisturbed() or self._memory is not before:
            return None
        self._memory = memory
        self.camera, self._looked, self.why_unseen = name, frame.exposed, None
        return frame.timed

    async def _frame_since(self, camera: str, look: Look, since: float) -> CameraFrame:
        """One with outlines that was exposed after that time.

        The camera goes by the exposure times that it states, which are `lead` too early. It is
        asked again if the lead has turned out less meanwhile.
        """
        deadline = time.monotonic() + ANSWER_SECONDS
        while time.monotonic() < deadline:
            stated = since - self._cameras.lead(camera)
            await asyncio.sleep(stated - time.monotonic())
            if (frame := await self._ask(camera, look, stated, deadline)) is None:
                break
            if frame.timed >= since:
                return frame
        self._answers.pop(camera, None)  # so that no more goals wait for it, unless it `looks`
        self._unanswering = {camera, *self._unanswering & self._cameras.history.newest.keys()}
        raise _unseen(f"the camera {camera!r} has sent no outlines. Is it too dark?")

    async def _ask(
        self, camera: str, look: Look, stated: float, deadline: float
    ) -> CameraFrame | None:
        asked = time.monotonic()
        earlier = self._answers.get(camera)
        message = look.model_copy(update={"still": max(0.0, asked - stated)})
        self._connection.send(f"camera/{camera}/look", message, qos=0)

        def answer() -> CameraFrame | None:
            frame = self._answers.get(camera)
            return None if frame is earlier else frame

        def passed_over() -> bool:
            newest = self._cameras.history.newest.get(camera)
            late = newest is not None and newest.timed > asked + BRIEF_SECONDS
            return late and camera in self._unanswering

        await self._changed.until(lambda: answer() or passed_over(), deadline - asked)
        return answer()

    def _place(self, camera: str) -> PlacedCamera:
        """The arm or its shadow often covers the base marker for a while."""
        try:
            self._placed = camera, time.monotonic(), self._cameras.locator.placed_camera(camera)
        except Refusal:
            name, when, _ = self._placed or (None, -np.inf, None)
            hidden = self._settings.base not in self._cameras.history.in_view()
            if not (hidden and name == camera and time.monotonic() - when < HIDDEN_MARKER_SECONDS):
                raise
        assert self._placed
        return self._placed[2]

    @property
    def _joints(self) -> Array:
        return np.asarray(self._arm.whole[self._arm.known_layout.learned])

    async def _arm_shape(self) -> ArmShape | None:
        shape = await self._worker.api.arm_shape(self._joints[None]) if self._arm.ready else None
        if shape:
            self.reach = shape.centre, shape.reach
        return shape

    async def _take_in(self, memory: ObjectMemory, frame: CameraFrame, arm: ArmShape) -> None:
        assert frame.image
        corners = frame.image.corners.get(str(self._settings.tip))
        camera = self._place(frame.camera)
        hand = None if corners is None else corners.mean(axis=0)
        holding = self._scene.grip.holding
        centre, reach = self.reach

        def wanted(thing: TableObject) -> bool:
            # Where only the hand is known, a part of the arm may seem to stand by itself.
            is_foot = norm(thing.position[:2] - centre) < FOOT_RADIUS
            may_be_arm = is_foot if arm.whole else thing.shape == "unsure"
            places = np.vstack([thing.footprint, thing.position[:2], thing.room[:, :2]])
            return bool(norm(places - centre).min() <= reach and not may_be_arm)

        def work() -> None:
            picture = read_picture(frame.outlines or [], camera, arm, hand, holding=holding)
            memory.update(picture, frame.exposed, wanted)

        try:
            await asyncio.to_thread(work)
        except ShapelyError as error:
            log.warning("outlines could not be read", why=str(error))
            raise _unseen(f"the outlines from {frame.camera!r} are too tangled.") from None

    def _update_scene(self) -> None:
        objects = self.objects or []
        solids = {thing.id: self._memory.tracks[thing.id].found.solid for thing in objects}
        if solids != self._in_scene:
            self._in_scene = solids
            self._scene.set_objects(objects)
            log.debug("objects changed", objects=[messages.summary(thing) for thing in objects])

    def object_at(
        self, pixel: tuple[float, float], camera: str | None = None
    ) -> TableObject | None:
        if not self.objects:
            return None
        frame = self._cameras.locator.camera_of_pixel(camera)
        if frame.on_arm:
            return None
        known = self._memory.known
        if frame.camera != self.camera:  # an outline holds for its own camera only
            known = [found for found in known if found.fits]
        return pointing.object_at(known, self._place(frame.camera), np.array(pixel, dtype=float))

    @property
    def viewpoint(self) -> Array | None:
        with contextlib.suppress(Refusal):
            return self._place(self._choose_camera()).eye
        return None

    def take(self, number: int) -> None:
        """It is in the hand now."""
        if track := self._memory.tracks.get(number):
            self._taken = {number: track.found.solid}
        self._memory = self._memory.copy()  # so that a look that is under way does not count
        self._memory.remove(number)
        self._update_scene()

    def expect(self, thing: TableObject) -> int:
        """The hand has let go of it there. Returns its id."""
        self._memory = self._memory.copy()
        number = self._memory.expect(thing, self._taken.pop(thing.id, None))
        self._update_scene()
        return number


def _unseen(why: str) -> Refusal:
    return Refusal("unseen", f"Objects are not seen, since {why}")
