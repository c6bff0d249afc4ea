"""Where the table is in a picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinself.devices.camera.detector import Detection
from kinself.devices.camera.segmentation.arrays import (
    Mask,
    painted,
    rescaled,
    resized,
)
from kinself.geometry import Array, norm, rotation_from_quaternion, transform
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.table import intersect_level
from kinself.protocol.camera import Look

GRID_STEP = 16  # pixels between the rays that are computed; the others are interpolated
CARD = 1.55  # the side of a marker with its white margin, as a multiple of the black square's
FLAT_ERROR = 0.04  # of a marker's side and diagonal, as measured in the table's plane


@dataclass(frozen=True, eq=False)
class TableView:
    """A `Look`, for a picture of this size."""

    look: Look
    size: tuple[int, int]

    @cached_property
    def _lens(self) -> CameraIntrinsics:
        return CameraIntrinsics.from_message(self.look.lens, self.look.size)

    @cached_property
    def _base_from_camera(self) -> Array:
        rotation = rotation_from_quaternion(np.array(self.look.orientation.xyzw))
        return transform(np.array(self.look.position), rotation)

    def on_table(self, pixels: Array) -> Array:
        """The points (..., 3) of the table that pixels show. NaN above the horizon."""
        return intersect_level(self._base_from_camera, self.rays(pixels), 0.0)

    def rays(self, pixels: Array) -> Array:
        return self._lens.rays(rescaled(pixels, self.size, self.look.size))

    def pixels(self, rays: Array) -> Array:
        return rescaled(self._lens.pixels(rays), self.look.size, self.size)

    def project(self, points: Array) -> Array:
        """The pixels of points (..., 3) in the base frame."""
        pose = self._base_from_camera
        pixels = self._lens.project((points - pose[:3, 3]) @ pose[:3, :3])
        return rescaled(pixels, self.look.size, self.size)

    @cached_property
    def rays_from_table(self) -> Array:
        """The homography (3, 3) from a point (x, y, 1) of the table to its ray."""
        return np.asarray(np.linalg.inv(self._base_from_camera)[:3, [0, 1, 3]])

    @cached_property
    def grid(self) -> Array:
        """Pixels (rows, columns, 2), such that `resized` interpolates between them."""
        columns, rows = (max(2, side // GRID_STEP) for side in self.size)
        cells = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows)))
        return rescaled(cells, (columns, rows), self.size)

    @cached_property
    def _grid_on_table(self) -> Array:
        return np.nan_to_num(self.on_table(self.grid), nan=100.0)

    @cached_property
    def patch(self) -> Mask:
        """The table within the arm's reach."""
        distance = norm(self._grid_on_table[..., :2] - self.look.centre).astype(np.float32)
        return np.asarray(resized(distance, self.size) < self.look.reach)

    @cached_property
    def metres_per_pixel(self) -> float:
        """In the middle of what is in view of the patch."""
        points = self._grid_on_table.reshape(-1, 3)
        near = points[norm(points[:, :2] - self.look.centre) < self.look.reach]
        distance = np.median(norm(near - self.look.position)) if len(near) else 1.0
        return float(distance / self._lens.focal * self.look.size[0] / self.size[0])

    @cached_property
    def hidden(self) -> Mask:
        polygons = (np.array(polygon) for polygon in self.look.hidden)
        return painted((rescaled(each, self.look.size, self.size) for each in polygons), self.size)

    def cards(self, markers: Sequence[Detection]) -> Mask:
        """The markers that lie flat on the table, with their margins."""
        cards = []
        for marker in markers:
            corners = self.on_table(rescaled(np.array(marker.corners), self.look.size, self.size))
            sides = norm(corners - np.roll(corners, 1, axis=0))
            diagonals = norm(corners[:2] - corners[2:]) / np.sqrt(2)
            if (np.abs(np.append(sides, diagonals) / marker.side - 1) < FLAT_ERROR).all():
                middle = corners.mean(axis=0)
                cards.append(self.project(middle + CARD * (corners - middle)))
        return painted((card for card in cards if np.isfinite(card).all()), self.size)
