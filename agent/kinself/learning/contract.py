"""The learner contract. Arrays in, arrays out, no I/O."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from kinself.errors import KinselfError
from kinself.geometry import Array, Mask, rotation_error
from kinself.kinematics import Blueprint
from kinself.learning.types import Aim, Arm, Diagnosis, Motion, Notice, Outline, Prediction, Samples

_FINITE_DIFFERENCE = 1e-4


class Unsuitable(KinselfError):
    """Raised by a learner that cannot work with this arm or these samples. Say what would help."""


class Learner(ABC):
    """A model of the arm. Only `learn` and `predict` are required.

    Options are keyword arguments of `__init__`, with defaults; annotated ones are checked.
    """

    # True: samples carry the other markers, and include those with the tip hidden (NaN).
    uses_markers: ClassVar[bool] = False
    # True: it finds and repairs changes of the body itself, and reports them through `notices`.
    watches_itself: ClassVar[bool] = False

    def __init__(self, arm: Arm) -> None:
        self.arm = arm

    @abstractmethod
    def learn(self, samples: Samples) -> None:
        """Takes in samples that it has not had before: all the stored ones, then one a move."""

    @abstractmethod
    def predict(self, joints: Array) -> Prediction:
        """The tip at each of the (k, n) configurations. Called only while `trained`."""

    @property
    def trained(self) -> bool:
        """False while there are too few samples for `predict` to be worth asking."""
        return True

    # Reaching

    def motion(self, joints: Array) -> Motion:
        """Poses and Jacobians for the solver. By default, central differences of `predict`."""
        k, n = joints.shape
        offsets = _FINITE_DIFFERENCE * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        nearby = self.predict((joints[:, None] + offsets).reshape(-1, n))
        positions = nearby.positions.reshape(k, -1, 3)
        differences = positions[:, 1 : n + 1] - positions[:, n + 1 :]
        rotation = None
        if nearby.rotations is not None:
            rotations = nearby.rotations.reshape(k, -1, 3, 3)
            angular = rotation_error(rotations[:, n + 1 :], rotations[:, 1 : n + 1])
            rotation = rotations[:, 0]
            differences = np.concatenate([differences, angular], axis=2)
        return Motion(
            positions[:, 0], rotation, differences.swapaxes(1, 2) / (2 * _FINITE_DIFFERENCE)
        )

    def inverse(self, position: Array, rotation: Array | None, near: Array) -> Array | None:
        """Its own configurations (m, n) for a target. The solver starts from these and polishes."""
        return None

    def steer(self, aim: Aim, present: Array, tried: Samples) -> Array | None:
        """The next configuration (n,) towards an aim, for a learner that finds its way by moving.

        `tried` has the goal's samples so far, already learned. Returning the last one gives up.
        None: the solver is used.
        """
        return None

    def play(self, joints: Array, direction: Array) -> Array | None:
        """The offset (n,) that cancels backlash, for an approach in this direction."""
        return None

    def outline(self, joints: Array) -> Outline | None:
        """The arm's shape at each configuration. None: only the tip is kept out of boxes."""
        return None

    # Exploring

    def information(self, joints: Array) -> Array | None:
        """How much a sample at each configuration would teach. None: they are spread evenly."""
        return None

    def errors_after(self, joints: Array, pending: Array) -> Array | None:
        """In place of `information`: the mean of sigma² over the joint range (k,), once it has
        learned samples at the configurations `pending` (m, n), and one at each of the `joints`.
        """
        return None

    def wanted_stops(self) -> Array | None:
        """Its own next configurations (m, n), best first. The first safe, visible one is used."""
        return None

    # Changes of the body

    def distrusted(self) -> Mapping[int, str]:
        """Samples given no weight, by their order of arrival: "position" or "orientation"."""
        return {}

    def surprise(self, samples: Samples) -> Array | None:
        """For samples not yet learned, the squared residual of position and orientation (k, 2).

        Scaled by model and camera noise, so that each is χ² with three degrees of freedom while
        the body is the same; NaN where not measured. None: the scale comes from past residuals.
        """
        return None

    def reconcile(self, samples: Samples) -> bool:
        """Asked before an alarm, with the samples that would raise it.

        True: they show no change of the body, and it has learned them. False: it is as it was.
        """
        return False

    def changed(self, samples: Samples) -> Learner | None:
        """A new learner for a changed body, which keeps what still holds and has learned `samples`.

        This one must stay as it is, for when the old body returns. None: start from nothing.
        """
        return None

    def diagnosis(self) -> Diagnosis | None:
        """Of a learner that came from `changed`."""
        return None

    # Reports and saving

    def notices(self) -> list[Notice]:
        """What the owner should be told, each once. Asked after every `learn`."""
        return []

    def describe(self) -> dict[str, Any]:
        """What it has found, as JSON values."""
        return {}

    def start_from(self, blueprint: Blueprint) -> bool:
        """Takes the maker's model as a prior, before any sample. False: it has no use for one."""
        return False

    def blueprint(self) -> Blueprint | None:
        """The learned rigid chain, with the base frame as its root."""
        return None

    def save(self) -> dict[str, Any] | None:
        """The fitted model as JSON values. None: it is learned again from its samples."""
        return None

    def restore(self, saved: Mapping[str, Any], samples: Samples) -> None:
        """Takes the place of `learn(samples)`, given what `save` returned after it."""
        self.learn(samples)

    @classmethod
    def find_sliders(cls, as_angles: Samples, as_lengths: Array) -> Mask | None:
        """Which joints of a log slide, or None if this learner cannot tell.

        A column's unit depends on the answer, so it comes converted both ways.
        """
        return None
