"""Has a camera watch the jaw move, and saves the roll's zero that the worker finds from that."""

from __future__ import annotations

import asyncio
import contextlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kinself.condition import Condition
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.locator import Locator
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.mqtt.connection import Connection
from kinself.perception.frames import FrameResolver
from kinself.planning.results import MotionPlan
from kinself.protocol.codec import decode
from kinself.protocol.motion import Motion, MotionRequest
from kinself.store.store import Store

ANSWER_SECONDS = 3.0


@dataclass(eq=False)
class LiveJawWatch:
    """`goals.robot.JawWatch`, which documents the methods."""

    _connection: Connection
    _locator: Locator
    _frames: FrameResolver
    _worker: WorkerSupervisor
    _storage: AsyncStore
    _publisher: StatusPublisher
    _settled_for: Callable[[str], float]  # seconds, as a camera reckons its frames' age

    def __post_init__(self) -> None:
        self._changed = Condition()
        self._answer: Motion | None = None
        self._camera: dict[str, Any] = {}
        self._marked: str | None = None
        self._motions: list[dict[str, Any]] = []

    def on_motion(self, payload: bytes) -> None:
        with contextlib.suppress(Refusal):
            self._answer = decode(Motion, payload)
            self._changed.notify()

    async def is_due(self, verify: bool) -> bool:
        self._motions = []
        return await self._worker.api.roll_is_due(verify)

    async def plan_view(self, tried: Array, opening: float, present: Array) -> MotionPlan:
        self._camera = self._choose_camera(len(tried))
        return await self._worker.api.plan_jaw_view(self._camera, tried, opening, present)

    def _choose_camera(self, attempt: int) -> dict[str, Any]:
        """Several take turns. The place of one on the hand is known from the samples."""
        usable = []
        for camera in self._locator.known_cameras():
            on_hand = self._frames.rides_on_hand(camera.name)
            lens_known = camera.lens_source in ("given", "learned")
            fixed = camera.position and camera.mount != "arm"
            if camera.online and lens_known and (on_hand or fixed):
                left_out = {"markers", "position", "orientation"} if on_hand else {"markers"}
                usable.append(camera.model_dump(mode="json", exclude=left_out))
        if not usable:
            raise Refusal("unseen", "No camera's lens and place are known.")
        return usable[attempt % len(usable)]

    async def mark(self) -> None:
        self._marked = None
        if await self._ask() is None:
            name = self._camera["name"]
            raise Refusal("unseen", f"The camera {name!r} does not say what moves in its picture.")

    async def compare(self, joints: Array, openings: tuple[float, float]) -> None:
        if (answer := await self._ask()) and answer.polygons:
            seen = {"camera": self._camera, "polygons": answer.polygons}
            self._motions.append(seen | {"joints": joints.tolist(), "openings": openings})

    async def _ask(self) -> Motion | None:
        still = self._settled_for(self._camera["name"])
        await asyncio.sleep(-still)
        request = MotionRequest(id=uuid.uuid4().hex, since=self._marked, still=max(0.0, still))
        self._marked = request.id
        self._connection.send(f"camera/{self._camera['name']}/motion/get", request)

        def answered() -> bool:
            return self._answer is not None and self._answer.id == request.id

        return self._answer if await self._changed.until(answered, ANSWER_SECONDS) else None

    async def conclude(self) -> bool:
        if not (found := await self._worker.api.fit_roll(self._motions)):
            return False
        await self._storage.do(Store.save_roll, found)
        message = f"The moving jaw shows the last joint's zero at {-found['angle']:.2f} rad."
        self._publisher.emit("zero_found", message)
        return True

    def give_up(self, why: str) -> None:
        self._publisher.emit("zero_unknown", why)
