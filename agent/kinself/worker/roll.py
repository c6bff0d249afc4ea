"""The zero of the last joint: what is known of it, where to look for it, and its fit."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from kinself.calibration.registration import Registration
from kinself.description.arm import ArmDescription
from kinself.errors import Refusal
from kinself.geometry import (
    Array,
    invert,
    norm,
    normalize,
    rotation_error,
    rotation_from_quaternion,
    so3_exp,
    transform,
)
from kinself.objects.moving_jaw import best_angle, correlations
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.placed_camera import PlacedCamera
from kinself.planning.motion_planner import MotionPlanner
from kinself.protocol.camera import KnownCamera
from kinself.protocol.values import Number, Pixel
from kinself.store.bodies import BodyHistory

MAX_TWIST = 0.1  # radians of the marker about the last joint, after which the jaw is watched again
CANDIDATES = 3000
CHECKED = 300  # the best of those, for collisions
BEST_FACING = 0.95  # the cosine between the fingers and the line to the camera that is good enough
MIN_FACING = 0.2  # with less, the hand may hide the jaw
COST_PER_RADIAN = 0.08  # of the move, in that cosine
MIN_CAMERA_DISTANCE = 0.25  # metres from the fingers
PICTURE_MARGIN = 0.05  # of its size
MIN_APART = 0.5  # radians between two views
ROLL_RANGE = 0.7  # radians each way from home, which keeps it off end stops that are not known yet


class Roll(BaseModel):
    """How the real hand is turned in the registration's hand frame."""

    angle: Number
    # The rotation vector of hand_from_marker at that time. None: the angle was taken on trust.
    marker: tuple[Number, Number, Number] | None = None
    body: int


class JawMotion(BaseModel):
    """What one camera saw change while only the jaw moved. One on the hand has no position."""

    camera: KnownCamera
    polygons: list[list[Pixel]]
    joints: list[float]
    openings: tuple[float, float]


def with_roll(
    description: ArmDescription, registration: Registration, saved: Any, history: BodyHistory
) -> ArmDescription:
    """The description with its hand as it was found, or else with one that may be at any angle.

    The hand frame follows a slip of the joint that was diagnosed. After any other, or with a new
    calibration, it is the marker that seems to have turned, and the finding is void.
    """
    if not description.roll_unknown:
        return description
    with contextlib.suppress(ValidationError):
        roll = Roll.model_validate(saved)
        now = registration.hand_from_marker[:3, :3]
        twist = rotation_error(so3_exp(np.array(roll.marker)) if roll.marker else now, now)
        turned = abs(twist @ description.chain.axes[-1]) > MAX_TWIST
        if not turned and roll.body >= history.forgotten_before:
            return _turned(description, roll.angle)
    return _turned(description, None)


def is_on_trust(saved: Any) -> bool:
    with contextlib.suppress(ValidationError):
        return Roll.model_validate(saved).marker is None
    return False


@lru_cache(maxsize=2)  # collision models are cached by the description's identity
def _turned(description: ArmDescription, angle: float | None) -> ArmDescription:
    if angle is None:
        return description.with_hand_at_any_angle()
    return description.with_hand_turned(angle)


@dataclass(frozen=True, eq=False)
class RollFinder:
    """For a planner whose hand is located. `description` has the hand as its maker drew it."""

    planner: MotionPlanner
    description: ArmDescription
    registration: Registration

    def _base_from_hands(self, joints: Array) -> Array:
        placed = self.registration
        loads = self.description.gravity_torques(self.description.link_poses(joints))
        return placed.base_from_links(joints + placed.compliances * loads)[:, -1]

    def plan_view(self, known: KnownCamera, tried: Array, opening: float, present: Array) -> Array:
        """The path to where the jaw is clear of everything and points at the camera.

        Seen along the roll's axis, the open jaw shows the angle like the hand of a clock.
        """
        if not self.description.gripper:
            raise Refusal("no_path", "The description has no moving jaw to see it by.")
        arm = self.planner.learner.arm
        candidates = arm.spread(CANDIDATES, np.random.default_rng(len(tried)))
        candidates = arm.home + 0.9 * (candidates - arm.home)
        stays = np.clip(present[-1] - arm.home[-1], -ROLL_RANGE, ROLL_RANGE)
        roll = (stays, ROLL_RANGE, -ROLL_RANGE)[len(tried) % 3]
        candidates[:, -1] = np.clip(arm.home[-1] + roll, arm.low[-1], arm.high[-1])
        candidates = np.vstack([present, candidates])
        scores = self._facing(known, candidates)
        scores -= COST_PER_RADIAN * np.abs(candidates - present).max(axis=1)
        scores[(norm(candidates[:, None] - tried) < MIN_APART).any(axis=1)] = -np.inf
        best = candidates[np.argsort(-scores)[: min(CHECKED, np.isfinite(scores).sum())]]
        planner = self.planner.with_opening(opening)
        for count in (1, len(best)) if len(best) else ():
            free = best[planner.checkers.exploring.free(best)][:count]
            if len(free) and (path := planner.to_any(present, free)) is not None:
                return path
        raise Refusal("no_path", "No free pose shows the jaws to the camera.")

    def _facing(self, known: KnownCamera, joints: Array) -> Array:
        """The cosine of the view (k,), or -inf where the jaw would not be wholly in the picture."""
        if known.position is None:
            return np.zeros(len(joints))
        assert self.description.gripper and known.size
        camera = _placed(known)
        axis = self.description.chain.axes[-1]
        finger = self.description.gripper.capsules_at(0.0).ends.reshape(-1, 3)
        reach = finger[np.abs(finger @ axis).argmax()] @ axis
        hands = self._base_from_hands(joints)
        along = np.sign(reach) * hands[:, :3, :3] @ axis
        tips = hands[:, :3, 3] + abs(reach) * along
        distances = norm(camera.eye - tips)
        size = np.array(known.size)
        margins = (camera.intrinsics.focal * abs(reach) / distances)[
            :, None
        ] + PICTURE_MARGIN * size
        inside = (np.abs(camera.pixels(tips) - size / 2) < size / 2 - margins).all(axis=1)
        cosines = np.minimum((normalize(camera.eye - tips) * along).sum(axis=1), BEST_FACING)
        usable = inside & (distances > MIN_CAMERA_DISTANCE) & (cosines > MIN_FACING)
        return np.where(usable, cosines, -np.inf)

    def fit(self, motions: list[JawMotion], body: int) -> Roll | None:
        """None, unless the views leave just one angle."""
        curves = []
        for motion in motions:
            camera = _placed(motion.camera)
            pose = self.registration.hand_from_marker
            if motion.camera.position:
                hand = self._base_from_hands(np.array([motion.joints]))[0]
                pose = invert(hand) @ camera.base_from_camera
            travels = np.multiply(motion.openings, self.planner.model.gripper_travel)
            changed = [np.array(polygon) for polygon in motion.polygons]
            camera = replace(camera, base_from_camera=pose)
            curves.append(correlations(self.description, camera, changed, travels))
        if (angle := best_angle(curves)) is None:
            return None
        marker = rotation_error(np.eye(3), self.registration.hand_from_marker[:3, :3])
        return Roll(angle=angle, marker=tuple(marker.tolist()), body=body)


def _placed(known: KnownCamera) -> PlacedCamera:
    assert known.size
    pose = np.eye(4)
    if known.position and known.orientation:
        rotation = rotation_from_quaternion(np.array(known.orientation.xyzw))
        pose = transform(np.array(known.position), rotation)
    return PlacedCamera(CameraIntrinsics.from_message(known.lens, known.size), pose)
