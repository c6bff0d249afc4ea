"""Tells a closed tin from a bowl, which have the same outline."""

from __future__ import annotations

import numpy as np

from kinself.devices.camera.images import interpolate
from kinself.devices.camera.segmentation.arrays import Floats, channel_mean, local_mean
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.geometry import Array, norm

EVEN = 0.05  # of its brightness, by which a lid's may vary
_DISC = np.ravel(np.linspace(0.2, 0.85, 6)[:, None] * np.exp(2j * np.pi * np.arange(24) / 24))


def has_lid(picture: Floats, origin: Array, view: TableView, border: Array) -> bool:
    """Whether the top of a round thing with this border (n, 2) is evenly lit, and so flat.

    The border's pixels are those of a `picture` that begins at `origin` in the view.
    The walls in an opening face every way, and are shaded accordingly. The top appears as an
    ellipse that is as wide as the thing, and flattened by the sine of the camera's elevation.
    """
    foot = view.on_table(origin + border.mean(axis=0))
    ray = np.array(view.look.position) - foot
    here, above = view.project(foot + np.array([[0, 0, 0], [0, 0, 0.01]])) @ np.array([1, 1j])
    if not np.isfinite(above - here) or above == here:
        return False
    up = (above - here) / abs(above - here)
    turned = border @ np.array([1, 1j]) / up  # the real part points up
    radius = np.ptp(turned.imag) / 2
    depth = radius * ray[2] / norm(ray)
    middle = turned.real.max() - depth + 1j * (turned.imag.max() - radius)
    points = (middle + depth * _DISC.real + 1j * radius * _DISC.imag) * up
    levels = local_mean(channel_mean(interpolate(picture, points.reshape(6, -1))), 1)
    return bool(np.ptp(levels) < EVEN * levels.mean() + 1)
