"""Stands between a plugin and its callers, so that a wrong answer is an error and never a move."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.kinematics import Blueprint
from kinself.learning.contract import Learner
from kinself.learning.types import Aim, Diagnosis, Motion, Notice, Outline, Prediction, Samples

T = TypeVar("T")


class ContractViolation(KinselfError):
    """A learner answered with something that the contract does not allow."""


def _array(what: str, value: Any, *shape: int | None, allow_nan: bool = False) -> Array:
    """None in `shape` is any length. `allow_nan` lets values that are not finite pass."""
    array = np.asarray(value, dtype=float)
    if array.shape != shape and not (
        array.ndim == len(shape)
        and all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True))
    ):
        raise ContractViolation(
            f"{what} has the shape {array.shape}, not {shape}".replace("None", "m")
        )
    if not allow_nan and np.count_nonzero(np.isfinite(array)) < array.size:  # quicker than all()
        raise ContractViolation(f"{what} contains NaN or infinity")
    return array


def _optional(what: str, value: Any, *shape: int | None, allow_nan: bool = False) -> Array | None:
    return None if value is None else _array(what, value, *shape, allow_nan=allow_nan)


def _instance(kind: type[T], what: str, value: Any) -> T:
    if not isinstance(value, kind):
        raise ContractViolation(f"{what} returned a {type(value).__name__}, not a {kind.__name__}")
    return value


def _json(what: str, value: T) -> T:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ContractViolation(f"{what} must consist of JSON values: {error}") from None
    return value


class ValidatedLearner(Learner):
    """Wraps a plugin, and checks the shape and the values of each answer."""

    def __init__(self, plugin: Learner) -> None:
        if not hasattr(plugin, "arm"):
            raise ContractViolation("its __init__ must call super().__init__(arm)")
        super().__init__(plugin.arm)
        self.plugin = plugin
        self._n = len(plugin.arm.names)
        self._has_samples = False

    @property
    def trained(self) -> bool:
        return self._has_samples and bool(self.plugin.trained)

    def learn(self, samples: Samples) -> None:
        if len(samples):
            self.plugin.learn(samples)
            self._has_samples = True

    def predict(self, joints: Array) -> Prediction:
        k = len(joints)
        if not k:
            return Prediction(np.empty((0, 3)))
        answer = _instance(Prediction, "predict", self.plugin.predict(joints.copy()))
        return Prediction(
            _array("predict's positions", answer.positions, k, 3),
            _optional("predict's rotations", answer.rotations, k, 3, 3),
            _optional("predict's sigmas", answer.sigmas, k),
        )

    def motion(self, joints: Array) -> Motion:
        k = len(joints)
        answer = _instance(Motion, "motion", self.plugin.motion(joints.copy()))
        rows = 3 if answer.rotations is None else 6
        return Motion(
            _array("motion's positions", answer.positions, k, 3),
            _optional("motion's rotations", answer.rotations, k, 3, 3),
            _array("motion's jacobians", answer.jacobians, k, rows, self._n),
        )

    def inverse(self, position: Array, rotation: Array | None, near: Array) -> Array | None:
        answer = self.plugin.inverse(position.copy(), rotation, near.copy())
        return _optional("inverse", answer, None, self._n)

    def steer(self, aim: Aim, present: Array, tried: Samples) -> Array | None:
        return _optional("steer", self.plugin.steer(aim, present.copy(), tried), self._n)

    def play(self, joints: Array, direction: Array) -> Array | None:
        return _optional("play", self.plugin.play(joints.copy(), direction), self._n)

    def outline(self, joints: Array) -> Outline | None:
        if (answer := self.plugin.outline(joints.copy())) is None:
            return None
        points = _array(
            "outline's points", _instance(Outline, "outline", answer).points, len(joints), None, 3
        )
        k, m = points.shape[:2]
        return Outline(
            points,
            _array("outline's sigmas", answer.sigmas, k, m),
            _optional("outline's alternatives", answer.alternatives, k, None, m, 3),
        )

    def information(self, joints: Array) -> Array | None:
        return _optional("information", self.plugin.information(joints.copy()), len(joints))

    def errors_after(self, joints: Array, pending: Array) -> Array | None:
        answer = self.plugin.errors_after(joints.copy(), pending.copy())
        return _optional("errors_after", answer, len(joints))

    def wanted_stops(self) -> Array | None:
        return _optional("wanted_stops", self.plugin.wanted_stops(), None, self._n)

    def distrusted(self) -> Mapping[int, str]:
        return self.plugin.distrusted()

    def surprise(self, samples: Samples) -> Array | None:
        return _optional("surprise", self.plugin.surprise(samples), len(samples), 2, allow_nan=True)

    def reconcile(self, samples: Samples) -> bool:
        return bool(self.plugin.reconcile(samples))

    def changed(self, samples: Samples) -> ValidatedLearner | None:
        if (answer := self.plugin.changed(samples)) is None:
            return None
        if not isinstance(answer, Learner) or answer is self.plugin:
            raise ContractViolation("changed must return a new Learner, or None")
        successor = ValidatedLearner(answer)
        successor._has_samples = True
        return successor

    def diagnosis(self) -> Diagnosis | None:
        answer = self.plugin.diagnosis()
        return None if answer is None else _instance(Diagnosis, "diagnosis", answer)

    def notices(self) -> list[Notice]:
        notices = [_instance(Notice, "notices", notice) for notice in self.plugin.notices()]
        return [
            Notice(str(n.type), str(n.message), _json("a notice", dict(n.fields))) for n in notices
        ]

    def describe(self) -> dict[str, Any]:
        return _json("describe", _instance(dict, "describe", self.plugin.describe()))

    def start_from(self, blueprint: Blueprint) -> bool:
        return bool(self.plugin.start_from(blueprint))

    def blueprint(self) -> Blueprint | None:
        if (answer := self.plugin.blueprint()) is None:
            return None
        _instance(Blueprint, "blueprint", answer)
        return Blueprint(
            _array("blueprint's origins", answer.origins, self._n, 4, 4),
            _array("blueprint's axes", answer.axes, self._n, 3),
            _array("blueprint's tip", answer.tip, 4, 4),
        )

    def save(self) -> dict[str, Any] | None:
        return _json("save", self.plugin.save())

    def restore(self, saved: Mapping[str, Any], samples: Samples) -> None:
        self.plugin.restore(saved, samples)
        self._has_samples = True
