"""A marker as one camera sees it, and whether two such sightings differ by more than noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from kinself.geometry import Array, mean_rotation, norm, rotation_error, transform
from kinself.perception.base_filter import MOVED_RATIO, interquartile_mean
from kinself.perception.corners import (
    BLURRED_PIXELS,
    SAME_PLACE_PIXELS,
    ImageCorners,
    has_shifted,
)
from kinself.protocol.camera import Lens

# Pixels, metres and radians.
SMALLEST_NOISE = np.array([SAME_PLACE_PIXELS, 0.0005, 0.005])
SMALLEST_SHIFT = np.array([BLURRED_PIXELS, 0.002, 0.02])  # light and warmth can do less
ASSUMED_CHANGE = np.array([3.0, 0.005, 0.05])  # of a poor camera, until its own has been measured
ASSUMPTION_DECAY = 0.7  # with each change that is measured
SHIFT_RATIO = 5.0  # times the usual change between two views
KEPT_CHANGES = 30


def _as_json(array: Array) -> Any:
    return np.where(np.isnan(array), np.array(None), array.round(7)).tolist()


# An array that is saved as JSON, with null for NaN.
Numbers = Annotated[
    Array, PlainValidator(lambda value: np.asarray(value, float)), PlainSerializer(_as_json)
]


class Sighting(BaseModel):
    """One marker in one picture."""

    model_config = ConfigDict(frozen=True)

    pose: Numbers  # camera_from_marker; a bare point has a NaN rotation
    corners: Numbers | None = None  # (4, 2)
    side: float = 0.0

    @staticmethod
    def average(sightings: Sequence[Sighting]) -> Sighting:
        poses = np.array([each.pose for each in sightings])
        pose = transform(poses[:, :3, 3].mean(axis=0), mean_rotation(poses[:, :3, :3]))
        corners = [each.corners for each in sightings if each.corners is not None]
        mean = interquartile_mean(np.array(corners)) if corners else None
        return Sighting(pose=pose, corners=mean, side=max(each.side for each in sightings))

    def change_to(self, other: Sighting) -> Array:
        """Pixels, metres and radians. The pixels are 0 unless both have corners."""
        pixels = 0.0
        if self.corners is not None and other.corners is not None:
            pixels = float(norm(other.corners - self.corners).mean())
        angle = norm(rotation_error(self.pose[:3, :3], other.pose[:3, :3]))
        return np.array([pixels, norm(other.pose[:3, 3] - self.pose[:3, 3]), angle])

    def has_moved_to(self, other: Sighting, limits: Array, *, by_yaw: bool = True) -> bool:
        """By the corners, or else by position and yaw. A tilt alone is a misreading."""
        if self.corners is not None and other.corners is not None:
            return has_shifted(self.corners, other.corners, limits[0])
        turn = self.pose[:3, :2].T @ other.pose[:3, :2]
        yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
        distance = norm(other.pose[:3, 3] - self.pose[:3, 3])
        return bool(distance > limits[1] or (by_yaw and abs(yaw) > limits[2]))


class View(BaseModel):
    """All markers in one picture."""

    model_config = ConfigDict(frozen=True)

    camera: str
    size: tuple[int, int] | None = None
    lens: Lens | None = None
    markers: dict[str, Sighting]

    @classmethod
    def of(cls, camera: str, poses: dict[str, Array], image: ImageCorners | None) -> View:
        corners, sides = (image.corners, image.sides) if image else ({}, {})
        markers = {
            key: Sighting(pose=pose, corners=corners.get(key), side=sides.get(key, 0.0))
            for key, pose in poses.items()
        }
        if image is None or not corners:
            return cls(camera=camera, markers=markers)
        return cls(camera=camera, size=image.size, lens=image.lens, markers=markers)

    @property
    def poses(self) -> dict[str, Array]:
        return {key: seen.pose for key, seen in self.markers.items()}

    @property
    def image(self) -> ImageCorners | None:
        corners = {key: s.corners for key, s in self.markers.items() if s.corners is not None}
        if self.size is None or not corners:
            return None
        sides = {key: self.markers[key].side for key in corners}
        return ImageCorners(self.size, self.lens, corners, sides)

    def with_markers(self, markers: dict[str, Sighting]) -> View:
        return self.model_copy(update={"markers": markers})


class Scatter(BaseModel):
    """How much a still marker's sighting changes from one sample to the next.

    It is measured between samples, since a camera repeats its error while nothing moves.
    """

    changes: list[Numbers] = []
    usual: Numbers = ASSUMED_CHANGE  # pixels, metres and radians

    def add(self, change: Array) -> None:
        self.changes = [*self.changes, change][-KEPT_CHANGES:]
        assumed = ASSUMED_CHANGE * ASSUMPTION_DECAY ** len(self.changes)
        self.usual = np.percentile(self.changes, 40, axis=0) + assumed

    @property
    def noise(self) -> Array:
        """Beyond this, a sighting is not averaged with the others."""
        return np.asarray(np.maximum(SMALLEST_NOISE, MOVED_RATIO * self.usual))

    def limits(self, averaged: int = 1) -> Array:
        """Beyond these from the mean of so many sightings, something has moved."""
        spread = self.usual * np.sqrt((1 + 1 / averaged) / 2)
        return np.asarray(np.maximum(SMALLEST_SHIFT, SHIFT_RATIO * spread))
