"""The collision model of an arm with a description. It does not depend on the learner."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from kinself.calibration.registration import Registration
from kinself.description.arm import ArmDescription, Capsules
from kinself.geometry import Array, Indices, norm
from kinself.learning import Arm
from kinself.planning.collision.capsule_chain import CapsuleChain
from kinself.planning.collision.model import CollisionModel, Segments

DRAWS = 24  # registrations drawn from the covariance, whose scatter is each capsule's sigma
SIGMA_PROBES = 12  # configurations at which that scatter is taken
BUILD_ERROR = 0.001  # metres: how far a capsule may be from its drawing
ENVELOPE_EXCESS = 0.04  # metres by which a hand at any angle seems nearer to the forearm
CACHED_MODELS = 12  # a pick needs several openings of the gripper


class DescribedModel(CollisionModel):
    """The description's capsules where the registration puts them.

    `hand` and `held` are further capsules in the frame of the last link.
    """

    whole = True

    def __init__(
        self,
        arm: Arm,
        description: ArmDescription,
        registration: Registration,
        hand: Capsules,
        held: Capsules,
    ) -> None:
        super().__init__(arm)
        self._description = description
        self._registration = registration
        self.capsules = Capsules.join(description.capsules, hand, held)
        self._chain = CapsuleChain(description, self.capsules)
        links = self.capsules.links
        self.radii = self.capsules.radii
        own = links[: len(links) - len(held.links)]
        self.parts = ["hand" if link == len(arm.names) else "link" for link in own]
        self.parts += ["held"] * len(held.links)
        self.mounted = links < min(2, len(arm.names))
        self._up = registration.base_from_foot[:3, 2]
        self._table = self._up @ registration.base_from_foot[:3, 3] + description.table_height

    @cached_property
    def _sigmas(self) -> tuple[Array, Array]:
        """Of each capsule's place in the base frame (c, 1), and of its height above the foot.

        They are Monte Carlo estimates from the registration's covariance, at the worse end.
        """
        mean = self._registration
        drawn = [mean, *_draws(mean)]
        joints = np.vstack([self.probes[:SIGMA_PROBES] + each.zeros for each in drawn])
        middles, halves = self._chain.forward_kinematics(np.eye(4), joints)
        ends = np.stack([(middles - halves).T, (middles + halves).T], axis=2)
        in_foot = ends.reshape(len(drawn), -1, 3)
        feet = np.array([each.base_from_foot for each in drawn])
        in_base = in_foot @ feet[:, :3, :3].swapaxes(1, 2) + feet[:, None, :3, 3]
        least = max(BUILD_ERROR, mean.residual / 2)

        def rms(errors: Array) -> Array:
            squares = (errors**2).reshape(DRAWS * SIGMA_PROBES, -1, 2).mean(axis=0).max(axis=1)
            return np.asarray(np.sqrt(squares + least**2)[:, None])

        return rms(norm(in_base[1:] - in_base[0])), rms(in_foot[1:, :, 2] - in_foot[0, :, 2])

    def segments(self, joints: Array) -> Segments:
        placed = self._registration
        middles, halves = self._chain.forward_kinematics(
            placed.base_from_foot, joints + placed.zeros
        )
        return Segments(middles[:, :, None], halves[:, :, None], self._sigmas[0])

    def table_heights(self, segments: Segments) -> tuple[Array, Array]:
        """Above the plane that the foot stands on, which is known before any sample."""
        middles = self._up @ segments.middles.reshape(3, -1)
        halves = self._up @ segments.halves.reshape(3, -1)
        lowest = (middles - np.abs(halves)).reshape(len(self.radii), -1)
        return lowest - self._table, self._sigmas[1]

    def to_end_stops(self, joints: Array) -> Array | float:
        """A roll's limits were set before its zero was known, and may reach past its stops."""
        if (turn := self._description.hand_turn) is None:
            return np.inf
        low, high = self._description.travel[-1]
        offset = turn + self._registration.zeros[-1] - (low + high) / 2
        offset -= 2 * np.pi * round((self.arm.home[-1] + offset) / (2 * np.pi))
        return np.asarray((high - low) / 2 - np.abs(joints[:, -1] + offset))

    def skeleton(self, joints: Array) -> Array:
        poses = self._registration.base_from_links(joints)
        capsules = self._description.capsules
        ends = capsules.ends[capsules.links == len(self.arm.names)].reshape(-1, 3)
        furthest = poses[:, -1] @ np.append(ends[norm(ends).argmax()], 1)
        return np.concatenate([poses[:, 1:, :3, 3], furthest[:, None, :3]], axis=1)

    @property
    def checks_self_collision(self) -> bool:
        return True

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """Joint limits keep neighbouring links apart, and what overlaps at `home` is built so."""
        links = self.capsules.links
        first, second = np.nonzero(links[:, None] + 1 < links)
        at_home = self.segments(self.arm.home[None])
        least = np.zeros(len(first))
        if self._description.roll_unknown:  # round ends of its envelope reach back past the wrist
            least[links[first] == len(self.arm.names) - 2] = ENVELOPE_EXCESS
        keep = self.gaps(at_home, first, second, least.max(initial=0) + BUILD_ERROR)[:, 0] > least
        return first[keep], second[keep]


# A model is immutable and depends on its arguments alone. So it outlasts changes of the boxes, and
# samples that leave the registration as it is.
described_model = lru_cache(maxsize=CACHED_MODELS)(DescribedModel)


@lru_cache(maxsize=1)
def _draws(mean: Registration) -> list[Registration]:
    size = len(mean.covariance)
    root = np.linalg.cholesky(mean.covariance + 1e-15 * np.eye(size))
    return [
        mean.retract(root @ step) for step in np.random.default_rng(0).normal(size=(DRAWS, size))
    ]
