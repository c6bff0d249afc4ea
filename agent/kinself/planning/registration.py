"""Places an arm's description in the base frame, from samples and apart from any learner.

This is robot-world and hand-eye calibration with joint offsets. The marker's pose is modelled as

    base_from_marker(q) = base_from_foot · F(q + zeros + compliance · τ(q)) · hand_from_marker

where F is the description's forward kinematics and τ its gravity torques. The estimate is the
maximum a posteriori one, by iteratively reweighted Gauss-Newton steps. Against outliers, a residual
r with the noise s has the Cauchy weight 1 / (1 + (r / 3s)²), as Open3D documents it for
`CauchyLoss`. A step has the translation and rotation of the foot (6), the zeros (n), the
compliances (n), and the translation and rotation of the marker (6).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kinself.description.arm import ArmDescription
from kinself.geometry import (
    Array,
    cross,
    mean_rotation,
    norm,
    rotation_error,
    so3_exp,
    transform,
)
from kinself.learning import Samples

# Standard deviations before any sample, in metres and radians.
REVOLUTE_ZERO_SIGMA = 0.05  # of a middle position that was held by eye
PRISMATIC_ZERO_SIGMA = 0.01
COMPLIANCE_SIGMA = 0.015  # radians per N·m that the encoders do not see: backlash and bending
MOUNT_SIGMA = 0.05  # of the marker, from the middle of the hand
TABLE_HEIGHT_SIGMA = 0.005  # as a small marker on the table is seen
TABLE_TILT_SIGMA = 0.02
TABLE_SCALE = 5  # of those, beyond which the base marker may not lie on the table after all
UNKNOWN_SIGMA = 3.0
NOISE = np.array([0.002, 0.03])  # of a position and an orientation, until the residuals tell
MIN_NOISE = np.array([0.0007, 0.005])  # no arm is built truer to its drawing
CHANGE_TRANSLATION_SIGMA = 0.03  # what a change of the body may do to a part
CHANGE_ROTATION_SIGMA = 0.15
UNCHANGED = 0.003  # of those two, for a part that the change's cause has left alone

MAX_SAMPLES = 150
MAX_STEPS = 25
STARTS = 6
CAUCHY_SCALE = 3  # in standard deviations of the noise
CHI2_3_MEDIAN = 2.37
SEARCH_UNTIL = 12  # samples, while the first ones may have led to a wrong minimum


@dataclass(frozen=True, eq=False)
class Registration:
    """Where a description stands in the base frame, and how surely."""

    base_from_foot: Array
    zeros: Array  # (n,)
    compliances: Array  # (n,)
    hand_from_marker: Array
    covariance: Array  # of a step
    samples: int = 0  # that it rests on, those of earlier bodies included
    residual: float = 0.0  # the median distance of the present body's samples from it

    @staticmethod
    def nominal(description: ArmDescription) -> Registration:
        """Before any sample: the foot at the origin, and only the zeros roughly known."""
        n = len(description.slides)
        hand = description.capsules.ends[description.capsules.links == n].mean(axis=(0, 1))
        zeros = np.where(description.slides, PRISMATIC_ZERO_SIGMA, REVOLUTE_ZERO_SIGMA)
        compliances = np.where(description.slides, COMPLIANCE_SIGMA / 100, COMPLIANCE_SIGMA)
        sigmas = np.concatenate(
            [[UNKNOWN_SIGMA] * 6, zeros, compliances, [MOUNT_SIGMA] * 3, [UNKNOWN_SIGMA] * 3]
        )
        foot = transform(np.array([0, 0, -description.table_height]), np.eye(3))
        mount = transform(hand, np.eye(3))
        return Registration(foot, np.zeros(n), np.zeros(n), mount, np.diag(sigmas**2))

    def link_poses(self, description: ArmDescription, joints: Array) -> Array:
        """base_from_link (k, n + 1, 4, 4). Compliance is left out: it is for the fit's sake."""
        return np.asarray(self.base_from_foot @ description.link_poses(joints + self.zeros))

    def retract(self, step: Array) -> Registration:
        """This registration after a step in its tangent space."""
        n = len(self.zeros)
        foot = self.base_from_foot
        return replace(
            self,
            base_from_foot=transform(foot[:3, 3] + step[:3], so3_exp(step[3:6]) @ foot[:3, :3]),
            zeros=self.zeros + step[6 : 6 + n],
            compliances=self.compliances + step[6 + n : -6],
            hand_from_marker=transform(
                self.hand_from_marker[:3, 3] + step[-6:-3],
                so3_exp(step[-3:]) @ self.hand_from_marker[:3, :3],
            ),
        )

    def local_coordinates(self, other: Registration) -> Array:
        """The inverse of `retract`."""

        def between(start: Array, end: Array) -> Array:
            return np.append(end[:3, 3] - start[:3, 3], rotation_error(start[:3, :3], end[:3, :3]))

        return np.concatenate(
            [
                between(self.base_from_foot, other.base_from_foot),
                other.zeros - self.zeros,
                other.compliances - self.compliances,
                between(self.hand_from_marker, other.hand_from_marker),
            ]
        )

    def prior_after(self, cause: str | None) -> Registration:
        """As a prior for the next body: what that cause may have moved is uncertain again."""
        n = len(self.zeros)
        pose = np.repeat([CHANGE_TRANSLATION_SIGMA, CHANGE_ROTATION_SIGMA], 3)
        known = cause in ("camera_moved", "joint_offset", "tool")
        foot = pose * (3 if cause == "camera_moved" else UNCHANGED if known else 0.3)
        joints_unchanged = known and cause != "joint_offset"
        zeros = np.full(n, CHANGE_ROTATION_SIGMA) * (UNCHANGED if joints_unchanged else 1)
        mount = pose * (2 if cause == "tool" else UNCHANGED if known else 0.5)
        widths = np.concatenate([foot, zeros, np.zeros(n), mount])
        return replace(self, covariance=self.covariance + np.diag(widths**2))


