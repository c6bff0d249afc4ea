"""The maker's URDF with one arm's learned zeros and geometry put in."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from kinself.description.urdf.parser import MAX_MIB, read_urdf
from kinself.description.urdf.writer import move_joints
from kinself.errors import KinselfError
from kinself.files import read_text
from kinself.geometry import invert
from kinself.lerobot.chain_fit import fit_chain
from kinself.lerobot.degrees import DegreeMapping
from kinself.model_file import SavedModel


def calibrated_urdf(
    model: SavedModel, urdf: Path, tip_link: str | None = None, calibration: Path | None = None
) -> tuple[str, str]:
    """The text, and a sentence on what it leaves out.

    Its joint values are LeRobot's degrees, as radians, by `calibration`; or else the model's.
    """
    arm = model.learner.arm
    chain = read_urdf(urdf, tip_link, len(arm.names))
    maker = chain.blueprint_for(arm)
    middle = np.zeros(len(arm.names))
    values = "kinself's"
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
