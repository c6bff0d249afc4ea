"""What the learner has found, as `describe` reports it."""

from __future__ import annotations

from typing import Any

import numpy as np

from kinself.geometry import norm
from kinself.learning import Arm
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.noise import ORIENTATION_DISCOUNT
from kinself_plugins.screw.posterior import Posterior


def summarise(arm: Arm, posterior: Posterior, oriented: bool) -> dict[str, Any]:
    """The noise, the joint errors and the stuck joints. Metres and radians."""
    anisotropy = posterior.noise_model.position
    across = float(posterior.noise[0] * anisotropy.stretch ** (-1 / 3))
    floor = posterior.noise_model.orientation_floor
    orientation = float(floor / ORIENTATION_DISCOUNT or posterior.noise[1])
    stuck = np.flatnonzero(np.isfinite(posterior.model.joint_errors.stuck_at))
    return {
        "noise": {
            "across": across,
            "depth": across * anisotropy.stretch,
            "power_of_distance": anisotropy.power,
            "orientation": orientation if oriented else None,
        },
        "flaws": _effects(arm, posterior.model),
        "stuck": [arm.names[joint] for joint in stuck],
    }


def _effects(arm: Arm, model: KinematicModel) -> dict[str, Any]:
    """Each kind with its effect: how far it moves the tip (RMS), beyond a constant offset."""
    errors = model.joint_errors
    joints = arm.spread(200, np.random.default_rng(0))
    approach = np.random.default_rng(0).choice([-1.0, 1.0], joints.shape)
    jacobians = model.chain.joint_jacobian(errors.corrected(joints))[1][:, :3]
    found: dict[str, Any] = {}
    for kind, weights in errors.weights.items():
        travel = np.einsum("knm,nm->kn", errors.features(kind, joints, approach), weights)
        moves = norm((jacobians @ (travel - travel.mean(axis=0))[..., None])[..., 0])
        found[kind] = {"effect": float(np.sqrt(np.mean(moves**2)))}
        if kind in ("ratio", "play"):
            values = 1 + weights[:, 0] if kind == "ratio" else weights[:, 0] * radian_of(arm.slides)
            found[kind]["joints"] = dict(zip(arm.names, values.tolist(), strict=True))
    return found
