"""A fitted chain, multiplied out so that its pose and Jacobian take few array operations.

Inverse kinematics evaluates one chain again and again, at a few configurations. There the time
goes into numpy's calls and not into arithmetic, so all that does not depend on q is done once.

A joint's transform is linear in a few basis functions of its value:

    revolute:  M(q) = M₀ + cos q · M₁ + sin q · M₂        prismatic:  M(q) = M₀ + q · M₁

The transform of a segment of three joints is therefore linear in at most 27 monomials, which are
the products of one basis function of each joint. So are its derivatives and the directions of its
axes, and one matrix product gives them all.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from kinself.geometry import Array, invert
from kinself_plugins.arrays import in_batches
from kinself_plugins.screw.poe import PRISMATIC, REVOLUTE, PoeChain

SEGMENT_JOINTS = 3
BLOCK = 1024  # configurations at a time, which bounds the memory


class ExpandedChain:
    """The forward kinematics and the geometric Jacobian of one `PoeChain`."""

    def __init__(self, chain: PoeChain) -> None:
        n = len(chain.slides)
        # A joint's basis functions, as rows of the table [cos q; sin q; q; 1].
        one = 3 * n
        bases = [(one, 2 * n + i) if chain.slides[i] else (one, i, n + i) for i in range(n)]
        factors: list[tuple[int, ...]] = []
        segments = []
        for first in range(0, n, SEGMENT_JOINTS):
            joints = range(first, min(first + SEGMENT_JOINTS, n))
            padding = [(one,)] * (SEGMENT_JOINTS - len(joints))
            start = len(factors)
            factors += product(*(bases[i] for i in joints), *padding)
            segments.append((slice(start, len(factors)), _expand(chain, joints)))
        self._factors = np.array(factors).T.copy()  # (SEGMENT_JOINTS, monomials)

        # The last segment only ever acts on the tip's origin and on the tip's three axes.
        self._last_rows, last = segments.pop()
        self._last = np.vstack([last[3], *last[:3, :3]])
        self._others = [(rows, np.vstack(list(maps))) for rows, maps in reversed(segments)]

    def evaluate(self, joints: Array) -> tuple[Array, Array]:
        """The tip's poses [R, p] (k, 3, 4), and its geometric Jacobians (k, 6, n)."""
        return in_batches(self._evaluate_block, joints, BLOCK)

    def _evaluate_block(self, joints: Array) -> tuple[Array, Array]:
        """A pass from the tip back to the base, with the configurations on the last axis.

        Each segment carries the tip's position and the vectors found so far into its own first
        frame, and puts the Jacobian's columns for its own joints before them.
        """
        k, n = joints.shape
        basis = np.empty((3 * n + 1, k))
        np.cos(joints.T, out=basis[:n])
        np.sin(joints.T, out=basis[n : 2 * n])
        basis[2 * n : -1] = joints.T
        basis[-1] = 1.0
        monomials = np.multiply.reduce(basis.take(self._factors, axis=0))

        # `mapped` starts with the tip's homogeneous position. `vectors` is [v₁, ω₁, …, x, y, z].
        mapped = self._last.dot(monomials[self._last_rows])
        vectors = mapped[4:].reshape((len(mapped) - 4) // 3, 3, k)
        for rows, coefficients in self._others:
            maps = coefficients.dot(monomials[rows]).reshape(4, 4 + 6 * SEGMENT_JOINTS, k)
            mapped = np.einsum("ik,ijk->jk", mapped[:4], maps)
            rotated = np.einsum("vik,ijk->vjk", vectors, maps[:3, :3])
            vectors = np.concatenate([mapped[4:].reshape(2 * SEGMENT_JOINTS, 3, k), rotated])
        tips = np.concatenate([vectors[-3:], mapped[None, :3]])
        return tips.T, vectors[:-3].reshape(n, 6, k).T


def _expand(chain: PoeChain, joints: range) -> Array:
    """The coefficients (4, 4 + 6g, monomials) of a linear map for a segment of g joints.

    The map takes a homogeneous point p, given after the segment, to [T·p, v₁, ω₁, …, v_g, ω_g]
    before it. T is the segment's transform, v_i = ∂T/∂q_i · p, and ω_i is a revolute joint's axis.
    """
    links = invert(chain.frames) @ chain.frames_and_tip[1:]
    # Built from the last joint back, as columns: `poses` is T and `twists` holds each v_i and ω_i.
    poses = np.eye(4)[None]
    twists = np.zeros((1, 0, 3, 4))
    for i in reversed(joints):
        terms = (_joint_terms(chain.slides[i], chain.zero[i]) @ links[i])[:, None]
        poses = (terms @ poses).reshape(-1, 4, 4)
        later = (terms[:, :, None, :3, :3] @ twists).reshape(len(poses), -1, 3, 4)
        own = np.zeros((len(poses), 2, 3, 4))
        own[:, 0] = (PRISMATIC if chain.slides[i] else REVOLUTE)[:3] @ poses
        own[0, 1, 2, 3] = not chain.slides[i]  # the z axis, in the constant monomial
        twists = np.concatenate([own, later], axis=1)
    if joints.start == 0:
        poses = chain.frames[0] @ poses
        twists = chain.frames[0, :3, :3] @ twists
    return np.concatenate([poses, twists.reshape(len(poses), -1, 4)], axis=1).T


def _joint_terms(prismatic: bool, zero: float) -> Array:
    """Z(q - zero) as the coefficients (2 or 3, 4, 4) of (1, q) or of (1, cos q, sin q)."""
    if prismatic:
        return np.array([np.eye(4) - zero * PRISMATIC, PRISMATIC])
    plane = -REVOLUTE @ REVOLUTE  # the projection onto x and y
    return np.array(
        [
            np.eye(4) - plane,
            np.cos(zero) * plane - np.sin(zero) * REVOLUTE,
            np.sin(zero) * plane + np.cos(zero) * REVOLUTE,
        ]
    )
