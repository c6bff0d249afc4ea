"""Follows the table through the picture when the camera is bumped."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    eroded,
    local_mean,
    resized,
    size_of,
)
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.geometry import Array, norm

MIN_MATCHES = 12
STILL_PIXELS = 0.3
STILL_SHARE = 0.15  # of the points. A turn about the optical axis leaves fewer in place
MOVED_PIXELS = 1.0  # by the camera's pose, which is noisier
_NEAR_ORIGIN = 0.02 * np.array([[1.0, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]])


def contrast(picture: Floats, radius: int = 8) -> Image:
    """The local contrast, which a change of light leaves alone."""
    level = cv2.log(channel_mean(picture) + 10)
    return np.asarray((128 + 300 * (level - local_mean(level, radius))).clip(0, 255), np.uint8)


def features(image: Image, where: Mask, count: int) -> Array:
    """Shi and Tomasi's corners (n, 2), spread over the picture."""
    found = cv2.goodFeaturesToTrack(
        image, count, 0.003, image.shape[1] / 30, mask=where.view(np.uint8), blockSize=5
    )
    return np.zeros((0, 2)) if found is None else found.reshape(-1, 2).astype(float)


def matches(
    before: Image,
    now: Image,
    points: Array,
    window: int,
    shift: Sequence[float] = (0, 0),
    levels: int = 3,
) -> tuple[Array, Array]:
    """The points that are found again by pyramidal Lucas-Kanade, and where."""
    if not len(points):
        return points, points
    start = points.astype(np.float32)
    ends, found, errors = cv2.calcOpticalFlowPyrLK(
        before,
        now,
        start,
        start + np.array(shift, np.float32),
        winSize=(window, window),
        maxLevel=levels,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    good = (found.ravel() > 0) & (errors.ravel() < 15)
    return points[good], ends[good].astype(float)


def is_still(starts: Array, ends: Array) -> bool:
    """Things, shadows and noise move some of the points, but a bump moves all alike."""
    shifts = ends - starts
    some_stay = np.mean(norm(shifts) < STILL_PIXELS) > STILL_SHARE
    return bool(some_stay and norm(np.median(shifts, axis=0)) < STILL_PIXELS)


def homography(starts: Array, ends: Array, tolerance: float) -> Array | None:
    """By RANSAC. None if too few points agree."""
    if len(starts) < MIN_MATCHES:
        return None
    matrix, agree = cv2.findHomography(starts, ends, cv2.RANSAC, tolerance, maxIters=300)
    enough = matrix is not None and agree.sum() >= max(MIN_MATCHES, 0.4 * len(starts))
    return np.asarray(matrix) if enough else None


def realignment(
    background: Floats, known: Mask, old: TableView, picture: Floats, new: TableView
) -> Floats | None:
    """For each pixel of the picture, its place in the background. None: the camera has not moved.

    The two poses give the homography of the table's plane, and the table's pattern corrects it.
    A lens that was learned meanwhile changes the pose, but not where the base marker appears.
    """
    same_size = old.size == new.size
    shift = norm(old.project(_NEAR_ORIGIN) - new.project(_NEAR_ORIGIN)).max()
    moved = not (same_size and shift < MOVED_PIXELS)
    if same_size:
        half = new.size[0] // 2, new.size[1] // 2
        before, now = (contrast(resized(each, half), 4) for each in (background, picture))
        corners = features(before, eroded(known[::2, ::2].copy(), 3), 60)
        starts, ends = matches(before, now, corners, 11, levels=2)
        if is_still(2 * starts, 2 * ends) if len(starts) >= MIN_MATCHES else not moved:
            return None
    now = contrast(picture)
    source = old if moved else new
    old_from_new = source.rays_from_table @ np.linalg.inv(new.rays_from_table)
    places = _places(source, new, old_from_new)
    for _ in range(2):
        before = contrast(warped(background, places))
        table = eroded(warped_mask(known, places) & new.patch, 6)
        starts, ends = matches(before, now, features(before, table, 200), 21)
        pixel = float(norm(new.rays(new.grid[0, 0] + 1) - new.rays(new.grid[0, 0])))
        correction = homography(new.rays(ends), new.rays(starts), np.nan_to_num(pixel, nan=2e-3))
        if correction is None:
            return places if moved else None
        if not moved and np.median(norm(ends - starts)) < 2 * STILL_PIXELS:
            return None  # noise on a plain table
        old_from_new = old_from_new @ correction
        places = _places(source, new, old_from_new)
        moved = True
    return places


def _places(old: TableView, new: TableView, old_from_new: Array) -> Floats:
    width, height = new.size
    columns, rows = width // 8 + 1, height // 8 + 1
    grid = np.dstack(np.meshgrid(8.0 * np.arange(columns + 1), 8.0 * np.arange(rows + 1)))
    rays = new.rays(grid) @ old_from_new[:, :2].T + old_from_new[:, 2]
    with np.errstate(all="ignore"):
        coarse = old.pixels(rays[..., :2] / np.where(rays[..., 2:] > 0, rays[..., 2:], np.nan))
    coarse = np.nan_to_num(coarse, nan=-1e4).clip(-1e4, 1e4).astype(np.float32)
    return cv2.warpAffine(coarse, np.array([[8.0, 0, 0], [0, 8, 0]]), new.size)


def warped(picture: Floats, places: Floats) -> Floats:
    moved = cv2.remap(picture, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(moved.clip(min=0))


def warped_mask(mask: Mask, places: Floats) -> Mask:
    moved = cv2.remap(mask.view(np.uint8), places, None, cv2.INTER_NEAREST).view(bool)
    assert size_of(moved) == size_of(places)
    return eroded(moved, 1)
