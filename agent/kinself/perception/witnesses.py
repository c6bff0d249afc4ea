"""Tells whether the camera or the base marker has moved, when one has shifted against the other.

Each is a hypothesis about the camera's pose: it is where it was, or where the base marker now says.
A witness is a marker whose pose in the base frame is known beforehand: one that stands on the
table, or the hand's, by the kinematic model. The hypothesis that puts it there is the true one.

The shift itself says which is likelier. A nudged marker keeps its height and its normal, and a
bumped camera seldom does. That decides where the arm has changed too, and so is no witness.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kinself.geometry import (
    Array,
    Mask,
    compose,
    invert,
    mean_rotation,
    norm,
    rotation_error,
    so3_log,
    transform,
)

Moved = Literal["marker", "camera", "both"]

POSITION_NOISE = 0.003  # metres by which a good camera and a good model may differ
ANGLE_NOISE = 0.05  # radians, the same for a marker's orientation
TILT_NOISE = 0.03  # radians by which one view of the base marker may misplace the camera
MAX_SIGMAS = 3
CLOSE = 0.015  # metres: a model with a wider tolerance cannot choose between two that both fit
AXIS_LENGTH = 0.1  # metres: gives orientations their weight in the fit of a camera's pose
MIN_BASELINE = 0.08  # metres between the witnesses that place a camera
MIN_FOR_SLIP = 3  # sightings of the hand, which tell a slipped joint from a second move
MAX_SIGHTINGS = 5  # after which the arm has changed in some other way
OVERRULES = 0.5  # of the likelier hypothesis's miss: another must miss by less
LEVEL_NOISE = np.array([0.001, 0.008])  # metres and radians by which a slide may leave its plane
LEVEL_SHARE = 0.05  # of the slide and of its turn, the same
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


def is_slide(before: Array, after: Array, usual_change: Array) -> bool:
    """Whether a marker has stayed in its own plane, between two poses in the camera's frame."""
    step = invert(before) @ after
    turn = so3_log(step[:3, :3])
    within = np.array([norm(step[:2, 3]), abs(turn[2])])
    beyond = np.array([abs(step[2, 3]), norm(turn[:2])])
    allowed = np.maximum(LEVEL_NOISE, 2 * usual_change) + LEVEL_SHARE * within
    return bool(norm(beyond / allowed) < 1)


