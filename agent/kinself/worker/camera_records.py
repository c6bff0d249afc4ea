"""Which camera has seen what, in the recent samples."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field

import numpy as np

from kinself.geometry import Array, invert
from kinself.perception.corners import AT_THE_TIP, CameraMount
from kinself.perception.frames import FrameResolver
from kinself.planning.exploration.visibility import CameraRecord, FieldOfView
from kinself.protocol.values import CAMERA
from kinself.recording.codec import decode_detections, marker_ids
from kinself.store.measurements import DECODE_ERRORS, SampleBatch
from kinself.worker.camera_calibration import CameraCalibrator
from kinself.worker.mount_calibration import ENOUGH_VIEWS


@dataclass(eq=False)
class CameraRecords:
    """Tells the planner where each camera that works can see the tip, or the base marker.

    A camera counts as working if it has sent a frame for the newest sample. A sample for which it
    sent none says nothing of what it can see.
    """

    _calibrator: CameraCalibrator
    _ids: dict[int, dict[str, set[str]]] = field(default_factory=dict)  # by sample and camera

    def of(self, recent: SampleBatch) -> list[CameraRecord]:
        """None for a single fixed camera, of which the samples themselves say all."""
        known = self._ids
        self._ids = {key: known.get(key) or self._read(key) for key in recent.ids.tolist()}
        frames = self._calibrator.frames
        names = {name for seen in self._ids.values() for name in seen}
        if len(names) < 2 and not any(map(frames.moves, names)):
            return []
        working = sorted(self._ids[int(recent.ids[-1])])
        return [self._record(name, recent, frames) for name in working]

    def picture(self) -> FieldOfView | None:
        """That of a single fixed camera which gives corners. Call `of` first."""
        frames = self._calibrator.frames
        names = {name for seen in self._ids.values() for name in seen}
        if len(names) != 1 or frames.moves(name := names.pop()):
            return None
        in_use = self._calibrator.in_use(name)
        if in_use is None or frames.tip not in in_use.sides:
            return None
        return FieldOfView.of(AT_THE_TIP, in_use.intrinsics, in_use.sides[frames.tip])

    def mounts(self) -> list[CameraMount | None]:
        """Of the cameras on the arm, also of one that has failed lately. None: not known yet."""
        frames = self._calibrator.frames
        names = {name for seen in self._ids.values() for name in seen}
        carried = sorted(name for name in names & frames.on_arm if not frames.rides_on_hand(name))
        newest = {each.camera: each.mount for each in reversed(frames.calibrations)}
        return [*[AT_THE_TIP] * (frames.tip == CAMERA), *(newest.get(name) for name in carried)]

    def _read(self, sample: int) -> dict[str, set[str]]:
        with contextlib.suppress(*DECODE_ERRORS):
            return marker_ids(self._calibrator.store.sightings(sample))
        return {}

    def _record(self, camera: str, recent: SampleBatch, frames: FrameResolver) -> CameraRecord:
        views = [seen.get(camera) for seen in self._ids.values()]
        sent = np.array([view is not None for view in views])
        on_arm = frames.moves(camera) and not any(frames.tip in view for view in views if view)
        marker = frames.base if on_arm else frames.tip
        saw = np.array([view is not None and marker in view for view in views])
        seen, hidden = recent.samples.joints[saw], recent.samples.joints[sent & ~saw]
        if not on_arm:
            return CameraRecord(seen, hidden, self._viewpoint(camera, frames))
        is_tip = frames.rides_on_hand(camera)
        in_use = self._calibrator.in_use(camera)
        if in_use is None:
            return CameraRecord(
                seen, hidden, is_tip=is_tip, measures=is_tip, wants_views=not is_tip
            )
        side = in_use.sides[marker]
        if is_tip:
            view = FieldOfView.of(AT_THE_TIP, in_use.intrinsics, side)
            return CameraRecord(seen, hidden, field=view, is_tip=True)
        if in_use.mount:
            view = FieldOfView.of(in_use.mount, in_use.intrinsics, side)
            wants = in_use.samples < ENOUGH_VIEWS
            return CameraRecord(
                seen, hidden, None, view, measures=not in_use.mount.held, wants_views=wants
            )
        mounting = self._calibrator.mounts.get(camera)
        fit = mounting.latest if mounting else None
        rough = FieldOfView.of(fit.mount, fit.lens, side) if fit else None
        return CameraRecord(seen, hidden, field=rough, measures=False, wants_views=True)

    def _viewpoint(self, camera: str, frames: FrameResolver) -> Array:
        """Roughly where a fixed camera stands."""
        for sample, seen in reversed(self._ids.items()):
            if frames.base in seen.get(camera, ()):
                with contextlib.suppress(*DECODE_ERRORS):
                    poses = decode_detections(self._calibrator.store.sightings(sample))[0][camera]
                    return np.nan_to_num(invert(poses[frames.base])[:3, 3])
        return np.zeros(3)
