"""Anisotropic measurement noise.

A camera measures depth worse than direction and tilt worse than roll, and all worse from afar.
And a joint that gravity does not load, as most arms' first, may rest anywhere in its backlash.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, cross, norm, normalize
from kinself.learning import Samples
from kinself_plugins.screw.linalg import inverse

NOISE_PRIOR = np.array([0.004, 0.03])  # metres, radians: assumed until the data tell
NOISE_FLOOR = 1e-7
MIN_DOF = 6  # residual degrees of freedom from which on the noise is taken from the data alone
MIN_DISTANCE = 0.02  # metres from the camera: a tip that is nearer carries the camera
ORIENTATION_DISCOUNT = 5.0  # the least `orientation_floor`, over the noise that the residuals show

STRETCHES = [1.5**i for i in range(7)]
POWERS = (0.0, 1.0, 2.0)
ANISOTROPY_COST = 8.0  # in -2 log odds, for a stretch and for a power each
MIN_ROWS = 12
BACKLASH_STRETCH = 2.5  # the noise along such a joint's motion over the noise across it


@dataclass(frozen=True)
class AnisotropicNoise:
    """How the noise of a position, or of an orientation, depends on the view."""

    stretch: float = 1.0  # the noise along the view over the noise across it
    power: float = 0.0  # noise grows with this power of the distance
    along_sight: bool = True  # the view is the line of sight, or else the camera's axis
    distance: float = 1.0  # metres, at which the posterior's noise figure holds

    def whitening(self, sights: Array, axes: Array) -> Array:
        """W (k, 3, 3), such that W·r has the same noise in every direction and at every distance.

        With the view v at the distance d, and a factor that keeps the determinant at 1:

            W = stretch^⅓ · (I + (1 / stretch - 1)·vvᵀ) · (distance / d)^power
        """
        views = normalize(sights) if self.along_sight else axes
        growth = (np.maximum(norm(sights), MIN_DISTANCE) / self.distance) ** self.power
        return np.asarray(_squeeze(views, self.stretch) / growth[:, None, None])


@dataclass(frozen=True)
class MeasurementNoise:
    """The shape of the noise of both parts of a sample. Its size is the posterior's."""

    position: AnisotropicNoise = AnisotropicNoise()
    orientation: AnisotropicNoise = AnisotropicNoise()
    # Radians. A floor gives biased orientations less weight: a bias does not average out.
    orientation_floor: float = 0.0
    # Of a revolute joint whose backlash acts as noise: its axis's direction, and a point on it.
    backlash_axis: tuple[float, ...] = ()

    def whitening(self, samples: Samples) -> Array | None:
        """That of both parts (k, 2, 3, 3), or None if both are isotropic."""
        backlash = self.backlash_whitening(samples)
        if self.position == self.orientation == AnisotropicNoise():
            return backlash
        views = _views(samples)
        parts = [self.position.whitening(*views), self.orientation.whitening(*views)]
        return np.stack(parts, axis=1) if backlash is None else np.stack(parts, axis=1) @ backlash

    def backlash_whitening(self, samples: Samples) -> Array | None:
        """The factor for that joint, which turns the tip about its axis, and carries it round."""
        if not self.backlash_axis:
            return None
        axis, point = np.reshape(self.backlash_axis, (2, 3))
        motions = np.broadcast_arrays(normalize(cross(axis, samples.positions - point)), axis)
        return _squeeze(np.stack(motions, axis=1), BACKLASH_STRETCH)


def _squeeze(directions: Array, stretch: float) -> Array:
    """stretch^⅓ · (I + (1 / stretch - 1)·vvᵀ) for unit vectors v (..., 3). Its determinant is 1."""
    along = directions[..., :, None] * directions[..., None, :]
    return np.asarray(stretch ** (1 / 3) * (np.eye(3) + (1 / stretch - 1) * along))


def _views(samples: Samples) -> tuple[Array, Array]:
    """The lines of sight (k, 3) and the camera's axes. An unknown camera is tried at the origin."""
    cameras = np.broadcast_to(np.eye(4), (len(samples), 4, 4))
    if samples.cameras is not None:
        cameras = np.where(np.isfinite(samples.cameras), samples.cameras, cameras)
    sights = samples.positions - cameras[:, :3, 3]
    eye_in_hand = norm(sights)[:, None] < MIN_DISTANCE
    return np.where(eye_in_hand, -samples.positions, sights), cameras[:, :3, 2]


