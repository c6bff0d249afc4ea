"""How far a marker's outer edges seem to lie from where they are, by the edges inside it.

A camera blurs light, and then bends and clips its levels. So white spreads into black by some b,
the more the brighter and softer the picture is. A narrow margin moves the outer edges as well.
The edges between a marker's cells have no margin, and face both ways. Along each axis, the edge at
t (0 to 1 across the marker) with the polarity p (+1 from black to white) is seen shifted by

    (1 - t) · s₀ + t · s₁ - p · b

where s₀ and s₁ are the shifts from the outline to the true outer edges. They are found by weighted
least squares. An outer edge takes part only where its margin is as white as the cells are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from kinself.devices.camera.dictionaries import marker_cells
from kinself.devices.camera.images import Image, Quad, grey, interpolate
from kinself.geometry import Array, Mask
from kinself.perception.intrinsics import CameraIntrinsics, Points

PROFILE_CELLS = 0.6  # a profile's half-length
MAX_PROFILE_PIXELS = 10.0
ALONG = 0.3, 0.5, 0.7  # where the edge of each cell has a profile
ACROSS = np.linspace(-1, 1, 21)
FULL_RISE = 0.9  # of the inner edges' median: an outer edge with less has a narrow margin
FAINT_RISE = 0.5  # an inner edge with less is covered, or in glare
NO_RISE = 0.1  # outer edges with less are no edges
MAX_ERROR_CELLS = 0.1  # from the fitted grid, for three quarters of the inner edges
PRIOR_PIXELS = 1.0  # the standard deviation of s₀, s₁ and b
MIN_NOISE_PIXELS = 0.03
SIGNIFICANT_PIXELS = 0.07
CENTRED_PIXELS = 0.3  # profiles that are further from their edges are laid again
ROUNDS = 3

_MIDPOINTS = (ACROSS[1:] + ACROSS[:-1]) / 2
_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)


@dataclass(frozen=True, eq=False)
class _CellEdges:
    """The edges between a marker's black and white cells, in a unit square. Points are x + iy."""

    middles: Points
    to_white: Points  # across the edge, one cell long
    outer: Mask
    design: Array  # (k, 6): a shift towards white, by s₀, s₁ and b along x and then along y


@lru_cache(maxsize=256)
def _cell_edges(dictionary: str, marker: int) -> _CellEdges:
    white = np.pad(marker_cells(dictionary, marker) > 0, 1, constant_values=True).astype(int)
    cells = len(white) - 2
    parts = []
    for axis, picture in enumerate((white, white.T)):
        steps = np.diff(picture[1:-1])
        row, column = np.repeat(np.nonzero(steps), len(ALONG), axis=1)
        polarity = steps[row, column]
        t = column / cells
        along = (row + np.resize(ALONG, len(row))) / cells
        design = np.zeros((len(t), 2, 3))
        design[:, axis] = np.column_stack([polarity * (1 - t), polarity * t, -np.ones(len(t))])
        middles = along + 1j * t if axis else t + 1j * along
        outer = column % cells == 0
        parts.append((middles, polarity * 1j**axis / cells, outer, design.reshape(-1, 6)))
    return _CellEdges(*map(np.concatenate, zip(*parts, strict=True)))


def edge_offsets(
    image: Image, rays: Quad, lens: CameraIntrinsics, dictionary: str, marker: int
) -> Quad | None:
    """What to add to each corner of the outline `rays`, to bring its edges where they belong.

    None if the black border does not end where the cells say that it must.
    """
    edges = _cell_edges(dictionary, marker)
    outline = np.array(rays, np.complex64).view(np.float32).reshape(4, 2)
    homography = cv2.getPerspectiveTransform(_UNIT_SQUARE, outline)
    ends = edges.middles + np.array([[-0.01], [0.01]]) * edges.to_white
    plane = cv2.perspectiveTransform(ends.view(float).reshape(2, -1, 2), homography)
    before, after = lens.pixels(np.asarray(plane, float)) @ [1, 1j]
    centres = (before + after) / 2
    cell = (after - before) / 0.02  # in pixels
    width = float(np.abs(cell).mean())
    reach = min(PROFILE_CELLS, MAX_PROFILE_PIXELS / width)
    prior = (width / PRIOR_PIXELS) ** 2 * np.eye(6)
    shifts = np.zeros(6)  # in cells
    for _ in range(ROUNDS):
        expected = edges.design @ shifts
        profiles = centres[:, None] + cell[:, None] * (expected[:, None] + reach * ACROSS)
        levels = grey(interpolate(image, profiles)).astype(float)
        squares = np.maximum(levels[:, 1:] - levels[:, :-1], 0.0) ** 2
        seen = expected + reach * (squares @ _MIDPOINTS) / (squares.sum(axis=1) + 1e-9)
        rises = levels[:, -1] - levels[:, 0]
        usual = _quantile(rises[~edges.outer], 0.5)
        usable = rises > usual * np.where(edges.outer, FULL_RISE, FAINT_RISE)
        if not usable.any():
            return None
        shifts = _robust_fit(edges.design[usable], seen[usable], prior, MIN_NOISE_PIXELS / width)
        if np.abs(edges.design @ shifts - expected).max() * width < CENTRED_PIXELS:
            break
    errors = np.where(usable, np.abs(seen - edges.design @ shifts), np.inf)
    misfit = _quantile(errors[~edges.outer], 0.75)
    margin = _quantile((levels.max(axis=1) - levels[:, 0])[edges.outer], 0.5)
    if not (misfit < MAX_ERROR_CELLS and margin > NO_RISE * usual):
        return None
    # Breiman's garrote: a shift within the noise would only add that noise to later frames.
    shifts *= 1 - 1 / np.maximum((shifts * width / SIGNIFICANT_PIXELS) ** 2, 1)
    moves = shifts[[[0, 3], [1, 3], [1, 4], [0, 4]]] * abs(edges.to_white[0])
    old, new = cv2.perspectiveTransform(_UNIT_SQUARE + np.array([0 * moves, moves]), homography)
    return [complex(x, y) for x, y in (new - old).tolist()]


def _robust_fit(design: Array, seen: Array, prior: Array, min_noise: float) -> Array:
    """One reweighting by Cauchy's loss. `prior` is the precision of a zero-mean Gaussian."""
    weighted = design.T / min_noise**2
    errors = seen - design @ np.linalg.solve(weighted @ design + prior, weighted @ seen)
    noise = max(min_noise, 1.5 * _quantile(np.abs(errors), 0.5))
    weighted = design.T / (noise**2 + errors**2 / 4)
    return np.asarray(np.linalg.solve(weighted @ design + prior, weighted @ seen))


def _quantile(values: Array, share: float) -> float:
    """`np.quantile` takes twenty times as long."""
    return float(np.sort(values)[int(share * len(values))])
