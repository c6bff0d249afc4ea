"""The convex solids that outlines are compared with. Each rests on a level plane."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np
import shapely
from shapely import Polygon

from kinself.geometry import Array, Indices, norm
from kinself.perception.placed_camera import PlacedCamera
from kinself.scene.objects import TableObject


class Kind(IntEnum):
    """With the meaning of its three sizes."""

    BOX = 0  # half length, half width, height
    CYLINDER = 1  # radius, -, height
    CONE = 2  # radius at the bottom, radius at the top, height: a bowl or a cup
    ROD = 3  # half length, radius: a cylinder that lies on its side
    CAPSULE = 4  # the same with round ends, or a ball


# Every kind is a Minkowski sum of some of these parts, whose sizes are linear in its own:
# two level segments, a frustum (two radii and a height), a standing disc and a ball.
_PARTS = np.zeros((len(Kind), 7, 3))
_PARTS[Kind.BOX, [0, 1, 4], [0, 1, 2]] = 1
_PARTS[Kind.CYLINDER, [2, 3, 4], [0, 0, 2]] = 1
_PARTS[Kind.CONE, [2, 3, 4], [0, 1, 2]] = 1
_PARTS[Kind.ROD, [0, 5], [0, 1]] = 1
_PARTS[Kind.CAPSULE, [0, 6], [0, 1]] = 1
_ANGLES = np.arange(32) * np.pi / 16
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
_CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))])
_BALL = np.vstack([np.cos(a) * _RING[::2] + (0, 0, np.sin(a)) for a in np.linspace(-1.4, 1.4, 9)])


def support(kinds: Indices, values: Array, normals: Array) -> tuple[Array, Array]:
    """The support function h(m) = max m·x of s solids on the plane z = 0, for normals (n, 3).

    `values` (s, 6) are x, y, three sizes and yaw. Returns h (s, n) and its Jacobian (s, n, 6).
    The support function of a Minkowski sum is the sum of its parts', so h is linear in the sizes.
    """
    makeup = _PARTS[kinds]
    length, width, lower, upper, height, disc, _ = (makeup @ values[:, 2:5, None]).swapaxes(0, 1)
    heading, z = normals[:, 0] + 1j * normals[:, 1], normals[:, 2]
    turned = heading * np.exp(-1j * values[:, 5:])
    along, across, level = turned.real, turned.imag, abs(heading)
    # The small term keeps a solid without height free to grow.
    on_top = (upper - lower) * level + (height + 1e-9) * z > 0
    slant = np.sqrt(across * across + (z * z + 1e-24))
    basis = np.empty((7, *along.shape))
    basis[0], basis[1], basis[3], basis[4] = abs(along), abs(across), level * on_top, z * on_top
    basis[2], basis[5], basis[6] = level - basis[3], slant + z, np.hypot(level, z) + z
    jacobian = np.empty((*along.shape, 6))
    jacobian[..., :2] = normals[:, :2]
    jacobian[..., 2:5] = basis.transpose(1, 2, 0) @ makeup
    jacobian[..., 5] = across * np.copysign(length, along) - along * (
        np.copysign(width, across) + disc * across / slant
    )
    return (jacobian[..., :5] @ values[:, :5, None])[..., 0], jacobian


@dataclass(frozen=True, eq=False)
class Solid:
    """One of the kinds, at a place."""

    kind: Kind
    values: Array  # (6,): x, y, three sizes and yaw
    level: float = 0.0  # of its underside
    sigmas: tuple[float, ...] = (0.0,) * 4  # of place, size, height and yaw
    lean: float = 0.0  # radians by which it appears turned in the picture

    @classmethod
    def of(cls, thing: TableObject, like: Solid | None = None) -> Solid:
        """`like` is an earlier fit of it, which tells more of its shape than the record does."""
        kind = Kind.CYLINDER if thing.shape == "cylinder" else Kind.BOX
        sizes = thing.size / (2, 2, 1)
        if like and like.kind not in (Kind.BOX, Kind.CYLINDER):
            kind, sizes = like.kind, like.values[2:5]
        values = np.array([*thing.position[:2], *sizes, thing.yaw])
        return cls(kind, values, thing.bottom, tuple(thing.sigmas.tolist()))

    @property
    def centre(self) -> Array:
        return self.values[:2]

    @property
    def is_round(self) -> bool:
        return self.kind in (Kind.CYLINDER, Kind.CONE)

    @cached_property
    def extents(self) -> Array:
        """Of the upright box around it: along its yaw, across, and up."""
        length, width, lower, upper, height, disc, ball = _PARTS[self.kind] @ self.values[2:5]
        radius = max(lower, upper) + ball
        return np.array(
            [2 * (length + radius), 2 * (width + radius + disc), height + 2 * (disc + ball)]
        )

    @cached_property
    def footprint(self) -> Polygon:
        return Polygon(
            shapely.get_coordinates(shapely.LineString(self.points()[:, :2]).convex_hull)
        )

    def raised(self, eye: Array, level: float) -> Solid:
        """The solid on another level that has the same silhouette: it is scaled about the eye."""
        scale = (eye[2] - level) / (eye[2] - self.level)
        centre = eye[:2] + scale * (self.centre - eye[:2])
        values = np.array([*centre, *scale * self.values[2:5], self.values[5]])
        return replace(self, values=values, level=level)

    def taller(self, extra: float) -> Solid:
        """Of one that stands."""
        return replace(self, values=self.values + extra * (np.arange(6) == 4))

    def longer(self, axis: int, sign: int, extra: float) -> Solid:
        """At one end. The axis is 0 along its yaw, and 1 across."""
        angle = self.values[5] + axis * np.pi / 2
        change = [sign * np.cos(angle), sign * np.sin(angle), 1 - axis, axis, 0, 0]
        return replace(self, values=self.values + extra / 2 * np.array(change))

    def nearer(self, eye: Array, shift: float) -> Solid:
        """Its top appears the same, and its foot is `shift` metres nearer on the same level."""
        rise = (eye[2] - self.level) * shift / max(float(norm(self.centre - eye[:2])), shift, 0.1)
        return replace(self.raised(eye, self.level + rise).taller(rise), level=self.level)

    def _points(self) -> Array:
        """Whose convex hull it is."""
        first, second, height = self.values[2:5]
        if self.kind == Kind.BOX:
            return np.asarray(_CUBE * (first, second, height))
        if self.is_round:
            upper = second if self.kind == Kind.CONE else first
            return np.vstack([first * _RING, upper * _RING + (0, 0, height)])
        end = second * (_RING[:, ::-1] if self.kind == Kind.ROD else _BALL)
        return np.vstack([np.add(end, (x, 0, second)) for x in (first, -first)])

    def points(self) -> Array:
        """In the base frame. A prism's or a cone's first half is its underside."""
        return self._placed_points

    @cached_property
    def _placed_points(self) -> Array:
        local = self._points()
        turned = (local[:, 0] + 1j * local[:, 1]) * np.exp(1j * self.values[5])
        placed = np.column_stack([turned.real, turned.imag, local[:, 2]])
        return np.asarray(placed + np.append(self.centre, self.level))

    def _hull(self, camera: PlacedCamera, placed: Array) -> Polygon:
        pixels = camera.ideal(placed)
        if self.lean:
            pixels += self.lean * (pixels - pixels.mean(axis=0))[:, ::-1] * (-1, 1)
        hull = shapely.convex_hull(shapely.linestrings(pixels))
        return hull if isinstance(hull, Polygon) else Polygon()

    @lru_cache(maxsize=128)  # noqa: B019 (a look asks for each many times)
    def silhouette(self, camera: PlacedCamera) -> Polygon:
        return self._hull(camera, self.points())

    def top_face(self, camera: PlacedCamera) -> Polygon:
        """As it appears. One that lies on its side has none."""
        if self.kind in (Kind.ROD, Kind.CAPSULE):
            return Polygon()
        return self._hull(camera, np.split(self.points(), 2)[1])
