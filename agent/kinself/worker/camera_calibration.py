"""Reads each camera's corners from the store, and has `calibration` fit them when that is due."""

from __future__ import annotations

import contextlib
import logging

import numpy as np

from kinself.calibration.camera import CameraFitter
from kinself.calibration.samples import MAX_FITTED, CameraSamples
from kinself.calibration.schedule import FIRST_FIT, lens_is_due, place_is_due
from kinself.description.arm import ArmDescription
from kinself.description.joints import JointLayout
from kinself.geometry import Array
from kinself.learning import Learner
from kinself.perception.corners import CalibrationUpdate, CameraCalibration, superseding
from kinself.perception.frames import CornerRow
from kinself.protocol.values import CAMERA
from kinself.recording.poses import saved_frames
from kinself.recording.samples import read_corners
from kinself.store.store import Store
from kinself.worker.mount_calibration import MountCalibrator

log = logging.getLogger(__name__)

READ_BACK = 600  # stored samples, at a start
MAX_MARGIN = 0.03  # metres
COVERED_SIGMA = 0.003  # metres of sigma, which the usual clearances cover


class CameraCalibrator:
    """Fits lens, chain and base marker to the corners, at growing intervals and after a bump."""

    def __init__(
        self, store: Store, layout: JointLayout, description: ArmDescription | None, on_table: bool
    ) -> None:
        self.store = store
        self._layout = layout
        self._description = description if description and description.suits(layout.arm) else None
        self._on_table = on_table
        self._cameras: dict[str, CameraSamples] = {}
        self.mounts: dict[str, MountCalibrator] = {}
        self._read_up_to = max(0, store.last_sample() - READ_BACK)
        self._read()

    def update(self, learner: Learner | None, *, calm: bool) -> list[CalibrationUpdate]:
        """`calm`: no change of the body is suspected."""
        self._read()
        updates = self._update_mounts(learner, calm)
        remounted = any(update.calibration.mount for update in updates)
        for samples in self._cameras.values():
            updates += self._refit(samples, learner, calm, remounted)
        return list({update.calibration.camera: update for update in updates}.values())

    def _update_mounts(self, learner: Learner | None, calm: bool) -> list[CalibrationUpdate]:
        updates, frames, history = [], self.frames, self.store.history()
        if self.mounts and history.current.settled and learner and _has_poses(learner):
            for mounting in self.mounts.values():
                with contextlib.suppress(ValueError):  # a singular fit; more views bring another
                    if update := mounting.update(frames, learner, history, calm=calm):
                        frames.calibrations = superseding(update.calibration, frames.calibrations)
                        updates.append(update)
        return updates

    def in_use(self, camera: str) -> CameraCalibration | None:
        """For the picture in which a camera on the arm has last seen the base marker."""
        mounting = self.mounts.get(camera)
        samples = mounting.samples if mounting else self._cameras.get(camera)
        if samples is None:
            return None
        found = self.frames.calibration(camera, samples.image)
        return found if found.sides else samples.reported

    @property
    def margin(self) -> float:
        """Metres to add to every clearance while the lens is unsure."""
        self.frames = saved_frames(self.store)
        margins = []
        for samples in self._cameras.values():
            sigma = COVERED_SIGMA if samples.reported.reported else self._in_use(samples).sigma
            margins.append(MAX_MARGIN if sigma is None else 2 * (sigma - COVERED_SIGMA))
        # The surest camera outweighs the others in the samples.
        return float(np.clip(min(margins, default=0.0), 0, MAX_MARGIN))

    def lens_weights(self, joints: Array) -> Array:
        """(c,), from 1 to 2: how much more each configuration is worth, for the lens's sake."""
        gains = np.zeros(len(joints))
        for samples in self._cameras.values():
            if samples.fit and samples.reported.reported is None:
                gains += samples.fit.information(joints)
        return np.asarray(2 - np.exp(-2 * gains))

    def _read(self) -> None:
        self.frames = saved_frames(self.store)
        for row in read_corners(self.store, self._layout, self._read_up_to):
            self._read_up_to = row.id
            for camera in row.images:
                self._add(camera, row)

    def _in_use(self, samples: CameraSamples) -> CameraCalibration:
        found = self.frames.calibration(samples.reported.camera, samples.image)
        return found if found.samples else samples.reported

    def _add(self, camera: str, row: CornerRow) -> None:
        frames = self.frames
        image = row.images[camera]
        markers = [marker for marker in (frames.tip, frames.base) if marker != CAMERA]
        if not frames.shows_tip(camera, row.detections[camera]):
            if frames.base in image.corners and (
                camera in frames.on_arm or camera not in self._cameras
            ):
                self._add_for_mount(camera, row)
            return
        self.mounts.pop(camera, None)
        if not set(markers) <= image.corners.keys():
            return
        samples = self._cameras.get(camera)
        if samples is None or not samples.reported.holds_for(camera, image):
            self._cameras[camera] = CameraSamples(camera, row, markers)
        self._cameras[camera].add(row, markers)

    def _add_for_mount(self, camera: str, row: CornerRow) -> None:
        mounting = self.mounts.get(camera)
        if mounting is None or not mounting.samples.reported.holds_for(camera, row.images[camera]):
            self.mounts[camera] = MountCalibrator(CameraSamples(camera, row, [self.frames.base]))
        self.mounts[camera].add(row, self.frames.base)

    def _refit(
        self, samples: CameraSamples, learner: Learner | None, calm: bool, remounted: bool
    ) -> list[CalibrationUpdate]:
        """Fits the camera's place if it has moved, or else everything if the samples have grown.

        `remounted`: those of a camera on the arm have, which count too.
        """
        old = self._in_use(samples)
        history = self.store.history()
        spans = history.ranges(history.current.id)
        if history.current.parent is None and spans[0][0] > old.since:  # the owner started afresh
            fresh = {"since": spans[0][0], "samples": 0, "anchors": [], "zoomed_from": None}
            old = old.model_copy(update=fresh)
        since = old.since if old.zoomed_from is None else old.zoomed_from
        rows = [r for r in samples.rows if r.id >= since and any(a <= r.id < b for a, b in spans)]
        rows = rows[-MAX_FITTED:]
        if len(rows) < FIRST_FIT or not history.current.settled:
            return []
        fresh_view = rows[-1].id > samples.last_tried
        samples.last_tried = rows[-1].id
        place_due = fresh_view and place_is_due(old, rows, spans[-1][0])
        lens_due = (fresh_view or remounted) and lens_is_due(
            old, rows, calm=calm, remounted=remounted
        )
        if not (place_due or lens_due):
            return []
        views = (mounting.views(self.frames, history) for mounting in self.mounts.values())
        carried = [each for each in views if each and calm]
        bare = self.store.has_bare_poses(spans[0][0], old.since)
        arm = self._layout.arm
        fitter = CameraFitter(
            samples,
            rows,
            self.frames,
            arm,
            self._description,
            learner,
            self._on_table,
            bare,
            carried,
        )
        try:
            updates = fitter.fit_place(old, spans[-1][0]) if place_due else []
            return updates or (fitter.fit_lens(old) if lens_due else [])
        except ValueError as error:  # a singular or absurd fit; later samples bring another
            log.debug("The camera's fit failed: %.200s", error)
            return []


def _has_poses(learner: Learner) -> bool:
    return learner.trained and learner.predict(learner.arm.home[None]).rotations is not None
