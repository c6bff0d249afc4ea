"""Learns from the camera's verdicts on `place` where objects really sit between the jaws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Metres.
PRIOR_SIGMA = 0.003
DRIFT_SIGMA = 0.0007  # from one place to the next, as the model changes
OBJECT_SIGMA = 0.0015  # each shape sits a little differently
MAX_OFFSET = 0.005


@dataclass
class GripOffset:
    """How much further from the fixed jaw an object lands than its width says, in metres.

    The closing jaws push it against the fixed one. So an error of the fingertips' place on the hand
    does not cancel between grasp and release, and nor does a tilt between tapered fingers. This is
    a scalar Kalman filter: value += K · error, with K = P / (P + R).
    """

    value: float = 0.0
    variance: float = PRIOR_SIGMA**2

    def note(self, error: float, sigma: float) -> None:
        """An object was seen so far beyond its spot, although `value` was allowed for."""
        gain = self.variance / (self.variance + sigma**2 + OBJECT_SIGMA**2)
        self.value = float(np.clip(self.value + gain * error, -MAX_OFFSET, MAX_OFFSET))
        self.variance = min((1 - gain) * self.variance + DRIFT_SIGMA**2, PRIOR_SIGMA**2)
