"""Markers as pixels, and the calibration that turns those into poses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel, ConfigDict

from kinself.geometry import Array, norm
from kinself.perception.fusion import PoseEstimate
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.square_pose import SQUARE, nearest_poses, offset_edges
from kinself.protocol.camera import Lens, is_clockwise

SAME_PLACE_PIXELS = 0.4  # a base marker that shifts by less shows a camera that has not moved
CORNER_PIXELS = 0.15  # RMS: a pose that fits the corners this well may be the true one
BLURRED_PIXELS = 1.5  # blur or shadow moves a marker's edges by up to this much
MAX_ANCHORS = 20
MAX_CALIBRATIONS = 50
MEASURED_FOCAL = 0.01  # a focal length this sure counts as measured
ANCHOR_RANGE_PIXELS = 3.0  # further away, a marker's corners have other systematic errors

Quadrilateral = list[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class ImageCorners:
    """The markers in one camera's picture: corners (4, 2) in pixels, and sides in metres."""

    size: tuple[int, int]
    lens: Lens | None  # as the camera reports it
    corners: dict[str, Array]
    sides: dict[str, float]


def has_shifted(before: Array, now: Array, threshold: float = SAME_PLACE_PIXELS) -> bool:
    """Whether a marker has moved in the picture, rather than being partly covered or blurred.

    Three of its corners (4, 2) must move by over `threshold` pixels. Blur keeps the centre still.
    """
    shifts = np.sort(norm(now - before))
    centred = norm((now - before).mean(axis=0)) <= threshold and shifts[-1] <= BLURRED_PIXELS
    return bool(shifts[1] > threshold and not centred)


class BaseAnchor(BaseModel):
    """The base marker from one place of the camera: as detected, and as the fit projects it."""

    detected: Quadrilateral
    fitted: Quadrilateral
    samples: int  # that were taken from this place


def merged_anchors(old: list[BaseAnchor], new: list[BaseAnchor]) -> list[BaseAnchor]:
    """A new anchor replaces an old one at the same place."""

    def elsewhere(anchor: BaseAnchor) -> bool:
        return all(has_shifted(np.array(anchor.detected), np.array(n.detected)) for n in new)

    return [*filter(elsewhere, old), *new][-MAX_ANCHORS:]


class CameraMount(BaseModel):
    """Where a camera sits on the arm, in terms of the tip, which is all that a learner predicts.

    The joints beyond the camera's link do not move it. With those held at fixed values, the tip
    is fixed to that link too: base_from_camera(q) = base_from_tip(q, held) · tip_from_camera.
    """

    held: list[float] = []  # the values of the last joints; none for a camera on the hand
    tip_from_camera: list[list[float]]
    covariance: list[list[float]]
    body: int = 0  # the body that the arm had when it was fitted

    @property
    def estimate(self) -> PoseEstimate:
        return PoseEstimate(np.array(self.tip_from_camera), np.array(self.covariance))

    def joints(self, joints: Array) -> Array:
        """The configurations (k, n) with the last joints held."""
        moving = joints[:, : joints.shape[1] - len(self.held)]
        return np.hstack([moving, np.tile(self.held, (len(joints), 1))])


AT_THE_TIP = CameraMount(tip_from_camera=np.eye(4).tolist(), covariance=np.zeros((6, 6)).tolist())


