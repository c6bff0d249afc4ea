"""Finds how the hand is turned about the last joint, from where its jaw moved in a picture.

A marker cannot show that angle, since its own place on the hand is unknown. For each angle θ, the
description says which pixels the jaw covers at exactly one of its two openings. That mask P(θ) is
compared with the pixels M that the camera saw change, by normalised cross-correlation:

    r(θ) = cov(P(θ), M) / √(var P(θ) · var M)

Pixels of the rest of the hand are left out, since the jaw may be hidden there, or look the same.
A shadow that moves too lowers every r alike, and a change of the whole picture gives none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely

from kinself.description.arm import ArmDescription, Capsules
from kinself.geometry import Array, norm, so3_exp, transform
from kinself.objects.silhouette import ray_clearance
from kinself.perception.placed_camera import PlacedCamera

ANGLES = np.linspace(-np.pi, np.pi, 120, endpoint=False)
GRID = 56  # rays along each side of the part of the picture that is examined
EDGE = 0.004  # metres within a capsule's surface, over which the real jaw may begin
MIN_CORRELATION = 0.65
TIE = 0.85  # of the best correlation: an angle with more is not ruled out
MAX_SPREAD = 0.35  # radians from the estimate, of the angles that are not ruled out


def correlations(
    description: ArmDescription, camera: PlacedCamera, changed: list[Array], travels: Array
) -> Array:
    """r at each of `ANGLES`, for a camera in the hand's frame and polygons (n, 2) in its pixels.

    `travels` (2,) are the jaw's, before and after.
    """
    gripper = description.gripper
    assert gripper
    axis = description.chain.axes[-1]
    at_hinge = norm(gripper.capsules.ends[..., :2]).min(axis=1) < gripper.capsules.radii
    jaws = [gripper.capsules_at(travel)[~at_hinge] for travel in travels]
    hand = description.capsules[description.capsules.links == len(description.slides)]
    still = Capsules.join(hand, gripper.capsules_at(travels.mean())[at_hinge])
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
    rows = [np.column_stack([part.ends.reshape(-1, 6), part.radii]) for part in (*jaws, still)]
    found = np.empty(len(ANGLES))
    for index, turn in enumerate(turns):  # to turn the camera back is to turn the hand
        turned = replace(camera, base_from_camera=turn.T @ camera.base_from_camera)
        depths = np.array([-ray_clearance(turned, row, ideal) for row in rows])
        before, after, hidden = np.clip(depths / EDGE, 0, 1)
        (by_jaw, both), (_, by_seen) = np.cov(np.abs(after - before), seen, aweights=1.01 - hidden)
        found[index] = both / np.sqrt(by_jaw * by_seen + 1e-12)
    return found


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
    """The middle of the peak of the clear views' mean correlation, if it is the only one."""
    if not (clear := [curve for curve in curves if curve.max() >= MIN_CORRELATION]):
        return None
    mean = np.mean(clear, axis=0)
    weights = np.maximum(mean - TIE * mean.max(), 0)
    angle = float(np.angle(weights @ np.exp(1j * ANGLES)))
    apart = np.abs(np.angle(np.exp(1j * (ANGLES - angle))))
    agreed = mean.max() >= MIN_CORRELATION and apart[weights > 0].max() <= MAX_SPREAD
    return angle if agreed else None
