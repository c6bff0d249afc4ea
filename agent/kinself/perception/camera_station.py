"""What is remembered of a fixed camera while it stays in one place."""

from __future__ import annotations

import numpy as np
from pydantic import BaseModel, PrivateAttr

from kinself.geometry import Array
from kinself.perception.base_filter import AVERAGED_SAMPLES
from kinself.perception.sighting import Numbers, Scatter, Sighting, View

SAME_JOINTS = 0.004  # radians or metres: a few steps of an encoder
MAX_WITNESSES = 16
MIN_CHANGES = 5  # before which even a large change of the base marker may be the camera's noise


def same_joints(a: Array | None, b: Array | None) -> bool:
    if a is None or b is None or a.shape != b.shape:
        return False
    return bool(np.abs(a - b).max(initial=0) < SAME_JOINTS)


class CameraStation(BaseModel):
    """How the markers look from the camera's place."""

    marker: Sighting  # the base marker, averaged since it or the camera last moved
    averaged: int = 1
    # The base marker as it would look at the base frame's origin. None: as `marker` implies.
    origin: Sighting | None = None
    nudges: int = 0  # how many moves of the marker this camera has taken into account
    witnesses: View  # the other markers, each as it was last seen with the camera in this place
    joints: Numbers | None = None  # at which the hand's marker was so seen
    disturbed: bool = False  # that marker has shifted at those joints, with the base marker hidden
    rests_on_model: bool = False  # nothing else has confirmed the place since the base was seen
    scatter: Scatter = Scatter()
    _sightings: list[Sighting] = PrivateAttr(default_factory=list)
    _last_sample: tuple[Array, Sighting] | None = PrivateAttr(None)

    def has_shifted(self, seen: Sighting) -> bool:
        return self.marker.has_moved_to(seen, self.scatter.limits(self.averaged))

    def is_noise(self, seen: Sighting) -> bool:
        """Whether a sighting of the base marker is near enough to be averaged with the others."""
        noise = self.scatter.noise
        if len(self.scatter.changes) < MIN_CHANGES:  # a nudge may be among those few
            noise = np.minimum(noise, Scatter().noise)
        flipped = seen.corners is None and self.marker.change_to(seen)[2] > noise[2]
        return not (flipped or self.marker.has_moved_to(seen, noise))

    def unmoved(self, view: View) -> set[str]:
        """The witnesses that are where they were in the picture."""
        limits = self.scatter.limits()
        return {
            key
            for key, before in self.witnesses.markers.items()
            if key in view.markers
            and not before.has_moved_to(view.markers[key], limits, by_yaw=False)
        }

    def remember(self, others: View, tip: str, joints: Array | None) -> None:
        """Takes in a view from this place. Unmoved markers stay as they were, so creep adds up."""
        kept = self.unmoved(others)
        if tip in others.markers and not same_joints(joints, self.joints):
            kept.discard(tip)
        fresh = {key: seen for key, seen in others.markers.items() if key not in kept}
        if tip in fresh:
            self.joints = joints
        earlier = {key: seen for key, seen in self.witnesses.markers.items() if key not in fresh}
        markers = list((earlier | fresh).items())[-MAX_WITNESSES:]
        self.witnesses = others.with_markers(dict(markers))

    def add_sample(self, seen: Sighting, joints: Array) -> None:
        """Measures the scatter, and improves the average, unless the arm has not moved."""
        last = self._last_sample
        if last and same_joints(last[0], joints):
            return
        self._last_sample = joints, seen
        young = len(self.scatter.changes) < MIN_CHANGES
        if last and (young or not self.has_shifted(seen)):
            self.scatter.add(last[1].change_to(seen))
        if self.is_noise(seen):
            earlier = self._sightings or [self.marker] * self.averaged
            self._sightings = [*earlier, seen][-AVERAGED_SAMPLES:]
            self.marker = Sighting.average(self._sightings)
            self.averaged = len(self._sightings)

    def restart_average(self, seen: Sighting) -> None:
        self.marker = seen
        self.averaged = 1
        self._sightings = []
        if self._last_sample:
            self._last_sample = self._last_sample[0], seen
