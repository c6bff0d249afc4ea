"""The `screw` learner: the contract, on top of an estimator and, after a change, a diagnoser."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kinself.geometry import Array, Mask
from kinself.learning import (
    Arm,
    Blueprint,
    Diagnosis,
    Learner,
    Motion,
    Notice,
    Outline,
    Prediction,
    Samples,
)
from kinself_plugins import encoders
from kinself_plugins.arrays import in_batches
from kinself_plugins.screw import drift, serialization
from kinself_plugins.screw.coupled_joints import with_usual_errors
from kinself_plugins.screw.diagnosis import messages
from kinself_plugins.screw.diagnosis.diagnoser import PATIENCE, FaultDiagnoser
from kinself_plugins.screw.estimator import MAX_BATCH, SETTLED_FROM, IncrementalEstimator
from kinself_plugins.screw.least_squares import LeastSquaresProblem
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.multistart import search
from kinself_plugins.screw.outline import OutlineEstimator
from kinself_plugins.screw.posterior import Posterior
from kinself_plugins.screw.prior import Prior
from kinself_plugins.screw.summary import summarise
from kinself_plugins.screw.uncertainty import errors_after, surprise
from kinself_plugins.screw.urdf_prior import blueprint_of

LAG_WINDOW = 40  # samples


@dataclass(frozen=True, eq=False)
class _Saved:
    """What `save` writes."""

    posterior: Posterior = field(metadata={"key": "known"})
    prior: Prior
    first: int
    dead_encoders: Mask = field(metadata={"key": "blind"})
    diagnoser: FaultDiagnoser | None = field(metadata={"key": "inquiry"})
    diagnosis: Diagnosis | None
    points_only: bool = False


class ScrewLearner(Learner):
    """A product of exponentials with joint errors, which can diagnose a change of the body."""

    def __init__(self, arm: Arm) -> None:
        super().__init__(arm)
        self._estimator = IncrementalEstimator(arm)
        self._dead_encoders = np.zeros(len(arm.names), bool)  # the commands stand in for these
        self._diagnoser: FaultDiagnoser | None = None
        self._diagnosis: Diagnosis | None = None
        self._as_read: list[Samples] = []  # the samples as they came, while a diagnosis is open
        self._notified: set[str] = set()
        self._outline_cache: tuple[Posterior, OutlineEstimator] | None = None

    @property
    def _posterior(self) -> Posterior:
        if self._estimator.posterior is None:
            raise RuntimeError("screw has had no samples yet")
        return self._estimator.posterior

    @property
    def trained(self) -> bool:
        return self._estimator.posterior is not None

    def learn(self, samples: Samples) -> None:
        if not self._diagnoser and (row := drift.last_new_view(samples)):
            self._learn(samples[:row])
            samples = samples[row:]
        self._learn(samples)

    def _learn(self, samples: Samples) -> None:
        samples = self._estimator.usable(samples)
        diagnoser = self._diagnoser
        if diagnoser and not diagnoser.relearning:
            self._as_read = [Samples.join(*self._as_read, samples)]
            # Which encoders are dead may change with every sample, so all are kept anew.
            points_only = self._estimator.points_only
            self._estimator = IncrementalEstimator(self.arm, points_only=points_only)
            self._estimator.noise_model = diagnoser.before.noise_model
            dead = diagnoser.dead_encoders(self._as_read[0])
            samples = encoders.as_commanded(self._as_read[0], dead)
        samples = encoders.as_commanded(samples, self._dead_encoders)
        self._estimator.samples.add(samples)
        if diagnoser is None:
            self._estimator.update(samples)
            return
        self._diagnosis = diagnoser.advance(self._estimator, samples, self._as_read[0])
        if self._diagnosis.settled or diagnoser.relearning:
            self._dead_encoders = self._dead_encoders | diagnoser.dead_encoders(self._as_read[0])
        if self._diagnosis.settled:
            self._diagnoser = None
            self._as_read = []

    def predict(self, joints: Array) -> Prediction:
        def evaluate(batch: Array) -> tuple[Array, Array]:
            tips, jacobians = self._posterior.model.parameter_jacobian(batch, False)
            return tips, self._posterior.position_variance(jacobians)

        tips, variances = in_batches(evaluate, joints, MAX_BATCH)
        rotations = tips[:, :3, :3] if self._estimator.oriented else None
        return Prediction(tips[:, :3, 3], rotations, np.sqrt(variances))

    def motion(self, joints: Array) -> Motion:
        tips, jacobians = self._posterior.model.joint_jacobian(joints)
        if self._estimator.oriented:
            return Motion(tips[:, :3, 3], tips[:, :3, :3], jacobians)
        return Motion(tips[:, :3, 3], None, jacobians[:, :3])

    def play(self, joints: Array, direction: Array) -> Array | None:
        errors = self._posterior.model.joint_errors
        if "play" not in errors.weights:
            return None
        middle = errors.corrected(joints[None])
        arrived = errors.corrected(joints[None], np.sign(direction)[None])
        return np.asarray((middle - arrived)[0])

    def outline(self, joints: Array) -> Outline:
        posterior = self._posterior
        if self._outline_cache is None or self._outline_cache[0] is not posterior:
            size = posterior.model.chain.size
            estimator = OutlineEstimator(posterior.model.chain, posterior.covariance[:size, :size])
            self._outline_cache = posterior, estimator
        return self._outline_cache[1].at(posterior.model.joint_errors.corrected(joints))

    def errors_after(self, joints: Array, pending: Array) -> Array:
        return errors_after(self.arm, self._posterior, joints, pending, self._estimator.oriented)

    def distrusted(self) -> Mapping[int, str]:
        return self._estimator.outliers

    def surprise(self, samples: Samples) -> Array:
        estimator = self._estimator
        diagnoser = self._diagnoser
        young = not estimator.prior.dof.any() and estimator.redundancy < SETTLED_FROM
        unsure = diagnoser and not diagnoser.has_explanation and estimator.count < PATIENCE
        if not self.trained or young or unsure:
            return np.full((len(samples), 2), np.nan)
        samples = encoders.as_commanded(estimator.usable(samples), self._dead_encoders)
        if diagnoser:
            return diagnoser.surprise(self._posterior, samples)
        posterior = self._posterior
        if drift.camera_jumped(estimator.samples.recent(drift.CAMERA_WINDOW), samples):
            posterior = replace(posterior, covariance=drift.new_view_prior(posterior).covariance)
        found = surprise(posterior, samples)
        behind = encoders.lagging(self.arm, samples, self._usual_lag())
        if behind.any():  # the tip may well be where the encoders say, but not where it was sent
            found = np.maximum(
                found, surprise(self._posterior, encoders.as_commanded(samples, behind))
            )
        return found

    def _usual_lag(self) -> Array:
        return encoders.usual_lag(self.arm, self._estimator.samples.recent(LAG_WINDOW))

    def reconcile(self, samples: Samples) -> bool:
        if self._diagnoser or encoders.lagging(self.arm, samples, self._usual_lag()).sum() > 1:
            return False
        return self._estimator.reconcile(
            encoders.as_commanded(self._estimator.usable(samples), self._dead_encoders)
        )

    def changed(self, samples: Samples) -> ScrewLearner | None:
        if not self.trained or not len(samples):
            return None
        successor = ScrewLearner(self.arm)
        successor._estimator.points_only = self._estimator.points_only
        successor._dead_encoders = self._dead_encoders
        successor._diagnoser = FaultDiagnoser(self.arm, self._posterior, self._usual_lag())
        successor.learn(samples)
        return successor

    def diagnosis(self) -> Diagnosis | None:
        return self._diagnosis

    def notices(self) -> list[Notice]:
        estimator = self._estimator
        found = []
        outvoted = estimator.blueprint and estimator.prior.model is None
        if outvoted and estimator.redundancy >= SETTLED_FROM:
            found.append(messages.OUTVOTED)
        if estimator.points_only and not self._diagnosis:
            found.append(messages.POINTS_ONLY)
        if not self._diagnosis and 8 <= estimator.count <= LAG_WINDOW:  # later, it is a change
            silent = encoders.silent(self.arm, estimator.samples.all())
            found += [messages.silent(self.arm.names[joint]) for joint in np.flatnonzero(silent)]
        fresh = [notice for notice in found if notice.message not in self._notified]
        self._notified.update(notice.message for notice in fresh)
        return fresh

    def describe(self) -> dict[str, Any]:
        if not self.trained:
            return {}
        return summarise(self.arm, self._posterior, self._estimator.oriented)

    def start_from(self, blueprint: Blueprint) -> bool:
        self._estimator.blueprint = blueprint
        return True

    def blueprint(self) -> Blueprint:
        estimator = self._estimator
        return blueprint_of(self._posterior, estimator.samples.all().joints, estimator.oriented)

    def save(self) -> dict[str, Any] | None:
        if not self.trained:
            return None
        estimator = self._estimator
        state = _Saved(
            self._posterior,
            estimator.prior,
            estimator.first,
            self._dead_encoders,
            self._diagnoser,
            self._diagnosis,
            estimator.points_only,
        )
        return {
            "state": serialization.to_json(state),
            "distrusted": sorted(estimator.outliers.items()),
        }

    def restore(self, saved: Mapping[str, Any], samples: Samples) -> None:
        state: _Saved = serialization.from_json(_Saved, saved["state"])
        self._dead_encoders = state.dead_encoders
        self._diagnoser = state.diagnoser
        self._diagnosis = state.diagnosis
        blueprint = self._estimator.blueprint
        estimator = IncrementalEstimator(self.arm, points_only=state.points_only)
        self._estimator = estimator
        samples = estimator.usable(samples)
        self._as_read = [samples] if state.diagnoser else []
        estimator.blueprint = None if state.diagnosis else blueprint
        estimator.samples.add(encoders.as_commanded(samples, state.dead_encoders))
        estimator.prior = state.prior
        estimator.first = state.first
        estimator.outliers = dict(saved["distrusted"])
        estimator.resume(state.posterior)

    @classmethod
    def chain_poses(cls, samples: Samples, slides: Mask) -> Array:
        """The tip's poses (k, 4, 4) at the samples, by a quick search for a nearly rigid chain."""
        chain = search(LeastSquaresProblem(samples), slides, np.random.default_rng(0), patience=1)
        return with_usual_errors(samples, KinematicModel.rigid(chain)).tips(samples.joints)

    @classmethod
    def find_sliders(cls, as_angles: Samples, as_lengths: Array) -> Mask:
        problem = LeastSquaresProblem(as_angles, as_lengths)
        return search(problem, None, np.random.default_rng(0)).slides
