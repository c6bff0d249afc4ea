"""Kinematic calibration of the maker's chain against a learned model.

A learner knows the marker in the frame that the camera measured. To find the maker's frames in
it, the maker's chain is changed as little as possible until it moves as the learner says.

No measurement of the marker can tell the first joint's zero from the foot's pose, nor the last
one's from the mount, so those keep their nominal values.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from kinself.description.directions import find_directions
from kinself.description.mimics import motors_of
from kinself.description.urdf.parser import MAX_MIB, read_urdf
from kinself.description.urdf.writer import move_joints
from kinself.errors import KinselfError
from kinself.files import read_text
from kinself.geometry import Array, invert, norm, transform
from kinself.kinematics import Blueprint, Chain, RegisteredChain, register
from kinself.learning import Learner
from kinself.lerobot.degrees import DegreeMapping
from kinself.model_file import SavedModel

# Standard deviations of the prior, in metres and radians.
LINK_SIGMAS = 0.0005, 0.005
ZERO_SIGMA = 0.1
MOUNT_SIGMA = 0.1
SCALE_SIGMA = 0.005

MIN_CONFIGURATIONS = 30
MAX_CONFIGURATIONS = 80
MAX_RESIDUAL = 0.01  # metres, RMS


def fit_chain(learner: Learner, visited: Array, maker: Blueprint, zeros: Array) -> RegisteredChain:
    """Compares the two at the `visited` configurations. `zeros` (n,) is the prior's mean.

    The `residual` of the result is the RMS distance between them.
    """
    arm = learner.arm
    joints = visited[:: 1 + len(visited) // MAX_CONFIGURATIONS]
    lacking = max(0, MIN_CONFIGURATIONS - len(joints))  # as after a change of the body
    joints = np.vstack([joints, arm.spread(lacking, np.random.default_rng(0))])
    learned = learner.predict(joints)
    rotations = np.full((3, 3), np.nan) if learned.rotations is None else learned.rotations
    poses = transform(learned.positions, rotations)
    if directions := find_directions(Chain(maker, arm.slides), joints, poses, zeros):
        if complaint := directions.complaint(arm.names):
            raise KinselfError(complaint)
        zeros = directions.zeros
    zero_sigmas = np.zeros(len(zeros))
    zero_sigmas[1:-1] = ZERO_SIGMA
    prior = RegisteredChain.prior(
        Chain(maker, arm.slides),
        zero_sigma=zero_sigmas,
        scale_sigma=SCALE_SIGMA,
        origin_sigmas=LINK_SIGMAS,
        mount_sigma=MOUNT_SIGMA,
    )
    fit = register(replace(prior, zeros=zeros), joints, [poses])
    residual = distance(fit, learner, joints)
    if not residual < MAX_RESIDUAL or abs(np.log(fit.scale)) > 0.1:
        raise KinselfError(
            "The model does not move like the maker's arm. Check that the preset or URDF is this "
            "arm's, the joints' directions, and the marker's printed size. "
            "A learner other than screw may need more samples."
        )
    return replace(fit, residual=residual)


def distance(fit: RegisteredChain, learner: Learner, joints: Array) -> float:
    """The RMS distance between the two models' markers at these configurations, in metres."""
    markers = fit.linearise(joints)[0][:, :3, 3]
    return float(np.sqrt(np.mean(norm(learner.predict(joints).positions - markers) ** 2)))


def calibrated_urdf(
    model: SavedModel, urdf: Path, tip_link: str | None = None, calibration: Path | None = None
) -> tuple[str, str]:
    """The text, and a sentence on what it leaves out.

    Its joint values are LeRobot's degrees, as radians, by `calibration`; or else the model's.
    """
    arm = model.learner.arm
    chain = read_urdf(urdf, tip_link, len(motors_of(arm.names, model.mimics)), mimics=True)
    maker = chain.blueprint_for(arm)
    middle = np.zeros(len(arm.names))
    values = "the model's"
    if calibration:
        mapping = DegreeMapping.of(arm, model.servos, calibration)
        if not np.allclose(np.degrees(mapping.per_degree), 1, atol=0.001):
            raise KinselfError(
                "A joint is reversed or geared, so LeRobot's degrees are not its angle. "
                "Leave --lerobot out, for a URDF in kinself's joint values."
            )
        middle = mapping.middle
        values = "LeRobot's degrees, as radians"
    fit = fit_chain(model.learner, model.samples.joints, maker, -middle)
    zeros = fit.zeros + middle
    summary = (
        f"Its joint values are {values}. A URDF cannot hold sag or backlash: at the samples, "
        f"it differs from the learned model by {fit.residual * 1000:.2f} mm (RMS)."
    )
    moves = invert(maker.origins) @ fit.chain.blueprint.origins @ fit.chain.joint_transforms(zeros)
    changes = dict(zip(chain.names, zip(moves, zeros, strict=True), strict=True))
    text = read_text(urdf, MAX_MIB, any_code_page=True)
    return move_joints(text, changes, f"Calibrated for one arm by kinself. {summary}"), summary
