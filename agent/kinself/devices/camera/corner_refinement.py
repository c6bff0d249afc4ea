"""Sub-pixel corners, as the intersections of lines fitted to a marker's four edges.

Blur rounds a corner off, so a corner finder puts it too far in, and the marker too far away. Blur
leaves a straight edge where it is. The method is that of AprilTag's `refine_edges`
(AprilRobotics/apriltag, apriltag.c), but the lines are fitted to rays, which no lens has bent.

Points are complex numbers, x + iy. Only the profiles are arrays: for a few corners, a numpy call
costs more than the arithmetic.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

import numpy as np

from kinself.devices.camera.images import Image, Quad, grey, interpolate
from kinself.devices.camera.ray_table import RayTable
from kinself.geometry import Array
from kinself.perception.intrinsics import Points

ALONG = np.linspace(0.12, 0.88, 16)  # where each edge has an intensity profile, from 0 to 1
ACROSS = np.linspace(-1, 1, 13)  # where each profile is sampled, in half-lengths
# A profile's half-length. It stays within the black border, and within the white margin.
PROFILE_CELLS = 0.75
MIN_PROFILE_PIXELS = 1.5
MAX_PROFILE_PIXELS = 5.0
CENTRED_PIXELS = 1.5  # corners that move further were not in the middle of their profiles
NO_EDGE = 100.0  # squared grey levels, summed over the profiles
# An edge is partly covered if its RMS distance from its line exceeds both.
MAX_RESIDUAL_PIXELS = 0.4
MAX_RESIDUAL_SHARE = 0.004  # of its length

_MIDPOINTS = (ACROSS[1:] + ACROSS[:-1]) / 2


@dataclass(slots=True)
class _Line:
    """A line fitted to the rays of one edge."""

    point: complex
    direction: complex  # of length 1
    residual: float  # the RMS distance of the rays from it; infinite if there is no edge

    def intersect(self, other: _Line) -> complex:
        """NaN if they are parallel."""
        sine = (self.direction / other.direction).imag or math.nan
        return (
            self.point + self.direction * ((other.point - self.point) / other.direction).imag / sine
        )


@dataclass(slots=True)
class _Fit:
    """The corners that were found near an outline, as rays."""

    corners: Quad
    rough: Quad
    straight: bool = True  # False: an edge is covered, or is not there
    moved: float = 0.0  # the corners' mean distance from the rough ones, in pixels


def corner_rays(image: Image, outlines: list[Quad], cells: int, table: RayTable) -> list[Quad]:
    """From each marker's rough corners in pixels to the rays of its refined corners.

    A marker is `cells` wide with its border. Its outline may be half a cell off: on a dark hand,
    OpenCV includes a narrow margin. Then long profiles find the edges roughly, and short ones are
    laid across them again. A marker with a covered edge keeps its rough corners.
    """
    fits = _fit(image, outlines, cells, table)
    return [
        fit.corners
        if fit.straight and fit.moved < CENTRED_PIXELS
        else _from_afar(image, outline, fit, cells, table)
        for outline, fit in zip(outlines, fits, strict=True)
    ]


def _from_afar(image: Image, outline: Quad, first: _Fit, cells: int, table: RayTable) -> Quad:
    fits = [first]
    (coarse,) = _fit(image, [outline], cells, table, math.inf)
    if coarse.moved < abs(outline[2] - outline[0]) / cells:
        centred = [table.lens.pixel(ray) for ray in coarse.corners]
        fits = [*_fit(image, [centred], cells, table), first]
    good = (fit.corners for fit in fits if fit.straight and fit.moved < MAX_PROFILE_PIXELS)
    return next(good, first.rough)


def _fit(
    image: Image,
    outlines: list[Quad],
    cells: int,
    table: RayTable,
    longest: float = MAX_PROFILE_PIXELS,
) -> list[_Fit]:
    edges = np.array([_edge(outline, k, cells, longest) for outline in outlines for k in range(4)])
    starts = edges[:, 0:1]
    normals = edges[:, 2:3]
    centres = starts + edges[:, 1:2] * ALONG
    offsets, weights = _locate_edges(image, centres[..., None] + normals[..., None] * ACROSS)
    rays = table.rays(np.concatenate([starts, centres + offsets * normals], axis=1))
    rough = rays[:, 0].tolist()
    lines = _fit_lines(rays[:, 1:], weights)
    focal = table.lens.focal
    return [
        _intersections(lines[k : k + 4], rough[k : k + 4], focal) for k in range(0, len(lines), 4)
    ]


def _intersections(lines: list[_Line], rough: Quad, focal: float) -> _Fit:
    fit = _Fit([], rough)
    for index, line in enumerate(lines):
        corner = line.intersect(lines[index - 1])
        length = abs(rough[index - 3] - rough[index])
        fit.corners.append(corner)
        fit.straight &= line.residual < max(
            MAX_RESIDUAL_PIXELS / focal, MAX_RESIDUAL_SHARE * length
        )
        fit.moved += focal * abs(corner - rough[index]) / 4
    return fit


def _edge(
    outline: Quad, index: int, cells: int, longest: float
) -> tuple[complex, complex, complex]:
    """Its start, the vector to its end, and the outer half of a profile across it."""
    start = outline[index]
    end = outline[(index + 1) % 4]
    normal = (end - start) / (1j * abs(end - start)) if end != start else 1j
    width = abs(((outline[(index + 2) % 4] - end) / normal).real)
    half_length = min(max(PROFILE_CELLS * width / cells, MIN_PROFILE_PIXELS), longest)
    return start, end - start, half_length * normal


def _locate_edges(image: Image, profiles: Points) -> tuple[Array, Array]:
    """Where black becomes white along each profile (..., len(ACROSS)), from -1 to 1, and a weight.

    That is the centroid Σ g²·t / Σ g² of the positive intensity gradients g. The weight is Σ g².
    """
    levels = grey(interpolate(image, profiles)).astype(float).reshape(profiles.shape)
    gradients = np.maximum(levels[..., 1:] - levels[..., :-1], 0.0)
    squares = gradients * gradients
    weights = squares.sum(axis=-1) + 1e-9
    return (squares * _MIDPOINTS).sum(axis=-1) / weights, weights


def _fit_lines(points: Points, weights: Array) -> list[_Line]:
    """Weighted total least squares for each row of `points`.

    With the weighted mean E and the centroid c = E[p], let m = E[(p - c)²] and v = E[|p - c|²].
    The line's angle is half that of m, and the mean squared distance from it is (v - |m|) / 2.
    """
    weighted = weights * points
    moments = np.array([weights, weighted, weighted * points, weighted * points.conj()])
    lines = []
    for total, first, second, absolute in moments.sum(axis=-1).T.tolist():
        centroid = first / total
        moment = second / total - centroid * centroid
        variance = (absolute / total - centroid * centroid.conjugate()).real
        residual = math.sqrt(abs(variance - abs(moment)) / 2) if total.real > NO_EDGE else math.inf
        lines.append(_Line(centroid, cmath.rect(1, cmath.phase(moment) / 2), residual))
    return lines
