"""Places an arm's description in the base frame, from samples and apart from any learner."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kinself import kinematics
from kinself.description.arm import ArmDescription
from kinself.geometry import cross, transform
from kinself.learning import Samples

# Standard deviations before any sample, in metres and radians.
REVOLUTE_ZERO_SIGMA = 0.05  # of the middle of a sweep, or of a pose that was held by eye
PRISMATIC_ZERO_SIGMA = 0.01
COMPLIANCE_SIGMA = 0.015  # radians per N·m that the encoders do not see: backlash and bending
MOUNT_SIGMA = 0.05  # of the marker, from the middle of the hand
TABLE_HEIGHT_SIGMA = 0.005  # as a small marker on the table is seen
TABLE_TILT_SIGMA = 0.02
TABLE_SCALE = 5  # of those, beyond which the base marker may not lie on the table after all
MIN_NOISE = np.array([0.0007, 0.005])  # no arm is built truer to its drawing
CHANGE_TRANSLATION_SIGMA = 0.03  # what a change of the body may do to a part
CHANGE_ROTATION_SIGMA = 0.15
UNCHANGED = 0.003  # of those two, for a part that the change's cause has left alone

MAX_SAMPLES = 150
GUESSES = 6
SEARCH_UNTIL = 12  # samples, while the first ones may have led to a wrong minimum


@dataclass(frozen=True, eq=False)
class Registration(kinematics.RegisteredChain):
    """A registered description. A step has the foot, the zeros, the compliances and the marker."""

    samples: int = 0  # that it rests on, those of earlier bodies included

    @staticmethod
    def nominal(description: ArmDescription) -> Registration:
        """Before any sample: the foot at the origin, and only the zeros roughly known."""
        slides = description.slides
        hand = description.capsules.ends[description.capsules.links == len(slides)]
        usual = np.where(slides, PRISMATIC_ZERO_SIGMA, REVOLUTE_ZERO_SIGMA)
        anywhere = Registration.prior(
            description.kinematics,
            [(len(slides), transform(hand.mean(axis=(0, 1)), np.eye(3)))],
            zero_sigma=np.hypot(usual, description.zero_doubts),
            compliance_sigma=np.where(slides, COMPLIANCE_SIGMA / 100, COMPLIANCE_SIGMA),
            mount_sigma=MOUNT_SIGMA,
        )
        foot = transform(np.array([0, 0, -description.table_height]), np.eye(3))
        return replace(anywhere, base_from_foot=foot)

    def prior_after(self, cause: str | None) -> Registration:
        """As a prior for the next body: what that cause may have moved is uncertain again."""
        n = len(self.zeros)
        pose = np.repeat([CHANGE_TRANSLATION_SIGMA, CHANGE_ROTATION_SIGMA], 3)
        known = cause in ("camera_moved", "joint_offset", "tool")
        foot = pose * (3 if cause == "camera_moved" else UNCHANGED if known else 0.3)
        joints_unchanged = known and cause != "joint_offset"
        zeros = np.full(n, CHANGE_ROTATION_SIGMA) * (UNCHANGED if joints_unchanged else 1)
        mount = pose * (2 if cause == "tool" else UNCHANGED if known else 0.5)
        widths = np.concatenate([foot, zeros, np.zeros(n), mount])
        return replace(self, covariance=self.covariance + np.diag(widths**2))


def register(
    description: ArmDescription,
    samples: Samples,
    prior: Registration,
    last: Registration | None = None,
    *,
    on_table: bool = False,
) -> Registration:
    """`last` is an answer for nearly the same samples. `on_table`: the foot stands at z = 0."""
    if not len(samples):
        return prior
    rows = np.linspace(0, len(samples) - 1, min(len(samples), MAX_SAMPLES)).round().astype(int)
    chosen = samples[rows]
    start = next((each for each in (last, prior) if each and each.samples), None)
    searches = not start or (not prior.samples and len(samples) <= SEARCH_UNTIL)
    best = kinematics.register(
        prior,
        chosen.joints,
        [transform(chosen.positions, chosen.rotations)],
        start=start,
        guesses=GUESSES if searches else 0,
        loads=description.gravity_torques(description.link_poses(chosen.joints)),
        min_noise=MIN_NOISE,
        constraints=[partial(_on_table, description)] if on_table and not prior.samples else [],
    )
    return replace(best, samples=prior.samples + len(samples))


def _on_table(description: ArmDescription, estimate: Registration) -> kinematics.Residual:
    """The foot is upright, and on the table. The samples overrule it if the marker is on a wall."""
    up = estimate.base_from_foot[:3, 2]
    tilt = cross(up, np.array([0.0, 0.0, 1.0]))[:2] / max(0.05, (1 + up[2]) / 2) ** 0.5
    height = -description.table_height - estimate.base_from_foot[2, 3]
    sigmas = np.array([TABLE_HEIGHT_SIGMA, TABLE_TILT_SIGMA, TABLE_TILT_SIGMA])
    jacobian = np.eye(len(estimate.covariance))[2:5] / sigmas[:, None]
    values = np.append(height, tilt) / sigmas
    return kinematics.Residual(values[None], jacobian[None], tail_dof=TABLE_SCALE**2)
