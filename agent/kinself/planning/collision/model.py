"""The arm's shape as the planner uses it: capsules that move with the joints."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinself.geometry import Array, Indices, Mask, norm
from kinself.learning import Arm
from kinself.scene.shapes import segment_distance

PROBES = 32  # random configurations at which a model is examined
LIPSCHITZ_SAFETY = 1.15  # for the configurations between the probes
ROUNDING_ERROR = 1e-5  # metres
MAX_SIGMA = 0.03  # metres: a model with a larger sigma is not yet the arm's shape


@dataclass(frozen=True, eq=False)
class Segments:
    """The axes of c capsules in the base frame, at k configurations: each is middle ± half.

    Where the model leaves open how the links run, each of `a` alternatives has all c capsules.
    The likeliest comes first. Configurations are the last axis, along which numpy is quickest.
    """

    middles: Array  # (3, c, a, k)
    halves: Array  # (3, c, a, k)
    sigmas: Array  # (c, k), or (c, 1) if constant: the expected RMS error of each capsule's place

    @property
    def starts(self) -> Array:
        """(k, a, c, 3)"""
        return (self.middles - self.halves).T

    @property
    def ends(self) -> Array:
        """(k, a, c, 3)"""
        return (self.middles + self.halves).T


class CollisionModel(ABC):
    """The capsules that cover the arm, for one state of the kinematic model."""

    whole: bool  # False: only the hand is known
    radii: Array  # (c,)
    parts: list[str]  # for each capsule: "link", "hand" or "held"
    mounted: Mask  # (c,): at the foot, so perhaps unable to leave a box that the arm stands on

    def __init__(self, arm: Arm) -> None:
        self.arm = arm
        self.probes = arm.spread(PROBES, np.random.default_rng(0))

    @abstractmethod
    def segments(self, joints: Array) -> Segments:
        """Forward kinematics of the capsules, for configurations (k, n)."""

    @abstractmethod
    def skeleton(self, joints: Array) -> Array:
        """A line (k, m, 3) along the middle of the arm, from the foot to the end of the hand."""

    @property
    @abstractmethod
    def pairs(self) -> tuple[Indices, Indices]:
        """The capsules that are tested against each other for self-collision."""

    def table_heights(self, segments: Segments) -> tuple[Array, Array]:
        """The height of each capsule's axis above the table (c, k), and its sigma."""
        lowest = segments.middles[2] - np.abs(segments.halves[2])
        return lowest.min(axis=1), segments.sigmas

    def to_end_stops(self, joints: Array) -> Array | float:
        """The radians (k,) left before an end stop that lies within the joints' limits."""
        return np.inf

    def uncertain_at(self, joints: Array) -> bool:
        """Whether it is too early to say where the arm is among boxes."""
        return self.whole and bool(self.segments(joints[None]).sigmas.max() > MAX_SIGMA)

    @property
    def checks_self_collision(self) -> bool:
        """The links of an uncertain outline may cross where the arm's do not."""
        return self.whole and not self.uncertain_at(self.arm.home)

    @cached_property
    def probed(self) -> Segments:
        return self.segments(self.probes)

    @cached_property
    def lipschitz(self) -> Array:
        """Lipschitz constants L (n,), in metres for a unit of each joint's travel.

        In a straight move by Δq, no point of the arm travels further than L · |Δq|. They are the
        largest finite differences at the probes.
        """
        n = len(self.arm.names)
        step = 0.01
        moved = self.segments((self.probes[:, None] + step * np.eye(n)).reshape(-1, n))
        shifts = [
            norm(after.reshape(PROBES, n, -1, 3) - before.reshape(PROBES, 1, -1, 3))
            for before, after in (
                (self.probed.starts, moved.starts),
                (self.probed.ends, moved.ends),
            )
        ]
        furthest = np.max(shifts, axis=(0, 1, 3))
        return np.asarray(np.maximum(LIPSCHITZ_SAFETY * furthest / step, self.radii.min()))

    @cached_property
    def reach(self) -> float:
        """The arm's size, in metres."""
        return float(np.ptp(self.skeleton(self.probes).reshape(-1, 3), axis=0).max()) / 1.5

    def gaps(self, segments: Segments, first: Indices, second: Indices, horizon: float) -> Array:
        """Between the surfaces of pairs of capsules, (pairs, k), and at most `horizon` metres.

        The broad phase leaves out the pairs whose bounding spheres are further apart than that. It
        takes most of the time, so it has single precision, and ROUNDING_ERROR to spare.
        """
        middles = segments.middles[:, :, 0]
        halves = segments.halves[:, :, 0]
        count = middles.shape[2]
        bounds = np.sqrt(np.einsum("ick,ick->ck", halves, halves).max(axis=1)) + self.radii
        rough = middles.astype(np.float32)
        offsets = rough.take(first, axis=1)
        offsets -= rough.take(second, axis=1)
        limits = (bounds[first] + bounds[second] + (horizon + ROUNDING_ERROR)).astype(np.float32)
        squares = np.einsum("ipk,ipk->pk", offsets, offsets)
        near = np.flatnonzero(squares < limits[:, None] ** 2)
        pair, row = np.divmod(near, count)
        capsules = np.array([first, second]).take(pair, axis=1)
        middles = middles.reshape(3, -1).take(capsules * count + row, axis=1)
        halves = halves.reshape(3, -1).take(capsules * count + row, axis=1)
        distances = segment_distance(middles[:, 0] - middles[:, 1], halves[:, 0], halves[:, 1])
        gaps = np.full(squares.shape, horizon)
        gaps.put(near, np.minimum(distances - self.radii[capsules].sum(axis=0), horizon))
        return gaps
