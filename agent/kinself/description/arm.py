"""An arm as its maker describes it: kinematic chain, link shapes, masses, gripper and tools.

Link 0 is the foot, and link i is moved by joint i. The last link is the hand. The foot's frame has
its z axis up. Lengths are in metres and masses in kilograms.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kinself.geometry import Array, Indices, Mask, norm, so3_exp, transform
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

    def around(self, axis: Array) -> Capsules:
        """Capsules on a unit axis through the origin, which hold these at every angle about it."""
        ends = (self.ends @ axis)[..., None] * axis
        return Capsules(self.links, ends, self.radii + norm(self.ends - ends).max(axis=1))

    def __getitem__(self, rows: Mask) -> Capsules:
        return Capsules(self.links[rows], self.ends[rows], self.radii[rows])


@dataclass(frozen=True, eq=False)
class Gripper:
    """One jaw that turns against a fixed one. Its travel is counted in radians from closed."""

    hand_from_jaw: Array  # (4, 4) when closed; the jaw turns about its z axis
    capsules: Capsules  # in the jaw's frame
    closing: Array  # (3,), in the hand: from the fixed jaw's tip towards the moving one's
    travels: Array  # (g,), rising
    gaps: Array  # (g,): the width of an object that the jaws hold at that travel
    around: Array | None = None  # the hand's axis, if the jaw may be at any angle about it

    def capsules_at(self, travel: float) -> Capsules:
        """The moving jaw, in the hand's frame."""
        rotation = transform(np.zeros(3), so3_exp(np.array([0.0, 0.0, travel])))
        jaw = self.capsules.moved(self.hand_from_jaw @ rotation)
        return jaw if self.around is None else jaw.around(self.around)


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
    travel: Array  # (n, 2): each joint's end stops, infinite where they are unknown
    gripper: Gripper | None = None
    tools: dict[str, Array] = field(default_factory=dict)  # hand_from_tool
    zero_doubts: Array | float = 0.0  # (n,): by how much more than usual each zero may be off
    roll_unknown: bool = False  # the hand may be at any angle about the last joint
    hand_turn: float | None = None  # the angle at which it was found

    def suits(self, arm: Arm) -> bool:
        return np.array_equal(self.slides, arm.slides)

    @property
    def kinematics(self) -> Chain:
        return Chain(self.chain, self.slides)

    def link_poses(self, joints: Array) -> Array:
        """Forward kinematics: foot_from_link (k, n + 1, 4, 4) for configurations (k, n)."""
        return self.kinematics.link_poses(joints)

    def with_hand_turned(self, angle: float) -> ArmDescription:
        """With all that the hand has turned about the last joint. The hand's frame stays."""
        turn = transform(np.zeros(3), so3_exp(angle * self.chain.axes[-1]))
        hand = self.capsules.links == len(self.slides)
        jaw = self.gripper
        if jaw:
            closing = turn[:3, :3] @ jaw.closing
            jaw = replace(jaw, hand_from_jaw=turn @ jaw.hand_from_jaw, closing=closing)
        return replace(
            self,
            capsules=Capsules.join(self.capsules[~hand], self.capsules[hand].moved(turn)),
            gripper=jaw,
            tools={name: turn @ pose for name, pose in self.tools.items()},
            roll_unknown=False,
            hand_turn=angle,
        )

    def with_hand_at_any_angle(self) -> ArmDescription:
        """With a hand that holds the real one, however that is turned about the last joint."""
        axis = self.chain.axes[-1]
        hand = self.capsules.links == len(self.slides)
        return replace(
            self,
            capsules=Capsules.join(self.capsules[~hand], self.capsules[hand].around(axis)),
            gripper=self.gripper and replace(self.gripper, around=axis),
        )

    def gravity_torques(self, poses: Array) -> Array:
        """The load on each joint (k, n) in N·m or N: τ_j = Σ_{i ≥ j} m_i g · ∂c_i/∂q_j."""
        centres = np.einsum("knab,nb->kna", poses[..., :3, :3], self.mass_centres)
        centres += poses[..., :3, 3]
        torques = np.zeros((len(poses), len(self.slides)))
        for link in range(1, len(self.masses)):
            linear = self.kinematics.jacobians(poses, centres[:, link], link)[:, :3]
            torques += self.masses[link] * GRAVITY @ linear
        return torques
