"""Sets a bundle adjustment up from stored samples: the measurements, and a model to start from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kinself.calibration.bundle_model import (
    EDGE_BIAS,
    LENS,
    SCALE,
    BundleModel,
    CornerSamples,
    joint_error_terms,
)
from kinself.calibration.carried_views import CarriedViews
from kinself.calibration.registration import Registration, register
from kinself.calibration.samples import MarkerSample
from kinself.calibration.self_calibration import CameraFit, PriorKnowledge, calibrate
from kinself.description.arm import ArmDescription
from kinself.geometry import Array, invert, norm, rotation_error, so3_exp, transform
from kinself.learning import Arm, Blueprint, Samples
from kinself.perception.corners import BaseAnchor, CameraCalibration, has_shifted
from kinself.perception.intrinsics import CameraIntrinsics

PAPER_THICKNESS = 0.0005  # metres from the table to a marker that lies on it
MAX_ANCHOR_PIXELS = 1.0  # a fit that moves the base marker further has seen that marker move
OUTLIER = 50.0  # a squared Mahalanobis distance, of eight residuals


class CameraProblem:
    """One camera's samples, with their poses under the calibration that is in use.

    `sides` are those of the moving marker and of the base marker. `earlier_than` is the sample
    before which the focal length may have been another. Fixed optics are those of the earlier
    samples; otherwise the later samples' are sought.
    """

    def __init__(
        self,
        rows: list[MarkerSample],
        calibration: CameraCalibration,
        arm: Arm,
        sides: tuple[float, float],
        known: PriorKnowledge,
        *,
        eye_in_hand: bool,
        earlier_than: int = 0,
        base_scatter: float = 0.0,
    ) -> None:
        self._calibration = calibration
        self._arm = arm
        self._known = known
        self._eye_in_hand = eye_in_hand
        self._torques: Callable[[Array], Array] | None = None  # once a description is fitted
        self.places = list(dict.fromkeys(row.place for row in rows))
        self._approach = np.array([row.approach for row in rows])
        joints = np.array([row.joints for row in rows])
        earlier = np.array([place.first_sample < earlier_than for place in self.places])
        self._samples = CornerSamples(
            joints=joints,
            corners=np.array([row.corners for row in rows]),
            side=sides[0],
            places=np.array([self.places.index(row.place) for row in rows]),
            joint_errors=joint_error_terms(joints, arm.slides, self._approach),
            zoomed=earlier ^ known.optics_fixed if earlier.any() else None,
        )
        self._camera_from_base = np.array([place.pose for place in self.places])
        if self.places[0].corners is not None:
            self._add_base_marker(sides[1], base_scatter)
        seen = self._poses(self._samples.corners, sides[0], np.array([row.pose for row in rows]))
        base_from_camera = invert(self._camera_from_base[self._samples.places])
        tips = invert(seen) if eye_in_hand else base_from_camera @ seen
        self.tips = Samples(joints, tips[:, :3, 3], tips[:, :3, :3])

    def _poses(self, corners: Array, side: float, reported: Array) -> Array:
        poses = self._calibration.poses(corners, np.full(len(corners), side), reported)
        return np.where(np.isnan(poses), reported, poses)

    def _add_base_marker(self, side: float, scatter: float) -> None:
        """With fixed optics, the anchors of all but the newest place stay as they are."""
        calibration = self._calibration
        detected = np.array([place.corners for place in self.places])
        anchored = np.array([calibration.anchored(corners) for corners in detected])
        self._camera_from_base = self._poses(anchored, side, self._camera_from_base)
        pinned = np.array(
            [
                self._known.optics_fixed
                and has_shifted(detected[-1], corners)
                and calibration.anchor_at(corners) is not None
                for corners in detected
            ]
        )
        self._samples = replace(
            self._samples,
            base_corners=np.where(pinned[:, None, None], anchored, detected),
            base_side=side,
            # Twice the standard error, since the four corners may all err the same way.
            base_sigmas=2 * scatter / np.sqrt([place.averaged for place in self.places]),
            pinned=pinned,
        )

    def fit_described(self, description: ArmDescription) -> CameraFit:
        """With the maker's link lengths, from the description's registration."""
        known = replace(self._known, described=True)
        nominal = Registration.nominal(description)
        placed = register(description, self.tips, nominal, on_table=known.on_table)
        joints = self._samples.joints
        self._torques = lambda at: description.gravity_torques(
            description.link_poses(at + placed.zeros)
        )
        errors = joint_error_terms(joints, self._arm.slides, self._approach, self._torques(joints))
        samples = replace(self._samples, joint_errors=errors)
        foot_from_base = invert(placed.base_from_foot)
        level = _on_table(foot_from_base, description) if known.on_table else foot_from_base
        chain = replace(description.chain, tip=placed.hand_from_marker)
        model, start = self._model(chain, placed.base_from_foot, level, samples)
        offset = invert(level) @ foot_from_base
        start[model.base] = np.append(offset[:3, 3], rotation_error(np.eye(3), offset[:3, :3]))
        for joint, (axis, slides) in enumerate(zip(chain.axes, model.slides, strict=True)):
            start[model.frame(joint)[: 3 if slides else 6][-3:]] = placed.zeros[joint] * axis
        return calibrate(model, samples, known, start)

    def fit_learned(self, chain: Blueprint) -> CameraFit:
        """With no knowledge of the arm, from a learner's chain in the base frame."""
        model, start = self._model(chain, np.eye(4), np.eye(4), self._samples)
        return calibrate(model, self._samples, replace(self._known, on_table=False), start)

    def refine(
        self, fit: CameraFit, views: CarriedViews
    ) -> tuple[CameraFit, CameraCalibration] | None:
        """One of this problem's fits, as in `CarriedViews.refine`."""
        joints = np.array([row.joints for row in views.rows])
        approach = np.array([row.approach for row in views.rows])
        torques = self._torques(joints) if self._torques and fit.known.described else None
        centre = self._samples.joints.mean(axis=0)
        errors = joint_error_terms(joints, self._arm.slides, approach, torques, centre)
        return views.refine(fit, errors)

    def anchors(self, fit: CameraFit, since: int) -> list[BaseAnchor]:
        """The base marker as fitted, at the places from that sample on where both markers agree."""
        if fit.samples.base_corners is None:
            return []
        anchors = []
        for index, (place, fitted) in enumerate(zip(self.places, fit.base_corners(), strict=True)):
            assert place.corners is not None
            distances = fit.estimate.distances[fit.samples.places == index]
            agrees = norm(fitted - place.corners).max() < MAX_ANCHOR_PIXELS
            if place.first_sample >= since and agrees and np.median(distances) < OUTLIER:
                detected = place.corners.tolist()
                anchors.append(
                    BaseAnchor(detected=detected, fitted=fitted.tolist(), samples=len(distances))
                )
        return anchors

    def _model(
        self, chain: Blueprint, base_from_root: Array, root_from_base: Array, samples: CornerSamples
    ) -> tuple[BundleModel, Array]:
        """The model, and parameters that give the optics in use."""
        calibration = self._calibration
        reported = CameraIntrinsics.from_message(calibration.reported, calibration.size)
        model = BundleModel(
            lens=calibration.intrinsics if self._known.optics_fixed else reported,
            chain=chain,
            slides=self._arm.slides,
            camera_from_root=self._camera_from_base @ base_from_root,
            root_from_base=root_from_base,
            error_kinds=samples.joint_errors.shape[2],
            eye_in_hand=self._eye_in_hand,
        )
        start = np.zeros(model.size)
        start[LENS] = model.parameters_of(calibration.intrinsics)
        start[SCALE] = np.log(calibration.marker_scale)
        start[EDGE_BIAS] = calibration.edge_bias
        return model, start


def _on_table(foot_from_base: Array, description: ArmDescription) -> Array:
    yaw = np.arctan2(foot_from_base[1, 0], foot_from_base[0, 0])
    position = np.append(foot_from_base[:2, 3], description.table_height + PAPER_THICKNESS)
    return transform(position, so3_exp(np.array([0, 0, yaw])))
