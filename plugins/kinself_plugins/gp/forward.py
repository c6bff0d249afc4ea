"""Forward kinematics (equation 9): the product of the local models from the base to a marker.

`models` are the m local models on that path, the one at the base first.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from kinself.geometry import Array, compose, cross
from kinself.learning import Motion
from kinself_plugins.gp.local_model import LocalModel


def poses(models: Sequence[LocalModel], joints: Array) -> Array:
    """base_from_marker (m, k, 4, 4) for each marker on the path."""
    return np.array(list(accumulate((model.poses(joints) for model in models), compose)))


def sigmas(
    models: Sequence[LocalModel], extra_variances: Array, joints: Array, points: Array
) -> Array:
    """The expected RMS error (m, k) of the markers' positions `points` (m, k, 3), to first order.

    With the variances t_i and r_i of model i's translation and rotation for each axis, and d_i the
    distance from its child to the marker, the squared error is Σ_i (3 t_i + 2 r_i d_i²).
    `extra_variances` (m, 2) are added to t and r. Errors in the registered mounts of the markers
    cancel along the path, so only those of the last prior mean count.
    """
    variances = np.array([model.variances(joints) for model in models]) + extra_variances[:, None]
    variances = np.nan_to_num(variances)
    squared_errors = np.empty(points.shape[:2])
    registration_variance = np.zeros(len(joints))
    for end, model in enumerate(models):
        squared_levers = ((points[end] - points[: end + 1]) ** 2).sum(axis=-1)
        translational, rotational = variances[: end + 1].transpose(2, 0, 1)
        if model.prior_mean:
            registration_variance = 3 * model.prior_mean.variances(joints)[:, 0]
        by_model = 3 * translational + 2 * rotational * squared_levers
        squared_errors[end] = by_model.sum(axis=0) + registration_variance
    return np.asarray(np.sqrt(squared_errors))


def motion(models: Sequence[LocalModel], joints: Array) -> Motion:
    """The last marker's pose and geometric Jacobian in the base frame, by the chain rule.

    Appending a model with translation p and Jacobians (V', W') to a pose with rotation R gives

        V ← V + cross(W, R p) + R V'        W ← W + R W'
    """
    pose, linear, angular = models[0].motion(joints)
    for model in models[1:]:
        local_pose, local_linear, local_angular = model.motion(joints)
        rotation = pose[:, :3, :3]
        lever = (rotation @ local_pose[:, :3, 3:]).swapaxes(1, 2)
        tangential = cross(angular.swapaxes(1, 2), lever).swapaxes(1, 2)
        linear = linear + tangential + rotation @ local_linear
        angular = angular + rotation @ local_angular
        pose = compose(pose, local_pose)
    if not models[-1].oriented:
        return Motion(pose[:, :3, 3], None, linear)
    return Motion(pose[:, :3, 3], pose[:, :3, :3], np.concatenate([linear, angular], axis=1))
