"""Distances between line segments, and from segments to boxes and cylinders, in batches.

The collision checker calls the tests with the coordinates first, (3, m), which numpy handles
several times faster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array

_CYCLE = np.array([0, 1, 2, 0])  # rows [:3] and [1:] of it pair each axis with the next
_ENDS = np.array([[1.0], [-1.0]])
_SHARES = np.array([[1.0], [0.0], [-1.0]])  # of a segment's half: its ends and its middle


@dataclass(frozen=True, eq=False)
class Aabb:
    """An axis-aligned box in the base frame. One with no name marks a remembered contact."""

    name: str
    low: Array
    high: Array

    @property
    def label(self) -> str:
        return f"the box {self.name!r}" if self.name else "something that it touched before"

    @property
    def fields(self) -> dict[str, object]:
        """What a refusal adds to its status."""
        return {}


def segment_box_separation(offset: Array, half: Array, extent: Array) -> Array:
    """A lower bound (m,) on the distance from a segment to a box, by the separating axis test.

    The segment is c + offset ± half, and the box c ± extent, all (3, m). Along a unit vector a,
    their gap is |a · offset| - |a · half| - |a| · extent. This is the widest gap along the three
    coordinate axes and their cross products with the segment. It is below zero exactly where the
    two overlap, and is then minus the depth.
    """
    along_axes = (np.abs(offset) - np.abs(half) - extent).max(axis=0)
    offset = offset[_CYCLE]
    half = half[_CYCLE]
    extent = extent[_CYCLE]
    size = np.abs(half)
    across = np.abs(offset[:3] * half[1:] - offset[1:] * half[:3])
    across -= extent[:3] * size[1:] + extent[1:] * size[:3]
    squares = half * half
    # The small terms rule out the cross product with an axis that the segment is parallel to.
    across = (across - 1e-15) / np.sqrt(squares[:3] + squares[1:] + 1e-36)
    return np.asarray(np.maximum(along_axes, across.max(axis=0)))


def segment_box_distance(offset: Array, half: Array, extent: Array) -> Array:
    """A closer lower bound than `segment_box_separation`, which is up to √3 short at a corner.

    It also tries the axes from the box's closest points to the segment's two ends. So it is exact
    unless a corner is closest to an inner point of the segment. For the end offset ± half, at
    `a` from the box, the gap along `a` is |a| - 2·max(0, ±a · half) / |a|.
    """
    ends = offset[:, None] + _ENDS * half[:, None]
    axes = ends - np.minimum(np.maximum(ends, -extent[:, None]), extent[:, None])
    squares = _dot(axes, axes)
    nearer = np.maximum(_ENDS * _dot(axes, half[:, None]), 0.0)
    # The small terms rule out an end that is inside the box.
    gaps = (squares - 2 * nearer - 1e-15) / np.sqrt(squares + 1e-36)
    return np.asarray(np.maximum(segment_box_separation(offset, half, extent), gaps.max(axis=0)))


def segment_cylinder_distance(offset: Array, half: Array, extent: Array) -> Array:
    """As `segment_box_distance`, to the upright cylinder whose radius r and half height h are
    extent[0] and extent[2].

    Along a unit vector a, the gap is |a · offset| - |a · half| - r·|a_xy| - h·|a_z|. The axes tried
    are the vertical, the horizontal one to the segment as seen from above, and those from the
    cylinder to a few points of the segment, also turned square to the segment.
    """
    radius, height = extent[0], extent[2]
    share = _clamp(-_dot(offset[:2], half[:2]) / (_dot(half[:2], half[:2]) + 1e-18))
    level = np.hypot(*(offset[:2] + share * half[:2])) - radius
    vertical = np.abs(offset[2]) - np.abs(half[2]) - height
    offset, half = offset[:, None], half[:, None]
    points = offset + np.vstack([share, _SHARES.repeat(len(share), axis=1)]) * half
    axes = points * np.maximum(1 - radius / (np.hypot(points[0], points[1]) + 1e-18), 0.0)
    axes[2] = points[2] - np.minimum(np.maximum(points[2], -height), height)
    axes = np.hstack([axes, axes - half * (_dot(axes, half) / (_dot(half, half) + 1e-18))])
    gaps = np.abs(_dot(axes, offset)) - np.abs(_dot(axes, half))
    gaps -= radius * np.hypot(axes[0], axes[1]) + height * np.abs(axes[2])
    # The small terms rule out a point that is inside the cylinder.
    gaps = (gaps - 1e-15) / np.sqrt(_dot(axes, axes) + 1e-36)
    return np.asarray(np.maximum(np.maximum(vertical, level), gaps.max(axis=0)))


def segment_distance(offset: Array, u: Array, v: Array) -> Array:
    """The least |offset + s·u - t·v| (m,) for s and t from -1 to 1. All three are (3, m).

    That is the distance between two segments with the halves u and v, whose middles lie `offset`
    apart. The closest point of the first line is clamped to its segment, and then each point in
    turn is projected onto the other segment.
    """
    uu = _dot(u, u) + 1e-18
    vv = _dot(v, v) + 1e-18
    uv = _dot(u, v)
    uo = _dot(u, offset)
    vo = _dot(v, offset)
    s = _clamp((uv * vo - uo * vv) / np.maximum(uu * vv - uv * uv, 1e-30))
    t = _clamp((uv * s + vo) / vv)
    s = _clamp((uv * t - uo) / uu)
    between = offset + s * u - t * v
    return np.sqrt(_dot(between, between))


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("i...,i...->...", a, b))


def _clamp(values: Array) -> Array:
    return np.minimum(np.maximum(values, -1.0), 1.0)


def to_boxes(
    starts: Array,
    ends: Array,
    lows: Array,
    highs: Array,
    bound: Callable[[Array, Array, Array], Array] = segment_box_distance,
) -> Array:
    """The `bound` on the distance of each segment (..., 3) from each box (b, 3): (b, ...)."""
    middles = ((starts + ends) / 2).reshape(-1, 3).T[:, None]
    halves = ((ends - starts) / 2).reshape(-1, 3).T[:, None]
    centres = ((lows + highs) / 2).T[..., None]
    extents = ((highs - lows) / 2).T[..., None]
    vectors = np.broadcast_arrays(middles - centres, halves, extents)
    gaps = bound(*(vector.reshape(3, -1) for vector in vectors))
    return gaps.reshape(len(lows), *starts.shape[:-1])


def between_segments(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The distance from each segment a-b to its segment c-d. The points (..., 3) broadcast."""
    vectors = np.broadcast_arrays(a + b - c - d, b - a, d - c)
    return segment_distance(*(np.moveaxis(vector, -1, 0) / 2 for vector in vectors))
