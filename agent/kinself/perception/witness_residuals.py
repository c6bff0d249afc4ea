"""How far markers are seen from where they are expected, if the camera and the arm have changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinself.geometry import Array, compose, cross, invert, rotation_error, so3_exp, transform

STEP = 0.01  # radians or metres, for finite differences


def with_steps(joints: Array) -> Array:
    """(1 + n, n): the configuration itself, and then with each joint in turn off by `STEP`."""
    return np.vstack([joints, joints + STEP * np.eye(len(joints))])


@dataclass(frozen=True, eq=False)
class ExpectedHand:
    """The model's base_from_tip (1 + n, 4, 4), at the configurations of `with_steps`."""

    poses: Array
    sigma: float

    @property
    def twists(self) -> Array:
        """Each joint's (n, 6) in the base frame: the origin's velocity, and the angular one."""
        here, there = self.poses[0], self.poses[1:]
        turns = np.nan_to_num(rotation_error(here[:3, :3], there[:, :3, :3]))
        shifts = there[:, :3, 3] - here[:3, 3]
        return np.hstack([shifts - cross(turns, here[:3, 3] + shifts / 2), turns]) / STEP


class Witness(NamedTuple):
    """camera_from_marker as it is seen, and base_from_marker as it is expected."""

    seen: Array
    expected: Array
    sigma: float = 0.0  # metres, of the expected position
    twists: Array = np.zeros((0, 6))  # of the joints that move it


class WitnessResiduals:
    """The residuals of k witnesses, as a function of changes x.

    x holds a move of the camera in the base marker's frame (6), one of the arm's foot (6), one of
    the hand's marker (6), and an offset of each joint. A move is a shift and a rotation vector.
    The foot's and the marker's are taken to first order.
    """

    def __init__(
        self, camera: Array, base: Array, hands: Sequence[Witness], others: Sequence[Witness]
    ) -> None:
        witnesses = [*hands, *others]
        self.joints = max(len(each.twists) for each in witnesses)
        self._base = base
        self._marker = camera @ base
        self._seen = np.array([each.seen for each in witnesses])
        self._expected = np.array([each.expected for each in witnesses])
        self._is_hand = np.arange(len(witnesses)) < len(hands)
        self._twists = np.zeros((len(witnesses), self.joints, 6))
        for twists, each in zip(self._twists, witnesses, strict=True):
            twists[: len(each.twists)] = each.twists

    def camera(self, x: Array) -> Array:
        """base_from_camera (..., 4, 4)"""
        return self._marker @ transform(x[..., :3], so3_exp(x[..., 3:6])) @ invert(self._base)

    def camera_jacobians(self, x: Array, seen: Array) -> Array:
        """(k, 6, 6): how markers that are `seen` move in the base frame, with the camera's move."""
        camera = self.camera(x)
        return _moves_about(compose(camera, seen), (camera @ self._base)[:3, 3], self._marker)

    def linearise(self, x: Array) -> tuple[Array, Array]:
        """Residuals (2k, 3), each witness's position and then its orientation, and Jacobians."""
        seen = compose(self.camera(x), self._seen)
        expected, of_joints = self._slipped(x[18:])
        turns = rotation_error(expected[:, :3, :3], seen[:, :3, :3])
        values = np.hstack([seen[:, :3, 3] - expected[:, :3, 3], turns])
        of_foot = _moves_about(expected, self._marker[:3, 3], self._marker)
        of_marker = _moves_about(expected, expected[:, :3, 3], np.nan_to_num(expected))
        rigid = np.concatenate([of_foot, of_marker], axis=2) * self._is_hand[:, None, None]
        values -= rigid @ x[6:18]
        jacobians = np.concatenate([-self.camera_jacobians(x, self._seen), rigid, of_joints], 2)
        jacobians[np.isnan(values)] = 0  # a bare point has no orientation
        return np.nan_to_num(values).reshape(-1, 3), jacobians.reshape(-1, 3, len(x))

    def _slipped(self, offsets: Array) -> tuple[Array, Array]:
        """The expected poses by the product of exponentials, and their Jacobians (k, 6, n)."""
        shifts, turns = np.split(self._twists * offsets[:, None], 2, axis=2)
        moves = transform((so3_exp(turns / 2) @ shifts[..., None])[..., 0], so3_exp(turns))
        poses = self._expected
        for joint in reversed(range(self.joints)):
            poses = compose(moves[:, joint], poses)
        linear, angular = np.split(self._twists, 2, axis=2)
        velocities = linear + cross(angular, poses[:, None, :3, 3])
        return poses, np.concatenate([velocities, angular], axis=2).mT


def _moves_about(poses: Array, pivot: Array, frame: Array) -> Array:
    """(k, 6, 6): how poses change with shifts along a frame's axes, and turns about a pivot."""
    axes = np.broadcast_to(frame[..., :3, :3], (len(poses), 3, 3))
    swings = cross(axes.mT, (poses[:, :3, 3] - pivot)[:, None]).mT
    return np.block([[axes, swings], [np.zeros_like(axes), axes]])
