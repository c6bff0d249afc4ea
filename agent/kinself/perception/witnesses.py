"""Tells whether the camera or the base marker has moved, when one has shifted against the other.

Each is a hypothesis about the camera's pose: it is where it was, or where the base marker now says.
A witness is a marker whose pose in the base frame is known beforehand: one that stands on the
table, or the hand's, by the kinematic model. The hypothesis that puts it there is the true one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kinself.geometry import Array, Mask, compose, mean_rotation, norm, rotation_error, transform

Moved = Literal["marker", "camera", "both"]

POSITION_NOISE = 0.006  # metres by which a good camera and a good model may differ
ANGLE_NOISE = 0.05  # radians, the same for a marker's orientation
TILT_NOISE = 0.03  # radians by which one view of the base marker may misplace the camera
MAX_SIGMAS = 3
CLOSE = 0.015  # metres: a model with a wider tolerance cannot choose between two that both fit
AXIS_LENGTH = 0.1  # metres: gives orientations their weight in the fit of a camera's pose
MIN_BASELINE = 0.08  # metres between the witnesses that place a camera
MIN_FOR_SLIP = 3  # sightings of the hand, which tell a slipped joint from a second move
SLIPS = np.arange(-0.5, 0.5, 0.005)  # radians or metres


@dataclass(frozen=True, eq=False)
class ExpectedHand:
    """The model's base_from_tip (k, 4, 4), at the configurations of `with_slips`."""

    poses: Array
    sigma: float


def with_slips(joints: Array) -> Array:
    """(k, n): the configuration itself, and then with each joint in turn off by each of `SLIPS`."""
    offsets = SLIPS[:, None, None] * np.eye(len(joints))
    return np.vstack([joints, joints + offsets.reshape(-1, len(joints))])


def distance(a: Array, b: Array) -> Array:
    """Between the positions of poses (..., 4, 4)."""
    return norm(a[..., :3, 3] - b[..., :3, 3])


class Verdict(NamedTuple):
    """What has moved. If it is not `sure`, it is only the likeliest explanation."""

    moved: Moved
    camera: Array | None = None  # base_from_camera, if both have
    sure: bool = True


class Witness(NamedTuple):
    """camera_from_marker as it is seen, and base_from_marker (..., 4, 4) as it may be expected."""

    seen: Array
    expected: Array
    sigma: float = 0.0  # metres, of the expected position


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """base_from_camera if only the marker has moved, and if only the camera has."""

    if_marker: Array
    if_camera: Array
    base: Array  # camera_from_marker of the base marker, as it is seen now
    usual_change: Array  # of a still marker from sample to sample: metres and radians

    def _tolerance(self, sigma: float = 0.0) -> float:
        return float(POSITION_NOISE + self.usual_change[0] + MAX_SIGMAS * sigma)

    @property
    def _tilt_tolerance(self) -> float:
        return float(TILT_NOISE + 2 * self.usual_change[1])

    def is_precise(self, witness: Witness) -> bool:
        return MAX_SIGMAS * witness.sigma < CLOSE

    def marker_is_level(self, camera: Array | None = None) -> bool:
        """Whether it lies on the table, with the camera at this pose or else where it was."""
        pose = (self.if_marker if camera is None else camera) @ self.base
        tilt = np.arccos(min(pose[2, 2], 1))
        return bool(abs(pose[2, 3]) < self._tolerance() and tilt < self._tilt_tolerance)

    def _fits(self, camera: Array, witness: Witness, lever: float = 0.0) -> Mask:
        """For each expected pose. An error of the camera's tilt grows with `lever`."""
        pose = compose(camera, witness.seen)
        tolerance = np.hypot(self._tolerance(witness.sigma), self._tilt_tolerance * lever)
        angles = np.nan_to_num(norm(rotation_error(pose[:3, :3], witness.expected[..., :3, :3])))
        max_angle = ANGLE_NOISE + 2 * self.usual_change[1] + witness.sigma / AXIS_LENGTH
        return np.asarray((distance(pose, witness.expected) < tolerance) & (angles < max_angle))

    def fitting(self, *witnesses: Witness) -> list[Moved]:
        """Those under which one index of the expected poses fits all witnesses. Nearest first."""
        cameras: dict[Moved, Array] = {"marker": self.if_marker, "camera": self.if_camera}
        misses = {}
        for name, camera in cameras.items():
            levers = [float(distance(w.seen, self.base)) * (name == "camera") for w in witnesses]
            fits = [self._fits(camera, *each) for each in zip(witnesses, levers, strict=True)]
            if np.all(fits, axis=0).any():
                seen, expected, _ = witnesses[0]
                misses[name] = float(distance(compose(camera, seen), expected).min())
        return sorted(misses, key=misses.__getitem__)

    def camera_by(self, *witnesses: Witness) -> Array | None:
        """The base_from_camera, if any, that fits them and leaves the base marker on the table.

        It is the Kabsch fit of each marker's centre, and of a point along each of its axes.
        """
        pairs = np.array([(each.seen, each.expected) for each in witnesses])
        centres = pairs[..., None, :3, 3]
        ends = centres + AXIS_LENGTH * pairs[..., :3, :3].mT
        points = np.concatenate([centres, ends], axis=2).swapaxes(1, 2).reshape(-1, 2, 3)
        points = points[np.isfinite(points).all(axis=(1, 2))]
        if len(points) < 3 or norm(np.ptp(centres[:, 1, 0], axis=0)) < MIN_BASELINE:
            return None
        means = points.mean(axis=0)
        seen, expected = (points - means).swapaxes(0, 1)
        rotation = mean_rotation(expected[:, :, None] * seen[:, None])
        camera = transform(means[1] - rotation @ means[0], rotation)
        fits = all(self.is_precise(each) and self._fits(camera, each) for each in witnesses)
        return camera if fits and self.marker_is_level(camera) else None

    def judge(
        self, at_rest: Witness | None, hands: Sequence[Witness], others: Sequence[Witness]
    ) -> Verdict | None:
        """The simplest explanation of the witnesses' poses.

        `at_rest` is the hand, if no joint has moved. `hands` are its sightings since the shift,
        with the poses of an `ExpectedHand`. `others` stand on the table.
        """
        if at_rest and self.fitting(at_rest)[:1] == ["camera"]:
            return Verdict("camera")
        intact = [hand._replace(expected=hand.expected[0]) for hand in hands]
        fitting = self.fitting(intact[-1]) if hands else []
        if len(fitting) == 1 or (fitting and self.is_precise(hands[-1])):
            return Verdict(fitting[0])
        for other in others:
            # Markers on one sheet or mat slide together, which looks like a sliding camera.
            far = distance(compose(self.if_marker, other.seen), other.expected) > CLOSE
            if "camera" in self.fitting(other) and not (far and self.marker_is_level()):
                return Verdict("camera")
        enough = len(hands) >= MIN_FOR_SLIP
        with_slip = self.fitting(*hands) if enough else []
        if with_slip == ["marker"]:
            return Verdict("marker")
        intact = intact or ([at_rest] if at_rest else [])
        for group in [[*intact, other] for other in others if intact] + [intact] * enough:
            if (camera := self.camera_by(*group)) is not None:
                # A marker that turns about the first joint looks like a slip of that joint.
                return Verdict("both", camera, sure=not with_slip or len(group) > len(intact))
        return Verdict("camera") if with_slip == ["camera"] else None
