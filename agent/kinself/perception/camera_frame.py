"""One frame of one camera, and what several frames of a still scene agree on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Reversible, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kinself.geometry import (
    Array,
    mean_rotation,
    norm,
    rotation_error,
    rotation_from_quaternion,
    transform,
)
from kinself.perception.corners import ImageCorners, has_shifted
from kinself.perception.frames import oriented
from kinself.perception.sighting import View
from kinself.protocol.camera import Lens, Marker, Outline

SAME_ORIENTATION = 0.15  # radians: frames further from the majority show the marker flipped
SETTLED_PIXELS = 0.2  # within which the corners of a marker at rest stay
STILL_PIXELS = 1.0  # between two single frames
# Seconds. A measured lead errs early by about a frame, and an arm hardly moves in its last moments.
# So a frame that seems so much older than the arm's rest will do, for all but a sample.
REST_SLACK = 0.1


@dataclass(frozen=True, eq=False)
class CameraFrame:
    """An observation with its time. Its arrays are made only when needed, as most never are."""

    camera: str
    exposed: float  # on this host's monotonic clock, at the earliest
    markers: dict[str, Marker]
    size: tuple[int, int] | None = None
    lens: Lens | None = None
    on_arm: bool = False  # its camera moves with the arm
    # As in the observation.
    looks: bool = False
    outlines: list[Outline] | None = None
    changes: list[Outline] | None = None
    frozen: bool = False
    received: float = 0.0
    lead: float = 0.0  # by which it is younger than `exposed`, as the arm's moves have shown

    @property
    def timed(self) -> float:
        """When it was exposed, if its camera's delay is still as it was measured."""
        return self.exposed + self.lead

    @cached_property
    def poses(self) -> dict[str, Array]:
        markers = self.markers.values()
        quaternions = [m.orientation.xyzw if m.orientation else (np.nan,) * 4 for m in markers]
        rotations = rotation_from_quaternion(np.array(quaternions).reshape(-1, 4))
        poses = transform(np.array([m.position for m in markers]).reshape(-1, 3), rotations)
        return dict(zip(self.markers, poses, strict=True))

    @cached_property
    def image(self) -> ImageCorners | None:
        if self.size is None:
            return None
        sides = {key: m.side for key, m in self.markers.items() if m.corners and m.side}
        corners = {key: np.array(self.markers[key].corners) for key in sides}
        return ImageCorners(self.size, self.lens, corners, sides)

    @cached_property
    def view(self) -> View:
        return View.of(self.camera, self.poses, self.image)

    def shows_unmoved(self, marker: str, other: CameraFrame) -> bool:
        """Whether both frames have the marker's corners, and in the same place."""
        here = self._corners(marker)
        there = other._corners(marker)
        if not (here and there and self.camera == other.camera):
            return False
        return not has_shifted(np.array(here), np.array(there), STILL_PIXELS)

    def _corners(self, marker: str) -> Sequence[tuple[float, float]] | None:
        return self.markers[marker].corners if marker in self.markers else None


def still_since(
    frames: Reversible[CameraFrame], newest: CameraFrame, marker: str, seconds: float
) -> CameraFrame | None:
    """The first of the last frames, if they show the marker at rest for so long."""
    if not (newest.image and marker in newest.image.corners):
        return None
    for frame in reversed(frames):
        if frame.camera != newest.camera:
            continue
        corners = frame.image.corners.get(marker) if frame.image else None
        if corners is None or norm(corners - newest.image.corners[marker]).mean() > SETTLED_PIXELS:
            return None
        if newest.exposed - frame.exposed >= seconds:
            return frame
    return None


def consensus(frames: list[CameraFrame]) -> tuple[dict[str, Array], ImageCorners | None]:
    """Of one camera's frames: each marker's pose, and the median of its corners."""
    newest = frames[-1]
    poses: dict[str, list[Array]] = defaultdict(list)
    corners: dict[str, list[Array]] = defaultdict(list)
    sides: dict[str, float] = {}
    for frame in frames:
        for marker, pose in frame.poses.items():
            poses[marker].append(pose)
        if frame.image and (frame.size, frame.lens) == (newest.size, newest.lens):
            sides |= frame.image.sides
            for marker, pixels in frame.image.corners.items():
                corners[marker].append(pixels)
    medians = {marker: np.median(each, axis=0) for marker, each in corners.items()}
    image = newest.image and replace(newest.image, corners=medians, sides=sides)
    return {marker: _central_pose(each) for marker, each in poses.items()}, image


def _central_pose(poses: list[Array]) -> Array:
    """The median position, and the mean of the orientations that are near their medoid."""
    position = np.median([pose[:3, 3] for pose in poses], axis=0)
    rotations = np.array([pose[:3, :3] for pose in poses[-25:] if oriented(pose)])
    if not len(rotations):
        return transform(position, np.full((3, 3), np.nan))
    angles = norm(rotation_error(rotations[:, None], rotations[None]))
    from_medoid = angles[angles.sum(axis=1).argmin()]
    agreeing = from_medoid <= max(
        SAME_ORIENTATION, 2 * np.sort(from_medoid)[(len(angles) - 1) // 2]
    )
    return transform(position, mean_rotation(rotations[agreeing]))
