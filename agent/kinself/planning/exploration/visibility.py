"""Learns where the marker can be seen, from the samples at which it was and was not.

The probability of seeing it at a configuration q blends two classifiers,

    p(q) = w · d_hidden⁶ / (d_seen⁶ + d_hidden⁶) + (1 - w) · logistic(βᵀφ(q))

The first is a nearest-neighbour vote by inverse distance in joint space. It covers what no simple
rule explains, such as the arm hiding its own marker. The second is a logistic regression on the
line of sight and on how the marker faces it. w falls with the distance to the nearest sample.

For a camera on the arm, it is the base marker that must be seen, and the model says where in the
picture that is. With several cameras, any one will do: p = 1 - Π (1 - p_i).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinself.geometry import Array, invert, norm, normalize, transform
from kinself.learning import Learner
from kinself.perception.corners import CameraMount
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.square_pose import SQUARE
from kinself.planning.tasks import tool_motion
from kinself.scene.objects import TableObject
from kinself.scene.solids import Solids, solids_of

RIDGE = 0.02
GRAZING_COSINE = 0.3  # at which a one-sided marker is as likely to be missed as found
LENGTH_SCALE = 0.08  # of w, as a share of the joint ranges
MIN_VOTE_WEIGHT = 0.15
NEWTON_STEPS = 10
# For `views_near`.
CANDIDATES = 400
SPREADS = 0.02, 0.25  # of the candidates, as shares of each joint's range
MIN_DISTANCE = 0.05  # in the same measure: from the hidden ones, for each that there is
MIN_LEVER_SHARE = 0.6
SHORT_LEVER = 0.03  # metres: a slip hardly shows at the end of a shorter one
MARKER_RADIUS = 0.03  # metres
# For a field of view.
CARD = 1.4  # times the marker's side, with the white margin
EDGE_WIDTH = 0.02  # radians at the picture's edge, over which p falls, besides the model's error
WIDEST_RAY = 1.5  # the tangent of an angle that any lens model still covers
READABLE_PIXELS = 40.0  # a marker with a shorter side gives a poor pose


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """What a camera has in its picture."""

    mount: CameraMount  # if it is on the arm
    bounds: Array  # (2, 2): the least and the greatest ray
    side: float  # of the marker that it is to see
    farthest: float  # metres at which that can be read

    @classmethod
    def of(cls, mount: CameraMount, lens: CameraIntrinsics, side: float) -> FieldOfView:
        assert lens.size
        edges = np.array([[[0, 0.5], [0.5, 0]], [[1, 0.5], [0.5, 1]]]) * lens.size
        rays = np.diagonal(lens.rays(edges), axis1=1, axis2=2)
        bounds = np.where(np.abs(rays) < WIDEST_RAY, rays, [[-WIDEST_RAY], [WIDEST_RAY]])
        return cls(mount, bounds, side, lens.focal * side / READABLE_PIXELS)

    def probability(self, learner: Learner, joints: Array) -> Array:
        """That the base marker is whole in the picture, near enough, and not too slanted."""
        tips = learner.predict(self.mount.joints(joints)) if len(joints) else None
        if tips is None or tips.rotations is None:
            return np.ones(len(joints))
        cameras = transform(tips.positions, tips.rotations) @ self.mount.estimate.pose
        distances = norm(cameras[:, :3, 3])
        facing = (cameras[:, 2, 3] / distances - GRAZING_COSINE) / 0.08
        near = (1 - distances / self.farthest) / 0.08
        whole = self.contains(invert(cameras), tips.sigmas)
        return np.asarray(whole * _logistic(facing) * _logistic(near))

    def contains(self, markers: Array, sigmas: Array | None) -> Array:
        """The probability that each of camera_from_marker (k, 4, 4) is whole in the picture."""
        points = CARD * self.side * SQUARE @ markers[:, :3, :3].mT + markers[:, None, :3, 3]
        rays = points[..., :2] / np.maximum(points[..., 2:], 1e-3)
        inside = np.minimum(rays - self.bounds[0], self.bounds[1] - rays).min(axis=(1, 2))
        width = EDGE_WIDTH + (0 if sigmas is None else sigmas / norm(markers[:, :3, 3]) / 2)
        return _logistic(inside / width)


@dataclass(frozen=True, eq=False)
class CameraRecord:
    """The configurations (k, n) at which one camera has seen its marker, and has missed it."""

    seen: Array
    hidden: Array
    viewpoint: Array | None = None  # where it stands, if it is fixed
    field: FieldOfView | None = None  # if it is on the arm
    is_tip: bool = False
    measures: bool = True  # what it sees tells where the tip is
    wants_views: bool = False  # for the sake of its mount


class VisibilityModel:
    """A classifier from the configurations `seen` and `hidden`, for a camera at `viewpoint`.

    If there are `cameras`, it goes by their own records instead.
    """

    def __init__(
        self,
        learner: Learner,
        seen: Array,
        hidden: Array,
        viewpoint: Array,
        *,
        one_sided: bool = False,
        cameras: Sequence[CameraRecord] = (),
    ) -> None:
        self._cameras = cameras
        self._one_sided = one_sided  # the marker can be seen only from the side of its z axis
        self._learner = learner
        self._seen = seen
        self._hidden = hidden
        self._viewpoint = viewpoint

    def _features(self, joints: Array) -> Array:
        """φ: 1, the line of sight s, the entries of ssᵀ, and s in the marker's frame."""
        tips = self._learner.motion(joints)
        sight = normalize(self._viewpoint - tips.positions)
        products = (sight[:, :, None] * sight[:, None]).reshape(-1, 9)
        columns = [np.ones((len(joints), 1)), sight / 2, products / 2]
        if tips.rotations is not None:
            columns.append(2 * np.einsum("kab,ka->kb", tips.rotations, sight))
        return np.hstack(columns)

    @cached_property
    def _weights(self) -> Array:
        """β, by Newton's method on the log-likelihood with a ridge penalty."""
        features = self._features(np.vstack([self._seen, self._hidden]))
        labels = np.arange(len(features)) < len(self._seen)
        weights = np.zeros(features.shape[1])
        for _ in range(NEWTON_STEPS):
            p = _logistic(features @ weights)
            hessian = features.T * (p * (1 - p)) @ features + RIDGE * np.eye(len(weights))
            weights += np.linalg.solve(hessian, features.T @ (labels - p) - RIDGE * weights)
        return weights

    def probability(self, joints: Array) -> Array:
        """The probability that the marker is seen at each configuration."""
        if self._by_camera:
            missed = np.ones(len(joints))
            for field, model in self._by_camera:
                if field:
                    missed *= 1 - field.probability(self._learner, joints) * model._vote(joints)
                else:
                    missed *= 1 - model.probability(joints)
            return 1 - missed
        probability = self._learned_probability(joints)
        if self._one_sided and self._learner.trained and len(self._seen):
            facing = self._facing(np.vstack([self._seen[-20:], joints]))
            seen = min(20, len(self._seen))
            if np.median(facing[:seen]) > 0:
                probability = probability * _logistic((facing[seen:] - GRAZING_COSINE) / 0.08)
        return probability

    @cached_property
    def _by_camera(self) -> list[tuple[FieldOfView | None, VisibilityModel]]:
        """Beside a field of view, a model has only the misses that the field does not explain."""
        learner = self._learner
        models = []
        for camera in self._cameras:
            field = camera.field if learner.trained else None
            hidden = camera.hidden
            if field:
                hidden = hidden[field.probability(learner, hidden) > 0.5]
            viewpoint = np.zeros(3) if camera.viewpoint is None else camera.viewpoint
            model = VisibilityModel(
                learner, camera.seen, hidden, viewpoint, one_sided=self._one_sided
            )
            if camera.measures and (len(camera.seen) or field):
                models.append((field, model))
        return models

    def views_near(
        self, hidden: Array, seen: Array, tool: Array | None, objects: Sequence[TableObject] = ()
    ) -> Array:
        """Configurations (k, n) near `hidden[0]` and likely to be seen, the best first.

        A slipped joint displaces the tool in proportion to the lever from that joint's axis. So a
        view is left out if any of its levers is much shorter than at the hidden configuration.
        """
        arm = self._learner.arm
        rng = np.random.default_rng(len(hidden))
        spreads = rng.uniform(*SPREADS, (CANDIDATES, 1)) * (arm.high - arm.low)
        drawn = hidden[0] + spreads * rng.normal(size=spreads.shape)
        views = np.clip(np.vstack([hidden[:1], drawn, seen]), arm.low, arm.high)
        motion = tool_motion(self._learner.motion(views), tool)
        levers = np.linalg.norm(motion.jacobians[:, :3], axis=1)
        sensitive = (levers >= MIN_LEVER_SHARE * levers[0]) | (levers[0] < SHORT_LEVER)
        apart = self.distance(views, hidden) >= MIN_DISTANCE * len(hidden)
        views = views[sensitive.all(axis=1) & apart]
        if not len(views):
            return np.asarray(views)
        distances = norm((views - hidden[0]) / (arm.high - arm.low))
        probability = self.probability(views) * self._unobstructed(views, objects)
        return np.asarray(views[np.argsort(distances - np.log(probability + 1e-9))])

    def _unobstructed(self, joints: Array, objects: Sequence[TableObject]) -> Array:
        """The probability that no object stands between the marker and a fixed camera."""
        viewpoints = [camera.viewpoint for camera in self._cameras] or [self._viewpoint]
        eyes = [eye for eye in viewpoints if eye is not None]
        if not (objects and eyes):
            return np.ones(len(joints))
        solids = Solids([solid for thing in objects for solid in solids_of(thing)])
        markers = self._learner.motion(joints).positions
        gaps = [
            solids.to_segments(markers, np.broadcast_to(eye, markers.shape)).min(axis=0)
            for eye in eyes
        ]
        return _logistic((np.max(gaps, axis=0) / MARKER_RADIUS - 1) / 0.15)

    def _facing(self, joints: Array) -> Array:
        """The cosine between the marker's normal and its line of sight to the camera."""
        tips = self._learner.motion(joints)
        if tips.rotations is None:
            return np.zeros(len(joints))
        sight = normalize(self._viewpoint - tips.positions)
        return np.asarray((sight * tips.rotations[..., 2]).sum(1))

    def _vote(self, joints: Array) -> Array:
        if not len(self._hidden) or not len(self._seen):
            return np.ones(len(joints))
        to_seen = self.distance(joints, self._seen)
        to_hidden = self.distance(joints, self._hidden)
        return np.asarray((to_hidden**6 + 1e-30) / (to_seen**6 + to_hidden**6 + 2e-30))

    def _learned_probability(self, joints: Array) -> Array:
        vote = self._vote(joints)
        if not (self._learner.trained and len(self._hidden) and len(self._seen)):
            return vote
        nearest = self.distance(joints, np.vstack([self._seen, self._hidden]))
        weight = np.maximum(MIN_VOTE_WEIGHT, np.exp(-((nearest / LENGTH_SCALE) ** 2)))
        regression = _logistic(self._features(joints) @ self._weights)
        return np.asarray(weight * vote + (1 - weight) * regression)

    def distance(self, joints: Array, samples: Array) -> Array:
        """To the nearest of `samples`, with each joint's range counted as one."""
        span = self._learner.arm.high - self._learner.arm.low
        return np.asarray(norm((joints / span)[:, None] - samples / span).min(axis=1))


def _logistic(values: Array) -> Array:
    return np.asarray((1 + np.tanh(values / 2)) / 2)
