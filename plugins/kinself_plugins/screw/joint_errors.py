"""Non-geometric errors: how a real joint's travel differs from its encoder's reading.

Each is a correction of the joint values that is linear in its weights:

    true travel of joint i = qᵢ + Σₘ weights[i, m] · features(q)[i, m]

With t the travel from `centre` in radians, the kinds and their features are

    ratio          t                            a wrong gear ratio
    play           ±½, against the last move    backlash
    eccentricity   sin t, cos t - 1             the encoder's first harmonic
    ripple         sin 2t, cos 2t - 1           its second
    coupling       t of each other joint
    sag            ∂p/∂qᵢ of the tip p          the torque of a unit weight, along x, y and z
    smooth         sin Ωt, cos Ωt               random Fourier features of all joints

A `Term` lets one kind act on some joints. Its coefficients are counted in units of the term's
`scale`, so each has the prior N(0, 1).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from kinself.geometry import Array, cross
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.forward import ExpandedChain
from kinself_plugins.screw.poe import PoeChain

KINDS = ("ratio", "play", "eccentricity", "ripple", "coupling", "sag", "smooth")
EACH = -1  # in place of a joint: the term acts on every joint, with weights of its own
ALIKE = -2  # the term acts on every joint with the same weights
USUAL_BACKLASH = 0.015  # radians: the travel after which a joint that reversed moves its link
FREQUENCIES = 24  # of the Fourier features


def feature_count(kind: str, n: int) -> int:
    """How many features a kind has for each of n joints."""
    counts = {"ratio": 1, "play": 1, "coupling": n, "sag": 3, "smooth": 2 * FREQUENCIES}
    return counts.get(kind, 2)


@cache
def _frequencies(n: int) -> Array:
    """Ω (n, FREQUENCIES). Saved models depend on these very numbers."""
    return np.random.default_rng(0).normal(0, np.sqrt(3 / n), (n, FREQUENCIES))


@dataclass(frozen=True)
class Term:
    """One kind of joint error, on one joint or on all."""

    kind: str
    joint: int  # an index, EACH or ALIKE
    scale: float = 1.0  # the prior's standard deviation of each weight
    along: tuple[float, ...] = ()  # if given, the fixed mix of the features: for sag, gravity

    def factors(self, n: int) -> tuple[Array, Array]:
        """U (n, a) and V (features, b). The coefficients C (a, b) give the weights U·C·Vᵀ."""
        if self.joint == EACH:
            by_joint = np.eye(n)
        elif self.joint == ALIKE:
            by_joint = np.ones((n, 1))
        else:
            by_joint = np.eye(n, 1, -self.joint)
        by_feature = np.array([self.along]).T if self.along else np.eye(feature_count(self.kind, n))
        return self.scale * by_joint, by_feature

    def basis(self, n: int) -> Array:
        """B = U ⊗ V, with the flattened weights = B · coefficients. It can be large."""
        u, v = self.factors(n)
        return (u[:, None, :, None] * v[:, None]).reshape(n * len(v), -1)


@dataclass(frozen=True, eq=False)
class JointErrorModel:
    """From encoder readings (k, n) to each joint's true travel.

    `approach` (k, n) is each joint's last move. Without it, a joint is midway in its backlash.
    """

    reference: PoeChain  # gives the lever arms of gravity
    centre: Array  # (n,): the joint values from which travel is counted
    stuck_at: Array = field(metadata={"key": "held"})  # (n,): NaN for a joint that moves
    terms: tuple[Term, ...]
    coefficients: Array  # of all the terms in turn

    @staticmethod
    def none(chain: PoeChain) -> JointErrorModel:
        moving = np.full(len(chain.slides), np.nan)
        return JointErrorModel(chain, chain.zero, moving, (), np.zeros(0))

    @cached_property
    def ideal(self) -> bool:
        """Whether every joint is just where its encoder says."""
        return not self.terms and bool(np.isnan(self.stuck_at).all())

    @cached_property
    def _expanded_reference(self) -> ExpandedChain:
        return ExpandedChain(self.reference)

    @cached_property
    def _factors(self) -> list[tuple[Array, Array]]:
        return [term.factors(len(self.centre)) for term in self.terms]

    @cached_property
    def weights(self) -> dict[str, Array]:
        """For each kind in use, the sum over its terms: (n, features)."""
        weights: dict[str, Array] = {}
        start = 0
        for term, (u, v) in zip(self.terms, self._factors, strict=True):
            end = start + u.shape[1] * v.shape[1]
            own = self.coefficients[start:end].reshape(-1, v.shape[1])
            weights[term.kind] = weights.get(term.kind, 0.0) + u @ own @ v.T
            start = end
        return weights

    def with_stuck_joints(self, joints: Array) -> Array:
        return np.where(np.isnan(self.stuck_at), joints, self.stuck_at)

    def features(self, kind: str, joints: Array, approach: Array | None) -> Array:
        """(k, n, features), in each joint's own unit. Those of a stuck joint are zero."""
        joints = self.with_stuck_joints(joints)
        revolute = ~self.reference.slides
        radian = radian_of(self.reference.slides)
        travel = (joints - self.centre) / radian
        match kind:
            case "ratio":
                features = travel[..., None]
            case "play":
                moved = np.zeros_like(joints) if approach is None else np.nan_to_num(approach)
                taken_up = np.minimum(np.abs(moved) / radian / USUAL_BACKLASH, 1.0)
                features = (np.sign(moved) * (0.5 - taken_up))[..., None]
            case "eccentricity" | "ripple":
                angle = travel * (1 if kind == "eccentricity" else 2)
                features = np.stack([np.sin(angle), np.cos(angle) - 1], axis=-1) * revolute[:, None]
            case "coupling":
                features = travel[:, None] * (1 - np.eye(len(revolute)))
            case "sag":
                linear = self.reference.joint_jacobian(joints)[1][:, :3]
                features = linear.swapaxes(1, 2) * revolute[:, None]
            case _:
                phases = travel @ _frequencies(len(revolute))
                waves = np.hstack([np.sin(phases), np.cos(phases)])
                features = waves[:, None] / np.sqrt(FREQUENCIES)
        return np.asarray(features * (radian * np.isnan(self.stuck_at))[:, None])

    def corrected(self, joints: Array, approach: Array | None = None) -> Array:
        """The true travel (k, n)."""
        if self.ideal:
            return joints
        true = self.with_stuck_joints(joints)
        for kind, weights in self.weights.items():
            if kind != "play" or approach is not None:
                features = self.features(kind, joints, approach)
                true = true + np.einsum("knm,nm->kn", features, weights)
        return true

    def joint_jacobian(self, joints: Array) -> Array:
        """The derivatives (k, n, n) of `corrected` by the readings, midway in the backlash."""
        joints = self.with_stuck_joints(joints)
        k, n = joints.shape
        radian = radian_of(self.reference.slides)
        travel = (joints - self.centre) / radian
        by_travel = np.eye(n)[None].repeat(k, axis=0)
        for kind in self.weights:
            if kind != "play":
                by_travel += self._slopes(kind, joints, travel)
        moving = np.isnan(self.stuck_at)
        return np.asarray(by_travel * (moving * radian)[:, None] * (moving / radian))

    def _slopes(self, kind: str, joints: Array, travel: Array) -> Array:
        """The derivative of one kind's error of joint i by t of joint j, in radians: (k, n, n)."""
        weights = self.weights[kind]
        revolute = ~self.reference.slides
        identity = np.eye(len(revolute))
        slopes: Array
        match kind:
            case "ratio":
                slopes = weights * identity
            case "eccentricity" | "ripple":
                harmonic = 1 if kind == "eccentricity" else 2
                angle = harmonic * travel
                own = harmonic * (weights[:, 0] * np.cos(angle) - weights[:, 1] * np.sin(angle))
                slopes = own[..., None] * (identity * revolute)
            case "coupling":
                slopes = weights * (1 - identity)
            case "sag":
                # With the Jacobian's columns (v, ω), ∂vᵢ/∂qⱼ is ωⱼ x vᵢ if j ≤ i, and else ωᵢ x vⱼ.
                columns = self._expanded_reference.evaluate(joints)[1].mT
                linear = columns[..., :3]
                angular = columns[..., 3:]
                by_earlier = np.tril(cross(linear, weights) @ angular.mT)
                by_later = np.triu(cross(weights, angular) @ linear.mT, 1)
                slopes = (by_earlier + by_later) * revolute[:, None]
                slopes *= radian_of(self.reference.slides)
            case _:
                frequencies = _frequencies(len(revolute))
                phases = (travel @ frequencies)[:, None]
                of_sines, of_cosines = np.hsplit(weights, 2)
                by_phases = of_sines * np.cos(phases) - of_cosines * np.sin(phases)
                slopes = by_phases @ frequencies.T / np.sqrt(FREQUENCIES)
        return slopes

    def coefficient_jacobian(self, joints: Array, approach: Array | None) -> Array:
        """The derivatives (k, n, coefficients) of the true travel by the coefficients."""
        features = {kind: self.features(kind, joints, approach) for kind in self.weights}
        blocks = [
            (u[..., None] * (features[term.kind] @ v)[..., None, :]).reshape(*joints.shape, -1)
            for term, (u, v) in zip(self.terms, self._factors, strict=True)
        ]
        return np.concatenate(blocks, axis=2)
