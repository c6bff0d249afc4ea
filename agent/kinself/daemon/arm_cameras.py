"""Places the cameras that ride on the arm, by the learned kinematics."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.frame_history import FrameHistory
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array, transform
from kinself.perception.camera_frame import CameraFrame
from kinself.perception.camera_station import same_joints
from kinself.perception.frames import FrameResolver
from kinself.perception.fusion import PoseEstimate

MAX_SIGMA = 0.015  # metres: a less certain model places no camera


@dataclass(eq=False)
class ArmCameras:
    """A place holds only for frames that were exposed while the arm stood as it stands now."""

    _frames: FrameResolver
    _history: FrameHistory
    _arm: ArmProxy
    _worker: WorkerSupervisor
    _places: dict[str, tuple[Array, PoseEstimate]] = field(default_factory=dict)  # at these joints

    async def update(self) -> None:
        """Asks the model where each camera is. Call it before `place`."""
        places = {}
        for frame in self._history.live():
            joints = self._arm.standing_joints
            mount = self._frames.mount(frame.camera, frame.image)
            if joints is None or mount is None:
                continue
            with contextlib.suppress(Refusal):  # there is no model yet
                tips = await self._worker.api.predict(mount.joints(joints[None]))
                sigma = float(tips.assumed_sigmas[0])
                if tips.rotations is not None and sigma <= MAX_SIGMA:
                    tip = PoseEstimate.of_model(transform(tips.positions, tips.rotations)[0], sigma)
                    places[frame.camera] = joints, tip @ mount.estimate
        self._places = places

    def place(self, frame: CameraFrame) -> PoseEstimate | None:
        """base_from_camera"""
        joints, place = self._places.get(frame.camera, (None, None))
        return (
            place
            if same_joints(joints, self._arm.standing_joints) and not self._moved(frame)
            else None
        )

    def _moved(self, frame: CameraFrame) -> bool:
        return self._arm.standing_joints is None or frame.exposed < self._arm.rests_since

    def why_unplaced(self, frame: CameraFrame) -> Refusal:
        """For a frame that lacks the base marker."""
        camera = f"The camera {frame.camera!r} is on the arm"
        if not self._arm.ready:
            return Refusal("arm_offline", f"{camera}, which is offline. Start its bridge.")
        if self._moved(frame):
            return Refusal("unseen", f"{camera}, which is moving. Ask again once it stands still.")
        return Refusal(
            "untrained",
            f"{camera}, and it is not known well enough where that puts it. Send a learn goal, "
            f"in which it looks at the marker {self._frames.base!r}: kinself learn",
        )
