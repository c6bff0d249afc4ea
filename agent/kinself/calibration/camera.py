"""One attempt to calibrate a camera: the bundle adjustments, and what is kept of their result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinself.calibration.carried_views import CarriedViews
from kinself.calibration.messages import MIN_ZOOM, contradiction, zoom_message
from kinself.calibration.problem import CameraProblem
from kinself.calibration.samples import MAX_FITTED, CameraSamples, MarkerSample
from kinself.calibration.self_calibration import DECISIVE, CameraFit, PriorKnowledge
from kinself.description.arm import ArmDescription
from kinself.geometry import norm
from kinself.learning import Arm, Blueprint, Learner, Samples, discovery
from kinself.perception.corners import (
    MEASURED_FOCAL,
    CalibrationUpdate,
    CameraCalibration,
    merged_anchors,
)
from kinself.perception.frames import FrameResolver
from kinself.protocol.values import CAMERA

MIN_TO_CONTRADICT = 12  # samples, before which nothing that the owner has stated is called wrong
POOR_FIT = np.array([0.5, 0.012])  # pixels and radians of noise, at which a description is suspect


@dataclass(frozen=True, eq=False)
class CameraFitter:
    """Fits one camera to `rows`, which are those of its `samples` that show the present body."""

    samples: CameraSamples
    rows: list[MarkerSample]
    frames: FrameResolver
    arm: Arm
    description: ArmDescription | None
    learner: Learner | None
    on_table: bool
    has_bare_poses: bool  # earlier samples lack corners, and so could not follow a new lens
    carried: Sequence[CarriedViews] = ()

    def fit_lens(self, old: CameraCalibration) -> list[CalibrationUpdate]:
        """A bundle adjustment of lens, markers and chain. It is applied, or only reported on.

        This camera's update is followed by those of the `carried` ones that took part.
        """
        zoomed = old.zoomed_from is not None
        since = old.since if old.zoomed_from is None else old.zoomed_from
        rows = [row for row in self.rows if row.id >= since]
        known = PriorKnowledge(lens_given=old.reported is not None and not zoomed, zoomed=zoomed)
        problem = self._problem(rows, old, known, old.since if zoomed else 0)
        fit = self._solve(problem)
        if fit is None:
            return []
        self.samples.fit = fit
        said = contradiction(fit, old) if len(rows) >= MIN_TO_CONTRADICT and fit.close else None
        changes = {
            "samples": len(rows),
            "focal_sigma": fit.focal_sigma,
            "covered": fit.covered,
            "problem": zoom_message(old, fit) if zoomed else said,
        }
        if not self._should_apply(fit):
            new = self.samples.reported.model_copy(update=changes | {"since": old.since})
            first = old.since if old.applied else None
            return [CalibrationUpdate(calibration=new, first_sample=first)]
        others = []
        for views in self.carried if fit.close and fit.samples.base_corners is not None else ():
            if refined := problem.refine(fit, views):
                fit, other = refined
                others.append(other)
        fitted = {
            "applied": True,
            "lens": fit.lens.message,
            "marker_scale": fit.marker_scale,
            "edge_bias": fit.edge_bias,
            "anchors": merged_anchors(
                [] if zoomed else old.anchors, problem.anchors(fit, old.since)
            ),
            "sigma": fit.position_sigma(),
        }
        new = old.model_copy(update=changes | fitted)
        return [CalibrationUpdate(calibration=c, first_sample=c.since) for c in (new, *others)]

    def _should_apply(self, fit: CameraFit) -> bool:
        """A given calibration stands unless there is more to go by, and all samples can follow.

        A model that rests on another picture's lens takes no samples through a rough one.
        """
        if fit.known.lens_given:
            better = fit.known.described or "lens" in fit.rejected
            return better and fit.close and not self.has_bare_poses
        lost = self.frames.has_lost_lens(self.samples.reported.camera, self.samples.image)
        rough = fit.focal_sigma > MEASURED_FOCAL and len(self.rows) < MAX_FITTED / 4
        return not (lost and rough and self.learner and self.learner.trained)

    def fit_place(self, old: CameraCalibration, body_since: int) -> list[CalibrationUpdate]:
        """Finds the camera's new place by the hand's marker as well as by the base marker."""
        first = self.rows[-1].place.first_sample
        if old.zoomed_from is not None and first == old.since:
            return self.fit_lens(old)
        present = [row for row in self.rows if row.id >= max(old.since, body_since)]
        problem = self._problem(present, old, PriorKnowledge(optics_fixed=True), first)
        fit = self._solve(problem)
        if fit is None or not (anchors := problem.anchors(fit, first)):
            return []
        if "zoom" in fit.unused:
            clear = abs(fit.zoom - 1) > MIN_ZOOM + 3 * fit.zoom_sigma
            earlier = sum(row.id < first for row in present)  # which measured the old focal length
            if not (fit.close and clear and earlier >= MIN_TO_CONTRADICT and _radial(problem, fit)):
                return []
            return self.fit_lens(old.model_copy(update={"since": first, "zoomed_from": old.since}))
        new = old.model_copy(update={"anchors": merged_anchors(old.anchors, anchors)})
        return [CalibrationUpdate(calibration=new, first_sample=first)] if old.applied else []

    def _problem(
        self,
        rows: list[MarkerSample],
        old: CameraCalibration,
        known: PriorKnowledge,
        earlier_than: int,
    ) -> CameraProblem:
        frames = self.frames
        eye_in_hand = frames.tip == CAMERA
        moving = frames.base if eye_in_hand else frames.tip
        on_table = self.on_table and CAMERA not in (frames.tip, frames.base)
        return CameraProblem(
            rows,
            old,
            self.arm,
            (old.sides[moving], old.sides.get(frames.base, 0.0)),
            replace(known, on_table=on_table),
            eye_in_hand=eye_in_hand,
            earlier_than=earlier_than,
            base_scatter=self.samples.base_scatter,
        )

    def _solve(self, problem: CameraProblem) -> CameraFit | None:
        """With the description, unless the samples clearly prefer a chain of their own."""
        described = problem.fit_described(self.description) if self.description else None
        if described:
            suspect = (described.estimate.noise > POOR_FIT).any() or described.unused - {"zoom"}
            if not suspect or len(problem.tips) < MIN_TO_CONTRADICT:
                return described
        chain = self._chain(problem.tips)
        learned = problem.fit_learned(chain) if chain else None
        if described and learned:
            better = learned.estimate.log_evidence > described.estimate.log_evidence + DECISIVE
            return learned if better else described
        return described or learned

    def _chain(self, tips: Samples) -> Blueprint | None:
        """A chain to start from: the learner's, or one that `screw` fits for the purpose."""
        if self.learner and self.learner.trained and (chain := self.learner.blueprint()):
            return chain
        if len(tips) < 2 * len(self.arm.names):
            return None
        screw = discovery.load("screw")(self.arm)
        screw.learn(tips)
        return screw.blueprint() if screw.trained else None


def _radial(problem: CameraProblem, fit: CameraFit) -> bool:
    """Whether the base marker's last shift is what the zoom alone would do, as a bump's is not."""
    before, after = (place.corners for place in problem.places[-2:])
    assert before is not None and after is not None
    centre = fit.lens.matrix[:2, 2]
    zoomed = centre + (before - centre) / fit.zoom
    return bool(norm(after - zoomed).mean() < norm(zoomed - before).mean() / 2)
