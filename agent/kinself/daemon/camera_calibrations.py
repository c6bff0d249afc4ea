"""Puts the worker's camera calibrations into use, and tells the owner about them."""

from __future__ import annotations

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal
from kinself.perception.corners import (
    MEASURED_FOCAL,
    CalibrationUpdate,
    CameraCalibration,
    superseding,
)
from kinself.perception.frames import FrameResolver, Images
from kinself.recording.poses import set_calibration


class CameraCalibrations:
    """Keeps the store and the live frames under the same calibrations."""

    def __init__(
        self, frames: FrameResolver, storage: AsyncStore, publisher: StatusPublisher
    ) -> None:
        self._frames = frames
        self._storage = storage
        self._publisher = publisher
        self._images: Images = {}
        self.reframed = 0.0  # metres by which calibrations have moved the stored samples, in all

    def note(self, images: Images) -> None:
        """Shows the problem of the calibrations that hold for these pictures, if they have one."""
        self._images |= images
        problems = (self._frames.calibration(*seen).problem for seen in self._images.items())
        self._publisher.problem("camera_mismatch", next(filter(None, problems), None))

    @property
    def in_use(self) -> bool:
        """Whether any camera has sent corners."""
        return bool(self._images)

    async def apply(self, updates: list[CalibrationUpdate]) -> None:
        for update in updates:
            new = update.calibration
            before = self._frames.calibrations
            # First the frames: a sample resolved until now is ahead in the store's queue.
            self._frames.calibrations = superseding(new, before)
            try:
                shift = await self._storage.do(set_calibration, new, update.first_sample)
            except Refusal:  # the store has shown its problem
                self._frames.calibrations = before
            else:
                self.reframed += shift
                self._announce(new, next((old for old in before if old.camera == new.camera), None))
        self.note({})

    def _announce(self, new: CameraCalibration, old: CameraCalibration | None) -> None:
        same = old is not None and old.since == new.since
        if new.mount and not (old and old.mount):
            where = "the hand" if not new.mount.held else "a link before the hand"
            message = f"The place of the camera {new.camera!r} on {where} is measured."
            self._publisher.emit("camera_mounted", message, camera=new.camera)
        if new.reported is not None:
            return
        if new.zoomed_from is not None and not same:
            message = f"The focus or zoom of the camera {new.camera!r} has changed. "
            self._publisher.emit("lens_changed", message + "Its lens was measured again.")
        elif _measured(new) and not (same and old and _measured(old)):
            assert new.focal_sigma and new.covered
            left, top, right, bottom = new.covered
            self._publisher.emit(
                "lens_measured",
                f"The lens of the camera {new.camera!r} is measured: a focal length of "
                f"{new.intrinsics.focal:.0f} pixels ± {new.focal_sigma:.1%}. That holds where the "
                f"marker has been, from [{left:.0f}, {top:.0f}] to [{right:.0f}, {bottom:.0f}].",
            )


def _measured(calibration: CameraCalibration) -> bool:
    return calibration.focal_sigma is not None and calibration.focal_sigma < MEASURED_FOCAL