class CameraCalibration(BaseModel):
    """What is known of one camera. With `samples` at 0, that is only what it reports."""

    model_config = ConfigDict(frozen=True)

    camera: str
    size: tuple[int, int]
    reported: Lens | None  # it holds only for as long as the camera reports this
    sides: dict[str, float] = {}  # and these sides of the markers that it was fitted to
    lens: Lens | None  # None: the guess
    marker_scale: float = 1.0  # the printed markers' true size, as a multiple of the reported one
    edge_bias: float = 0.0  # pixels by which the detector puts a marker's edges too far out
    anchors: list[BaseAnchor] = []
    since: int = 0  # the id of the first sample that it holds for
    samples: int = 0  # that it was fitted to
    problem: str | None = None  # what the owner has stated, and the samples contradict
    zoomed_from: int | None = None  # `since` of the calibration before a change of focus or zoom
    applied: bool = False  # False: a fit has at most checked what the camera reports
    focal_sigma: float | None = None  # as a share of the focal length
    sigma: float | None = None  # metres, RMS: what lens and base pose add to a position's error
    covered: tuple[float, float, float, float] | None = None  # left, top, right, bottom
    mount: CameraMount | None = None  # of a camera on the arm that is not the tip, once it is known

    @classmethod
    def as_reported(cls, camera: str, image: ImageCorners) -> CameraCalibration:
        return cls(camera=camera, size=image.size, reported=image.lens, lens=image.lens)

    def holds_for(self, camera: str, image: ImageCorners) -> bool:
        same = (self.camera, self.size, self.reported) == (camera, image.size, image.lens)
        return same and all(image.sides.get(key, side) == side for key, side in self.sides.items())

    @property
    def intrinsics(self) -> CameraIntrinsics:
        return CameraIntrinsics.from_message(self.lens, self.size)

    def rays(self, corners: Array) -> Array:
        """Of detected corners (..., 4, 2)."""
        return self.intrinsics.rays(offset_edges(corners, -self.edge_bias))

    def poses(self, corners: Array, sides: Array, hints: Array) -> Array:
        """camera_from_marker (k, 4, 4). The camera's own poses, `hints`, choose between the two
        tilts that fit. NaN stands where the lens has no ray for a corner.
        """
        rays = self.rays(corners)
        usable = np.isfinite(rays).all(axis=(1, 2))
        poses = np.full_like(hints, np.nan)
        if usable.any():
            noise = (CORNER_PIXELS if self.lens else np.inf) / self.intrinsics.focal
            scaled = self.marker_scale * sides[usable]
            poses[usable] = nearest_poses(rays[usable], scaled, hints[usable], noise)
        return poses

    def corners(self, pose: Array, side: float) -> Array | None:
        """Where a marker at camera_from_marker would be detected. None if the lens cannot tell."""
        points = self.marker_scale * side * SQUARE @ pose[:3, :3].T + pose[:3, 3]
        pixels = self.intrinsics.project(points)
        return offset_edges(pixels, self.edge_bias) if is_clockwise(pixels.tolist()) else None

    def anchor_at(self, base_corners: Array) -> BaseAnchor | None:
        """The anchor of this very place, if there is one."""
        nearest = self._nearest_anchor(base_corners)
        moved = nearest is None or has_shifted(np.array(nearest.detected), base_corners)
        return None if moved else nearest

    def anchored(self, base_corners: Array) -> Array:
        """The base marker's corners without the systematic error that the fit found in them."""
        nearest = self._nearest_anchor(base_corners)
        if nearest is None:
            return base_corners
        detected = np.array(nearest.detected)
        fitted = np.array(nearest.fitted)
        if not has_shifted(detected, base_corners):
            return fitted
        weight = np.exp(-norm(base_corners - detected).mean() / ANCHOR_RANGE_PIXELS)
        return np.asarray(base_corners + weight * (fitted - detected))

    def _nearest_anchor(self, corners: Array) -> BaseAnchor | None:
        return min(self.anchors, key=lambda a: norm(corners - a.detected).sum(), default=None)


class CalibrationUpdate(BaseModel):
    """A calibration to save, and the first sample to work out again, if any."""

    calibration: CameraCalibration
    first_sample: int | None


def superseding(
    new: CameraCalibration, known: Sequence[CameraCalibration]
) -> list[CameraCalibration]:
    """The newest first. Older ones stay for the samples that were taken under them."""
    others = [old for old in known if (old.camera, old.since) != (new.camera, new.since)]
    return sorted([new, *others], key=lambda each: -each.since)[:MAX_CALIBRATIONS]
