"""Compares what the encoders read with what was commanded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.geometry import Array, Mask
from kinself.learning import Arm, Samples

SOUND_LAG = 0.08  # radians: any servo may end this far from its command
STILL = 0.01  # radians: an encoder that varies less is constant
METRES_PER_RADIAN = 0.3  # the travel of a prismatic joint that counts as much as one radian


def radian_of(slides: Mask) -> Array:
    """One radian in each joint's own unit: (n,)."""
    return np.where(slides, METRES_PER_RADIAN, 1.0)


def _radians(arm: Arm, travel: Array) -> Array:
    return np.asarray(travel / radian_of(arm.slides))


def lags(arm: Arm, samples: Samples) -> Array:
    """(k, n), in radians; zero where the command is not known."""
    if samples.commanded is None:
        return np.zeros(samples.joints.shape)
    return np.abs(_radians(arm, np.nan_to_num(samples.commanded - samples.joints)))


def usual_lag(arm: Arm, samples: Samples) -> Array:
    """The most that each joint is expected to lag, after these samples."""
    return np.asarray(np.maximum(SOUND_LAG, 2 * np.quantile(lags(arm, samples), 0.8, axis=0)))


def lagging(arm: Arm, samples: Samples, usual: Array) -> Mask:
    """(k, n): the joints that lag more than is `usual`."""
    return _if_few(lags(arm, samples) > usual)


def _if_few(behind: Mask) -> Mask:
    """Where most joints lag at once, the move was cut short and none is to blame."""
    return np.asarray(behind & (behind.sum(axis=1, keepdims=True) <= max(1, behind.shape[1] // 3)))


def jammed(arm: Arm, samples: Samples, previous: Array) -> Mask:
    """(k, n): the joints that lag, and have not moved. `previous` (n,) are the readings before."""
    moves = np.diff(samples.joints, axis=0, prepend=previous[None])
    still = np.abs(_radians(arm, moves)) < STILL
    return _if_few(still & (lags(arm, samples) > SOUND_LAG))


def constant(arm: Arm, joints: Array) -> Mask:
    """The encoders that keep one value, but for a stray sample."""
    off = np.abs(_radians(arm, joints - np.median(joints, axis=0)))
    return np.asarray((off < STILL).mean(axis=0) > 0.7)


def silent(arm: Arm, samples: Samples) -> Mask:
    """The encoders that have never followed their commands."""
    astray = (lags(arm, samples) > SOUND_LAG).sum(axis=0) >= 4
    return np.asarray(astray & constant(arm, samples.joints))


def as_commanded(samples: Samples, which: Mask) -> Samples:
    """With the commanded values in place of some encoders'."""
    return replace(samples, joints=np.where(which, samples.setpoints, samples.joints))
