"""Registers a maker's chain to the measured poses of markers on it.

This is robot-world and hand-eye calibration with joint offsets. A marker's pose is modelled as

    base_from_marker(q) = base_from_foot · foot_from_link(q + zeros + compliances · τ) · mount

where τ are the joints' loads, and its position is measured as p / scale. The estimate is the
maximum a posteriori one. The prior says which parameters are free, the joints' origins among them.

The parameters are, in this order: the foot (6), the zeros (n), the compliances (n), the logarithm
of the scale, the origins (6 each) and the mounts (6 each). A frame's six are a translation and a
rotation vector, along its parent's axes. A *step* has a number for each free parameter.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kinself.geometry import (
    Array,
    Mask,
    cross,
    mean_rotation,
    norm,
    rotation_error,
    so3_exp,
    transform,
)
from kinself.kinematics.chain import Chain
from kinself.kinematics.solver import Residual, least_squares

UNKNOWN_SIGMA = 3.0  # metres and radians
NOISE = np.array([0.002, 0.03])  # of a position and an orientation, until the residuals tell
NOISE_WEIGHT = 3  # as many measurements as `NOISE` counts for
OPEN_SIGMA = 0.01  # a parameter with a wider prior is fitted to the noise too
CHI2_3_MEDIAN = 2.37
TAIL_DOF = 9.0
YAWS = 5


@dataclass(frozen=True, eq=False)
class RegisteredChain:
    """A chain that is placed in the base frame with markers on it, and how surely."""

    chain: Chain
    base_from_foot: Array
    zeros: Array  # (n,): added to the encoders' readings
    compliances: Array  # (n,): travel that the encoders do not see, for each unit of load
    scale: float  # true metres for each measured one, as a marker is not printed true to size
    mounts: Array  # (m, 4, 4): link_from_marker
    links: tuple[int, ...]  # that carry the markers. The first is the hand.
    free: Mask  # of the parameters
    covariance: Array  # of a step
    noise: Array = field(default_factory=NOISE.copy)  # (2,): metres and radians, along each axis
    residual: float = 0.0  # the median distance from the measured positions
    cost: float = 0.0  # -2 log posterior, but for a constant

    @classmethod
    def prior(
        cls,
        chain: Chain,
        mounts: Sequence[tuple[int, Array]] = (),
        *,
        zero_sigma: ArrayLike = 0.0,
        compliance_sigma: ArrayLike = 0.0,
        scale_sigma: float = 0.0,
        origin_sigmas: tuple[float, float] = (0.0, 0.0),
        mount_sigma: float = UNKNOWN_SIGMA,
    ) -> Self:
        """The nominal chain, standing anywhere. A parameter whose sigma is 0 is fixed.

        `mounts` has each marker's link and link_from_marker; by default only the tip has one.
        `origin_sigmas` are of translation and rotation, and `mount_sigma` of translation.
        """
        n = len(chain.slides)
        links, poses = zip(*mounts or [(n, chain.blueprint.tip)], strict=True)
        by_joint = [np.broadcast_to(sigma, n) for sigma in (zero_sigma, compliance_sigma)]
        by_frame = np.repeat([origin_sigmas] * n + [(mount_sigma, UNKNOWN_SIGMA)] * len(links), 3)
        sigmas = np.concatenate([[UNKNOWN_SIGMA] * 6, *by_joint, [scale_sigma], by_frame])
        free = sigmas > 0
        zeros = np.zeros(n)
        covariance = np.diag(sigmas[free] ** 2)
        return cls(chain, np.eye(4), zeros, zeros, 1.0, np.array(poses), links, free, covariance)

    @property
    def hand_from_marker(self) -> Array:
        return np.asarray(self.mounts[0])

    @property
    def _frames(self) -> Array:
        return np.concatenate([[self.base_from_foot], self.chain.blueprint.origins, self.mounts])

    def base_from_links(self, joints: Array) -> Array:
        """(k, n + 1, 4, 4), in true metres and without compliance."""
        return np.asarray(self.base_from_foot @ self.chain.link_poses(joints + self.zeros))

    def linearise(
        self, joints: Array, marker: int = 0, loads: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """A marker's poses as measured (k, 4, 4), and their Jacobians by a step (k, 6, size)."""
        k, n = joints.shape
        link = self.links[marker]
        loads = np.broadcast_to(loads, (k, n))
        links = self.base_from_links(joints + self.compliances * loads)
        poses = links[:, link] @ self.mounts[marker]
        points = poses[:, :3, 3]
        frames = self._frames
        by_frames = np.zeros((k, 6, len(frames), 6))
        parents = {0: np.eye(4)[None], 1 + n + marker: links[:, link]}
        if self.free[7 + 2 * n : 7 + 8 * n].any():
            parents |= {1 + joint: links[:, joint] for joint in range(link)}
        for frame, parent in parents.items():
            axes = parent[:, :3, :3]
            levers = points - (parent @ frames[frame])[:, :3, 3]
            by_frames[:, :3, frame, :3] = by_frames[:, 3:, frame, 3:] = axes
            by_frames[:, :3, frame, 3:] = cross(axes.mT, levers[:, None]).mT
        by_joints = self.chain.jacobians(links, points, link)
        by_scale = np.hstack([-points, np.zeros((k, 3))])[..., None]
        foot, others = np.split(by_frames.reshape(k, 6, -1), [6], axis=2)
        columns = [foot, by_joints, by_joints * loads[:, None], by_scale, others]
        jacobians = np.concatenate(columns, axis=2)[..., self.free]
        jacobians[:, :3] /= self.scale
        return transform(points / self.scale, poses[:, :3, :3]), jacobians

    def retract(self, step: Array) -> Self:
        """This estimate after a step."""
        n = len(self.zeros)
        whole = np.zeros(len(self.free))
        whole[self.free] = step
        foot, zeros, compliances, scale, others = np.split(whole, np.cumsum([6, n, n, 1]))
        twists = np.append(foot, others).reshape(-1, 6)
        old = self._frames
        frames = transform(old[:, :3, 3] + twists[:, :3], so3_exp(twists[:, 3:]) @ old[:, :3, :3])
        blueprint = replace(self.chain.blueprint, origins=frames[1 : 1 + n])
        return replace(
            self,
            chain=Chain(blueprint, self.chain.slides),
            base_from_foot=frames[0],
            zeros=self.zeros + zeros,
            compliances=self.compliances + compliances,
            scale=self.scale * float(np.exp(scale[0])),
            mounts=frames[1 + n :],
        )

    def local_coordinates(self, other: RegisteredChain) -> Array:
        """The inverse of `retract`."""
        foot, *others = _pose_errors(self._frames, other._frames)
        joints = [other.zeros - self.zeros, other.compliances - self.compliances]
        whole = np.concatenate([foot, *joints, [np.log(other.scale / self.scale)], *others])
        return np.asarray(whole[self.free])