def register(
    description: ArmDescription,
    samples: Samples,
    prior: Registration,
    last: Registration | None = None,
    *,
    on_table: bool = False,
) -> Registration:
    """`last` is an answer for nearly the same samples. `on_table`: the foot stands at z = 0."""
    if not len(samples):
        return prior
    rows = np.linspace(0, len(samples) - 1, min(len(samples), MAX_SAMPLES)).round().astype(int)
    problem = _RegistrationProblem(
        description, samples[rows], prior, on_table and not prior.samples
    )
    starts = [start for start in (last, prior) if start and start.samples][:1]
    if not starts or (not prior.samples and len(samples) <= SEARCH_UNTIL):
        starts += problem.initial_guesses()
    _, best = min((problem.solve(start) for start in starts), key=lambda found: found[0])
    return replace(best, samples=prior.samples + len(samples))


class _RegistrationProblem:
    """The least-squares problem for one set of samples."""

    def __init__(
        self, description: ArmDescription, samples: Samples, prior: Registration, on_table: bool
    ) -> None:
        self._description = description
        self._samples = samples
        self._prior = prior
        self._on_table = on_table
        self._precision = np.linalg.inv(prior.covariance)
        self._measured = np.column_stack([np.ones(len(samples)), samples.oriented])
        self._rotations = np.where(samples.oriented[:, None, None], samples.rotations, np.eye(3))
        self._torques = description.gravity_torques(description.link_poses(samples.joints))

    def initial_guesses(self) -> list[Registration]:
        """The foot rotated to fit the positions (Kabsch's method), and upright at several yaws."""
        hands = self._description.link_poses(self._samples.joints)[:, -1]
        nominal = (hands @ self._prior.hand_from_marker)[:, :3, 3]
        seen = self._samples.positions
        yaws = np.linspace(0, 2 * np.pi, STARTS - 1, endpoint=False)
        rotations = [*so3_exp(yaws[:, None] * [0.0, 0.0, 1.0])]
        cross_covariance = (seen - seen.mean(0)).T @ (nominal - nominal.mean(0))
        rotations.append(mean_rotation(cross_covariance[None]))
        found = []
        for rotation in rotations:
            mounts = (rotation @ hands[:, :3, :3]).swapaxes(1, 2) @ self._rotations
            mount = mean_rotation(mounts * self._measured[:, 1, None, None] + 1e-9 * np.eye(3))
            found.append(
                replace(
                    self._prior,
                    base_from_foot=transform(seen.mean(0) - rotation @ nominal.mean(0), rotation),
                    hand_from_marker=transform(self._prior.hand_from_marker[:3, 3], mount),
                )
            )
        return found

    def _linearise(self, estimate: Registration) -> tuple[Array, Array]:
        """Residuals (k, 2, 3) and Jacobians (k, 2, 3, size), of positions and of orientations."""
        joints = self._samples.joints + estimate.compliances * self._torques
        links = estimate.link_poses(self._description, joints)
        hands = links[:, -1, :3, :3]
        markers = links[:, -1] @ estimate.hand_from_marker
        points = markers[:, :3, 3]
        angles = rotation_error(markers[:, :3, :3], self._rotations)
        residuals = np.stack([self._samples.positions - points, angles], axis=1)
        joint_jacobian = self._description.jacobians(links, points)
        foot_jacobian = np.tile(np.eye(6), (len(points), 1, 1))
        offsets = points - estimate.base_from_foot[:3, 3]
        foot_jacobian[:, :3, 3:] = cross(np.eye(3), offsets[:, None]).swapaxes(1, 2)
        mount_jacobian = np.zeros((len(points), 6, 6))
        mount_jacobian[:, :3, :3] = mount_jacobian[:, 3:, 3:] = hands
        compliance_jacobian = joint_jacobian * self._torques[:, None]
        jacobians = np.concatenate(
            [foot_jacobian, joint_jacobian, compliance_jacobian, mount_jacobian], axis=2
        )
        return residuals, jacobians.reshape(len(points), 2, 3, -1)

    def _table_rows(self, estimate: Registration) -> tuple[Array, Array]:
        """Whitened residuals (3,) and Jacobian (3, size): the foot is upright, and on the table.

        They have a Cauchy weight too, so the samples overrule them if the marker is on a wall.
        """
        up = estimate.base_from_foot[:3, 2]
        jacobian = np.zeros((3, len(self._precision)))
        jacobian[0, 2] = 1
        jacobian[1:, 3:6] = np.eye(3)[:2]
        tilt = cross(up, np.array([0.0, 0.0, 1.0]))[:2] / max(0.05, (1 + up[2]) / 2) ** 0.5
        height = -self._description.table_height - estimate.base_from_foot[2, 3]
        sigmas = np.array([TABLE_HEIGHT_SIGMA, TABLE_TILT_SIGMA, TABLE_TILT_SIGMA])
        residuals = np.append(height, tilt)
        weights = self._on_table / sigmas / np.hypot(1, norm(residuals / sigmas) / TABLE_SCALE)
        return residuals * weights, jacobian * weights[:, None]

    def _noise(self, squares: Array) -> Array:
        """The noise of positions and orientations: the median residual's, shrunk towards NOISE."""
        counts = self._measured.sum(axis=0)
        dof = np.maximum(0, counts - (0 if self._prior.samples else 4))
        medians = [
            np.median(squares[self._measured[:, part] > 0, part]) if counts[part] else 0.0
            for part in range(2)
        ]
        variances = (counts * np.array(medians) / CHI2_3_MEDIAN + 3 * NOISE**2) / (dof + 3)
        return np.asarray(np.maximum(np.sqrt(variances), MIN_NOISE))

    def solve(self, estimate: Registration) -> tuple[float, Registration]:
        """Twice the negative log posterior at the nearest local minimum, and that minimum."""
        for _ in range(MAX_STEPS):
            residuals, jacobians = self._linearise(estimate)
            squares = (residuals**2).sum(axis=2)
            noise = self._noise(squares)
            scaled = squares / noise**2 / CAUCHY_SCALE**2
            sqrt_weights = np.sqrt(self._measured / (1 + scaled)) / noise
            table, table_jacobian = self._table_rows(estimate)
            design = (jacobians * sqrt_weights[..., None, None]).reshape(-1, len(self._precision))
            design = np.vstack([design, table_jacobian])
            prior_residual = estimate.local_coordinates(self._prior)
            hessian = design.T @ design + self._precision
            gradient = design.T @ np.append(residuals * sqrt_weights[..., None], table)
            gradient += self._precision @ prior_residual
            step = np.linalg.solve(hessian, gradient)
            estimate = estimate.retract(step / max(1.0, float(np.abs(step).max()) / 0.7))
            if step @ gradient < 0.01:
                break
        cost = (self._measured * (CAUCHY_SCALE**2 * np.log1p(scaled) + 6 * np.log(noise))).sum()
        cost += table @ table + prior_residual @ self._precision @ prior_residual
        residual = float(np.median(norm(residuals[:, 0])))
        return float(cost), replace(estimate, covariance=np.linalg.inv(hessian), residual=residual)
