"""An arm as its maker describes it: kinematic chain, link shapes, masses, gripper and tools.

Link 0 is the foot, and link i is moved by joint i. The last link is the hand. The foot's frame has
its z axis up. Lengths are in metres and masses in kilograms.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kinself.geometry import Array, Indices, Mask, so3_exp, transform
from kinself.kinematics import Blueprint, Chain
from kinself.learning import Arm

GRAVITY = np.array([0.0, 0.0, -9.81])


@dataclass(frozen=True, eq=False)
class Capsules:
    """Each is all points within its radius of a line segment, given in its link's frame."""

    links: Indices  # (c,)
    ends: Array  # (c, 2, 3)
    radii: Array  # (c,)

    # Equal by value, so that collision models can be cached by their capsules.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Capsules) and self._contents() == other._contents()

    def __hash__(self) -> int:
        return hash(self._contents())

    def _contents(self) -> tuple[bytes, ...]:
        return self.links.tobytes(), self.ends.tobytes(), self.radii.tobytes()

    @staticmethod
    def of(link: int, rows: Array | list[list[float]]) -> Capsules:
        """From rows of start, end and radius."""
        table = np.reshape(rows, (-1, 7))
        return Capsules(np.full(len(table), link), table[:, :6].reshape(-1, 2, 3), table[:, 6])

    @staticmethod
    def join(*parts: Capsules) -> Capsules:
        return Capsules(
            np.concatenate([part.links for part in parts]),
            np.concatenate([part.ends for part in parts]),
            np.concatenate([part.radii for part in parts]),
        )

    def moved(self, new_from_old: Array) -> Capsules:
        """The same capsules, given in another frame."""
        ends = self.ends @ new_from_old[:3, :3].T + new_from_old[:3, 3]
        return Capsules(self.links, ends, self.radii)


@dataclass(frozen=True, eq=False)
class Gripper:
    """One jaw that turns against a fixed one. Its travel is counted in radians from closed."""

    hand_from_jaw: Array  # (4, 4) when closed; the jaw turns about its z axis
    capsules: Capsules  # in the jaw's frame
    closing: Array  # (3,), in the hand: from the fixed jaw's tip towards the moving one's
    travels: Array  # (g,), rising
    gaps: Array  # (g,): the width of an object that the jaws hold at that travel

    def capsules_at(self, travel: float) -> Capsules:
        """The moving jaw, in the hand's frame."""
        rotation = transform(np.zeros(3), so3_exp(np.array([0.0, 0.0, travel])))
        return self.capsules.moved(self.hand_from_jaw @ rotation)


@dataclass(frozen=True, eq=False)
class ArmDescription:
    """What is known of an arm before it has been watched. It serves every learner."""

    name: str
    slides: Mask  # (n,): which joints are prismatic
    chain: Blueprint  # from the foot to the hand
    capsules: Capsules
    masses: Array  # (n + 1,)
    mass_centres: Array  # (n + 1, 3), each in its link's frame
    table_height: float  # z of the foot's underside
    gripper: Gripper | None = None
    tools: dict[str, Array] = field(default_factory=dict)  # hand_from_tool

    def suits(self, arm: Arm) -> bool:
        return np.array_equal(self.slides, arm.slides)

    @property
    def kinematics(self) -> Chain:
        return Chain(self.chain, self.slides)

    def link_poses(self, joints: Array) -> Array:
        """Forward kinematics: foot_from_link (k, n + 1, 4, 4) for configurations (k, n)."""
        return self.kinematics.link_poses(joints)

    def gravity_torques(self, poses: Array) -> Array:
        """The load on each joint (k, n) in N·m or N: τ_j = Σ_{i ≥ j} m_i g · ∂c_i/∂q_j."""
        centres = np.einsum("knab,nb->kna", poses[..., :3, :3], self.mass_centres)
        centres += poses[..., :3, 3]
        torques = np.zeros((len(poses), len(self.slides)))
        for link in range(1, len(self.masses)):
            linear = self.kinematics.jacobians(poses, centres[:, link], link)[:, :3]
            torques += self.masses[link] * GRAVITY @ linear
        return torques
