"""The faults that an arm may have, compared by Bayes' rule: probability ∝ prior odds · evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kinself.geometry import norm
from kinself.learning import Arm, Samples
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.diagnosis.partial_refit import (
    USUAL,
    FreeParameterBlock,
    PartialFit,
    fit_blocks,
)
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.posterior import Posterior

Cause = Literal[
    "tool", "joint_offset", "joint_stuck", "link_bent", "camera_moved", "unknown", "nothing"
]

INFLATION = 2.0  # of the old covariance, so that its own errors do not look like a change
# What an unknown change does to each axis:
ANY_TILT = 0.15  # radians
ANY_SHIFT = 0.03  # metres
UNKNOWN_ODDS = 0.1  # before the samples; every other cause has 1
EXPLAINED_ODDS = 1000.0  # that the body is as it was, where an encoder accounts for the alarm


@dataclass(frozen=True, eq=False)
class FaultHypothesis:
    """One possible fault, its fit to the samples, and its posterior probability."""

    cause: Cause
    joint: int | None
    fit: PartialFit
    probability: float = 0.0


def rank_hypotheses(
    arm: Arm, before: Posterior, samples: Samples, explained: bool
) -> list[FaultHypothesis]:
    """Every explanation of samples that an earlier posterior does not fit, the likeliest first.

    `explained` says that an encoder's lag accounts for the alarm.
    """
    hypotheses = _fit_all(arm, before, samples)
    causes = [hypothesis.cause for hypothesis in hypotheses]
    cause_odds = {"unknown": UNKNOWN_ODDS, "nothing": EXPLAINED_ODDS if explained else 1.0}
    ranges = (arm.high - arm.low) / radian_of(arm.slides)

    def log_odds(hypothesis: FaultHypothesis) -> float:
        odds = cause_odds.get(hypothesis.cause, 1.0) / causes.count(hypothesis.cause)
        if hypothesis.cause == "joint_stuck":
            # Its fit starts at the best of all the joint's values, which its odds must pay for.
            odds *= min(1.0, float(USUAL["zero"][1] / ranges[hypothesis.joint]))
        return float(np.log(odds) - hypothesis.fit.cost / 2)

    logs = np.array([log_odds(hypothesis) for hypothesis in hypotheses])
    probabilities = np.exp(logs - np.logaddexp.reduce(logs))
    order = np.argsort(-logs, kind="stable")
    return [replace(hypotheses[i], probability=float(probabilities[i])) for i in order]


def _fit_all(arm: Arm, before: Posterior, samples: Samples) -> list[FaultHypothesis]:
    n = len(arm.names)
    problem = before.problem(samples)
    model = before.model
    covariance = INFLATION * before.covariance
    tip = FreeParameterBlock("tip")
    base = FreeParameterBlock("base")
    faults: list[tuple[Cause, int | None, KinematicModel, list[FreeParameterBlock]]] = [
        ("nothing", None, model, []),
        ("tool", None, model, [tip]),
        ("camera_moved", None, model, [base]),
    ]
    zeros = []
    for joint in range(n):
        if np.isnan(model.joint_errors.stuck_at[joint]):
            zero = FreeParameterBlock("zero", joint)
            zeros.append(zero)
            faults.append(("joint_offset", joint, model, [zero]))
            faults.append(("joint_stuck", joint, _stuck(model, joint, arm, samples), [zero]))
        if joint < n - 1:  # a bend in the last link is a new tool
            faults.append(("link_bent", joint, model, [FreeParameterBlock("link", joint)]))
    if len(zeros) > 1:  # a small slip raises no alarm, and comes to light with the next
        faults.append(("unknown", None, model, zeros))
    hypotheses = [
        FaultHypothesis(cause, joint, fit_blocks(problem, start, covariance, blocks, before.noise))
        for cause, joint, start, blocks in faults
    ]
    widths = np.zeros(model.size)
    widths[: 4 * n] = [ANY_TILT, ANY_TILT, ANY_SHIFT, ANY_SHIFT] * n
    nearest = min(hypotheses, key=lambda hypothesis: hypothesis.fit.cost).fit.moved
    start = replace(nearest, joint_errors=model.joint_errors)
    fit = fit_blocks(problem, start, covariance + np.diag(widths**2), [tip, base], before.noise)
    return [*hypotheses, FaultHypothesis("unknown", None, fit)]


def _stuck(model: KinematicModel, joint: int, arm: Arm, samples: Samples) -> KinematicModel:
    """With a joint stuck at the value, on a grid, that suits the samples best."""
    values = np.linspace(arm.low[joint], arm.high[joint], 25)
    joints = np.tile(samples.joints, (len(values), 1))
    joints[:, joint] = np.repeat(values, len(samples))
    tips = model.tips(joints)[:, :3, 3].reshape(len(values), -1, 3)
    stuck_at = model.joint_errors.stuck_at.copy()
    stuck_at[joint] = values[norm(tips - samples.positions).sum(axis=1).argmin()]
    return replace(model, joint_errors=replace(model.joint_errors, stuck_at=stuck_at))
