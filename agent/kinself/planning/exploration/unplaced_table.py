"""Keeps an arm with no description off a table whose plane is unknown, while it explores.

That is so if the base is the camera, or a marker on a wall. All that is known then is that the
hand was clear where it was first seen. So it goes hardly any lower than that.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, cross, normalize
from kinself.planning.arm_model import ArmModel
from kinself.planning.exploration.explorer import Explorer

MAX_DESCENT = 0.04  # metres below the first sample
# Each is within 45° of the vertical: for a camera that looks anywhere from ahead to straight down,
# and for a marker that lies flat or hangs upright.
CAMERA_UP = normalize(np.array([0.0, -1.0, -1.0]))
MARKER_UP = normalize(np.array([0.0, 1.0, 1.0]))
MAX_AXIS_TILT = np.radians(55)  # from those, of a first joint that counts as vertical
MAX_MARKER_TILT = np.radians(45)  # of a marker that counts as lying flat
FRACTIONS = np.array([0.25, 0.5, 0.75, 1.0])  # of a move, at which the hand's height is taken


def kept_high(explorer: Explorer, model: ArmModel, present: Array, candidates: Array) -> Array:
    """The `candidates` (k, n) to which a straight move stays high, or else the first sample."""
    if (up := _up(explorer, model)) is None:
        return candidates
    along = present + FRACTIONS[:, None, None] * (candidates - present)
    joints = np.vstack([explorer.first_seen, present, *along])
    heights = model.learner.predict(joints).positions @ up
    lowest = heights[2:].reshape(len(FRACTIONS), -1).min(axis=0)
    high = lowest >= min(heights[0] - MAX_DESCENT, heights[1])
    return candidates[high] if high.any() else explorer.first_seen[None]


def _up(explorer: Explorer, model: ArmModel) -> Array | None:
    """The vertical in the base frame. None if there is no table, or its plane is known."""
    if model.description or not (
        model.learner.trained and (model.on_table or model.unplaced_table)
    ):
        return None
    roughly = MARKER_UP if model.on_table else CAMERA_UP
    if explorer.camera_rotation is not None:
        roughly = explorer.camera_rotation @ CAMERA_UP
    axis = _first_axis(model, explorer.first_seen)
    vertical = abs(axis @ roughly) > np.cos(MAX_AXIS_TILT)
    if model.on_table and not (vertical and abs(axis[2]) < np.cos(MAX_MARKER_TILT)):
        return None
    return np.asarray(axis * np.sign(axis @ roughly) if vertical else roughly)


def _first_axis(model: ArmModel, joints: Array) -> Array:
    """The line that the first joint moves the tip along, or the normal of the tip's arc."""
    arm = model.learner.arm
    moved = np.tile(joints, (3, 1))
    moved[:, 0] += np.array([-0.1, 0.0, 0.1]) * (arm.high - arm.low)[0]
    before, after = np.diff(model.learner.predict(moved).positions, axis=0)
    return normalize(before + after if arm.slides[0] else cross(before, after))
