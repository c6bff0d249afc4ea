"""A learner's rigid chain as a URDF, with what that leaves out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.description.urdf.writer import write_urdf
from kinself.errors import KinselfError
from kinself.geometry import Array, norm
from kinself.kinematics import Chain
from kinself.learning import Learner

MAX_CONFIGURATIONS = 1000
NEGLIGIBLE = 1e-7  # metres


def export(
    learner: Learner, visited: Array | None = None, tool: Array | None = None
) -> tuple[str, float, str]:
    """The URDF, how far its tip lies from the whole model's (RMS), and a sentence that says so.

    They are compared at the `visited` configurations, or else all over the joint range. With
    `tool`, a pose in the marker's frame, the URDF ends there.
    """
    arm = learner.arm
    blueprint = learner.blueprint()
    if blueprint is None:
        raise KinselfError("This learner has no rigid chain to export. Use the learner screw.")
    joints = (
        arm.spread(MAX_CONFIGURATIONS, np.random.default_rng(0)) if visited is None else visited
    )
    joints = joints[:: 1 + len(joints) // MAX_CONFIGURATIONS]
    tips = Chain(blueprint, arm.slides).tip_poses(joints)
    errors = norm(learner.predict(joints).positions - tips[:, :3, 3])
    rms = float(np.sqrt(np.mean(errors**2)))
    summary = "The model is a rigid chain, so the URDF holds all of it."
    if rms > NEGLIGIBLE:
        summary = (
            f"The terms that a URDF cannot hold, such as sag or gear ratios, would have added "
            f"{rms * 1000:.3g} mm of accuracy (RMS; at most {errors.max() * 1000:.3g} mm)."
        )
    if tool is not None:
        blueprint = replace(blueprint, tip=blueprint.tip @ tool)
    frames = "Learned by kinself. The link 'base' is the frame in which the tip was measured."
    return write_urdf(arm, blueprint, [frames, summary]), rms, summary