Estimate = TypeVar("Estimate", bound=RegisteredChain)


def register(
    prior: Estimate,
    joints: Array,
    measured: Sequence[Array],
    *,
    start: Estimate | None = None,
    guesses: int = 4,
    loads: Array | float = 0.0,
    min_noise: ArrayLike = 1e-6,
    constraints: Sequence[Callable[[Estimate], Residual]] = (),
) -> Estimate:
    """The best minimum that is reached from `start`, and from so many `guesses` of the foot's pose.

    `measured` has each marker's poses (k, 4, 4) at the configurations (k, n), with NaN for what was
    not seen. Guesses need the first marker's position in all. `constraints` are further residuals.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(prior.covariance))
    unknowns = (np.diag(prior.covariance) > OPEN_SIGMA**2).sum()

    def linearise(estimate: Estimate) -> list[Residual]:
        """Of positions, of orientations, of the prior, and the constraints."""
        found = [estimate.linearise(joints, marker, loads) for marker in range(len(measured))]
        poses, jacobians = map(np.concatenate, zip(*found, strict=True))
        errors = _pose_errors(poses, np.concatenate(measured))
        seen = np.isfinite(errors[:, ::3])
        unfitted = max(0.0, 1 - unknowns / (3 * seen.sum()))
        residuals = []
        for part, floor in enumerate(np.broadcast_to(min_noise, 2)):
            rows = seen[:, part], slice(3 * part, 3 * part + 3)
            sigma = max(floor, _noise(errors[rows], unfitted, NOISE[part]))
            residuals.append(Residual(errors[rows], jacobians[rows], sigma, TAIL_DOF))
        to_prior = Residual((whitening @ estimate.local_coordinates(prior))[None], whitening[None])
        return [*residuals, to_prior, *(constraint(estimate) for constraint in constraints)]

    def cost(estimate: Estimate) -> float:
        return sum(residual.cost for residual in linearise(estimate))

    starts = [start] if start else []
    if guesses:
        starts += sorted(_aligned(prior, joints, measured[0]), key=cost)[:guesses]
    solutions = [least_squares(linearise, each, type(prior).retract) for each in starts]
    best = min(solutions, key=lambda solution: solution.cost)
    positions, orientations = best.residuals[:2]
    return replace(
        best.state,
        covariance=best.covariance,
        noise=np.array([positions.sigma, orientations.sigma]),
        residual=float(np.median(norm(positions.values))),
        cost=best.cost,
    )


def _pose_errors(start: Array, end: Array) -> Array:
    """The translations and rotation vectors (k, 6) between poses (k, 4, 4), in the outer frame."""
    angles = rotation_error(start[:, :3, :3], end[:, :3, :3])
    return np.hstack([end[:, :3, 3] - start[:, :3, 3], angles])


def _noise(errors: Array, unfitted: float, assumed: float) -> float:
    """By the median of errors (k, 3) that keep a share of their degrees of freedom."""
    count = len(errors)
    squares = count * np.median(norm(errors) ** 2) / CHI2_3_MEDIAN if count else 0.0
    return float(np.sqrt((squares + NOISE_WEIGHT * assumed**2) / (count * unfitted + NOISE_WEIGHT)))


def _aligned(prior: Estimate, joints: Array, measured: Array) -> list[Estimate]:
    """Guesses: the foot rotated to fit the positions (Kabsch's method), that rotation turned over
    about each axis, and the foot upright at several yaws. The marker gets its mean rotation.
    """
    hands = prior.chain.link_poses(joints + prior.zeros)[:, -1]
    nominal = (hands @ prior.hand_from_marker)[:, :3, 3]
    seen = measured[:, :3, 3]
    fitting = mean_rotation(((seen - seen.mean(0)).T @ (nominal - nominal.mean(0)))[None])
    yaws = np.linspace(0, 2 * np.pi, YAWS, endpoint=False)
    upright = so3_exp(np.outer(yaws, [0.0, 0.0, 1.0]))
    found = []
    for rotation in [fitting, *fitting @ so3_exp(np.pi * np.eye(3)), *upright]:
        offsets = np.nan_to_num((rotation @ hands[:, :3, :3]).mT @ measured[:, :3, :3])
        mounts = prior.mounts.copy()
        mounts[0, :3, :3] = mean_rotation(offsets + 1e-9 * mounts[0, :3, :3])
        foot = transform(seen.mean(0) - rotation @ nominal.mean(0), rotation)
        found.append(replace(prior, base_from_foot=foot, mounts=mounts))
    return found
