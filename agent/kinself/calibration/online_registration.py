"""Keeps the description's registration up to date, and notices a description of another arm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kinself.calibration.registration import Registration, register
from kinself.description.arm import ArmDescription
from kinself.geometry import norm
from kinself.learning import Learner, Samples
from kinself.store.bodies import MAX_ANCESTORS, BodyHistory, BodyRecord

MIN_INDEPENDENT = 40  # samples, with which a body needs nothing from the one before
MIN_TO_CONTRADICT = 8  # samples
MIN_MISMATCH = 0.008  # metres: the least median residual that speaks against a description
MIN_MISMATCH_IF_CHANGED = 0.016  # such a body's samples may hold slips too small for an alarm
GROWTH = 1.1  # past the first samples, it is fitted again when they have grown so much


# The samples of a body up to an id, each of which shows the tip.
ReadBody = Callable[[BodyHistory, BodyRecord, int], Samples]


class OnlineRegistration:
    """`registration` is None, and `mismatch` says why, if the description is not of this arm."""

    def __init__(self, description: ArmDescription, read: ReadBody, on_table: bool) -> None:
        self.description = description
        self._read = read
        self._on_table = on_table
        self.reset()

    def reset(self) -> None:
        """Forgets all fits, as when the stored samples have moved."""
        self.mismatch: str | None = None
        self._latest = Registration.nominal(self.description)
        self._priors: dict[tuple[int, str | None], Registration] = {}
        self._fitted_for: tuple[int, str | None] | None = None
        self._count = 0
        self._last_id = 0

    @property
    def registration(self) -> Registration | None:
        return None if self.mismatch else self._latest

    def update(self, history: BodyHistory, last_id: int, learner: Learner) -> None:
        if not self.description.suits(learner.arm):
            self.mismatch = (
                f"The description {self.description.name!r} has other joints than this arm, which "
                f"has {', '.join(learner.arm.names)}. It is not used. Remove the setting `preset`."
            )
            return
        body = history.current
        key = body.id, body.cause
        fresh = last_id - self._last_id
        waits = self._count > MIN_INDEPENDENT and self._count + fresh < GROWTH * self._count
        if key == self._fitted_for and (not fresh or waits):
            return
        samples = self._samples(history, body, last_id)
        prior = self._prior(history, body, len(samples), 0)
        last = self._latest if key == self._fitted_for and not self.mismatch else None
        self._latest = register(self.description, samples, prior, last, on_table=self._on_table)
        self._fitted_for = key
        self._count = len(samples)
        self._last_id = last_id
        if body.settled:
            least = MIN_MISMATCH_IF_CHANGED if body.parent else MIN_MISMATCH
            self.mismatch = self._find_mismatch(samples[-100:], learner, least)

    def _samples(self, history: BodyHistory, body: BodyRecord, last_id: int) -> Samples:
        """Each configuration once: a second visit repeats the camera's error."""
        samples = self._read(history, body, last_id)
        return samples[np.sort(np.unique(samples.joints.round(2), axis=0, return_index=True)[1])]

    def _prior(self, history: BodyHistory, body: BodyRecord, own: int, depth: int) -> Registration:
        if not body.parent or own >= MIN_INDEPENDENT or depth >= MAX_ANCESTORS:
            return Registration.nominal(self.description)
        if (key := (body.id, body.cause)) not in self._priors:
            parent = history.body(body.parent)
            samples = self._samples(history, parent, history.ranges(body.id)[0][0] - 1)
            prior = self._prior(history, parent, len(samples), depth + 1)
            before = register(self.description, samples, prior, on_table=self._on_table)
            self._priors[key] = before.prior_after(body.cause)
        return self._priors[key]

    def _find_mismatch(self, samples: Samples, learner: Learner, least: float) -> str | None:
        """The learner's residual shows how much of the description's is only the camera's noise."""
        if len(samples) < MIN_TO_CONTRADICT or not learner.trained:
            return None
        noise = float(
            np.median(norm(learner.predict(samples.joints).positions - samples.positions))
        )
        residual = self._latest.residual
        if residual < max(least, 3 * noise) * (0.7 if self.mismatch else 1):
            return None
        return self.mismatch or (
            f"This arm does not move like the description {self.description.name!r}: it is "
            f"{residual * 1000:.0f} mm off, so that shape is not used. Check the setting `preset` "
            "or `urdf`, the joints' directions, and the marker's printed size."
        )