def likeliest_anisotropy(
    samples: Samples, rows: Array, others: Array, is_orientation: bool
) -> AnisotropicNoise:
    """By the evidence of one part of the samples, with the model integrated out.

    `rows` (k, 3, size + 1) are that part's Jacobians and residuals [J, r]. `others` is the Gram
    matrix of the same columns for the prior and the other part. The residuals alone would mislead:
    a model with parameters to spare can move them in any direction.
    """
    if len(samples) < MIN_ROWS:
        return AnisotropicNoise()
    sights, axes = _views(samples)
    distances = np.maximum(norm(sights), MIN_DISTANCE)
    mean_distance = float(np.exp(np.log(distances).mean()))
    variance = float(np.mean(rows[..., -1] ** 2))
    rows, others = _in_row_space(rows, others)
    stretches = [1 / stretch if is_orientation else stretch for stretch in STRETCHES]
    costs = {}
    for power in POWERS:
        scaled = rows * ((mean_distance / distances) ** power)[:, None, None]
        flat = scaled.reshape(-1, len(others))
        gram = flat.T @ flat
        distance = mean_distance if power else 1.0
        isotropic = _neg2_log_evidence(gram, others, len(flat), variance)
        costs[AnisotropicNoise(1.0, power, True, distance)] = isotropic
        for along_sight in (True, False):
            views = normalize(sights) if along_sight else axes
            along = (views[:, None] @ scaled)[:, 0]
            gram_along = along.T @ along
            previous = isotropic
            for stretch in stretches[1:]:
                whitened = (gram + (stretch**-2 - 1) * gram_along) * stretch ** (2 / 3)
                cost = _neg2_log_evidence(whitened, others, len(flat), variance)
                if cost > previous:
                    break
                costs[AnisotropicNoise(stretch, power, along_sight, distance)] = cost
                previous = cost

    def with_prior_odds(noise: AnisotropicNoise) -> float:
        return costs[noise] + ANISOTROPY_COST * ((noise.stretch != 1) + (noise.power != 0))

    return min(costs, key=with_prior_odds)


def _in_row_space(rows: Array, others: Array) -> tuple[Array, Array]:
    """The same problem with at most as many unknowns as residuals, which is quicker to solve.

    With Jᵀ = QR, the residuals depend on the unknowns x through y = Qᵀx alone. If `others` stands
    for x ~ N(μ, C), then y ~ N(Qᵀμ, QᵀCQ). The evidence changes by a constant.
    """
    flat = rows.reshape(-1, len(others))
    count = len(flat)
    if count >= len(others):
        return rows, others
    basis, triangle = np.linalg.qr(flat[:, :-1].T)
    projected = basis.T @ inverse(others[:-1, :-1])
    prior_rows = np.column_stack([np.eye(count), projected @ others[-1, :-1]])  # [I, Qᵀμ]
    reduced = np.column_stack([triangle.T, flat[:, -1]]).reshape(len(rows), 3, -1)
    return reduced, prior_rows.T @ inverse(projected @ basis) @ prior_rows


def _neg2_log_evidence(gram: Array, others: Array, count: int, variance: float) -> float:
    """Of `count` numbers with the Gram matrix G of [J, r], after one update of their variance s².

    With G / s² + others = [[A, b], [bᵀ, c]], it is c - bᵀA⁻¹b + count·log s² + log det A.
    The update is that of evidence maximisation, as in scikit-learn's `BayesianRidge`:

        s² = ‖r - Jx‖² / (count - tr(A⁻¹JᵀJ) / s²)    at x = A⁻¹b
    """
    variance = max(variance, NOISE_FLOOR**2)
    joint = gram / variance + others
    covariance = inverse(joint[:-1, :-1])
    step = np.append(-covariance @ joint[-1, :-1], 1.0)  # [-x, 1]
    effective_parameters = np.vdot(covariance, gram[:-1, :-1]) / variance
    variance = max(step @ gram @ step / max(count - effective_parameters, 1.0), NOISE_FLOOR**2)
    joint = gram / variance + others
    # The determinant of the whole is det A · (c - bᵀA⁻¹b).
    log_determinant = np.linalg.slogdet(joint[:-1, :-1])[1]
    remainder = np.exp(np.linalg.slogdet(joint)[1] - log_determinant)
    return float(remainder + count * np.log(variance) + log_determinant)
