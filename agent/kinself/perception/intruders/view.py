"""The arm's reach, and all that the moving arm may cover, in the pixels of one camera."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from kinself.geometry import Array, Mask, norm, normalize
from kinself.perception.placed_camera import PlacedCamera

WATCHED_HEIGHT = 0.15  # metres. What shows against a higher reach is more often far behind it
REACH_MARGIN = 0.02  # thin fingertips do not show in a coarse outline
JITTER = 0.012  # of the picture's width: so far the outline of a still thing wanders
SIDES = 12  # of the polygon around a capsule
_ANGLES = np.arange(SIDES) * 2 * np.pi / SIDES
_NORMALS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_RIM = np.column_stack([f(np.arange(48) * np.pi / 24) for f in (np.cos, np.sin)])


@dataclass(frozen=True, eq=False)
class ArmMask:
    """Convex polygons, each given by its support function h(n) = max p·n for SIDES normals n.

    Collision detection calls them k-DOPs. The support function of a capsule that moves is the
    maximum of those along its way.
    """

    supports: Array  # (c, SIDES)

    def covers(self, pixels: Array) -> Mask:
        """For pixels (n, 2)."""
        return np.asarray(((pixels @ _NORMALS)[:, None] <= self.supports).all(axis=2).any(axis=1))

    @cached_property
    def region(self) -> BaseGeometry:
        step = 2 * np.pi / SIDES
        along = (np.roll(self.supports, -1, axis=1) - self.supports * np.cos(step)) / np.sin(step)
        tangents = np.column_stack([-_NORMALS[1], _NORMALS[0]])
        corners = self.supports[..., None] * _NORMALS.T + along[..., None] * tangents
        return shapely.union_all(shapely.convex_hull(shapely.linestrings(corners)))


class ReachView:
    """`scale` is the pixels to a metre at the distance of the reach's `centre` on the table."""

    def __init__(
        self, camera: PlacedCamera, size: tuple[int, int], centre: Array, radius: float
    ) -> None:
        self.camera = camera
        self.size = size
        self._centre = np.append(centre, 0)
        self._radius = radius
        self.scale = camera.intrinsics.focal / float(norm(self._centre - camera.eye))
        self.jitter = JITTER * size[0]
        self.picture = shapely.box(0, 0, *size)

    @cached_property
    def _widest_ray(self) -> float:
        grid = np.stack(np.meshgrid(*(np.linspace(0, side, 9) for side in self.size)), axis=-1)
        return float(np.nanmax(norm(self.camera.intrinsics.rays(grid))))

    def pixels(self, points: Array) -> Array:
        """Beyond the picture, where a lens's polynomial means nothing, it goes on linearly."""
        lens = self.camera.intrinsics
        rays = self.camera.ideal(points) / lens.focal
        beyond = np.maximum(norm(rays) / self._widest_ray, 1)[..., None]
        axis = lens.matrix[:2, 2]
        return np.asarray(axis + (lens.pixels(rays / beyond) - axis) * beyond)

    def _direction(self, pixel: Array) -> Array:
        """Without the distortion, which matters little for a size or a slope."""
        return self.camera.directions(pixel - self.camera.intrinsics.matrix[:2, 2])

    def scale_at(self, pixel: Array) -> float:
        """For what lies on the table there, and is no further than the middle of the reach."""
        nearness = -self._direction(pixel)[2] / max(self.camera.eye[2], 0.05)
        return max(self.scale, float(self.camera.intrinsics.focal * nearness))

    def up_at(self, pixel: Array) -> Array:
        """The direction in which vertical lines run there."""
        point = self.camera.eye + self._direction(pixel)
        return normalize(self.pixels(point + np.array([0, 0, 0.01])) - self.pixels(point))

    @cached_property
    def edge(self) -> BaseGeometry:
        return self.picture.exterior.buffer(self.jitter, quad_segs=1)

    @cached_property
    def table(self) -> BaseGeometry:
        """What shows against this is within reach, or hides it."""
        return self._prism([0.0])

    @cached_property
    def air(self) -> BaseGeometry:
        """What shows against this alone may be within reach, or further away."""
        return self._prism([0.0, min(WATCHED_HEIGHT, self._radius / 2)])

    def _prism(self, heights: list[float]) -> BaseGeometry:
        rim = (self._radius + REACH_MARGIN) * _RIM
        rims = [np.column_stack([rim, np.full(len(rim), height)]) for height in heights]
        hull = shapely.LineString(self.pixels(self._centre + np.vstack(rims))).convex_hull
        return hull & self.picture

    def mask(self, *sweeps: Array) -> ArmMask:
        """Each sweep is the capsules (k, c, 7) at k configurations, and the way between them."""
        return ArmMask(np.vstack([self._supports(capsules) for capsules in sweeps]))

    def _supports(self, capsules: Array) -> Array:
        ends = capsules[..., :6].reshape(*capsules.shape[:2], 2, 3)
        local = self.camera.local(ends)
        depths = np.maximum(local[..., 2], 0.05)
        # Off the axis by θ, a ball's image is longer by 1 / cos θ.
        radii = self.camera.intrinsics.focal * capsules[..., 6:] * norm(local) / depths**2
        return np.asarray((self.pixels(ends) @ _NORMALS + radii[..., None]).max(axis=(0, 2)))
