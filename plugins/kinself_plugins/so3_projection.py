"""The derivative of `nearest_rotations`, for learners that regress a rotation's nine entries."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, cross


def angular_jacobians(matrices: Array, rotations: Array, derivatives: Array) -> Array:
    """The angular Jacobians (k, 3, n) of `rotations = nearest_rotations(matrices)`.

    `derivatives` (k, 3, 3, n) are those of the matrices by each of n joints. Differentiating the
    polar decomposition M = S R, in which S is symmetric, gives the angular velocity ω in the
    outer frame:

        (tr(S) I - S) ω = Σ_i cross(R_i, dM_i)        where i runs over the columns
    """
    symmetric = matrices @ rotations.swapaxes(1, 2)
    trace = np.einsum("kii->k", symmetric) + 1e-9  # the offset keeps M = 0 solvable
    system = trace[:, None, None] * np.eye(3) - symmetric
    columns = rotations.swapaxes(1, 2)[:, None]
    right_side = cross(columns, derivatives.transpose(0, 3, 2, 1)).sum(axis=2)
    return np.asarray(np.linalg.solve(system, right_side.swapaxes(1, 2)))
