"""Finds a tool's point by pivot calibration.

While the point t rests on one spot s, every pose (R_i, p_i) of the marker gives R_i t + p_i = s.
That is linear in t and s, and least squares determines both once the hand has been turned about two
different axes. The covariance is σ²(AᵀA)⁻¹, for the design matrix A with the rows [R_i, -I].
"""

from __future__ import annotations

import numpy as np

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import Array, norm, normalize, rotation_with_z, transform
from kinself.learning import Learner

TOUCH_NOISE = 0.001  # metres: the least that a touch by eye is off
MAX_SIGMA = 0.004
MAX_RESIDUAL = 0.008


def from_touches(learner: Learner, poses: Array, spot: Array | None) -> Tool:
    """`poses` (k, 4, 4) are the marker's. Refuses as `untrained` while they do not suffice."""
    design = poses[:, :3, :3].reshape(-1, 3)
    if spot is None:
        design = np.hstack([design, np.tile(-np.eye(3), (len(poses), 1))])
    observed = ((0 if spot is None else spot) - poses[:, :3, 3]).ravel()
    covariance = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1]))
    estimate = covariance @ design.T @ observed
    residuals = norm((design @ estimate - observed).reshape(-1, 3))
    dof = len(observed) - len(estimate)
    noise = max(TOUCH_NOISE, float(np.sqrt((residuals**2).sum() / max(dof, 1))))
    sigma = noise * float(np.sqrt(np.trace(covariance[:3, :3])))
    if dof >= 3 and residuals.max() > MAX_RESIDUAL:
        raise Refusal(
            "not_converged",
            f"The touches disagree by {residuals.max() * 1000:.0f} mm, so they were not all on one "
            'spot. Begin again, with "restart".',
        )
    if dof < 3 or sigma > MAX_SIGMA:
        raise Refusal(
            "untrained",
            "Tilt the hand by 30° or more, another way than before, and touch the same spot again.",
        )
    point = estimate[:3]
    return Tool(transform(point, rotation_with_z(finger_axis(learner, point))), "touch", sigma)


def finger_axis(learner: Learner, point: Array) -> Array:
    """The direction of the fingers in the marker's frame, for a tool at `point` in that frame.

    If the last joint rolls the hand, they lie along its axis. Otherwise they lie along the line
    from that axis to the point.
    """
    motion = learner.motion(learner.arm.home[None])
    assert motion.rotations is not None
    linear, angular = motion.jacobians[0, :, -1].reshape(2, 3) @ motion.rotations[0]
    if norm(angular) < 0.5:  # a prismatic joint
        return normalize(point)
    axis = normalize(angular)
    from_axis = point - np.cross(axis, linear)
    from_axis -= (from_axis @ axis) * axis
    if norm(from_axis) > abs(point @ axis):
        return normalize(from_axis)
    return np.asarray(axis * np.sign(point @ axis))
