"""Where the arm and its load are, for those who look for other things in a picture."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array


@dataclass(frozen=True, eq=False)
class ArmShape:
    """The capsules of the arm and its load in the base frame, at k configurations."""

    capsules: Array  # (k, c, 7): start, end, radius
    sigmas: Array  # (k, c): the expected RMS error of each one's place
    parts: list[str]  # for each capsule: "link", "hand" or "held"
    whole: bool  # False: only the hand is known
    described: bool  # False: the radii are guesses, and the real arm may stick out
    centre: Array  # (2,), of its reach on the table
    reach: float

    def padded(self, margin: float = 0.0, sigmas: float = 2.0) -> Array:
        """The capsules (k, c, 7), wider by `margin` metres and so many sigmas."""
        radii = self.capsules[..., 6] + margin + sigmas * self.sigmas
        return np.concatenate([self.capsules[..., :6], radii[..., None]], axis=-1)
