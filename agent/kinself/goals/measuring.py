"""Where the hand is after a move, by the camera and by the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, norm, normalize, rotation_error, transform
from kinself.goals.robot import MoveResult, Robot
from kinself.perception.frames import oriented
from kinself.planning.results import MotionPlan

MAX_CORRECTION = 0.15  # metres, so that a wild misreading cannot throw the arm far
ORIENTATION_NOISE = 0.03  # radians: within this, the model's orientation beats one measurement
# The error of a slanted marker's distance from the camera, as a share of that distance.
DEPTH_NOISE = 0.002  # at 45°
MAX_DEPTH_NOISE = 0.01
MAX_RESIDUAL = 0.01  # metres, and
MAX_RESIDUAL_SIGMAS = 4  # of the model: a hand that is further off than both contradicts it
MAX_SIGMAS = 3  # beyond which a residual is no noise, and the model must be wrong


@dataclass(frozen=True, eq=False)
class HandPose:
    """The marker's predicted and measured pose (4, 4) in the base frame."""

    predicted: Array  # at the configuration that was aimed at
    modelled: Array  # at the encoders' values
    measured: Array  # by the camera if `verified`, else as `modelled`
    verified: bool
    sigma: float | None  # of the model there

    @property
    def residual(self) -> Array:
        return np.asarray(self.modelled[:3, 3] - self.measured[:3, 3])

    @property
    def distance_from_model(self) -> float:
        return float(norm(self.residual))

    @property
    def contradicts_model(self) -> bool:
        return contradicts(self.residual, self.sigma)

    def is_known_to(self, tolerance: float) -> bool:
        """Whether it was seen, or the model would be accurate enough if it still holds."""
        return self.verified or (self.sigma is not None and self.sigma <= tolerance)


def contradicts(residual: Array, sigma: float | None) -> bool:
    """A model that states no sigma claims no accuracy, and so is never contradicted."""
    return sigma is not None and bool(
        norm(residual) > max(MAX_RESIDUAL, MAX_RESIDUAL_SIGMAS * sigma)
    )


async def measure(
    robot: Robot, plan: MotionPlan, result: MoveResult, *, for_tool: bool
) -> HandPose:
    """The marker's pose after a move.

    With `for_tool`, an error of its orientation would be multiplied by the distance to the tool, so
    the measured one is used only where it clearly differs from the model's. If it then seems to be
    misread, the tool counts as not seen: a slipped wrist looks the same.
    """
    aimed = plan.path[-1] if plan.nominal_end is None else plan.nominal_end
    lag = result.joints - plan.path[-1]  # soft servos stop short
    tips = await robot.planner.predict(np.array([aimed, aimed + lag]))
    rotations = np.eye(3) if tips.rotations is None else tips.rotations
    predicted, modelled = transform(tips.positions, rotations)
    measured = modelled
    sigma = None if tips.sigmas is None else float(tips.sigmas[1])
    verified = result.tip is not None
    if (tip := result.tip) is not None:
        if result.viewpoint is not None and sigma is not None and oriented(tip):
            rotation = None if tips.rotations is None else measured[:3, :3]
            tip = fuse_depth(tip, result.viewpoint, measured[:3, 3], sigma, rotation)
        trusted = oriented(tip) and not (await robot.status()).flipped
        if robot.camera_is_tip and tips.rotations is not None:
            tip = with_model_rotation(tip, measured[:3, :3], always=not trusted)
        if for_tool:
            differs = _clearly_differs(tip, measured[:3, :3])
            verified, trusted = trusted or not differs, trusted and differs
        measured = tip if trusted else transform(tip[:3, 3], measured[:3, :3])
    residual = predicted[:3, 3] - measured[:3, 3]
    bounded = normalize(residual) * min(float(norm(residual)), MAX_CORRECTION)
    predicted[:3, 3] = measured[:3, 3] + bounded
    return HandPose(predicted, modelled, measured, verified, sigma)


def _clearly_differs(seen: Array, rotation: Array) -> bool:
    """Whether a pose's orientation is further from the model's than noise explains."""
    return bool(norm(rotation_error(seen[:3, :3], rotation)) > ORIENTATION_NOISE)


def with_model_rotation(seen: Array, rotation: Array, *, always: bool) -> Array:
    """A camera's pose by the base marker, with the model's `rotation` unless that clearly differs.

    The marker's place in the picture is exact, but not its tilt, whose error swings the camera
    about the marker. So the camera is swung back: p' = R' Rᵀ p.
    """
    if not always and _clearly_differs(seen, rotation):
        return seen
    return transform(rotation @ seen[:3, :3].T @ seen[:3, 3], rotation)


def fuse_depth(
    seen: Array, viewpoint: Array, predicted: Array, sigma: float, rotation: Array | None = None
) -> Array:
    """The marker's pose (4, 4), moved along the line of sight towards its predicted position.

    A camera judges distance by a marker's size, which blur distorts when it is seen at a slant θ.
    With that noise s = DEPTH_NOISE · distance · tan²θ, inverse-variance weighting moves it by the
    share s² / (s² + sigma²) of the residual. Across the line of sight, the camera is trusted, and
    a residual there shows how wrong the model is now: it is added to sigma. A model whose
    `rotation` is clearly wrong, as after a slip of the wrist, has no say at all.
    """
    if rotation is not None and _clearly_differs(seen, rotation):
        return seen
    position = seen[:3, 3]
    ray = normalize(position - viewpoint)
    cosine_squared = max(float(ray @ seen[:3, 2]) ** 2, 1e-9)
    share = min(DEPTH_NOISE * (1 / cosine_squared - 1), MAX_DEPTH_NOISE)
    noise = share * float(norm(position - viewpoint))
    residual = float((predicted - position) @ ray)
    across = float(norm(predicted - position - residual * ray))
    variance = noise**2 + sigma**2 + across**2
    if residual**2 >= MAX_SIGMAS**2 * variance:
        return seen
    return transform(position + ray * residual * noise**2 / variance, seen[:3, :3])
