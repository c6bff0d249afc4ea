"""The time from an alarm until the new body's model can be relied on."""

from __future__ import annotations

from collections import deque

import numpy as np

from kinself.geometry import norm
from kinself.learning import Diagnosis, Notice, Samples
from kinself.learning.change_detection import WARMUP_SAMPLES, CusumDetector
from kinself.learning.validation import ValidatedLearner
from kinself.store.bodies import BodyHistory

COMPARED = 6  # the latest samples, on which the new model and the fallback are compared
MAX_SAMPLES = 60  # samples, after which a model that fits is settled even without a clear cause
UNEXPLAINED = Diagnosis(
    "unknown",
    None,
    "The tip is no longer where the model expects it. Check the arm, the marker and the camera.",
    False,
)


def announce(history: BodyHistory, diagnosis: Diagnosis) -> Notice:
    """Writes the diagnosis into the present body's record, and returns the event for it."""
    body = history.current
    body.explain(diagnosis)
    history.revision += 1
    fields = {"cause": body.cause, "joint": body.joint, "body": body.id}
    if body.settled:
        return Notice("body_recovered", f"The model fits again. {diagnosis.message}", fields)
    return Notice("body_changed", diagnosis.message, fields)


def failed_joints(history: BodyHistory) -> str | None:
    """What was said of the joints that still fail, once the model fits without them."""
    bodies = map(history.body, sorted(history.lineage(history.current.id)))
    latest = {body.joint: body for body in bodies}.values()
    failed = [body for body in latest if body.has_failed_joint and body.settled]
    return " ".join(body.diagnosis.message for body in failed) or None


class Recovery:
    """Decides when the new body's model takes over, and when it is settled.

    `fallback` is the old body's model. It is acted on for as long as the new one is worse.
    """

    def __init__(self, fallback: ValidatedLearner | None = None) -> None:
        self.fallback = fallback
        self._residuals: deque[list[float]] = deque(maxlen=COMPARED)

    def compare(self, learner: ValidatedLearner, sample: Samples) -> None:
        """Call it before the learner has the sample."""
        tips = [
            model.predict(sample.joints).positions for model in (learner, self.fallback or learner)
        ]
        self._residuals.append(norm(np.vstack(tips) - sample.positions).tolist())
        new, old = np.median(self._residuals, axis=0)
        if len(self._residuals) == COMPARED and new < old:
            self.fallback = None

    def is_over(self, learner: ValidatedLearner, samples: int, detector: CusumDetector) -> bool:
        """Whether the learner, which has had so many samples, can be relied on."""
        if diagnosis := learner.diagnosis():
            calm = detector.calm_samples >= WARMUP_SAMPLES
            return diagnosis.settled or (samples > MAX_SAMPLES and calm)
        if self.fallback or len(self._residuals) < COMPARED:
            return False
        if detector.residual_scale is None:
            return samples > MAX_SAMPLES
        return bool(np.median(self._residuals, axis=0)[0] <= detector.residual_scale[0])
