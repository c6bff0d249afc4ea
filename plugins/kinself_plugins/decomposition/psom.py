"""The parameterised self-organising map (PSOM): interpolates the poses at the nodes of a grid.

Its basis functions are products of one Lagrange basis function for each joint. For node a, that is

    H_a(q) = Π_b s(q - q_b) / s(q_a - q_b)        over the other nodes b

With s(d) = d it is the paper's polynomial. With s(d) = sin(d / 2) and an odd number of nodes it is
a trigonometric polynomial, for which three nodes give a rigid revolute joint exactly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from kinself.geometry import Array, Indices
from kinself_plugins.arrays import outer_products
from kinself_plugins.decomposition.network import IDENTITY, Network, Trainer


@dataclass(frozen=True, eq=False)
class GridAxis:
    """The grid along one joint."""

    nodes: Array  # joint values
    periodic: bool  # whether the basis is trigonometric
    length_scale: float  # of the prior: a radian, or the whole range of a prismatic joint

    @staticmethod
    def over(low: float, high: float, count: int, *, periodic: bool, slides: bool) -> GridAxis:
        """Chebyshev nodes in a range, which keep the interpolation from oscillating at its ends."""
        half = max((high - low) / 2, 1e-6)
        chebyshev = -np.cos((np.arange(count) + 0.5) * np.pi / count)
        offsets = (
            2 * np.arcsin(np.sin(min(half, np.pi) / 2) * chebyshev)
            if periodic
            else half * chebyshev
        )
        return GridAxis((low + high) / 2 + offsets, periodic, 2 * half if slides else 1.0)

    def _factors(self, values: Array) -> tuple[Array, Array]:
        """s(q - q_b) and its derivative (k, nodes)."""
        offsets = values[:, None] - self.nodes
        if self.periodic:
            return np.sin(offsets / 2), np.cos(offsets / 2) / 2
        return offsets, np.ones_like(offsets)

    @cached_property
    def _others(self) -> Indices:
        """For each node, the indices of all others (nodes, nodes - 1)."""
        indices = np.arange(len(self.nodes))
        return np.array([np.delete(indices, node) for node in indices])

    @cached_property
    def _scale(self) -> Array:
        """1 / Π_b s(q_a - q_b) for each node a."""
        return np.asarray(1 / np.diag(self._factors(self.nodes)[0][:, self._others].prod(axis=2)))

    def basis(self, values: Array) -> Array:
        """H_a (k, nodes) at joint values (k,)."""
        return np.asarray(self._factors(values)[0][:, self._others].prod(axis=2) * self._scale)

    def derivatives(self, values: Array) -> Array:
        """dH_a/dq (k, nodes), by the product rule."""
        factors, rates = (part[:, self._others] for part in self._factors(values))
        differentiated = np.eye(len(self.nodes) - 1, dtype=bool)
        products = np.where(differentiated, rates[:, :, None], factors[:, :, None]).prod(axis=3)
        return np.asarray(products.sum(axis=2) * self._scale)

    @cached_property
    def prior_factor(self) -> Array:
        """A square root of the prior covariance of the nodes' weights: a squared exponential."""
        offsets = (self.nodes[:, None] - self.nodes) / self.length_scale
        half_squared_distances = 1 - np.cos(offsets) if self.periodic else offsets**2 / 2
        values, vectors = np.linalg.eigh(np.exp(-0.7 * half_squared_distances))
        return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-14)))


def grid_of(axes: Sequence[GridAxis]) -> Array:
    """The joint values (nodes, joints) of every node, in the order of the weights."""
    values = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")
    return np.stack(values, axis=-1).reshape(-1, len(axes))


class Psom(Network):
    """A PSOM over one part's joints. Its weights are the nine outputs at each node."""

    def __init__(self, axes: Sequence[GridAxis]) -> None:
        self._axes = axes
        self.weights = np.tile(IDENTITY, (math.prod(len(axis.nodes) for axis in axes), 1))

    def _bases(self, joints: Array) -> list[Array]:
        return [axis.basis(values) for axis, values in zip(self._axes, joints.T, strict=True)]

    def features(self, joints: Array) -> Array:
        return reduce(outer_products, self._bases(joints))

    def feature_derivatives(self, joints: Array) -> Array:
        bases = self._bases(joints)
        derivatives = [
            reduce(outer_products, [*bases[:i], axis.derivatives(joints[:, i]), *bases[i + 1 :]])
            for i, axis in enumerate(self._axes)
        ]
        return np.stack(derivatives, axis=1)

    def prior_features(self, joints: Array) -> Array:
        pairs = zip(self._bases(joints), self._axes, strict=True)
        return reduce(outer_products, [basis @ axis.prior_factor for basis, axis in pairs])

    def weights_for(self, joints: Array, values: Array) -> Array:
        return np.asarray(np.linalg.lstsq(self.features(joints), values, rcond=1e-6)[0])

    def trainer(self, joints: Array, sharing: int = 1) -> Trainer:
        """Ridge regression on `prior_features`, by one singular value decomposition.

        With a sample at each node and no ridge, each node gets its sample, as in the paper.
        """
        u, s, vt = np.linalg.svd(self.prior_features(joints), full_matrices=False)
        to_weights = self.prior_features(grid_of(self._axes)) @ vt.T
        s = s[:, None]

        def train(outputs: Array, ridge: Array) -> Array:
            mean = outputs.mean(axis=0)  # the basis functions sum to one
            components = s / (s**2 + ridge) * (u.T @ (outputs - mean))
            self.weights = mean + to_weights @ components
            return np.asarray(mean + u @ (s * components))

        return train
