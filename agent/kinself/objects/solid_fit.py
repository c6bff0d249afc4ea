"""Fits a solid that rests on a known level to its outline in one picture.

A tangent of the outline and the camera's centre e span a plane, which must touch the solid. With
its normal m and the solid's support function h, that is h(m) - m·e = 0: one equation for each of
a few dozen tangents, linear in all but the yaw. They are solved by Gauss-Newton with
Geman-McClure weights, for all kinds and several first guesses in one batch. Tangents rest on the
outline's bumps, so the last steps also use points along it, each against the nearest plane.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, Indices, Mask, norm
from kinself.objects.solid import Kind, Solid, support
from kinself.perception.placed_camera import PlacedCamera

DIRECTIONS = 40
POINTS = 64
EDGES = 14  # the longest of the outline and of its hull, whose own tangents are added
YAWS = 4  # first guesses, from the longest edges
ARCS = 8  # of directions, each of which is left out of one first guess
INDEPENDENT = 16  # residuals: neighbouring ones share their errors
EDGE_SIGMA = 0.001  # radians, as the camera sees it, and no less than
MIN_EDGE_SIGMA = 0.7  # pixels, nor than
SHAPE_SIGMA = 0.012  # of the outline's size: no real thing is quite a box
HIDDEN_SIGMA = 0.3  # of the outline's size: how far it may go on behind what hides it
USUAL_SIZES = np.array([0.02, 0.02, 0.03])  # metres: the prior, for what a picture leaves open
PRIOR_SIGMAS = np.array([1.0, 1.0, 0.05, 0.05, 0.05, 1.0])
KNOWN_SIGMA = 0.0005  # metres: of sizes that were measured before
OUTLIER_SIGMAS = 2.5
# The width of the weights in each step, as a multiple of that.
HULL_WIDTHS = np.inf, 10, 3
POINT_WIDTHS = 2.5, 1.4, 1, 1
FOLLOWED = 8  # of the guesses, the best
# Costs are in χ². A cone has a size more than a cylinder, and few things lie on a round side.
KIND_COSTS = np.array([0.5, 0.0, 3.0, 2.0, 2.0])
USUAL_COST = 5.0  # of a good fit. A rougher outline's costs are scaled down to it
MAX_BOX_HEIGHT = 2.0  # widths: a taller box seldom stands
MAX_LYING_RADIUS = 0.02  # metres: a thicker thing seldom lies on its side
AMBIGUOUS_COST = 1.0  # a fit that is within this of the best widens the uncertainty
FARTHEST = 3.0  # metres from the camera


def edge_sigma(camera: PlacedCamera, region: BaseGeometry) -> float:
    """The error of an outline, in pixels."""
    by_camera = max(MIN_EDGE_SIGMA, EDGE_SIGMA * camera.intrinsics.focal)
    return max(by_camera, SHAPE_SIGMA * float(np.sqrt(region.area)))


@dataclass(frozen=True, eq=False)
class _Tangents:
    """n planes that touch an outline, and k points along it. Normals turn metres into pixels."""

    normals: Array  # (n, 3), outwards
    offsets: Array  # (n,): m·e, with the origin on the level
    angles: Array  # (n,), of the normals in the picture
    gaps: Array  # (k, n): pixels by which each point lies inside each tangent
    hidden: Mask  # (n,): it touches where the outline is cut off, so the solid may go further
    hidden_points: Mask  # (k,)
    sigma: float  # pixels
    hidden_sigma: float
    guess: Array  # (2,): where the outline's middle meets the level


def _tangents(
    camera: PlacedCamera, region: BaseGeometry, cover: BaseGeometry, level: float
) -> _Tangents | None:
    sigma = edge_sigma(camera, region)
    hull = shapely.get_coordinates(region.convex_hull)
    rays = camera.directions(np.vstack([hull, hull.mean(axis=0)]))
    eye = camera.eye - (0, 0, level)
    if len(hull) < 4 or not 0 < eye[2] < -FARTHEST * rays[:, 2].min():
        return None
    rings = shapely.get_exterior_ring(shapely.get_parts(shapely.normalize(region)))  # clockwise
    corners = shapely.get_coordinates(max(rings, key=shapely.length).simplify(2 * sigma))
    edges = np.vstack([np.diff(corners, axis=0), np.diff(hull, axis=0)])
    edges = edges[np.argsort(-norm(edges))[:EDGES]]
    angles = np.append(
        np.arctan2(edges[:, 0], -edges[:, 1]), np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    )
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    reaches = hull @ directions.T
    # The depth only scales the residuals. The outline's lowest ray gives it well enough.
    rotation = camera.base_from_camera[:3, :3]
    distance = eye[2] / -rays[:, 2].min()
    focal = camera.intrinsics.focal
    normals = np.column_stack([directions, -reaches.max(axis=0) / focal]) @ rotation.T
    normals *= focal / (distance * rays[-1] @ rotation[:, 2])
    points = along(shapely.MultiLineString(list(rings)), POINTS)
    places = shapely.points(np.vstack([hull, points]))
    hidden = np.asarray(shapely.dwithin(cover, places, 3 * sigma))
    return _Tangents(
        normals,
        normals @ eye,
        angles,
        (reaches.max(axis=0) - points @ directions.T).astype(np.float32),
        hidden[reaches.argmax(axis=0)],
        hidden[len(hull) :],
        sigma,
        max(HIDDEN_SIGMA * np.sqrt(region.area), 10 * sigma),
        (eye + distance * rays[-1])[:2],
    )


def along(lines: BaseGeometry, count: int) -> Array:
    """Evenly spaced points (count, 2)."""
    points, parts = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    lengths = np.append(0, np.cumsum(norm(np.diff(points, axis=0)) * (np.diff(parts) == 0)))
    places = (np.arange(count) + 0.5) * lengths[-1] / count
    return np.column_stack([np.interp(places, lengths, each) for each in points.T])


@dataclass(frozen=True, eq=False)
class _Guesses:
    """s solids, which are improved side by side."""

    kinds: Indices
    values: Array  # (s, 6)
    priors: Array  # (s, 6)
    sigmas: Array  # (6,), of the priors

    def __getitem__(self, rows: Indices) -> _Guesses:
        return _Guesses(self.kinds[rows], self.values[rows], self.priors[rows], self.sigmas)

    def residuals(self, tangents: _Tangents, *, of_points: bool) -> tuple[Array, Array, Mask]:
        """Pixels by which the solids reach further, the Jacobian, and which of them may."""
        reaches, jacobian = support(self.kinds, self.values, tangents.normals)
        residuals = reaches - tangents.offsets
        if not of_points:
            return residuals, jacobian, tangents.hidden
        nearest = (residuals[:, None].astype(np.float32) + tangents.gaps).argmin(axis=2)
        rows = np.arange(len(nearest))[:, None]
        depths = residuals[rows, nearest] + tangents.gaps[np.arange(POINTS), nearest]
        return (
            np.hstack([residuals, depths]),
            np.hstack([jacobian, jacobian[rows, nearest]]),
            np.append(tangents.hidden, tangents.hidden_points),
        )

    def step(
        self, tangents: _Tangents, width: float, *, of_points: bool, used: Array | float = 1.0
    ) -> tuple[_Guesses, Array, Array]:
        """The next guesses, and the costs and information matrices of these."""
        residuals, jacobian, hidden = self.residuals(tangents, of_points=of_points)
        if np.isinf(
            width
        ):  # the first step: the sizes that the yaw's effect depends on are unknown
            jacobian[..., 5] = 0
        behind = hidden & ((residuals > 0) | np.isinf(width))
        noise = np.where(behind, tangents.hidden_sigma, tangents.sigma)
        squares = (residuals / noise) ** 2
        robust = 1 / (1 + squares / (OUTLIER_SIGMAS * width) ** 2)
        share = INDEPENDENT / len(hidden)
        weights = share * used * (robust / noise) ** 2
        prior = np.diag(self.sigmas**-2.0)
        offsets = self.values - self.priors
        weighted = jacobian.mT * weights[:, None]
        gradient = weighted @ residuals[..., None] + (offsets @ prior)[..., None]
        values = self.values - np.linalg.solve(weighted @ jacobian + prior, gradient)[..., 0]
        values[:, 2:5] = np.maximum(values[:, 2:5], 0)
        costs = share * (squares * robust).sum(axis=1) + (offsets @ prior * offsets).sum(axis=1)
        # What is hidden bounds a solid on one side only, even where the solid just reaches it.
        weights = np.where(hidden, share / tangents.hidden_sigma**2, weights)
        information = jacobian.mT * weights[:, None] @ jacobian + prior
        roughness = max(1.0, costs.min() / USUAL_COST)
        return (
            replace(self, values=values),
            costs / roughness + self._unlikeliness(),
            information / roughness,
        )

    def _unlikeliness(self) -> Array:
        first, second, height = self.values[:, 2:5].T + 1e-3
        tall = (self.kinds == Kind.BOX) * height / (2 * np.minimum(first, second)) / MAX_BOX_HEIGHT
        thick = (self.kinds >= Kind.ROD) * second / MAX_LYING_RADIUS
        return np.asarray(KIND_COSTS[self.kinds] + 4 * np.log(np.maximum(1, tall + thick)))


def fit_solid(
    camera: PlacedCamera,
    region: BaseGeometry,
    cover: BaseGeometry,
    level: float = 0.0,
    *,
    known: Solid | None = None,
    thorough: bool = False,
) -> Solid | None:
    """The likeliest solid with that outline, in ideal pixels. None if it is above the horizon.

    `cover` is what may hide a part of it. Of a `known` solid only the place and yaw are sought.
    `thorough` also finds one from which something sticks out, such as a handle.
    """
    tangents = _tangents(camera, region, cover, level)
    if tangents is None:
        return None
    # A level edge of the solid is at right angles to the normal of its tangent plane.
    yaws = np.arctan2(tangents.normals[:YAWS, 0], -tangents.normals[:YAWS, 1])
    sigmas = PRIOR_SIGMAS.copy()
    if known:
        sigmas[2:5] = KNOWN_SIGMA
        starts = [(known.kind, yaw) for yaw in (known.values[5], *yaws, *yaws + np.pi / 2)]
    else:
        starts = [(Kind.CYLINDER, 0.0), (Kind.CONE, 0.0), *((Kind.BOX, yaw) for yaw in yaws)]
        starts += [(Kind.ROD, yaws[0]), (Kind.CAPSULE, yaws[0])]
    arcs = np.arange(ARCS if thorough else 0)[:, None] * 2 * np.pi / ARCS
    weights = np.vstack([np.ones(len(tangents.angles)), np.cos(tangents.angles - arcs) < 0.5])
    kinds = np.repeat([kind for kind, _ in starts], len(weights))
    sizes = known.values[2:5] if known else USUAL_SIZES
    priors = np.repeat([[*tangents.guess, *sizes, yaw] for _, yaw in starts], len(weights), axis=0)
    guesses = _Guesses(kinds, priors, priors, sigmas)
    for width in HULL_WIDTHS:
        used = np.tile(weights, (len(starts), 1))
        guesses, _, _ = guesses.step(tangents, width, of_points=False, used=used)
    for width in POINT_WIDTHS:
        guesses, costs, information = guesses.step(tangents, width, of_points=True)
        order = np.argsort(costs)[:FOLLOWED]
        guesses, costs, information = guesses[order], costs[order], information[order]
    close = guesses[np.flatnonzero(costs <= costs[0] + AMBIGUOUS_COST)]
    solids = [Solid(Kind(k), v, level) for k, v in zip(close.kinds, close.values, strict=True)]
    return _with_sigmas(solids, np.linalg.inv(information[0]))


def _with_sigmas(solids: list[Solid], covariance: Array) -> Solid:
    """The first, with the sigmas of its covariance, or its distance from the others if larger."""
    best = solids[0]
    deviations = np.sqrt(np.diag(covariance))
    lying = best.kind in (Kind.ROD, Kind.CAPSULE)
    size = 2 * deviations[2 : 3 if best.kind == Kind.CYLINDER else 4].max()
    sigmas = np.array([norm(deviations[:2]), size, 2 * deviations[3] if lying else deviations[4]])
    for other in solids[1:]:
        width = abs(other.extents[:2].min() - best.extents[:2].min())
        height = abs(other.extents[2] - best.extents[2])
        sigmas = np.maximum(sigmas, np.array([norm(other.centre - best.centre), width, height]) / 2)
    yaw = 0.0 if best.is_round else deviations[5]
    return Solid(best.kind, best.values, best.level, (*sigmas.tolist(), float(yaw)))
