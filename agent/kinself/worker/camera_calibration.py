"""Decides when each camera is calibrated from the stored corners, and what is kept of the result.

The worker only reads the store. The daemon saves what `update` returns, and derives the samples'
poses again before the learner sees the newest.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from kinself.description.arm import ArmDescription
from kinself.description.joints import JointLayout
from kinself.geometry import Array
from kinself.learning import Blueprint, Learner, Samples, discovery
from kinself.perception.corners import MEASURED_FOCAL, CalibrationUpdate, CameraCalibration
from kinself.perception.self_calibration import DECISIVE, CameraFit, PriorKnowledge
from kinself.protocol.values import CAMERA
from kinself.store.measurements import CornerRow
from kinself.store.store import Store
from kinself.worker.camera_anchors import fitted_anchors, merged_anchors
from kinself.worker.camera_messages import MIN_ZOOM, contradiction, zoom_message
from kinself.worker.camera_problem import CameraProblem, MarkerSample
from kinself.worker.camera_samples import MAX_FITTED, CameraSamples

log = logging.getLogger(__name__)

# In samples at different configurations.
FIRST_FIT = 4  # with a description; without one, as soon as a learner has a chain
MIN_TO_CONTRADICT = 12  # before this, nothing that the owner has stated is called wrong
UNKNOWN_LENS_GROWTH = 1.3  # from one fit to the next
GIVEN_LENS_GROWTH = 1.5
RELOCATED_AT = 1, 3, 9, 27  # from a new place of the camera
READ_BACK = 600  # stored samples, at a start
MAX_REFRAMED = 3000  # stored samples: beyond it the lens is left alone, as all would be rewritten
POOR_FIT = np.array([0.5, 0.012])  # pixels and radians of noise, at which a description is suspect
NOTICEABLE_SHIFT = 0.0003  # metres, RMS
MAX_MARGIN = 0.03  # metres
COVERED_SIGMA = 0.003  # metres of sigma, which the usual clearances cover


class CameraCalibrator:
    """Fits lens, chain and base marker to the corners, at growing intervals and after a bump."""

    def __init__(
        self, store: Store, layout: JointLayout, description: ArmDescription | None, on_table: bool
    ) -> None:
        self._store = store
        self._layout = layout
        self._description = description if description and description.suits(layout.arm) else None
        self._on_table = on_table
        self._cameras: dict[str, CameraSamples] = {}
        self._read_up_to = max(0, store.last_sample() - READ_BACK)
        self._frames = store.frames()
        self._reframed = store.reframed()
        self._read()

    def update(self, learner: Learner | None, *, calm: bool) -> list[CalibrationUpdate]:
        """`calm`: no change of the body is suspected."""
        self._read()
        updates = (self._refit(samples, learner, calm) for samples in self._cameras.values())
        return [update for update in updates if update]

    def samples_have_moved(self) -> bool:
        """Whether the learner should start again: true once for each shift that matters."""
        reframed = self._store.reframed()
        if moved := abs(reframed - self._reframed) > NOTICEABLE_SHIFT:
            self._reframed = reframed
        return moved

    @property
    def margin(self) -> float:
        """Metres to add to every clearance while the lens is unsure."""
        self._frames.calibrations = self._store.calibrations()
        margins = [0.0]
        for samples in self._cameras.values():
            if samples.reported.reported is None:
                sigma = self._in_use(samples).sigma
                margins.append(MAX_MARGIN if sigma is None else 2 * (sigma - COVERED_SIGMA))
        return min(MAX_MARGIN, max(margins))

    def lens_weights(self, joints: Array) -> Array:
        """(c,), from 1 to 2: how much more each configuration is worth, for the lens's sake."""
        gains = np.zeros(len(joints))
        for samples in self._cameras.values():
            if samples.fit and samples.reported.reported is None:
                gains += samples.fit.information(joints)
        return np.asarray(2 - np.exp(-2 * gains))

    def _read(self) -> None:
        self._frames = self._store.frames()
        for row in self._store.read_corners(self._layout, self._read_up_to):
            self._read_up_to = row.id
            for camera in row.images:
                self._add(camera, row)

    def _in_use(self, samples: CameraSamples) -> CameraCalibration:
        found = self._frames.calibration(samples.reported.camera, samples.image)
        return found if found.samples else samples.reported

    def _add(self, camera: str, row: CornerRow) -> None:
        frames = self._frames
        image = row.images[camera]
        markers = [marker for marker in (frames.tip, frames.base) if marker != CAMERA]
        shows_tip = frames.shows_tip(camera, row.detections[camera])
        if not (shows_tip and set(markers) <= image.corners.keys()):
            return
        samples = self._cameras.get(camera)
        if samples is None or not samples.reported.holds_for(camera, image):
            self._cameras[camera] = CameraSamples(camera, row, markers)
        self._cameras[camera].add(row, markers)

    def _refit(
        self, samples: CameraSamples, learner: Learner | None, calm: bool
    ) -> CalibrationUpdate | None:
        """Fits the camera's place if it has moved, or else everything if the samples have grown."""
        old = self._in_use(samples)
        history = self._store.history()
        spans = history.ranges(history.current.id)
        if history.current.parent is None and spans[0][0] > old.since:  # the owner started afresh
            fresh = {"since": spans[0][0], "samples": 0, "anchors": [], "zoomed_from": None}
            old = old.model_copy(update=fresh)
        since = old.since if old.zoomed_from is None else old.zoomed_from
        rows = [r for r in samples.rows if r.id >= since and any(a <= r.id < b for a, b in spans)]
        rows = rows[-MAX_FITTED:]
        if (
            len(rows) < FIRST_FIT
            or rows[-1].id <= samples.last_tried
            or not history.current.settled
        ):
            return None
        samples.last_tried = rows[-1].id
        place = rows[-1].place
        here = sum(row.place is place for row in rows)
        anchor = None if place.corners is None else old.anchor_at(place.corners)
        moved = old.samples > 0 and (anchor is None or anchor.samples < here)
        growth = UNKNOWN_LENS_GROWTH if old.reported is None else GIVEN_LENS_GROWTH
        grown = len(rows) >= max(growth * old.samples, old.samples + 2)
        # While few samples have measured the lens, a large residual is more likely its error.
        provisional = old.reported is None and old.samples < min(len(rows), MAX_FITTED / 2)
        try:
            due = moved and here in RELOCATED_AT and here < len(rows)
            if due and (update := self._relocate(samples, rows, learner)):
                return update
            if (grown if calm else provisional) and rows[-1].id - old.since <= MAX_REFRAMED:
                return self._fit_lens(samples, rows, learner, old)
        except ValueError as error:  # a singular or absurd fit; later samples bring another
            log.debug("The camera's fit failed: %.200s", error)
        return None

    def _fit_lens(
        self,
        samples: CameraSamples,
        rows: list[MarkerSample],
        learner: Learner | None,
        old: CameraCalibration,
    ) -> CalibrationUpdate | None:
        """A bundle adjustment of lens, markers and chain. It is applied, or only reported on."""
        zoomed = old.zoomed_from is not None
        known = PriorKnowledge(lens_given=old.reported is not None and not zoomed, zoomed=zoomed)
        problem = self._problem(rows, old, known, old.since if zoomed else 0)
        fit = self._solve(problem, learner)
        if fit is None:
            return None
        samples.fit = fit
        changes = {
            "samples": len(rows),
            "focal_sigma": fit.focal_sigma,
            "covered": fit.covered,
            "problem": contradiction(fit, old)
            if len(rows) >= MIN_TO_CONTRADICT and fit.close
            else None,
        }
        if zoomed:
            changes["problem"] = zoom_message(old, fit)
        # A model that rests on another picture's lens takes no samples through a rough one.
        lost = learner and learner.trained and self._frames.has_lost_lens(old.camera, samples.image)
        rough = fit.focal_sigma > MEASURED_FOCAL and len(rows) < MAX_FITTED / 4
        if self._should_apply(fit, old, known) and not (lost and rough):
            kept = [] if zoomed else old.anchors
            changes |= {
                "applied": True,
                "lens": fit.lens.message,
                "marker_scale": fit.marker_scale,
                "edge_bias": fit.edge_bias,
                "anchors": merged_anchors(kept, fitted_anchors(fit, problem, old.since)),
                "sigma": fit.position_sigma(),
            }
            new = old.model_copy(update=changes)
        else:
            new = samples.reported.model_copy(update=changes | {"since": old.since})
        return CalibrationUpdate(
            new.model_dump_json(), old.since if new.applied or old.applied else None
        )

    def _should_apply(self, fit: CameraFit, old: CameraCalibration, known: PriorKnowledge) -> bool:
        """A given calibration stands unless there is more to go by, and all samples can follow."""
        if not known.lens_given:
            return True
        history = self._store.history()
        if not fit.close or self._store.has_bare_poses(
            history.ranges(history.current.id)[0][0], old.since
        ):
            return False
        return fit.known.described or "lens" in fit.rejected

    def _relocate(
        self, samples: CameraSamples, rows: list[MarkerSample], learner: Learner | None
    ) -> CalibrationUpdate | None:
        """Finds the camera's new place by the hand's marker as well as by the base marker."""
        old = self._in_use(samples)
        first = rows[-1].place.first_sample
        present = [row for row in rows if row.id >= old.since]
        if old.zoomed_from is not None and first == old.since:
            return self._fit_lens(samples, rows, learner, old)
        problem = self._problem(present, old, PriorKnowledge(optics_fixed=True), first)
        fit = self._solve(problem, learner)
        if fit is None:
            return None
        anchors = fitted_anchors(fit, problem, first)
        if not anchors:
            return None
        if "zoom" in fit.unused:
            clear = abs(fit.zoom - 1) > MIN_ZOOM + 3 * fit.zoom_sigma
            earlier = sum(row.id < first for row in present)  # which measured the old focal length
            if not (fit.close and clear and earlier >= MIN_TO_CONTRADICT):
                return None
            zoomed = old.model_copy(update={"since": first, "zoomed_from": old.since})
            return self._fit_lens(samples, present, learner, zoomed)
        if not old.applied:
            return None
        new = old.model_copy(update={"anchors": merged_anchors(old.anchors, anchors)})
        return CalibrationUpdate(new.model_dump_json(), first)

    def _problem(
        self,
        rows: list[MarkerSample],
        old: CameraCalibration,
        known: PriorKnowledge,
        earlier_than: int,
    ) -> CameraProblem:
        frames = self._frames
        eye_in_hand = frames.tip == CAMERA
        moving = frames.base if eye_in_hand else frames.tip
        on_table = self._on_table and CAMERA not in (frames.tip, frames.base)
        return CameraProblem(
            rows,
            old,
            self._layout.arm,
            (old.sides[moving], old.sides.get(frames.base, 0.0)),
            replace(known, on_table=on_table),
            eye_in_hand=eye_in_hand,
            earlier_than=earlier_than,
            base_scatter=self._cameras[old.camera].base_scatter,
        )

    def _solve(self, problem: CameraProblem, learner: Learner | None) -> CameraFit | None:
        """With the description, unless the samples clearly prefer a chain of their own."""
        described = problem.fit_described(self._description) if self._description else None
        if described:
            suspect = (described.estimate.noise > POOR_FIT).any() or described.unused - {"zoom"}
            if not suspect or len(problem.tips) < MIN_TO_CONTRADICT:
                return described
        chain = self._chain(problem.tips, learner)
        learned = problem.fit_learned(chain) if chain else None
        if described and learned:
            better = learned.estimate.log_evidence > described.estimate.log_evidence + DECISIVE
            return learned if better else described
        return described or learned

    def _chain(self, tips: Samples, learner: Learner | None) -> Blueprint | None:
        """A chain to start from: the learner's, or one that `screw` fits for the purpose."""
        if learner and learner.trained and (chain := learner.blueprint()):
            return chain
        if len(tips) < 2 * len(self._layout.arm.names):
            return None
        screw = discovery.load("screw")(self._layout.arm)
        screw.learn(tips)
        return screw.blueprint() if screw.trained else None
