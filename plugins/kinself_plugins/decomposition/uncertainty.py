"""The expected error of a predicted position. The paper gives none.

    variance = posterior variance + max(approximation error², systematic variance)

- The posterior variance is that of a Bayesian linear regression on all parts' features: the
  camera's noise, as far as the samples have not averaged it out.
- The approximation error is that of the networks in reproducing the sine and cosine of each
  revolute joint, times that joint's lever arm.
- The systematic variance is the covariance between the residuals of neighbouring samples.

With about one sample for each node, the noise cannot be measured and is taken to be `PRIOR_NOISE`.
For a noisier camera the variance is then too small.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from kinself.geometry import Array, Mask, norm
from kinself.learning import Samples
from kinself_plugins.arrays import in_batches
from kinself_plugins.decomposition.batch_fit import (
    MAX_ANGLE_NOISE,
    PRIOR_NOISE,
    PRIOR_WEIGHT,
    FitResiduals,
    prior_variance,
)
from kinself_plugins.decomposition.composition import Composition, partial_products

BATCH = 2000


def _cos_sin(joints: Array) -> Array:
    """The cosine and sine of each joint value (k, 2n)."""
    return np.stack([np.cos(joints), np.sin(joints)], axis=2).reshape(len(joints), -1)


class UncertaintyModel:
    """The predictive variance of a fitted composition.

    Attributes:
        noise: (2,), the estimated RMS noise of a sample's position and orientation.
        failed: whether the residuals are too large to be noise.
    """

    def __init__(
        self, model: Composition, samples: Samples, fit: FitResiduals, slides: Mask
    ) -> None:
        self._model = model.copy()
        samples = samples[fit.trusted[:, 0]]
        joints = samples.joints
        features = np.hstack(model.prior_features(joints))
        poses = model.part_poses(joints)
        before, after = partial_products(poses)
        squares = fit.rms**2 * len(joints) + PRIOR_WEIGHT * PRIOR_NOISE**2

        # The product of the parts is approximated by a sum, each linear in its features.
        eigenvalues, eigenvectors = np.linalg.eigh(features.T @ features)
        eigenvalues = np.maximum(eigenvalues, 0)
        prior = prior_variance(samples.positions, features)
        variances = squares / (len(joints) + PRIOR_WEIGHT)
        for _ in range(3):
            effective_parameters = (eigenvalues / (eigenvalues + variances[0] / prior)).sum()
            dof = max(len(joints) - effective_parameters, 0) + PRIOR_WEIGHT
            variances = squares / dof * (1 + 1 / dof)  # inflated while there are few dof
        self.noise = np.sqrt(variances)  # RMS metres and radians, of one sample
        # An error in a part's orientation displaces the tip by the lever arm of the later parts.
        squared_lever = np.mean([rest[:, :3, 3].var(axis=0).sum() for rest in after])
        lever_variance = 2 / 3 * variances[1] * squared_lever
        weight_variances = (variances[0] + lever_variance) / (eigenvalues + variances[0] / prior)
        self._covariance_factor = eigenvectors * np.sqrt(weight_variances)

        jacobians = model.jacobians(joints[:: 1 + len(joints) // 100])[1]
        levers = np.sqrt((jacobians[:, :3] ** 2).sum(axis=1).mean(axis=0))
        self._levers = np.repeat(np.where(slides, 0.0, levers), 2)
        self._cos_sin_weights = [
            network.weights_for(joints[:, span], _cos_sin(joints[:, span]))
            for span, network in model.parts
        ]
        residuals = samples.positions - (before[-1] @ poses[-1])[:, :3, 3]
        self._systematic = sum(
            _systematic_variance(joints[:, span], (residuals[:, None] @ frame[:, :3, :3])[:, 0])
            for span, frame in zip(model.spans, before, strict=True)
        )
        # On an arm that is no product of parts, the residuals depend on all joints together.
        self._systematic = max(self._systematic, _systematic_variance(joints, residuals))
        self.failed = bool(self.noise[1] > MAX_ANGLE_NOISE)
        if self.failed:
            self._systematic = float(variances[0])

    def variances(self, joints: Array) -> Array:
        """The expected squared error (k,) of the position, in m²."""
        return in_batches(self._variances, joints, BATCH)

    def _variances(self, joints: Array) -> Array:
        pairs = zip(self._model.parts, self._cos_sin_weights, strict=True)
        approximated = np.hstack([net.features(joints[:, span]) @ w for (span, net), w in pairs])
        approximation = norm((approximated - _cos_sin(joints)) * self._levers) ** 2
        features = np.hstack(self._model.prior_features(joints))
        posterior = norm(features @ self._covariance_factor) ** 2
        return np.asarray(posterior + np.maximum(approximation, self._systematic))


def _systematic_variance(joints: Array, residuals: Array) -> float:
    """The mean dot product of nearest neighbours' residuals (k, 3), less its standard error.

    Independent noise makes this zero.
    """
    if len(joints) < 10:
        return 0.0
    scaled = joints / np.maximum(np.ptp(joints, axis=0), 1e-9)
    pairs = np.asarray(KDTree(scaled).query(scaled, 2)[1])
    products = (residuals[pairs[:, 0]] * residuals[pairs[:, 1]]).sum(axis=1)
    distinct = len(np.unique(pairs[:, 1]))
    return max(0.0, float(products.mean() - products.std() / np.sqrt(distinct)))
