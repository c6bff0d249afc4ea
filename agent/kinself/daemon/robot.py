"""The robot that goals and requests see: a view of the arm, the cameras and the worker."""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace

import numpy as np

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.limp import LimpMode
from kinself.daemon.mover import Mover
from kinself.daemon.object_tracker import ObjectTracker
from kinself.daemon.observations import ObservationBuffer
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.routines import Routines
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.grip_offset import GripOffset
from kinself.goals.robot import JawWatch, MoveResult
from kinself.goals.step_context import StepContext
from kinself.goals.trail import Trail
from kinself.planning.api import PlanningClient
from kinself.planning.results import Grasp, ModelStatus, MotionPlan
from kinself.protocol.goals import Goal
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject


class LiveRobot:
    """`goals.robot.Robot`, which documents the methods, for a real arm behind the broker."""

    def __init__(
        self,
        arm: ArmProxy,
        mover: Mover,
        cameras: ObservationBuffer,
        worker: WorkerSupervisor,
        scene: PlanningScene,
        tracker: ObjectTracker,
        base: str,
        poses: dict[str, list[float]],
        routines: Routines,
        limp: LimpMode,
        jaw_watch: JawWatch,
    ) -> None:
        self.arm = arm
        self.mover = mover
        self.poses = poses
        self.jaw_watch = jaw_watch
        self.routines = routines
        self.limp = limp
        self.trail = Trail()
        self.grip_offset = GripOffset()
        self.context = StepContext()
        self.lowered: Grasp | None = None
        self.planner: PlanningClient = worker.api
        self.on_progress: Callable[[float], None] = lambda _progress: None
        self.on_step: Callable[[Goal | None], Awaitable[None]]
        self._cameras = cameras
        self._worker = worker
        self._scene = scene
        self._tracker = tracker
        self._base = base
        self.camera_is_tip = cameras.camera_is_tip
        self.aimed_by_model = False

    def report(self, progress: float) -> None:
        self.on_progress(self.context.overall(progress))

    async def prepare(self, goal: Goal | None) -> None:
        await self.on_step(goal)

    async def go_limp(self, held: bool, seconds: float) -> tuple[Array, Array]:
        readings = await self.limp.record(held, seconds, self.report)
        self.mover.moves += 1
        return readings

    @property
    def ahead(self) -> float:
        return self.mover.ahead

    @property
    def moves(self) -> int:
        return self.mover.moves - self.context.earlier_moves

    @property
    def makes_up_for_lag(self) -> bool:
        return bool(self.arm.last_result and self.arm.last_result.tracking_error)

    @property
    def remembers_contacts(self) -> bool:
        return bool(self._scene.contacts)

    @property
    def base_in_doubt(self) -> bool:
        return any(
            each.camera in self._cameras.base.doubts for each in self._cameras.history.live()
        )

    @property
    def layout(self) -> JointLayout:
        return self.arm.known_layout

    @property
    def whole(self) -> Array:
        return self.arm.whole

    @property
    def present(self) -> Array:
        return np.asarray(self.whole[self.layout.learned])

    @property
    def opening(self) -> float:
        return self.mover.gripper.opening

    @property
    def holding(self) -> bool:
        return self.mover.gripper.state.holding

    @property
    def held(self) -> HeldObject | None:
        return self._scene.current.held

    async def set_load(self, load: HeldObject) -> None:
        await self.mover.gripper.set_load(load)

    async def status(self) -> ModelStatus:
        return await self._worker.status()

    async def need_camera(self) -> None:
        await self._cameras.need()

    async def refresh_markers(
        self, message: object, asked: float | None = None, *, aims: bool = True
    ) -> None:
        """Before a goal or request that names a marker or a pixel: a resting camera lags behind."""
        marker = getattr(message, "frame", None)
        camera = getattr(message, "camera", None)
        if named := bool(marker or getattr(message, "pixel", None)):
            await self._cameras.refresh(marker, camera, asked)
        if aims and isinstance(message, Goal):  # one that is only previewed does not aim
            self.aimed_by_model = named and self._cameras.locator.rests_on_model(marker, camera)

    def has_pixel_of_arm(self, goal: Goal) -> bool:
        """Whether it names a pixel that the next move will give another meaning."""
        with contextlib.suppress(Refusal):
            if getattr(goal, "pixel", None):
                return self._cameras.locator.camera_of_pixel(getattr(goal, "camera", None)).on_arm
        return False

    def base_from(self, marker: str | None, height: float | None = None) -> Array:
        if marker is None or marker == self._base:
            return np.eye(4)
        level = None if height is None else self._cameras.locator.marker_at_height(marker, height)
        return self._cameras.locator.base_from(marker) if level is None else level

    def standing_hand(self) -> Array | None:
        return self._cameras.locator.hand_since(self.arm.rests_since)

    def locate(self, pixel: tuple[float, float], height: float, camera: str | None = None) -> Array:
        return self._cameras.locator.locate(pixel, height, camera)

    @property
    def objects(self) -> list[TableObject] | None:
        return self._tracker.objects

    @property
    def viewpoint(self) -> Array | None:
        return self._tracker.viewpoint

    @property
    def watched_look(self) -> float | None:
        return self._tracker.watched_look

    async def look_for_objects(self, *, confirm: bool = True) -> list[TableObject] | None:
        return await self._tracker.look(confirm=confirm)

    def object_at(
        self, pixel: tuple[float, float], camera: str | None = None
    ) -> TableObject | None:
        return self._tracker.object_at(pixel, camera)

    def take_object(self, number: int) -> None:
        self._tracker.take(number)

    def expect_object(self, thing: TableObject) -> int:
        return self._tracker.expect(thing)

    async def arrival(self) -> None:
        moves = self.mover.arrivals
        await self.mover.arrived.until(lambda: self.mover.arrivals > moves, None)

    async def execute(
        self,
        plan: MotionPlan,
        grippers: Array | None = None,
        *,
        look: bool = True,
        expected: HeldObject | None = None,
    ) -> MoveResult:
        return await self.mover.execute(
            replace(plan, pace=self.context.pace), grippers, look, expected
        )
