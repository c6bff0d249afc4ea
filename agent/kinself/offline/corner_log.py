"""Turns a log of corner pixels into a log of poses, measuring the lens on the way."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinself.calibration.bundle_model import LENS, BundleModel, CornerSamples, joint_error_terms
from kinself.calibration.self_calibration import CameraFit, PriorKnowledge, calibrate
from kinself.errors import KinselfError
from kinself.geometry import Array, Mask, invert
from kinself.learning.cross_validation import chain_learner, train
from kinself.offline.dataset import Dataset
from kinself.offline.fit import arm_for, find_sliders
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.square_pose import clockwise, nearest_poses
from kinself.protocol.camera import MAX_MARKER_SIDE

MAX_FITTED = 200  # rows, which settle a lens
ROUNDS = 2  # after a poor fit, the chain is learned again with that fit's lens
GOOD_JOINTS = 0.02  # radians of noise
UNDETERMINED = 0.03  # the focal length's standard error, as a share of it
MISFIT = 0.004  # of the picture's width: corner noise beyond any detector's


@dataclass(frozen=True, eq=False)
class MeasuredLens:
    """The lens that a log shows, and how surely."""

    lens: CameraIntrinsics
    focal_sigma: float  # as a share of the focal length
    covered: tuple[float, float, float, float]  # left, top, right, bottom

    def summary(self) -> dict[str, Any]:
        extra = {"size": self.lens.size, "focal_sigma": self.focal_sigma, "covered": self.covered}
        return self.lens.message.model_dump() | extra

    def __str__(self) -> str:
        left, top, right, bottom = self.covered
        return (
            f"focal length {self.lens.focal:.1f} px ± {self.focal_sigma:.1%}, measured between the "
            f"pixels [{left:.0f}, {top:.0f}] and [{right:.0f}, {bottom:.0f}]"
        )


def parse_resolution(text: str | None) -> tuple[int, int]:
    width, _, height = (text or "").lower().replace("\u00d7", "x").replace(" ", "").partition("x")
    if not all(side.isdecimal() and len(side) < 6 and int(side) >= 16 for side in (width, height)):
        raise KinselfError("A log of corners needs the pictures' size: --resolution 1280x720.")
    return int(width), int(height)


def poses_from_corners(
    log: Dataset,
    corners: Array,
    side: float | None,
    size: tuple[int, int],
    *,
    eye_in_hand: bool = False,
    slides: Mask | None = None,
) -> tuple[Dataset, MeasuredLens]:
    """The log with the marker's poses in the camera's frame, from its corners (k, 4, 2)."""
    side = _checked(log, corners, side, size)
    rows = np.linspace(0, len(corners) - 1, min(len(corners), MAX_FITTED)).round().astype(int)
    lens = CameraIntrinsics.guess(size)
    poses = _poses(lens, corners, side, np.full((len(corners), 4, 4), np.nan))
    fits = []
    for _ in range(ROUNDS):
        tips = _with_poses(log, invert(poses) if eye_in_hand else poses)
        slides = find_sliders(tips) if slides is None else slides
        everything = tips.samples(slides)
        samples = everything[rows]
        learner = train(chain_learner(), arm_for(samples, slides), samples)
        chain = learner.blueprint() if learner.trained else None
        if chain is None:
            raise _undetermined(log, f"{len(rows)} rows are too few")
        measured = _corner_samples(everything.joints, corners, side, slides)
        kinds = measured.joint_errors.shape[2]
        guess = CameraIntrinsics.guess(size)
        model = BundleModel(guess, chain, slides, np.eye(4)[None], np.eye(4), kinds, eye_in_hand)
        start = np.zeros(model.size)
        start[LENS] = model.parameters_of(lens)
        fitted = _corner_samples(samples.joints, corners[rows], side, slides)
        fits.append(calibrate(model, fitted, PriorKnowledge(), start))
        best = max(fits, key=lambda fit: fit.estimate.log_evidence)
        lens = best.lens
        expected = best.model.project_hand(best.estimate.x, measured).camera_from_marker
        poses = _poses(lens, corners, side, expected)
        if (best.estimate.noise < (MISFIT / 4 * size[0], GOOD_JOINTS)).all():
            break
    _require_determined(log, best)
    return _with_poses(log, poses), MeasuredLens(lens, best.focal_sigma, best.covered)


def _checked(log: Dataset, corners: Array, side: float | None, size: tuple[int, int]) -> float:
    if side is None or not side > 0:
        raise KinselfError(
            "A log of corners needs the side of the marker's square, in metres: --marker-size 0.04."
        )
    if side >= MAX_MARKER_SIDE:
        raise KinselfError(
            f"A marker of {side:g} m. Is it in millimetres? Then give {side / 1000:g}."
        )
    outside = (np.abs(corners / size - 0.5) > 0.52).any(axis=(1, 2))
    if outside.any():
        raise KinselfError(
            f"{log.path}, line {log.lines[outside].min()}: a corner lies outside the picture of "
            f"{size[0]}x{size[1]}. Check --resolution, which is width x height."
        )
    if not (proper := clockwise(corners)).all():
        raise KinselfError(
            f"{log.path}, line {log.lines[~proper].min()}: the corners are no marker's. Give them "
            "in pixels, clockwise in the picture from the marker's top left."
        )
    return side


def _corner_samples(joints: Array, corners: Array, side: float, slides: Mask) -> CornerSamples:
    places = np.zeros(len(joints), np.intp)
    return CornerSamples(joints, corners, side, places, joint_error_terms(joints, slides))


def _poses(lens: CameraIntrinsics, corners: Array, side: float, expected: Array) -> Array:
    """A corner that the lens has no ray for is taken as undistorted: its row becomes an outlier."""
    rays = lens.rays(corners)
    straight = replace(lens, distortion=np.zeros(4), fisheye=False).rays(corners)
    usable = clockwise(rays * lens.focal)[:, None, None]
    sides = np.full(len(corners), side)
    return nearest_poses(np.where(usable, rays, straight), sides, expected, 1 / lens.focal)


def _with_poses(log: Dataset, poses: Array) -> Dataset:
    return replace(log, positions=poses[:, :3, 3], rotations=poses[:, :3, :3])


def _require_determined(log: Dataset, fit: CameraFit) -> None:
    assert fit.lens.size
    mount = (
        "leave --tip out if the camera stands still"
        if fit.model.eye_in_hand
        else "use --tip camera if the camera is on the hand"
    )
    if fit.estimate.noise[0] > MISFIT * fit.lens.size[0]:
        raise KinselfError(
            f"{log.path}: no lens and chain fit these corners better than "
            f"{fit.estimate.noise[0]:.0f} px, so the lens cannot be determined. Check the joints' "
            f"units and order, and {mount}."
        )
    if not fit.focal_sigma <= UNDETERMINED:
        raise _undetermined(log, f"its focal length is unsure by {fit.focal_sigma:.0%}")


def _undetermined(log: Dataset, why: str) -> KinselfError:
    return KinselfError(
        f"{log.path} cannot determine the lens: {why}. Record 30 rows or more, with the marker "
        "near and far, tilted both ways, and all over the picture."
    )
