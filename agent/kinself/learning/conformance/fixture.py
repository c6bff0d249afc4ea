"""The simulated arm that a plugin is checked on, and the helpers that the checks share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kinself.geometry import Array, norm, so3_exp, transform
from kinself.kinematics import Chain
from kinself.learning import Arm, Blueprint, Learner, Motion, Samples
from kinself.learning.validation import ContractViolation, ValidatedLearner

SAMPLES = 150
NOISE = 0.001  # metres, on each axis
ANGLE_NOISE = 0.005  # radians, about each axis
_LINKS = transform(np.array([[0, 0, 0.06], [0.02, 0, 0.06], [0.02, 0, 0.16]]), np.eye(3))
CHAIN = Blueprint(_LINKS, np.eye(3)[[2, 1, 1]], transform(np.array([0.18, 0, 0]), np.eye(3)))
REVOLUTE_ARM = Arm(
    ("pan", "shoulder", "elbow"), np.zeros(3, bool), np.full(3, -0.9), np.full(3, 0.9), np.zeros(3)
)
PRISMATIC_ARM = Arm(
    ("lift", "shoulder"),
    np.array([True, False]),
    np.array([0.0, -0.9]),
    np.array([0.3, 0.9]),
    np.array([0.1, 0.0]),
)


class CheckWarning(Exception):
    """Allowed by the contract, but probably not what the author wants."""


def require(condition: object, message: str) -> None:
    """Fails the running check unless the condition holds."""
    if not condition:
        raise ContractViolation(message)


def chain_of(arm: Arm) -> Chain:
    """As many joints of `CHAIN` as the arm has, each of the arm's kind."""
    n = len(arm.names)
    return Chain(Blueprint(CHAIN.origins[:n], CHAIN.axes[:n], CHAIN.tip), arm.slides)


@dataclass(frozen=True, eq=False)
class PositionAim:
    """A target position for the tip, in the form that `Learner.steer` takes."""

    position: Array
    tolerance: float = 0.01

    def linearise(self, motion: Motion) -> tuple[Array, Array]:
        """The position residuals (k, 3) and their Jacobians (k, 3, n)."""
        return self.position - motion.positions, motion.jacobians[:, :3]


class Fixture:
    """A learner under test, its training samples, and test configurations with the true tips."""

    def __init__(self, learner_class: type[Learner], make: Callable[[Arm], Learner]) -> None:
        self.learner_class = learner_class
        self._make = make
        self.arm = REVOLUTE_ARM
        self.rng = np.random.default_rng(0)
        self.samples = self.observe(self.arm.spread(SAMPLES, self.rng))
        self.test_joints = 0.8 * self.arm.spread(100, self.rng)
        self.test_positions = chain_of(self.arm).tip_poses(self.test_joints)[:, :3, 3]

    def new_learner(self, arm: Arm = REVOLUTE_ARM) -> ValidatedLearner:
        """An untrained learner, whose answers are checked for their shapes."""
        return ValidatedLearner(self._make(arm))

    @cached_property
    def learner(self) -> ValidatedLearner:
        """The learner that most checks share. The check `learn` trains it."""
        return self.new_learner()

    def observe(self, joints: Array, arm: Arm = REVOLUTE_ARM) -> Samples:
        """Noisy samples at these configurations (k, n), with every field that the agent fills."""

        def with_noise(poses: Array) -> Array:
            position_noise, angle_noise = self.rng.normal(size=(2, len(poses), 3))
            return poses @ transform(NOISE * position_noise, so3_exp(ANGLE_NOISE * angle_noise))

        chain = chain_of(arm)
        links = [with_noise(poses) for poses in chain.link_poses(joints).swapaxes(0, 1)[1:]]
        tip = with_noise(chain.tip_poses(joints))
        samples = Samples(
            joints,
            tip[:, :3, 3],
            tip[:, :3, :3],
            approach=np.diff(joints, axis=0, prepend=arm.home[None]),
            commanded=joints.copy(),
            cameras=np.tile(transform(np.array([0.3, 0, -0.8]), np.eye(3)), (len(joints), 1, 1)),
        )
        markers = {f"link{i + 1}": poses for i, poses in enumerate(links[:-1])}
        return replace(samples, markers=markers) if self.learner_class.uses_markers else samples

    def error(self, learner: Learner) -> float:
        """The RMS position error at the test configurations, in metres."""
        return rms(learner.predict(self.test_joints).positions - self.test_positions)


def rms(offsets: Array) -> float:
    """The root mean square of the norms of vectors (k, d)."""
    return float(np.sqrt(np.mean(norm(offsets) ** 2)))


def mm(metres: float) -> str:
    """A length as text, in millimetres."""
    return f"{metres * 1000:.1f} mm"
