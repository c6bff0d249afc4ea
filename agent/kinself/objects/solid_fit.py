"""Fits a solid that rests on a known level to its outline in one picture.

A tangent of the outline and the camera's centre e span a plane, which must touch the solid. With
its normal m and the solid's support function h, that is h(m) - m·e = 0: one equation for each of
a few dozen tangents, linear in all but the yaw. They are solved by Gauss-Newton with
Geman-McClure weights, for all kinds and several first guesses in one batch. Tangents rest on the
outline's bumps, so the last steps also use points along it, each against the nearest plane.

The table's tilt is not known exactly, so an outline that leans a little is also tried upright.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from shapely import affinity
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, Indices, Mask, norm
from kinself.objects.creases import MATCH_GAIN, with_creases
from kinself.objects.solid import Kind, Solid, support
from kinself.objects.tangents import EDGES, Tangents, lean_of, tangents_of
from kinself.perception.placed_camera import PlacedCamera

YAWS = 4  # first guesses, from the longest edges
SAME_YAW = 0.08  # radians
ARCS = 6  # of directions, each of which is left out of one first guess
INDEPENDENT = 16  # residuals: neighbouring ones share their errors
USUAL_SIZES = np.array([0.02, 0.02, 0.03])  # metres: the prior, for what a picture leaves open
PRIOR_SIGMAS = np.array([1.0, 1.0, 0.05, 0.05, 0.05, 1.0])  # x, y, sizes and yaw
LEAN_SIGMA = 0.033  # radians
LEANS = 0.025, 0.14  # the least that matters, and the most that is tried
KNOWN_SIGMA = 0.0005  # metres: of sizes that were measured before
USUAL_HEIGHT = 0.7  # of a box, in widths
HEIGHT_SIGMA = 0.2
SMALL_BOX = 0.06  # metres: a wider one may well be a sheet of paper
OUTLIER_SIGMAS = 2.5
# The width of the weights in each step, as a multiple of that.
HULL_WIDTHS = np.inf, 6
POINT_WIDTHS = 2.5, 1.4, 1
FOLLOWED = 5  # of the guesses, besides the best of each kind
# Costs are in χ². A cone has a size more than a cylinder, and few things lie on a round side.
KIND_COSTS = np.array([1.0, 0.0, 3.0, 2.5, 2.0])
ACCIDENT_COST = 9.0
IN_LINE = 0.15  # radians
USUAL_COST = 5.0  # of a good fit. A rougher outline's costs are scaled down to it
# Beyond these, a shape is the less likely the further it goes.
TALL_BOX = 0.9  # its height in widths
LONG_BOX = 4.0  # its length in widths or heights: a pen is round
THICK_ROD = 0.02  # its radius, in metres
SLENDER = 3.0  # the height in widths of what stands
SHORT_ROD = 2.0  # its length in diameters
# Of a box's values: its height less the usual one, if its first or its second size is the width.
_EXCESS_HEIGHT = np.eye(6)[4] - 2 * USUAL_HEIGHT * np.eye(6)[2:4]


@dataclass(frozen=True, eq=False)
class _Guesses:
    """s solids, which are improved side by side."""

    kinds: Indices
    values: Array  # (s, 6)
    priors: Array  # (s, 6)
    sigmas: Array  # (6,), of the priors

    def __getitem__(self, rows: Indices) -> _Guesses:
        return _Guesses(self.kinds[rows], self.values[rows], self.priors[rows], self.sigmas)

    def residuals(self, tangents: Tangents, *, of_points: bool) -> tuple[Array, Array, Mask]:
        """Pixels by which the solids reach further, the Jacobian, and which of them may."""
        reaches, jacobian = support(self.kinds, self.values, tangents.normals)
        residuals = reaches - tangents.offsets
        if not of_points:
            return residuals, jacobian, tangents.hidden[: residuals.shape[1]]
        # Each point is held against the plane that it is nearest to.
        nearest = (residuals[:, None].astype(np.float32) + tangents.gaps).argmin(axis=2)
        count = residuals.shape[1]
        planes = np.empty((len(nearest), count + nearest.shape[1]), np.intp)
        planes[:, :count], planes[:, count:] = np.arange(count), nearest
        planes += np.arange(0, residuals.size, count)[:, None]
        residuals = residuals.take(planes)
        residuals[:, count:] += tangents.gaps[np.arange(len(tangents.gaps)), nearest]
        return residuals, jacobian.reshape(-1, 6).take(planes, axis=0), tangents.hidden

    def step(
        self, tangents: Tangents, width: float, *, of_points: bool, used: Array | float = 1.0
    ) -> tuple[_Guesses, Array, Array]:
        """The next guesses, and the χ² and the information matrices of these."""
        residuals, jacobian, hidden = self.residuals(tangents, of_points=of_points)
        first = width == np.inf  # the sizes that turn are not known yet
        if first:
            jacobian[..., 5] = 0
        behind = hidden if first else hidden & (residuals > 0)
        precision = np.where(behind, tangents.hidden_sigma**-2, tangents.sigma**-2)
        squares = residuals * residuals * precision
        robust = 1 / (1 + squares / (OUTLIER_SIGMAS * width) ** 2)
        share = INDEPENDENT / len(hidden)
        weights = robust * robust * precision * (share * used)
        weighted = jacobian.mT * weights[:, None]
        information = weighted @ jacobian
        offsets = self.values - self.priors
        pull = offsets / self.sigmas**2
        gradient = weighted @ residuals[..., None] + pull[..., None]
        hessian = information + np.diag(self.sigmas**-2.0)
        if not first:
            rows, excess = self._height_prior()
            hessian += rows * rows.mT
            gradient += rows * excess
        values = self.values - np.linalg.solve(hessian, gradient)[..., 0]
        values[:, 2:5] = np.maximum(values[:, 2:5], 0)
        costs = share * np.vecdot(squares, robust) + np.vecdot(offsets, pull)
        if of_points and hidden.any():
            # What is hidden bounds a solid on one side only, even where the solid just reaches it.
            weights = np.where(hidden, share / tangents.hidden_sigma**2, weights)
            information = jacobian.mT * weights[:, None] @ jacobian
        return _Guesses(self.kinds, values, self.priors, self.sigmas), costs, information

    def _height_prior(self) -> tuple[Array, Array]:
        """That a small box lies on a large face: the Jacobian (s, 6, 1) and residual, in sigmas.

        It decides for one that is seen square on, whose outline hardly tells depth from height.
        """
        _, _, first, second, height, _ = self.values.T
        width = 2 * np.minimum(first, second)
        excess = height - USUAL_HEIGHT * width
        width += 0.005
        small_box = (self.kinds == Kind.BOX) & (width < SMALL_BOX)
        weights = small_box / np.hypot(HEIGHT_SIGMA * width, excess / 2)
        rows = _EXCESS_HEIGHT.take(second < first, axis=0) * weights[:, None]
        return rows[..., None], (excess * weights)[:, None, None]

    def unlikeliness(self, heading: float) -> Array:
        """Of their shapes, before any picture: -2 log p."""
        first, second, height = self.values[:, 2:5].T + 1e-3
        length, width = 2 * np.maximum(first, second), 2 * np.minimum(first, second)
        of_box = [height / width / TALL_BOX, length / np.maximum(width, height) / LONG_BOX]
        is_ball = (self.kinds == Kind.CAPSULE) & (first < second / 5)
        of_rod = [second / THICK_ROD, ~is_ball * SHORT_ROD * second / (first + second / 4)]
        excess = np.where(self.kinds == Kind.BOX, of_box, (self.kinds >= Kind.ROD) * of_rod)
        costs = KIND_COSTS[self.kinds] + 6 * np.log(np.maximum(1, excess)).sum(axis=0)
        diameter = np.where(self.kinds == Kind.CYLINDER, 2 * first, length)
        slender = np.log(np.maximum(1, height / diameter / SLENDER))
        costs += 30 * slender * (self.kinds < Kind.ROD)
        # Whatever stands has nearly the outline of something that lies and points at the camera.
        # That would be an accident of the view (Freeman, Nature 368, 1994).
        is_box = self.kinds == Kind.BOX
        off_line = np.sin(self.values[:, 5] + np.pi / 2 * (is_box & (second > first)) - heading)
        lies = np.where(
            is_box, np.clip(length / width / 2 - 1, 0, 1), (self.kinds >= Kind.ROD) & ~is_ball
        )
        return np.asarray(costs + lies * ACCIDENT_COST * np.exp(-((off_line / IN_LINE) ** 2)))


def fit_solid(
    camera: PlacedCamera,
    region: BaseGeometry,
    covers: Sequence[BaseGeometry],
    level: float = 0.0,
    *,
    known: Solid | None = None,
    thorough: bool = False,
    creases: Array | None = None,
) -> Solid | None:
    """The likeliest solid with that outline, in ideal pixels. None if it is above the horizon.

    The `covers` may hide a part of it. Of a `known` solid only the place and yaw are sought.
    `thorough` also finds one from which something sticks out, such as a handle.
    """
    tangents = tangents_of(camera, region, covers, level)
    if tangents is None:
        return None

    def sharpened(fit: _Fit) -> _Fit:
        hopeless = fit.cost > least + 2 * MATCH_GAIN * max(1.0, least / USUAL_COST)
        if fit.solid.kind != Kind.BOX or hopeless or creases is None or not len(creases):
            return fit
        roughness = max(1.0, fit.cost / USUAL_COST)
        covariance = np.asarray(
            np.linalg.inv(fit.information / roughness + np.diag(fit.sigmas**-2.0)), float
        )
        values, more, cost = with_creases(
            camera, level, fit.solid.values, covariance, creases, sigma
        )
        if values[2:5].min() <= 0:
            return fit
        return fit._replace(
            solid=replace(fit.solid, values=values),
            prior=fit.prior + cost,
            information=fit.information + roughness * more,
        )

    sigma = tangents.sigma
    fits = _fit_each_kind(tangents, known, thorough)
    least = min(fit.cost for fit in fits)
    fits = list(map(sharpened, fits))
    if LEANS[0] < abs(lean := lean_of(camera, region)) < LEANS[1]:
        upright = partial(affinity.rotate, angle=-lean, origin=region.centroid, use_radians=True)
        if tangents := tangents_of(camera, upright(region), list(map(upright, covers)), level):
            fits += [
                fit._replace(
                    solid=replace(fit.solid, lean=lean), prior=fit.prior + (lean / LEAN_SIGMA) ** 2
                )
                for fit in _fit_each_kind(tangents, known, thorough=False)
                if fit.solid.kind < Kind.ROD
            ]
    return replace(_likeliest(fits), level=level)


class _Fit(NamedTuple):
    """The best solid of one kind."""

    solid: Solid
    cost: float  # χ²
    prior: float  # the same for its shape
    information: Array  # (6, 6), from the outline
    sigmas: Array  # (6,), of its prior


def _fit_each_kind(tangents: Tangents, known: Solid | None, thorough: bool) -> list[_Fit]:
    yaws = _likely_yaws(tangents)
    sigmas = PRIOR_SIGMAS.copy()
    if known:
        sigmas[2:5] = KNOWN_SIGMA
        starts = [(known.kind, yaw) for yaw in (known.values[5], *yaws, *yaws + np.pi / 2)]
    else:
        starts = [(Kind.CYLINDER, 0.0), (Kind.CONE, 0.0), *((Kind.BOX, yaw) for yaw in yaws)]
        starts += [(Kind.ROD, yaws[0]), (Kind.CAPSULE, yaws[0])]
    arcs = np.arange(ARCS if thorough else 0)[:, None] * 2 * np.pi / ARCS
    used = np.vstack([np.ones(len(tangents.angles)), np.cos(tangents.angles - arcs) < 0.5])
    sizes = known.values[2:5] if known else USUAL_SIZES
    priors = np.repeat([[*tangents.guess, *sizes, yaw] for _, yaw in starts], len(used), axis=0)
    guesses = _Guesses(np.repeat([kind for kind, _ in starts], len(used)), priors, priors, sigmas)
    used = np.tile(used, (len(starts), 1))
    for width in HULL_WIDTHS:
        guesses, _, _ = guesses.step(tangents, width, of_points=False, used=used)
    for width in POINT_WIDTHS:
        guesses, costs, information = guesses.step(tangents, width, of_points=True)
        if len(costs) > 2 * FOLLOWED:
            rows = np.union1d(_best_of_each(guesses.kinds, costs), np.argsort(costs)[:FOLLOWED])
            guesses, costs, information = guesses[rows], costs[rows], information[rows]
    unlikely = guesses.unlikeliness(tangents.heading) * (known is None)
    return [
        _Fit(
            Solid(Kind(guesses.kinds[i]), guesses.values[i]),
            costs[i],
            unlikely[i],
            information[i],
            sigmas,
        )
        for i in _best_of_each(guesses.kinds, costs + unlikely)
    ]


def _best_of_each(kinds: Indices, costs: Array) -> Indices:
    order = np.argsort(costs)
    return np.asarray(order[np.unique(kinds[order], return_index=True)[1]])


def _likely_yaws(tangents: Tangents) -> Array:
    """A level edge of the solid is at right angles to the normal of its tangent plane."""
    yaws = np.arctan2(tangents.normals[:EDGES, 0], -tangents.normals[:EDGES, 1])
    alike = np.abs(np.sin(2 * (yaws[:, None] - yaws))) < 2 * SAME_YAW
    return np.asarray(yaws[~np.tril(alike, -1).any(axis=1)][:YAWS])


def _likeliest(fits: list[_Fit]) -> Solid:
    """Its variances include its distances from the others, each by its probability."""
    roughness = max(1.0, min(fit.cost for fit in fits) / USUAL_COST)
    costs = np.array([fit.cost / roughness + fit.prior for fit in fits])
    best, _, _, information, prior_sigmas = fits[costs.argmin()]
    covariance = np.linalg.inv(information / roughness + np.diag(prior_sigmas**-2.0))
    deviations = np.sqrt(np.diag(covariance))
    solids = [fit.solid for fit in fits]
    size = 2 * deviations[2 : 3 if best.kind == Kind.CYLINDER else 4].max()
    height = 2 * deviations[3] if best.kind >= Kind.ROD else deviations[4]
    shapes = np.array([[*s.centre, s.extents[:2].min(), s.extents[2]] for s in solids])
    weights = np.exp((costs.min() - costs) / 2)
    x, y, *others = weights @ (shapes - shapes[costs.argmin()]) ** 2 / weights.sum()
    sigmas = np.sqrt(np.square([norm(deviations[:2]), size, height]) + np.array([x + y, *others]))
    return replace(best, sigmas=(*sigmas.tolist(), 0.0 if best.is_round else float(deviations[5])))
