"""The observed marker poses: Y_i in the base frame, and Z_i→j = Y_i⁻¹ Y_j between two markers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinself.geometry import Array, Indices, Mask, compose, invert, norm, rotation_error, transform
from kinself.learning import Samples
from kinself_plugins.arrays import Rows

ROOT = "base"
TIP = "tip"
# Past MAX_SAMPLES, a set is thinned to THINNED_TO samples, which include the NEWEST_KEPT.
MAX_SAMPLES = 2000
THINNED_TO = 1600
NEWEST_KEPT = 100


def farthest_point_sample(joints: Array, count: int, newest: int = 0) -> Indices:
    """Farthest-point sampling: the indices of `count` well-spread rows, in ascending order.

    The `newest` last rows are taken first. Each further row is the one farthest from those already
    taken, with every joint scaled by the range that it covers.
    """
    if len(joints) <= count:
        return np.arange(len(joints))
    scaled = (joints - joints.mean(axis=0)) / np.maximum(np.ptp(joints, axis=0), 1e-3)
    squared_norms = (scaled**2).sum(axis=1)
    squared_distances = np.full(len(joints), np.inf)
    for taken in range(count):
        row = len(joints) - 1 - taken if taken < newest else squared_distances.argmax()
        to_row = squared_norms + squared_norms[row] - 2 * scaled @ scaled[row]
        np.minimum(squared_distances, to_row, out=squared_distances)
        squared_distances[row] = -np.inf
    return np.flatnonzero(squared_distances == -np.inf)


def pose_residuals(expected: Array, observed: Array) -> Array:
    """The translation and the rotation vector from expected to observed poses (k, 2, 3).

    Both are in the outer frame, and NaN where they were not measured.
    """
    rotation_vectors = rotation_error(expected[:, :3, :3], observed[:, :3, :3])
    return np.stack([observed[:, :3, 3] - expected[:, :3, 3], rotation_vectors], axis=1)


@dataclass(frozen=True, eq=False)
class RelativePoses(Rows):
    """Z_i→j: a child marker's pose in its parent's frame, at the samples that show both."""

    ids: Indices  # (k,): each sample's order of arrival
    joints: Array  # (k, n)
    poses: Array  # (k, 4, 4): parent_from_child; the rotation is NaN where only a point was seen

    @property
    def oriented(self) -> Mask:
        """Which samples have a rotation (k,)."""
        return np.asarray(np.isfinite(self.poses[:, 0, 0]))

    @property
    def span(self) -> float:
        """The median distance between the two markers."""
        return float(np.median(norm(self.poses[:, :3, 3])))

    def thinned(self) -> RelativePoses:
        """At most `MAX_SAMPLES` of these samples."""
        if len(self) <= MAX_SAMPLES:
            return self
        return self[farthest_point_sample(self.joints, THINNED_TO, NEWEST_KEPT)]


@dataclass(frozen=True, eq=False)
class MarkerObservations:
    """Y_i: the poses of all markers in the base frame, at k samples."""

    ids: Indices  # (k,): each sample's order of arrival
    joints: Array  # (k, n)
    markers: dict[str, Array]  # base_from_marker (k, 4, 4), the tip among them; NaN where hidden

    @staticmethod
    def of(samples: Samples, first_id: int, commands_only: bool) -> MarkerObservations:
        """Numbers the samples from `first_id`. A marker named like the base or tip is renamed."""
        joints = samples.setpoints if commands_only else samples.joints
        markers = {
            f"marker {name}" if name in (ROOT, TIP) else name: poses
            for name, poses in samples.markers.items()
        }
        markers[TIP] = transform(samples.positions, samples.rotations)
        return MarkerObservations(first_id + np.arange(len(samples)), joints, markers)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: slice | NDArray[Any]) -> MarkerObservations:
        markers = {name: poses[rows] for name, poses in self.markers.items()}
        return MarkerObservations(self.ids[rows], self.joints[rows], markers)

    def __add__(self, later: MarkerObservations) -> MarkerObservations:
        return MarkerObservations(
            np.concatenate([self.ids, later.ids]),
            np.concatenate([self.joints, later.joints]),
            {
                name: np.concatenate([self.poses(name), later.poses(name)])
                for name in self.markers | later.markers
            },
        )

    def poses(self, name: str) -> Array:
        """base_from_marker (k, 4, 4). All NaN for a marker that was never detected."""
        return self.markers[name] if name in self.markers else np.full((len(self), 4, 4), np.nan)

    def seen(self, name: str) -> Mask:
        """At which samples a marker was detected (k,)."""
        return np.asarray(np.isfinite(self.poses(name)[:, 0, 3]))

    def between(self, parent: str, child: str) -> RelativePoses:
        """Z_parent→child. A sample in which the parent has no orientation is left out."""
        poses = self.poses(child)
        if parent != ROOT:
            poses = compose(invert(self.poses(parent)), poses)
        return RelativePoses(self.ids, self.joints, poses)[np.isfinite(poses[:, 0, 3])]

    def since(self, first_id: int) -> MarkerObservations:
        return self[self.ids >= first_id]

    def with_markers(self, names: list[str]) -> MarkerObservations:
        return MarkerObservations(self.ids, self.joints, {name: self.poses(name) for name in names})

    def without_marker(self, name: str, before: int) -> MarkerObservations:
        """A copy in which a marker is hidden at all samples with an id below `before`."""
        poses = np.where((self.ids < before)[:, None, None], np.nan, self.poses(name))
        return MarkerObservations(self.ids, self.joints, self.markers | {name: poses})

    def thinned(self) -> MarkerObservations:
        """At most `MAX_SAMPLES` of these samples, and only the markers that they show."""
        if len(self) <= MAX_SAMPLES:
            return self
        kept = self[farthest_point_sample(self.joints, THINNED_TO, NEWEST_KEPT)]
        return kept.with_markers([name for name in kept.markers if kept.seen(name).any()])
