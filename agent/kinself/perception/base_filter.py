"""The base marker as one camera sees it, averaged over the samples since that camera last moved.

A small error in the marker's angle grows with the lever to the tip, so this matters.

A camera has moved if the marker changes by much more than usual. Such a change counts towards the
usual only if the view before had one too: noise goes on, and a bump does not.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from kinself.geometry import Array, mean_rotation, norm, rotation_error, transform
from kinself.perception.corners import SAME_PLACE_PIXELS, has_shifted

AVERAGED_SAMPLES = 50
# Multiples of the usual change from sample to sample.
MOVED_RATIO = 2.5  # more means that the camera was moved
REPEATED_RATIO = 0.25  # less means an earlier detection again, with the same error
SAME_CONFIGURATION = 0.02  # radians or metres


def configuration_key(joints: Array) -> bytes:
    """Equal for configurations so near each other that a camera repeats its error."""
    return bytes((np.round(joints / SAME_CONFIGURATION) + 0.0).tobytes())  # + 0.0 turns -0.0 to 0.0


class BasePoseFilter:
    """A moving average of camera_from_base, for a camera that sends only poses.

    `add` and `peek` return the pose to use. Only `add` remembers its argument.
    """

    def __init__(self) -> None:
        self._poses: deque[Array] = deque(maxlen=AVERAGED_SAMPLES)
        self._changes: deque[Array] = deque(maxlen=AVERAGED_SAMPLES)
        self._just_moved = True

    def peek(self, pose: Array) -> Array:
        return pose if self._camera_moved(pose) else self._mean()

    def add(self, pose: Array) -> Array:
        moved = self._camera_moved(pose)
        again, self._just_moved = self._just_moved, False
        if self._poses:
            changes = _pose_distances(pose, np.array(self._poses))
            if (changes <= REPEATED_RATIO * self._usual_change() + 1e-9).all(axis=1).any():
                return self._mean()
            if again or not moved:
                self._changes.append(changes[-1])
        if moved:
            self._just_moved = True
            self._poses.clear()
        self._poses.append(pose)
        return self._mean()

    def _mean(self) -> Array:
        poses = np.array(self._poses)
        return transform(poses[:, :3, 3].mean(axis=0), mean_rotation(poses[:, :3, :3]))

    def _usual_change(self) -> Array:
        """In metres and radians; zero until there are enough to tell."""
        return np.median(self._changes, axis=0) if len(self._changes) >= 3 else np.zeros(2)

    def _camera_moved(self, pose: Array) -> bool:
        usual = self._usual_change()
        return not usual.any() or bool(
            (_pose_distances(pose, self._mean()) > MOVED_RATIO * usual).any()
        )


class BaseCornerFilter:
    """A moving interquartile mean of the corners (4, 2), for a camera that sends them.

    Noise in a pixel is symmetric and in a pose is not, so corners are what should be averaged.
    `add` and `peek` return the corners to use. Only `add` remembers its argument.
    """

    def __init__(self) -> None:
        self._corners: deque[Array] = deque(maxlen=AVERAGED_SAMPLES)
        self._changes: deque[float] = deque(maxlen=AVERAGED_SAMPLES)
        self._just_moved = True
        self._average = np.zeros((4, 2))
        self.placements = 0  # how many places the camera has had

    def peek(self, corners: Array) -> Array:
        return corners if self._camera_moved(corners) else self._average

    def add(self, corners: Array) -> Array:
        moved = self._camera_moved(corners)
        again, self._just_moved = self._just_moved, moved
        if self._corners:
            changes = norm(corners - np.array(self._corners)).mean(axis=1)
            if not moved and changes.min() <= REPEATED_RATIO * self._usual_change():
                return self._average
            if again or not moved:
                self._changes.append(float(changes[-1]))
        if moved:
            self._corners.clear()
            self.placements += 1
        self._corners.append(corners)
        self._average = interquartile_mean(np.array(self._corners))
        return self._average

    @property
    def averaged(self) -> int:
        return len(self._corners)

    @property
    def scatter(self) -> float:
        """Pixels by which one view's corners are off along each axis, or 0 while that is unknown.

        Two views differ by a Rayleigh variable, whose 40th percentile is close to √2 of this.
        """
        return float(self._usual_change() / np.sqrt(2))

    def _usual_change(self) -> float:
        return float(np.percentile(self._changes, 40)) if len(self._changes) >= 3 else 0.0

    def _camera_moved(self, corners: Array) -> bool:
        threshold = max(SAME_PLACE_PIXELS, MOVED_RATIO * self._usual_change())
        return not self._corners or has_shifted(self._average, corners, threshold)


def _pose_distances(a: Array, b: Array) -> Array:
    """Metres and radians, (..., 2), from a pose to one or several others."""
    rotation = rotation_error(a[:3, :3], b[..., :3, :3])
    return np.stack([norm(a[:3, 3] - b[..., :3, 3]), norm(rotation)], axis=-1)


def interquartile_mean(values: Array) -> Array:
    cut = (len(values) + 1) // 4
    return np.asarray(np.sort(values, axis=0)[cut : len(values) - cut].mean(axis=0))
