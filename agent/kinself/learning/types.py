"""What passes between a learner and its callers.

In shapes, k counts configurations and n joints. Units are metres and radians.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from kinself.geometry import Array, Mask

Cause = Literal["tool", "joint_offset", "joint_stuck", "link_bent", "camera_moved", "unknown"]
UNSTATED_SIGMA = 0.015  # metres


@dataclass(frozen=True, eq=False)
class Arm:
    """The joints that move the tip, from the base outwards. A gripper is not among them."""

    names: tuple[str, ...]
    slides: Mask  # (n,): the prismatic joints
    low: Array  # (n,): the joint limits
    high: Array
    home: Array

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """Configurations drawn uniformly within the limits."""
        return rng.uniform(self.low, self.high, (count, len(self.names)))


@dataclass(frozen=True, eq=False)
class Samples:
    """Configurations of the arm, oldest first, with what was seen there in the base frame.

    The optional parts are None for a log, and NaN in any row that lacks them.
    """

    joints: Array  # (k, n): the encoders, or the commanded values where there are none
    positions: Array  # (k, 3), of the tip
    rotations: Array  # (k, 3, 3), NaN where only a point was seen
    approach: Array | None = None  # (k, n): signed travel since each joint last reversed
    commanded: Array | None = None  # (k, n)
    cameras: Array | None = None  # (k, 4, 4): base_from_camera
    markers: Mapping[str, Array] = field(default_factory=dict)  # (k, 4, 4); see `uses_markers`

    def __len__(self) -> int:
        return len(self.joints)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Samples:
        return Samples(
            self.joints[rows],
            self.positions[rows],
            self.rotations[rows],
            None if self.approach is None else self.approach[rows],
            None if self.commanded is None else self.commanded[rows],
            None if self.cameras is None else self.cameras[rows],
            {name: poses[rows] for name, poses in self.markers.items()},
        )

    @property
    def oriented(self) -> Mask:
        """Which samples have a rotation."""
        return np.asarray(np.isfinite(self.rotations[:, 0, 0]))

    @property
    def setpoints(self) -> Array:
        """(k, n): the commanded values where they are known, and elsewhere the readings."""
        if self.commanded is None:
            return self.joints
        return np.where(np.isfinite(self.commanded), self.commanded, self.joints)

    @staticmethod
    def join(*parts: Samples) -> Samples:
        """One after the other, with NaN where a part lacks what another has."""

        def filled(pieces: list[Array | None]) -> Array:
            shape = next(piece.shape[1:] for piece in pieces if piece is not None)
            pairs = zip(map(len, parts), pieces, strict=True)
            whole = [np.full((k, *shape), np.nan) if piece is None else piece for k, piece in pairs]
            return np.concatenate(whole)

        def optional(pieces: list[Array | None]) -> Array | None:
            return None if all(piece is None for piece in pieces) else filled(pieces)

        names = dict.fromkeys(name for part in parts for name in part.markers)
        return Samples(
            np.concatenate([part.joints for part in parts]),
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.rotations for part in parts]),
            optional([part.approach for part in parts]),
            optional([part.commanded for part in parts]),
            optional([part.cameras for part in parts]),
            {name: filled([part.markers.get(name) for part in parts]) for name in names},
        )


@dataclass(frozen=True, eq=False)
class Prediction:
    """The tip at k configurations, in the base frame."""

    positions: Array  # (k, 3)
    rotations: Array | None = None  # (k, 3, 3)
    sigmas: Array | None = None  # (k,), the expected RMS error of each position

    @property
    def assumed_sigmas(self) -> Array:
        """`sigmas`, for a caller that must weigh the model even if it states none."""
        return np.full(len(self.positions), UNSTATED_SIGMA) if self.sigmas is None else self.sigmas


@dataclass(frozen=True, eq=False)
class Motion:
    """The tip's poses at k configurations, and its geometric Jacobians there."""

    positions: Array  # (k, 3)
    rotations: Array | None  # (k, 3, 3)
    jacobians: Array  # (k, 3, n), or (k, 6, n) with the angular rows below, in the base frame


class Aim(Protocol):
    """What a goal wants of the tip: a position, a pose, or a direction to look in."""

    @property
    def tolerance(self) -> float:
        """The distance that counts as reached, in metres."""

    def linearise(self, motion: Motion) -> tuple[Array, Array]:
        """Residuals r (k, m) in metres, and Jacobians J (k, m, n): a step with JΔq = r meets it."""


@dataclass(frozen=True, eq=False)
class Outline:
    """The arm as a line through m points, from the base to the tip."""

    points: Array  # (k, m, 3)
    sigmas: Array  # (k, m), the expected RMS error of each point
    alternatives: Array | None = None  # (k, a, m, 3): other lines that the arm may follow


@dataclass(frozen=True)
class Diagnosis:
    """How this body differs from the one before."""

    cause: Cause
    joint: str | None
    message: str  # for the owner: what happened and what to check
    settled: bool  # the explanation is clear, and the model fits again


@dataclass(frozen=True)
class Notice:
    """Becomes an `event`."""

    type: str
    message: str
    fields: Mapping[str, Any] = field(default_factory=dict)  # JSON values
