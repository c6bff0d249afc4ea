"""Active learning: chooses the configuration at which the next sample is taken.

Random candidates q are ranked by their expected gain for the time that they take,

    score(q) = p(q)³ · I(q) / (T₀ + T(q))³

p is the probability that the marker is visible, T the time of the move and T₀ that of a sample. I
is the learner's information gain or, if it states none, the distance to the nearest sample. The
gain grows about as the square of a move, so a lower power of the time would favour long moves.

A learner may forecast its mean squared error E(q) after the sample. Then the score is the rate at
which the error's logarithm falls, and a sample that is yet to be learned can be allowed for:

    score(q) = p(q)³ · log(E₀ / E(q)) / (T₀ + T(q))

A move takes as long as its slowest joint, so most candidates then keep all joints moving.

While a change of the body is suspected, the learner is not given the new samples. It would ask for
the same region again and again, and its one error there would add up to a false alarm. So I is then
the distance to the nearest sample, divided by the model's variance: a new configuration that the
model predicts well is the best test of a change.

The candidates come from a box in joint space, which starts small around the first sample. It grows
by a bounded factor at a time, and only to where the model already expects to be nearly right.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from kinself.description.joints import CAREFUL_SHARE
from kinself.geometry import Array, invert, norm, transform
from kinself.learning import Learner, Samples
from kinself.planning.exploration.visibility import CameraRecord, FieldOfView, VisibilityModel

CANDIDATES = 400
FIRST_ROTATION = 0.15  # radians: the first box's half-width for a revolute joint
FIRST_TRANSLATION = 0.02  # metres: the same for a prismatic one
MAX_BLIND_ROLL = 1.15  # radians: short of the end stops, for a hand that began on its side
GROWTH = 1.6
DESCRIBED_START = 4 / 3  # times the first box
DESCRIBED_GROWTH = 2.0
GROWTH_WITHOUT_SIGMA = 1.2
LIMIT_MARGIN = 0.02  # share of its range that a joint keeps from each limit
MAX_RELATIVE_SIGMA = 0.2  # at a candidate, as a share of the spread of the tips seen so far
MAX_SAMPLES_KEPT = 400
STEP_SECONDS = 0.25, 0.9  # at full speed: the bounds of the steps in which all joints move
SAMPLE_SECONDS = 1.5  # T₀: to come to rest and measure
FORECAST_SAMPLE_SECONDS = 0.7  # the same if the arm moves on while the sample is learned
DESTINATION_SHARE = 0.75  # less than all, as further samples may follow
DEFAULT_RADIUS = 1.0  # metres of tip travel for a radian, until that has been measured
MIN_VISIBILITY = 0.3  # of a configuration that the learner itself asks for


class Explorer:
    """Proposes configurations to take samples at.

    `one_sided`: the marker is visible only from the side of its z axis.
    `speeds` (n,): the joints' speeds. Without them, the time of a move does not count.
    """

    def __init__(
        self, learner: Learner, *, one_sided: bool = False, speeds: Array | None = None
    ) -> None:
        self.learner = learner
        self.described = False  # a description guards the arm, so the box may be larger
        self.roll_unknown = False  # the last joint's zero, and so its end stops
        self.change_suspected = False
        self.calm = True  # no change is suspected, nor being diagnosed
        self.unseen = 0  # the newest samples in a row without the tip
        self.weights: Callable[[Array], Array] | None = None  # further factors of the score
        self.tips = np.empty((0, 3))  # the positions that were seen
        self.camera_rotation: Array | None = None  # of a fixed camera, in the base frame
        self.picture: FieldOfView | None = None  # of that camera, if it is the only one
        self.cameras: list[CameraRecord] = []  # those that work, unless there is one fixed camera
        self._arm = learner.arm
        self._one_sided = one_sided
        self._speeds = speeds
        self._seen = np.empty((0, len(self._arm.names)))
        self._hidden = np.empty((0, len(self._arm.names)))
        self.first_seen = self._arm.home  # the configuration around which candidates are drawn
        self._visited_low = self._arm.home
        self._visited_high = self._arm.home
        self._viewpoint = np.zeros(3)
        self._pending = self._seen  # where samples were taken that are not learned yet
        self._destination: Array | None = None

    def observe(self, seen: Samples, hidden: Array) -> None:
        """Adds samples at which the tip was seen, and the configurations at which it was not."""
        if len(seen) and not len(self._seen):
            self.first_seen = np.clip(seen.joints[0], self._arm.low, self._arm.high)
            self._visited_low = self.first_seen
            self._visited_high = self.first_seen
        self._seen = np.vstack([self._seen, seen.joints])[-MAX_SAMPLES_KEPT:]
        self.tips = np.vstack([self.tips, seen.positions])[-MAX_SAMPLES_KEPT:]
        self._hidden = np.vstack([self._hidden, hidden])[-MAX_SAMPLES_KEPT:]
        self._visited_low = np.vstack([self._visited_low, seen.joints]).min(axis=0)
        self._visited_high = np.vstack([self._visited_high, seen.joints]).max(axis=0)
        if len(seen) and seen.cameras is not None:
            camera = np.nan_to_num(seen.cameras[-1, :3, 3])
            eye_in_hand = norm(camera - seen.positions[-1]) < 1e-6  # it looks at the origin then
            self._viewpoint = np.zeros(3) if eye_in_hand else camera
            rotation = seen.cameras[-1, :3, :3]
            self.camera_rotation = None if eye_in_hand or np.isnan(rotation).any() else rotation

    def expecting(self, joints: Array, destination: Array | None = None) -> Explorer:
        """As if a sample at `joints` had been learned. The arm is to end at `destination`."""
        other = copy.copy(self)
        other._pending, other._destination = joints[None], destination
        other._visited_low = np.minimum(self._visited_low, joints)
        other._visited_high = np.maximum(self._visited_high, joints)
        return other

    def forecast(self, joints: Array) -> Array | None:
        """E(q) for each configuration, if the learner states it and is given the samples."""
        if not self.learner.trained or self.change_suspected:
            return None
        return self.learner.errors_after(joints, self._pending)

    @property
    def is_empty(self) -> bool:
        return not len(self._seen) and not len(self._hidden)

    def visibility(self) -> VisibilityModel:
        return VisibilityModel(
            self.learner,
            self._seen,
            self._hidden,
            self._viewpoint,
            one_sided=self._one_sided,
            cameras=self.cameras,
        )

    def propose(
        self,
        rng: np.random.Generator,
        max_travel: float | None = None,
        present: Array | None = None,
    ) -> Array:
        """Configurations (k, n) for the next sample, the best first.

        `max_travel`, in metres, bounds how far an arm of unknown shape moves from the first sample.
        """
        if self.is_empty:
            return self._arm.home[None]
        if self.roll_unknown and not len(self._seen) and len(rolled := self._rolled_homes()):
            return rolled[:1]
        visibility = self.visibility()
        requested = self.learner.wanted_stops()
        sigmas = self.learner.predict(self._seen[-50:]).sigmas if self.learner.trained else None
        low, high = self._bounds(self._growth(sigmas is not None, requested is not None))
        candidates = self._draw(rng, low, high)
        forecasts = self.forecast(self.first_seen[None]) is not None
        if forecasts and self._speeds is not None and present is not None:
            steps = np.clip(present + _steps(rng, self._speeds), low, high)
            candidates = np.vstack([candidates[: CANDIDATES - len(steps)], steps])
        if max_travel is not None:
            candidates = self._within_travel(candidates, max_travel)
        elif sigmas is not None:
            candidates = self._well_predicted(candidates, float(np.median(sigmas)))
        candidates = candidates[np.argsort(-self._scores(candidates, visibility, present))]
        if requested is None or max_travel is not None:
            return np.asarray(candidates)
        margin = LIMIT_MARGIN * (self._arm.high - self._arm.low)
        requested = np.clip(requested[:CANDIDATES], self._arm.low, self._arm.high)
        inside = ((requested >= low - margin) & (requested <= high + margin)).all(axis=1)
        requested = requested[inside]
        if len(requested):
            requested = requested[visibility.probability(requested) > MIN_VISIBILITY]
        return np.vstack([requested, candidates])

    def _rolled_homes(self) -> Array:
        """Those not tried yet. A marker that faces away at home may show with the hand turned."""
        arm = self._arm
        turns = np.outer([-MAX_BLIND_ROLL, MAX_BLIND_ROLL], np.eye(len(arm.home))[-1])
        rolled = np.clip(arm.home + turns, arm.low, arm.high)
        tried = np.abs(rolled[:, None, -1] - self._hidden[:, -1]) < FIRST_ROTATION
        return np.asarray(rolled[~tried.any(axis=1)])

    def _growth(self, has_sigmas: bool, requests_samples: bool) -> float | None:
        """The factor by which the box may exceed what was visited. None keeps the first box."""
        if has_sigmas:
            return DESCRIBED_GROWTH if self.described else GROWTH
        # A learner may need distant samples before it can predict at all.
        many_samples = len(self._seen) > 3 * len(self.first_seen) + 4
        grows = self.learner.trained or requests_samples or many_samples
        return GROWTH_WITHOUT_SIGMA if grows else None

    def _bounds(self, growth: float | None) -> tuple[Array, Array]:
        arm = self._arm
        centre = self.first_seen
        span = arm.high - arm.low
        first = np.where(arm.slides, FIRST_TRANSLATION, FIRST_ROTATION)
        below = np.minimum(first * (DESCRIBED_START if self.described else 1), 0.2 * span)
        above = below
        if growth:
            below = np.maximum(below, growth * (centre - self._visited_low))
            above = np.maximum(above, growth * (self._visited_high - centre))
        if self.roll_unknown:
            below[-1], above[-1] = np.minimum([below[-1], above[-1]], MAX_BLIND_ROLL)
        low = np.maximum(centre - below, np.minimum(arm.low + LIMIT_MARGIN * span, centre))
        high = np.minimum(centre + above, np.maximum(arm.high - LIMIT_MARGIN * span, centre))
        return low, high

    def _draw(self, rng: np.random.Generator, low: Array, high: Array) -> Array:
        """Random candidates in the box. Many lie on its faces, where a sample tells the most."""
        shares = np.clip(rng.uniform(-0.25, 1.25, (CANDIDATES, len(low))), 0, 1)
        scales = np.minimum(1, rng.uniform(0.4, 1.6, (CANDIDATES, 1)))
        return self.first_seen + scales * (low + shares * (high - low) - self.first_seen)

    def _scores(
        self, candidates: Array, visibility: VisibilityModel, present: Array | None
    ) -> Array:
        seconds = self._seconds(candidates, present)
        if (errors := self.forecast(candidates)) is None:
            gains = self._gains(candidates, visibility) / (SAMPLE_SECONDS + seconds) ** 3
        else:
            errors = np.maximum(errors, 1e-18)
            gains = np.log(self._error_before(errors) / errors)
            gains = gains / (FORECAST_SAMPLE_SECONDS + seconds)
        if self.weights:
            gains = gains * self.weights(candidates)
        seen = visibility.probability(candidates) * self._in_picture(candidates)
        return np.asarray(gains * seen**3)

    def _seconds(self, candidates: Array, present: Array | None) -> Array | float:
        """T(q), with a share of what the move adds to the way to the destination, or saves."""
        if self._speeds is None or present is None:
            return 0.0
        speeds = self._speeds * (1 if self.learner.trained else CAREFUL_SHARE)
        seconds = (np.abs(candidates - present) / speeds).max(axis=1)
        if self._destination is not None:
            to_go = (np.abs(np.vstack([present, candidates]) - self._destination) / speeds).max(1)
            seconds += DESTINATION_SHARE * (to_go[1:] - to_go[0])
        return np.asarray(seconds)

    def _error_before(self, errors: Array) -> float:
        """E₀. A second sample where the last was taken would hardly lower it."""
        last = np.vstack([self._seen, self._pending])[-1:]
        again = self.forecast(last) if len(last) else None
        return float(max(errors.max(), 0.0 if again is None else again[0]))

    def _in_picture(self, candidates: Array) -> Array | float:
        """The picture's edges are known beforehand, so no move is spent on finding them."""
        if not (self.picture and self.learner.trained) or self.camera_rotation is None:
            return 1.0
        tips = self.learner.predict(candidates)
        markers = transform(tips.positions, np.eye(3) if tips.rotations is None else tips.rotations)
        camera = transform(self._viewpoint, self.camera_rotation)
        return self.picture.contains(invert(camera) @ markers, tips.sigmas)

    def _gains(self, candidates: Array, visibility: VisibilityModel) -> Array:
        """I(q), for each candidate."""
        learning = self.learner.trained and not self.change_suspected
        if learning and (gains := self.learner.information(candidates)) is not None:
            return gains
        distances = visibility.distance(candidates, np.vstack([self._seen, self._hidden]))
        sigmas = self.learner.predict(candidates).sigmas if self.change_suspected else None
        return distances if sigmas is None else distances / (sigmas**2 + 1e-12)

    def _within_travel(self, candidates: Array, max_travel: float) -> Array:
        """Scaled towards the centre, by how far the tip has been seen to move for a radian."""
        prismatic = self._arm.slides
        steps = candidates - self.first_seen
        angles = norm((self._seen[1:] - self._seen[0])[:, ~prismatic])
        rotated = angles > 1e-3
        if rotated.sum() < 3:
            travel = np.abs(steps) @ np.where(prismatic, 1.0, DEFAULT_RADIUS)
        else:
            radii = norm(self.tips[1:] - self.tips[0])[rotated] / angles[rotated]
            radius = 1.5 * float(np.quantile(radii, 0.9))
            travel = norm(steps * np.where(prismatic, 1.0, radius))
        scales = np.minimum(1, max_travel / (travel + 1e-12))
        return np.asarray(self.first_seen + steps * scales[:, None])

    def _well_predicted(self, candidates: Array, usual_sigma: float) -> Array:
        """Those with a small sigma, and at least the best twentieth."""
        sigmas = self.learner.predict(candidates).sigmas
        assert sigmas is not None
        spread = np.sqrt(self.tips.var(axis=0).sum())
        limit = max(MAX_RELATIVE_SIGMA * spread, 3 * usual_sigma, np.quantile(sigmas, 0.05))
        return candidates[sigmas <= limit]


def _steps(rng: np.random.Generator, speeds: Array) -> Array:
    """Random moves (k, n), in which most joints go at full speed one way or the other."""
    count = 3 * CANDIDATES // 4
    shares = np.clip(rng.uniform(-3, 3, (count, len(speeds))), -1, 1)
    return np.asarray(rng.uniform(*STEP_SECONDS, (count, 1)) * shares * speeds)
