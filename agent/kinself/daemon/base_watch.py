"""Watches that the base frame stays where it was, and tells the owner what has moved."""

from __future__ import annotations

import asyncio
import contextlib
import time

import numpy as np

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.misplaced_boxes import MisplacedBoxes
from kinself.daemon.observations import ObservationBuffer
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array, norm, so3_log, transform
from kinself.perception.camera_station import same_joints
from kinself.perception.frames import Detections, Images
from kinself.perception.sighting import View
from kinself.perception.witness_residuals import ExpectedHand, with_steps
from kinself.perception.witnesses import Verdict
from kinself.store.store import Store

WATCH_SECONDS = 0.5


class BaseWatch:
    """Gives `BaseFrame` its evidence: at each sample, before each move, and in between."""

    def __init__(
        self,
        cameras: ObservationBuffer,
        arm: ArmProxy,
        worker: WorkerSupervisor,
        scene: PlanningScene,
        storage: AsyncStore,
        publisher: StatusPublisher,
        misplaced: MisplacedBoxes,
        settle: float,
    ) -> None:
        self.base = cameras.base
        self._misplaced = misplaced
        self._cameras = cameras
        self._history = cameras.history
        self._arm = arm
        self._worker = worker
        self._scene = scene
        self._storage = storage
        self._publisher = publisher
        self._settle = settle
        self._sampled = False  # which the worker's count of samples shows only later
        self._expected: tuple[Array, object, ExpectedHand] | None = None  # joints, model, answer

    @property
    def _in_use(self) -> bool:
        """Until a sight of the hand or a box rests on the base frame, it follows its marker."""
        model = self._worker.latest
        samples = model.samples if model else self._publisher.state.samples
        placed = self._scene.current.boxes or self.base.state.nudges
        return bool(self._sampled or samples or placed)

    @property
    def _trained(self) -> bool:
        return self._worker.latest is None or self._worker.latest.trained

    @property
    def _doubted(self) -> list[str]:
        return [frame.camera for frame in self._history.live() if frame.camera in self.base.doubts]

    async def run(self) -> None:
        """A quick test of each camera's newest frame, and a close look where that fails."""
        before, tested = None, -np.inf
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            self._misplaced.update()
            frames = [frame for frame in self._history.live() if frame.exposed > tested]
            if not self._in_use:
                self.base.forget()
            elif frames and self.base.active:
                joints = self._arm.standing_joints
                steady = joints if same_joints(joints, before) else None
                before, tested = joints, time.monotonic()
                known = set(self.base.state.stations)
                for frame in frames:
                    self._history.note_placed(frame, self.base.confirm(frame.view, steady))
                if steady is not None and not all(map(self._history.is_placed, frames)):
                    await self.check()
                if self.base.state.stations.keys() - known:
                    await self._save()
            self._show_doubt()

    async def check(self) -> None:
        """Looks closely, if a camera's newest frame has the base marker hidden or shifted."""
        if not any(self.base.needs_witness(frame.view) for frame in self._history.live()):
            return
        joints = self._arm.standing_joints
        detections, images = await self._cameras.look(time.monotonic(), self._settle)
        await self._judge(
            detections, images, joints if same_joints(joints, self._arm.standing_joints) else None
        )

    async def need(self) -> None:
        """Before a move. While the arm stands, its hand is the best witness."""
        self._misplaced.need_none()
        boxes = self._scene.current.boxes
        if boxes and self.base.active:
            await self._cameras.until_awake()
        if (self._cameras.base_has_shifted and not self._doubted) or (boxes and self._doubted):
            await self.check()
            if boxes and self._doubted:
                raise Refusal("unseen", self._why_doubted())

    async def correct(
        self, detections: Detections, images: Images, joints: Array
    ) -> tuple[Detections, Images]:
        """A sample's markers, with the base marker at the base frame's origin or left out."""
        layout = self._arm.layout
        if not self.base.active or layout is None:
            return detections, images
        if not self._in_use:
            self.base.forget()
        views = await self._judge(detections, images, joints[layout.learned], sample=True)
        self._sampled |= any(map(self.base.shows_both, views))
        corrected = {view.camera: image for view in views if (image := view.image)}
        return {view.camera: view.poses for view in views}, corrected

    async def _judge(
        self, detections: Detections, images: Images, joints: Array | None, *, sample: bool = False
    ) -> list[View]:
        base = self.base
        views = [View.of(name, poses, images.get(name)) for name, poses in detections.items()]
        newest = dict(self._history.newest)
        hand = None
        if joints is not None and any(map(base.needs_witness, views)):
            hand = await self._expected_hand(joints)
        if sample and joints is not None:
            for view in views:
                base.add_sample(view, joints)
        placed = {view.camera for view in views if base.confirm(view, joints, hand)}
        may_guess = sample and not self._scene.current.boxes and not (hand or self._trained)
        verdicts = {}
        for view in filter(base.has_shifted, views):
            verdict = base.decide(
                view,
                joints,
                hand,
                marker_known=any(base.state.base in detections[name] for name in placed),
                may_guess=may_guess,
                may_wait=not self._scene.current.boxes,
            )
            if verdict:
                placed.add(view.camera)
                verdicts[view.camera] = verdict
        for name in detections.keys() & newest.keys():
            self._history.note_placed(newest[name], name in placed, anew=name in verdicts)
        corrected = [base.corrected(view, confirmed=view.camera in placed) for view in views]
        for name, verdict in verdicts.items():
            self._announce(name, verdict)
        self._show_doubt()
        if verdicts:
            await self._save()
        if may_guess and not all(verdict.sure for verdict in verdicts.values()):
            await self._worker.rewrite(Store.start_afresh)  # a wrong guess would spoil the model
        return corrected

    async def _expected_hand(self, joints: Array) -> ExpectedHand | None:
        """None without a model."""
        if self._expected:
            at, model, hand = self._expected
            if model is self._worker.latest and same_joints(at, joints):
                return hand
        try:
            tips = await self._worker.api.predict(with_steps(joints))
        except Refusal:
            return None
        rotations = np.full((3, 3), np.nan) if tips.rotations is None else tips.rotations
        hand = ExpectedHand(transform(tips.positions, rotations), float(tips.assumed_sigmas[0]))
        self._expected = joints, self._worker.latest, hand
        return hand

    async def reset(self) -> str:
        """Makes the marker's present place the base frame. Returns a sentence, if that moves it."""
        self._sampled = False
        if not self.base.doubts and self.base.state.base_from_marker is None:
            return ""
        self._misplaced.add_all()
        self.base.forget()
        self._show_doubt()
        await self._save()
        return f" The base frame is now where the marker {self.base.state.base!r} lies."

    async def _save(self) -> None:
        with contextlib.suppress(Refusal):  # the next sample saves it too
            await self._storage.do(Store.set_fact, "base_frame", self.saved())

    def saved(self) -> dict[str, object] | None:
        return self.base.state.model_dump(mode="json") if self.base.active else None

    def _announce(self, camera: str, verdict: Verdict) -> None:
        marker, pose = self.base.state.base, self.base.state.base_from_marker
        was = "was" if verdict.sure else "was probably"
        outcome = (
            "Boxes and targets stay where they were in the room."
            if verdict.sure
            else "Nothing could confirm that, so check your saved targets."
        )
        if verdict.moved != "marker":
            message = f"The camera {camera!r} {was} moved. {outcome}"
            self._publisher.emit("camera_moved", message, camera=camera)
        if verdict.moved != "camera" and pose is not None:
            degrees = np.degrees(norm(so3_log(pose[:3, :3])))
            where = f"{1000 * norm(pose[:3, 3]):.0f} mm and {degrees:.0f}° from the base frame"
            message = f"The base marker {marker!r} {was} moved, and lies {where}. {outcome}"
            self._publisher.emit("marker_moved", message, marker=marker)

    def _show_doubt(self) -> None:
        self._publisher.problem("base_unsure", self._why_doubted() if self._doubted else None)

    def _why_doubted(self) -> str:
        what = (
            f"The base marker {self.base.state.base!r} or the camera {self._doubted[0]!r} was "
            "moved, and the hand's marker has not shown which."
        )
        if not self._scene.current.boxes:
            return f"{what} The next moves that show the hand will tell."
        return (
            f"{what} So the keep-out boxes cannot be placed, and the arm stays still. Put back "
            "what was moved, or let the camera see the hand's marker. Or else remove the boxes, "
            "move the arm into view, and set them again."
        )

    @property
    def why_unseen(self) -> str | None:
        return self._why_doubted() if self._doubted else None
