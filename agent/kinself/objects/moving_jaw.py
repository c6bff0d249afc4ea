"""Finds how the hand is turned about the last joint, from where its jaw moved in a picture.

A marker cannot show that angle, since its own place on the hand is unknown. For each angle θ, the
description says which pixels the jaw covers at exactly one of its two openings. That mask P(θ) is
compared with the pixels M that the camera saw change, by normalised cross-correlation:

    r(θ) = cov(P(θ), M) / √(var P(θ) · var M)

A shadow that moves too lowers every r alike, and a change of the whole picture gives none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely

from kinself.description.arm import Capsules
from kinself.geometry import Array, norm, so3_exp, transform
from kinself.objects.silhouette import ray_clearance
from kinself.perception.placed_camera import PlacedCamera

ANGLES = np.linspace(-np.pi, np.pi, 120, endpoint=False)
GRID = 56  # rays along each side of the part of the picture that is examined
EDGE = 0.004  # metres within a capsule's surface, over which the real jaw may begin
MIN_CORRELATION = 0.4
TIE = 0.85  # of the best correlation: an angle with more is not ruled out
MAX_SPREAD = 0.35  # radians from the estimate, of the angles that are not ruled out


def correlations(
    camera: PlacedCamera, changed: list[Array], jaws: list[Capsules], axis: Array
) -> Array:
    """r at each of `ANGLES`, for polygons (n, 2) in pixels.

    The camera, the jaw at its two openings and the joint's axis are given in the hand's frame.
    """
    turns = transform(np.zeros(3), so3_exp(ANGLES[:, None] * axis))
    ends = Capsules.join(*jaws).ends.reshape(-1, 3)
    pixels = _grid_over(camera, ends @ turns[:, :3, :3].mT)
    ideal = camera.undistort(pixels)
    reached = np.isfinite(ideal[:, 0])
    pixels, ideal = pixels[reached], ideal[reached]
    seen = np.zeros(len(pixels), bool)
    for polygon in changed:
        seen |= shapely.contains_xy(shapely.Polygon(polygon), pixels)
    if seen.all() or not seen.any():
        return np.zeros(len(ANGLES))
    rows = [np.column_stack([jaw.ends.reshape(-1, 6), jaw.radii]) for jaw in jaws]
    predicted = np.empty((len(ANGLES), len(pixels)))
    for index, turn in enumerate(turns):  # to turn the camera back is to turn the hand
        turned = replace(camera, base_from_camera=turn.T @ camera.base_from_camera)
        before, after = (np.clip(-ray_clearance(turned, row, ideal) / EDGE, 0, 1) for row in rows)
        predicted[index] = np.abs(after - before)
    predicted -= predicted.mean(axis=1, keepdims=True)
    centred = seen - seen.mean()
    return np.asarray(predicted @ centred / (norm(predicted) * norm(centred) + 1e-9))


def _grid_over(camera: PlacedCamera, points: Array) -> Array:
    """Pixels (n, 2) of the picture, over the place of the points and a margin."""
    size = np.array(camera.intrinsics.size)
    pixels = np.clip(camera.pixels(points.reshape(-1, 3)), 0, size)
    pixels = pixels[np.isfinite(pixels[:, 0])]
    if not len(pixels):
        return np.empty((0, 2))
    margin = 0.15 * np.ptp(pixels, axis=0).max()
    low, high = np.clip([pixels.min(axis=0) - margin, pixels.max(axis=0) + margin], 0, size)
    return np.dstack(np.meshgrid(*np.linspace(low, high, GRID).T)).reshape(-1, 2)


def best_angle(curves: list[Array]) -> float | None:
    """The middle of the peak of the views' mean correlation. None, unless that is the only one."""
    mean = np.mean([curve for curve in curves if curve.any()] or [np.zeros(len(ANGLES))], axis=0)
    if mean.max() < MIN_CORRELATION:
        return None
    weights = np.maximum(mean - TIE * mean.max(), 0)
    angle = float(np.angle(weights @ np.exp(1j * ANGLES)))
    apart = np.abs(np.angle(np.exp(1j * (ANGLES - angle))))
    return angle if apart[weights > 0].max() <= MAX_SPREAD else None
