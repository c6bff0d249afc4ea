"""Projects what the agent believes into a camera's picture, as lines for the page to draw."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kinself.geometry import Array, invert, rotation_from_quaternion, transform
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.protocol.camera import KnownCamera
from kinself.protocol.codec import Fields

LINE_POINTS = 6  # a lens bends straight lines
CROSS_METRES = 0.008
RING_METRES = 0.015


class Projector:
    """Projects curves in the base frame into one camera's picture.

    A projected line has a `kind`, which page.css styles, and `points` and a `width` in pixels.
    """

    def __init__(self, camera: KnownCamera) -> None:
        assert camera.size and camera.position and camera.orientation
        rotation = rotation_from_quaternion(np.array(camera.orientation.xyzw))
        self._camera_from_base = invert(transform(np.array(camera.position), rotation))
        self._intrinsics = CameraIntrinsics.from_message(camera.lens, camera.size)

    @classmethod
    def of(cls, camera: KnownCamera) -> Projector | None:
        """The camera's projector, or None while the agent does not know where the camera is."""
        return cls(camera) if camera.size and camera.position and camera.orientation else None

    def lines(self, kind: str, curves: ArrayLike, radii: ArrayLike = 0.0) -> list[Fields]:
        """Curves (n, points, 3) in the base frame. A tube of radius r is 2 r f / z pixels wide."""
        points = np.asarray(curves, dtype=float)
        if not points.size:
            return []
        in_camera = points @ self._camera_from_base[:3, :3].T + self._camera_from_base[:3, 3]
        pixels = self._intrinsics.project(in_camera)
        lines = []
        for curve, depths, radius in zip(
            pixels, in_camera[..., 2], np.broadcast_to(radii, len(pixels)), strict=True
        ):
            if (visible := np.isfinite(curve).all(axis=1)).sum() > 1:
                width = 2 * radius * self._intrinsics.focal / depths[visible].mean()
                drawn = curve[visible].round(1).tolist()
                lines.append({"kind": kind, "points": drawn, "width": round(float(width), 1)})
        return lines

    def scene(self, scene: Fields, boxes: Sequence[Fields], path: Array) -> list[Fields]:
        """The arm's shapes, a cross at its marker and at each tool, the boxes and the path."""
        capsules = scene.get("capsules", [])
        axes = _subdivide([(capsule["start"], capsule["end"]) for capsule in capsules])
        poses = [*scene.get("tools", []), *([scene["tip"]] if "tip" in scene else [])]
        half_axes = CROSS_METRES * np.eye(3)
        crosses = [
            (pose["position"] - half, pose["position"] + half)
            for pose in poses
            for half in half_axes
        ]
        return [
            *self.lines("arm", axes, [capsule["radius"] for capsule in capsules]),
            *self.lines("box", _subdivide([edge for box in boxes for edge in _edges(box)])),
            *self.lines("path", path[None]),
            *self.lines("tip", crosses),
        ]

    def spot(self, position: Sequence[float]) -> list[Fields]:
        """A ring at a position and one on the table below it, by which to judge its height."""
        top = np.array(position)
        on_table = top * [1, 1, 0]
        angles = np.linspace(0, 2 * np.pi, 25)
        ring = RING_METRES * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        return [
            *self.lines("spot", [top + ring, on_table + ring]),
            *self.lines("spot", [[top, on_table]]),
        ]


def _subdivide(segments: ArrayLike) -> Array:
    """Segments (n, 2, 3) as curves (n, LINE_POINTS, 3)."""
    ends = np.reshape(segments, (-1, 2, 3))
    return np.linspace(ends[:, 0], ends[:, 1], LINE_POINTS, axis=1)


def _edges(box: Fields) -> list[tuple[Any, Any]]:
    """A box's twelve edges: the pairs of corners that differ in one coordinate."""
    corners = product(*zip(box["min"], box["max"], strict=True))
    return [(a, b) for a, b in combinations(corners, 2) if np.not_equal(a, b).sum() == 1]
