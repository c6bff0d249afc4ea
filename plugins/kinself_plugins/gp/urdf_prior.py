"""Registers a URDF to the observations, so that it can be the local models' prior mean.

This is the paper's "engineered" model (section 5). The unknowns are the pose of the URDF's root,
the joints' zero offsets, and for each marker its link and its mount on that link:

    base_from_marker(q) = base_from_root · root_from_link(q + zeros) · link_from_marker

The Gaussian processes then learn only the difference between this and the real arm.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kinself import kinematics
from kinself.geometry import Array, Mask, compose, cross, invert, mean_rotation, transform
from kinself.kinematics import Blueprint, Chain, RegisteredChain
from kinself_plugins.gp.observations import (
    ROOT,
    TIP,
    MarkerObservations,
    farthest_point_sample,
    pose_residuals,
)

MIN_SAMPLES = 4  # to fit anything to
MAX_REGISTRATION_SAMPLES = 200
ZERO_SIGMA = 0.1  # radians or metres: of the prior on a joint's zero offset
MAX_MOUNT_ERROR = 4.0  # times the tip's noise: a marker that fits worse is not on the arm


@dataclass(frozen=True, eq=False)
class Registration:
    """A URDF's kinematic chain, placed in the base frame and with named markers mounted on it."""

    fit: RegisteredChain
    names: list[str]  # of its markers
    _cached_frames: dict[bytes, Array] = field(default_factory=dict, init=False)

    def frames(self, joints: Array) -> Array:
        """base_from_link (k, n + 1, 4, 4), the root first."""
        # Cached, because every local model asks about the same configurations in turn.
        if (key := joints.tobytes()) not in self._cached_frames:
            self._cached_frames.clear()
            self._cached_frames[key] = self.fit.base_from_links(joints)
        return self._cached_frames[key]

    def pose(self, name: str, frames: Array) -> Array:
        """base_from_marker (k, 4, 4), given the result of `frames`."""
        if name == ROOT:
            return np.broadcast_to(np.eye(4), frames[:, 0].shape)
        marker = self.names.index(name)
        return np.asarray(frames[:, self.fit.links[marker]] @ self.fit.mounts[marker])

    def prior_mean(self, parent: str, child: str) -> PriorMean | None:
        """The prior mean of an edge. None unless both are on the arm, with the parent first."""
        links = dict(zip(self.names, self.fit.links, strict=True)) | {ROOT: 0}
        if parent not in links or child not in links or links[parent] > links[child]:
            return None
        return PriorMean(self, parent, child, tuple(range(links[parent], links[child])))


@dataclass(frozen=True, eq=False)
class PriorMean:
    """The relative pose of two markers according to the registered URDF."""

    registration: Registration
    parent: str
    child: str
    joints: tuple[int, ...]  # those between the two markers

    def poses(self, joints: Array) -> Array:
        """parent_from_child (k, 4, 4)."""
        frames = self.registration.frames(joints)
        parent_from_base = invert(self.registration.pose(self.parent, frames))
        return parent_from_base @ self.registration.pose(self.child, frames)

    def derivatives(self, joints: Array) -> Array:
        """The derivative of the upper three rows of `poses` by each joint (k, 3, 4, n)."""
        frames = self.registration.frames(joints)
        parent_from_base = invert(self.registration.pose(self.parent, frames))
        poses = self.poses(joints)
        chain = self.registration.fit.chain
        twists = chain.jacobians(parent_from_base[:, None] @ frames, poses[:, :3, 3])
        twists *= np.isin(np.arange(joints.shape[1]), self.joints)
        derivatives = np.empty((len(joints), 3, 4, joints.shape[1]))
        by_rotation = cross(twists[:, None, 3:].mT, poses[:, :3, :3].mT[:, :, None])
        derivatives[:, :, :3] = by_rotation.transpose(0, 3, 1, 2)
        derivatives[:, :, 3] = twists[:, :3]
        return derivatives

    def variances(self, joints: Array) -> Array:
        """The variance (k, 2) of the child's position and rotation, due to the registration.

        It is the mean over the three axes of diag(J Σ Jᵀ), for the parameters' covariance Σ.
        """
        fit = self.registration.fit
        jacobians = fit.linearise(joints, self.registration.names.index(self.child))[1]
        variances = (jacobians @ fit.covariance * jacobians).sum(axis=2)
        return np.asarray(variances.reshape(-1, 2, 3).mean(axis=2))


def register(
    blueprint: Blueprint, slides: Mask, observations: MarkerObservations
) -> Registration | None:
    """Registers the chain to the observations. None while the tip has been seen too seldom.

    It fits the root and the tip's mount from the tip alone, then assigns each other marker to the
    link that explains it best, and then refines all parameters together.
    """
    observations = observations[observations.seen(TIP)]
    newest = MAX_REGISTRATION_SAMPLES // 10
    rows = farthest_point_sample(observations.joints, MAX_REGISTRATION_SAMPLES, newest)
    observations = observations[rows]
    oriented = np.isfinite(observations.poses(TIP)[:, 0, 0]).sum()
    if len(observations) + oriented < 2 * MIN_SAMPLES:
        return None
    joints = observations.joints
    chain = Chain(blueprint, slides)
    prior = RegisteredChain.prior(chain, zero_sigma=ZERO_SIGMA)
    fit = kinematics.register(prior, joints, [observations.poses(TIP)])
    frames = fit.base_from_links(joints).swapaxes(0, 1)
    mounts = {TIP: (len(slides), fit.hand_from_marker)}
    for name in observations.markers:
        if name == TIP or (seen := observations.seen(name)).sum() < MIN_SAMPLES:
            continue
        observed = observations.poses(name)[seen]
        fits = [_fit_mount(frame[seen], observed, fit.noise) for frame in frames]
        link = int(np.argmin([error for _, error in fits]))
        if link and fits[link][1] < MAX_MOUNT_ERROR:
            mounts[name] = link, fits[link][0]

    def refined(zero_sigma: float, zeros: Array) -> RegisteredChain:
        prior = RegisteredChain.prior(chain, list(mounts.values()), zero_sigma=zero_sigma)
        start = replace(prior, base_from_foot=fit.base_from_foot, zeros=zeros)
        measured = [observations.poses(name) for name in mounts]
        return kinematics.register(prior, joints, measured, start=start, guesses=0)

    whole = refined(ZERO_SIGMA, fit.zeros)
    # Wald test. Offsets that are not significant are fixed at zero: they would only add variance.
    n = len(slides)
    wald = whole.zeros @ np.linalg.solve(whole.covariance[6 : 6 + n, 6 : 6 + n], whole.zeros)
    return Registration(whole if wald > 3 * n else refined(0.0, prior.zeros), list(mounts))


def _fit_mount(frames: Array, observed: Array, noise: Array) -> tuple[Array, float]:
    """The best link_from_marker for one link, and its mean residual in units of the noise."""
    link_from_marker = compose(invert(frames), observed)
    rotations = link_from_marker[np.isfinite(link_from_marker[:, 0, 0]), :3, :3]
    rotation = mean_rotation(rotations) if len(rotations) else np.eye(3)
    mount = transform(np.median(link_from_marker[:, :3, 3], axis=0), rotation)
    residuals = pose_residuals(frames @ mount, observed) / noise[:, None]
    squares = np.nanmean(residuals**2, axis=(1, 2))
    return mount, float(np.sqrt(squares).mean())
