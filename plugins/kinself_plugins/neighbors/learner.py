"""The `neighbors` learner: stores the samples, and fits a local model for each query."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from kinself.geometry import Array, nearest_rotations, norm
from kinself.learning import Aim, Arm, Learner, Motion, Prediction, Samples
from kinself_plugins.arrays import in_batches
from kinself_plugins.neighbors.database import (
    DuplicateAverager,
    KinematicDatabase,
    nearest,
)
from kinself_plugins.neighbors.forward import LocalFit, LocalFitParams
from kinself_plugins.neighbors.inverse import interpolate, nearest_in_world
from kinself_plugins.neighbors.outliers import OutlierFilter
from kinself_plugins.neighbors.tuning import Tuning, nearest_error_gains, tune, tune_nearest
from kinself_plugins.so3_projection import angular_jacobians

RETUNE_GROWTH = 1.1  # of the samples, between two choices of the forward model's parameters
SOLUTIONS = 4  # that `inverse` returns
BATCH = 200  # configurations at a time


class NeighborsLearner(Learner):
    """Locally weighted regression over the nearest stored samples, in both directions."""

    def __init__(
        self,
        arm: Arm,
        *,
        method: Literal["weighted", "nearest"] = "weighted",
        k: Annotated[int, Field(ge=2, le=1000)] | None = None,
    ) -> None:
        """`k` is the number of neighbours in `inverse`. `nearest` does no regression at all."""
        super().__init__(arm)
        self._method = method
        self._k = k
        self._outliers = OutlierFilter(arm)
        self._min_samples = len(arm.names) + 3
        self._averager = DuplicateAverager(arm)
        self._fitted: tuple[KinematicDatabase, Tuning] | None = None
        self._tuned_at = 0

    @property
    def trained(self) -> bool:
        return self._fitted is not None

    @property
    def _model(self) -> tuple[KinematicDatabase, Tuning]:
        if self._fitted is None:
            raise RuntimeError("neighbors has had too few samples")
        return self._fitted

    @property
    def _oriented(self) -> bool:
        return len(self._model[0].with_orientations) >= self._min_samples

    def learn(self, samples: Samples) -> None:
        samples, revised = self._outliers.add(samples)
        if revised:
            self._averager = DuplicateAverager(self.arm)
            self._tuned_at = 0
        if not len(samples):
            return
        self._averager.add(samples)
        count = len(self._averager)
        if count < self._min_samples:
            return
        if self._fitted is None or count >= RETUNE_GROWTH * self._tuned_at:
            choose = tune if self._method == "weighted" else tune_nearest
            database = self._averager.database(np.ones(len(self.arm.names)))
            tuning = choose(database, self.arm.slides)
            self._tuned_at = count
        else:
            tuning = self._fitted[1]
        self._fitted = self._averager.database(tuning.metric), tuning

    def predict(self, joints: Array) -> Prediction:
        positions, rotations, sigmas, _ = self._forward(joints, jacobians=False)
        return Prediction(positions, rotations if self._oriented else None, sigmas)

    def motion(self, joints: Array) -> Motion:
        positions, rotations, _, jacobians = self._forward(joints, jacobians=True)
        if self._oriented:
            return Motion(positions, rotations, jacobians)
        return Motion(positions, None, jacobians[:, :3])

    def _forward(self, joints: Array, jacobians: bool) -> tuple[Array, Array, Array, Array]:
        """Positions, rotations, sigmas and Jacobians. Those not known or not asked for are zero."""
        if (params := self._model[1].params) is None:
            return in_batches(self._look_up, joints, BATCH)
        return in_batches(partial(self._regress, params, jacobians), joints, BATCH)

    def _look_up(self, joints: Array) -> tuple[Array, Array, Array, Array]:
        """`_forward` by the nearest sample."""
        database, tuning = self._model
        k, n = joints.shape
        distances, rows = nearest(database.joint_tree, joints * database.metric, 1)
        sigmas = tuning.errors.sigmas(nearest_error_gains(distances[:, 0]))
        rotations = np.zeros((k, 3, 3))
        if self._oriented:
            oriented = database.with_orientations
            found = nearest(oriented.joint_tree, joints * database.metric, 1)[1]
            rotations = oriented.rotations[found[:, 0]]
        return database.positions[rows[:, 0]], rotations, sigmas, np.zeros((k, 6, n))

    def _regress(
        self, params: LocalFitParams, differentiate: bool, joints: Array
    ) -> tuple[Array, Array, Array, Array]:
        """`_forward` by local regression."""
        database, tuning = self._model
        k, n = joints.shape
        fit = LocalFit(database, params, joints)
        positions = fit.values(database.positions)
        extrapolation = tuning.lever * fit.distance_from_span()
        sigmas = np.hypot(tuning.errors.sigmas(fit.error_gains()), extrapolation)
        jacobians = np.zeros((k, 6, n))
        if differentiate:
            jacobians[:, :3] = fit.jacobians(database.positions)
        if not self._oriented:
            return positions, np.zeros((k, 3, 3)), sigmas, jacobians
        oriented = database.with_orientations
        if oriented is not database:
            fit = LocalFit(oriented, params, joints)
        elements = oriented.rotations.reshape(-1, 9)
        matrices = fit.values(elements).reshape(-1, 3, 3)
        rotations = nearest_rotations(matrices)
        if differentiate:
            derivatives = fit.jacobians(elements).reshape(k, 3, 3, n)
            jacobians[:, 3:] = angular_jacobians(matrices, rotations, derivatives)
        return positions, rotations, sigmas, jacobians

    def inverse(self, position: Array, rotation: Array | None, near: Array) -> Array:
        """The paper's solution first, then those around the next nearest samples in the world."""
        database = self._model[0]
        if rotation is not None and self._oriented:
            database = database.with_orientations
        else:
            rotation = None
        anchors = nearest_in_world(database, position, rotation, SOLUTIONS)
        if self._method == "nearest":
            return database.joints[anchors]
        k = self._k or len(self.arm.names) + (8 if rotation is None else 14)
        return np.array(
            [interpolate(database, self.arm, row, k, position, rotation) for row in anchors]
        )

    def steer(self, aim: Aim, present: Array, tried: Samples) -> Array | None:
        """With `nearest`, one move to the best sample, since that model has no Jacobian."""
        if self._method != "nearest" or not self.trained:
            return None
        if len(tried):
            return np.asarray(tried.joints[-1])
        known = self._model[0].with_orientations if self._oriented else self._model[0]
        no_jacobians = np.zeros((len(known), 6 if self._oriented else 3, len(present)))
        tips = Motion(known.positions, known.rotations if self._oriented else None, no_jacobians)
        return np.asarray(known.joints[np.argmin(norm(aim.linearise(tips)[0]))])

    def distrusted(self) -> Mapping[int, str]:
        return self._outliers.distrusted

    def describe(self) -> dict[str, Any]:
        description: dict[str, Any] = {"method": self._method, "poses": len(self._averager)}
        if self._fitted:
            tuning = self._fitted[1]
            description["left_out_error"] = tuning.loo_error
            description["metric"] = dict(zip(self.arm.names, tuning.metric.tolist(), strict=True))
            if tuning.params:
                description["forward"] = {
                    "degree": tuning.params.degree,
                    "neighbors": tuning.params.k,
                }
        return description
