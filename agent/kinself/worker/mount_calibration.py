"""Keeps the mount of each camera on the arm up to date, unless that camera is the tip."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.calibration.carried_views import CarriedViews
from kinself.calibration.mount import OUTLIER, MountFit, MountProblem
from kinself.calibration.samples import MAX_FITTED, CameraSamples, MarkerSample
from kinself.geometry import norm
from kinself.learning import Learner
from kinself.perception.corners import CalibrationUpdate, CameraCalibration, has_shifted
from kinself.perception.frames import CornerRow, FrameResolver
from kinself.store.bodies import BodyHistory
from kinself.worker.tools import changes_at_hand

MIN_VIEWS = 6  # of the base marker, before a mount is used
ENOUGH_VIEWS = 9  # after which `learn` takes no more for its sake
GROWTH = 1.4  # of the views, from one fit to the next
KNOCKED_VIEWS = 2  # in a row that contradict the mount
DISPUTED_METRES = 0.008
MOVED_PIXELS = 20.0  # of the base marker, between two views of a camera that may be on the arm


@dataclass(eq=False)
class MountCalibrator:
    """For one camera that has seen the base marker without the tip's.

    One that has not said that it is on the arm is fitted too, so that its owner can be told.
    """

    samples: CameraSamples
    latest: MountFit | None = None  # also a rough one, which is good for aiming at the marker
    _newest: CornerRow | None = None
    _tried: object = None  # the newest view, the body and `calm` at the last update

    def add(self, row: CornerRow, base: str) -> None:
        rows = self.samples.rows
        corners = row.images[self.samples.reported.camera].corners[base]
        if not rows or has_shifted(rows[-1].corners, corners, MOVED_PIXELS):
            self.samples.add(row, [base])
            self._newest = row

    def update(
        self, frames: FrameResolver, learner: Learner, history: BodyHistory, *, calm: bool
    ) -> CalibrationUpdate | None:
        """For a trained model. `calm`: no change of the body is suspected."""
        camera = self.samples.reported.camera
        old = frames.calibration(camera, self.samples.image)
        if self._tried == (tried := (self.samples.rows[-1].id, history.current.id, calm)):
            return None
        self._tried = tried
        declared = camera in frames.on_arm
        if old.mount and changes_at_hand(history, old.mount.body, learner.arm.names):
            return self._forget(old, history.ranges(history.current.id)[-1][0])
        rows = self._rows(old, history)
        if old.mount and rows:
            distances = self._problem(rows, old, frames, learner, True).distances(old.mount)
            in_a_row = int(np.cumprod(distances[::-1] > OUTLIER).sum())
            # A changed arm would explain them too, unless a fixed camera has seen otherwise.
            if in_a_row >= KNOCKED_VIEWS and (calm or self._is_disputed(frames)):
                return self._forget(old, rows[-in_a_row].id)
        if not calm:
            return None
        if len(rows) < (GROWTH * old.samples if old.mount else 1 if declared else MIN_VIEWS):
            return None
        # A lens that was measured before the camera was knocked still holds.
        known = old.reported is not None or (old.applied and (not old.mount or not old.samples))
        fit = self.latest = self._problem(rows, old, frames, learner, known).fit()
        if len(rows) < MIN_VIEWS:
            return None
        if not declared:
            message = (
                f"The camera {camera!r} moves with the arm. "
                'Set mount = "arm" in its [webcam] table, and start it again.'
            )
            new = old.model_copy(update={"problem": message})
            return CalibrationUpdate(calibration=new, first_sample=None) if fit.fits else None
        return self._adopt(fit, old, frames, history.current.id, len(rows))

    def views(self, frames: FrameResolver, history: BodyHistory) -> CarriedViews | None:
        """For the fit of a fixed camera, once the mount is known."""
        known = frames.calibration(self.samples.reported.camera, self.samples.image)
        if not known.mount or len(rows := self._rows(known, history)) < MIN_VIEWS:
            return None
        return CarriedViews(known, rows, self.samples.reported.sides[frames.base])

    def _rows(self, known: CameraCalibration, history: BodyHistory) -> list[MarkerSample]:
        """Those of the present body, since the camera last moved on it."""
        spans = history.ranges(history.current.id)
        rows = [row for row in self.samples.rows if any(a <= row.id < b for a, b in spans)]
        return [row for row in rows if row.id >= known.since][-MAX_FITTED:]

    def _is_disputed(self, frames: FrameResolver) -> bool:
        """Whether the other cameras put the tip elsewhere, in this one's newest view."""
        assert self._newest
        others = dict(self._newest.detections)
        camera = self.samples.reported.camera
        own = {camera: others.pop(camera)}
        first, second = (frames.resolve(seen, self._newest.images).tip for seen in (own, others))
        if first is None or second is None:
            return False
        return bool(norm(first[:3, 3] - second[:3, 3]) > DISPUTED_METRES)

    def _problem(
        self,
        rows: list[MarkerSample],
        old: CameraCalibration,
        frames: FrameResolver,
        learner: Learner,
        lens_known: bool,
    ) -> MountProblem:
        lens = (old if lens_known else self.samples.reported).intrinsics
        side = self.samples.reported.sides[frames.base] * _marker_scale(frames)
        return MountProblem(rows, side, lens, lens_known, learner)

    def _adopt(
        self, fit: MountFit, old: CameraCalibration, frames: FrameResolver, body: int, views: int
    ) -> CalibrationUpdate:
        changes: dict[str, object] = {"sides": self.samples.reported.sides, "problem": None}
        if fit.fits:
            changes |= {
                "mount": fit.mount.model_copy(update={"body": body}),
                "lens": fit.lens.message,
                "focal_sigma": fit.focal_sigma or old.focal_sigma,
                "covered": self._covered(),
                "marker_scale": _marker_scale(frames),
                "applied": old.reported is None,
                "samples": views,
            }
        elif not old.mount:
            changes["problem"] = (
                f"The camera {old.camera!r} does not move like a part of the arm, so it is not "
                "used. Check that it sits firmly, and its settings calibration and marker_size."
            )
        changes["since"] = old.since or self.samples.reported.since
        new = old.model_copy(update=changes)
        return CalibrationUpdate(calibration=new, first_sample=new.since if fit.fits else None)

    def _covered(self) -> tuple[float, ...]:
        corners = np.concatenate([row.corners for row in self.samples.rows])
        return (*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist())

    def _forget(self, old: CameraCalibration, since: int) -> CalibrationUpdate:
        self._tried = None
        problem = (
            f"The camera {old.camera!r} or the hand's marker has moved on the arm. The camera is "
            "not used until its place is measured again: kinself learn"
        )
        changes = {"mount": None, "since": since, "samples": 0, "problem": problem}
        return CalibrationUpdate(calibration=old.model_copy(update=changes), first_sample=since)


def _marker_scale(frames: FrameResolver) -> float:
    """As the cameras that measure the tip have found it."""
    others = (each for each in frames.calibrations if each.camera not in frames.on_arm)
    return next((each.marker_scale for each in others if each.applied), 1.0)
