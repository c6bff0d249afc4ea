"""Undistortion by table look-up, which takes a tenth of the time of solving for each pixel."""

from __future__ import annotations

import math

import numpy as np

from kinself.perception.intrinsics import CameraIntrinsics, Points

CELLS = 256  # along the frame's longer side: the error is then below 0.01 pixels at 1280x720
BORDER_CELLS = 4  # around the frame, since an edge can be found a little outside it
ROWS_AT_ONCE = 8  # while the table is filled, to need little memory


class RayTable:
    """A lens's rays on a grid of pixels, interpolated bilinearly. Points are complex, x + iy."""

    def __init__(self, lens: CameraIntrinsics) -> None:
        assert lens.size
        self.lens = lens
        self._step = max(lens.size) / CELLS
        columns, rows = (
            self._step * np.arange(-BORDER_CELLS, math.ceil(side / self._step) + BORDER_CELLS + 1)
            for side in lens.size
        )
        self._table = np.zeros((len(rows), len(columns)), np.complex64)
        for top in range(0, len(rows), ROWS_AT_ONCE):
            strip = slice(top, top + ROWS_AT_ONCE)
            self._table[strip] = lens.rays(np.dstack(np.meshgrid(columns, rows[strip]))) @ [1, 1j]
        self._last = np.array([len(columns), len(rows)]) - 1.001
        self._strides = np.array([1, len(columns)])
        self._neighbours = np.array([[0], [1], [len(columns)], [len(columns) + 1]])

    def rays(self, pixels: Points) -> Points:
        """NaN near a pixel that no ray reaches. OpenCV 4's `remap` rounds to 1/32 of a cell."""
        cells = pixels.ravel().view(float).reshape(-1, 2) / self._step + BORDER_CELLS
        cells = np.fmin(np.fmax(cells, 0.0), self._last)
        whole = cells.astype(np.intp)
        x, y = (cells - whole).T
        around = self._table.take(whole @ self._strides + self._neighbours)
        left, right = around[:2] + y * (around[2:] - around[:2])
        return np.asarray((left + x * (right - left)).reshape(pixels.shape))
