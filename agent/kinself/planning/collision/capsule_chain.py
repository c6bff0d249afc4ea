"""Forward kinematics of a description's capsules, in two array operations for each joint.

By Rodrigues' formula, the transform across a revolute joint with origin O and axis a is

    T(q) = O·(I + [a]²) + sin q · O·[a] - cos q · O·[a]²

and that across a prismatic one is O + q · O·S, where S translates by a. Either is linear in three
numbers f(q). So one product of a constant matrix with f(q) ⊗ pose gives both the next link's pose
and its capsules, for all configurations at once.
"""

from __future__ import annotations

import numpy as np

from kinself.description.arm import ArmDescription, Capsules
from kinself.geometry import Array, cross


class CapsuleChain:
    """A kinematic chain with capsules on its links."""

    def __init__(self, description: ArmDescription, capsules: Capsules) -> None:
        self._slides = np.flatnonzero(description.slides)
        count = len(capsules.links)
        # Homogeneous rows: each capsule's middle is a point, and its half a direction.
        middles = np.column_stack([capsules.ends.mean(axis=1), np.ones(count)])
        halves = np.column_stack([np.diff(capsules.ends, axis=1)[:, 0] / 2, np.zeros(count)])
        vectors = np.vstack([middles, halves])
        links = np.tile(capsules.links, 2)
        self._on_foot = vectors[links == 0]
        order = np.argsort(np.argsort(links, kind="stable"))  # from link by link to as given
        self._rows = 3 * order.reshape(2, 1, -1) + np.arange(3)[:, None]  # (2, 3, c)
        self._matrices = []  # (4 + vectors on the link, 12)
        chain = description.chain
        for joint, slides in enumerate(description.slides):
            terms = chain.origins[joint] @ _motion_terms(chain.axes[joint], slides)
            outputs = np.vstack([np.eye(4), vectors[links == joint + 1]])
            self._matrices.append(outputs @ terms.reshape(12, 4).T)

    def forward_kinematics(self, base_from_foot: Array, joints: Array) -> tuple[Array, Array]:
        """The capsules' middles and halves, each (3, c, k), at configurations (k, n)."""
        count = len(joints)
        factors = np.ones((joints.shape[1], 3, 1, 1, count))
        np.sin(joints.T, out=factors[:, 1, 0, 0])
        np.cos(joints.T, out=factors[:, 2, 0, 0])
        if len(self._slides):
            factors[self._slides, 1, 0, 0] = joints.T[self._slides]
        pose = base_from_foot[:3].T[..., None].repeat(count, axis=2)  # (column, row, k)
        placed = [(self._on_foot @ pose.reshape(4, -1)).reshape(len(self._on_foot), 3, count)]
        for matrix, factor in zip(self._matrices, factors, strict=True):
            product = (matrix @ (factor * pose).reshape(12, -1)).reshape(len(matrix), 3, count)
            pose = product[:4]
            placed.append(product[4:])
        rows = np.concatenate(placed).reshape(self._rows.size, count)
        middles, halves = rows.take(self._rows, axis=0)
        return middles, halves


def _motion_terms(axis: Array, slides: bool) -> Array:
    """The matrices (3, 4, 4) that 1, sin q and cos q multiply. For a slider, q replaces sin q."""
    terms = np.zeros((3, 4, 4))
    terms[0] = np.eye(4)
    if slides:
        terms[1, :3, 3] = axis
    else:
        skew = cross(np.eye(3), axis)
        terms[0, :3, :3] += skew @ skew
        terms[1, :3, :3] = skew
        terms[2, :3, :3] = -skew @ skew
    return terms