class Verdict(NamedTuple):
    """What has moved. If it is not `sure`, it is only the likeliest explanation."""

    moved: Moved
    camera: Array  # base_from_camera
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
    likeliest: Verdict  # by how the marker has shifted
    base: Array  # camera_from_marker of the base marker, as it is seen now
    usual_change: Array  # of a still marker from sample to sample: metres and radians

    @property
    def _single(self) -> tuple[Verdict, Verdict]:
        return Verdict("marker", self.if_marker), Verdict("camera", self.if_camera)

    def _tolerance(self, sigma: float = 0.0) -> float:
        return float(POSITION_NOISE + self.usual_change[0] + MAX_SIGMAS * sigma)

    @property
    def _tilt_tolerance(self) -> float:
        return float(TILT_NOISE + 2 * self.usual_change[1])

    def is_precise(self, witness: Witness) -> bool:
        return MAX_SIGMAS * witness.sigma < CLOSE

    def _is_on_table(self, camera: Array) -> bool:
        pose = camera @ self.base
        tilt = np.arccos(min(pose[2, 2], 1))
        return bool(abs(pose[2, 3]) < self._tolerance() and tilt < self._tilt_tolerance)

    def _fits(
        self, camera: Array, witness: Witness, *, by_base: bool = False, strict: bool = False
    ) -> Mask:
        """For each expected pose. A camera that is placed `by_base` has that marker's tilt error.

        That error grows with the lever. Along the table it does so only with the lever's height,
        and that is where a nudge shows, so a `strict` test allows no more there.
        """
        pose = compose(camera, witness.seen)
        base = camera @ self.base
        lever = (pose[:3, 3] - base[:3, 3]) @ base[:3, :3] * by_base
        along = abs(lever[2]) if strict else norm(lever)
        levers = np.array([along, along, norm(lever)])
        tolerances = np.hypot(self._tolerance(witness.sigma), self._tilt_tolerance * levers)
        offsets = (pose[:3, 3] - witness.expected[..., :3, 3]) @ base[:3, :3]
        angles = np.nan_to_num(norm(rotation_error(pose[:3, :3], witness.expected[..., :3, :3])))
        max_angle = ANGLE_NOISE + 2 * self.usual_change[1] + witness.sigma / AXIS_LENGTH
        return np.asarray((norm(offsets / tolerances) < 1) & (angles < max_angle))

    def _miss(
        self, verdict: Verdict, *witnesses: Witness, strict: bool = False
    ) -> tuple[float, bool]:
        """The RMS distance at the best index of the expected poses, and whether any fits all."""
        moved, camera, _ = verdict
        squares = [distance(compose(camera, w.seen), w.expected) ** 2 for w in witnesses]
        fits = [self._fits(camera, w, by_base=moved != "marker", strict=strict) for w in witnesses]
        return float(np.sqrt(np.mean(squares, axis=0).min())), bool(np.all(fits, axis=0).any())

    def _choose(self, *witnesses: Witness, strict: bool = False) -> Verdict | None:
        """The likeliest hypothesis if it fits, unless another fits much better."""
        miss, fits = self._miss(self.likeliest, *witnesses, strict=strict)
        if not fits or self.is_precise(witnesses[0]):
            for other in self._single:
                other_miss, other_fits = self._miss(other, *witnesses, strict=strict)
                if other_fits and other_miss < OVERRULES * miss:
                    return other
        return self.likeliest if fits else None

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
        return camera if fits and self._is_on_table(camera) else None

    def judge(
        self,
        at_rest: Witness | None,
        hands: Sequence[Witness],
        others: Sequence[Witness],
        *,
        may_wait: bool = False,
    ) -> Verdict | None:
        """The simplest explanation of the witnesses' poses.

        `at_rest` is the hand, if no joint has moved. `hands` are its sightings since the shift,
        with the poses of an `ExpectedHand`. `others` stand on the table. With `may_wait` the arm
        is free to give more sightings, so a single one must fit closely.
        """
        intact = [hand._replace(expected=hand.expected[0]) for hand in hands]
        alone = [hand for hand in (at_rest, *intact[-1:]) if hand]
        if may_wait:  # the surer one decides, or else several sightings must
            alone = alone[:1] if len(hands) <= 1 else []
        for hand in alone:
            if verdict := self._choose(hand, strict=may_wait):
                return verdict
        for other in others:
            # Markers on one sheet or mat slide together, which looks like a sliding camera.
            far = distance(compose(self.if_marker, other.seen), other.expected) > CLOSE
            if (verdict := self._choose(other)) and (verdict is self.likeliest or not far):
                return verdict
        intact = intact or ([at_rest] if at_rest else [])
        for other in others if intact else []:
            if (camera := self.camera_by(*intact, other)) is not None:
                return Verdict("both", camera)
        if len(hands) < MIN_FOR_SLIP:
            return None
        # After a pure slide, a wrong model is likelier than a camera that has slid as well.
        slid = self.likeliest.moved == "marker"
        if not slid and (camera := self.camera_by(*intact)) is not None:
            # A marker that turns about the first joint looks like a slip of that joint.
            both = Verdict("both", camera)
            noise = self.usual_change @ [1, distance(hands[0].seen, self.base)] + POSITION_NOISE / 2
            with_slip = min(self._miss(each, *hands)[0] for each in (self.likeliest, *self._single))
            if self._miss(both, *intact)[0] < min(OVERRULES * with_slip, with_slip - float(noise)):
                return both
        return self._choose(*hands) or (self.likeliest if len(hands) >= MAX_SIGHTINGS else None)
