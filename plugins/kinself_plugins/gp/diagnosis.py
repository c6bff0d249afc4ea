"""Names the cause of a change, by fitting fault hypotheses to the samples since it began.

Each hypothesis alters the broken local model Δ(q) by a few parameters. The paper names only the
edge that failed.

    joint_stuck     Δ with q_j = c
    joint_offset    Δ with q_j + c in place of q_j
    tool            Δ(q) · T, where the child is the tip
    camera_moved    T · Δ(q), where the parent is the base
    link_bent       either of those two on another edge, or T₁ · Δ(q) · T₂
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from kinself.geometry import Array, compose, norm, so3_exp, transform
from kinself.learning import Diagnosis
from kinself_plugins.gp.local_model import MAX_SCORE, LocalModel
from kinself_plugins.gp.observations import ROOT, TIP, RelativePoses, pose_residuals

MAX_SAMPLES = 20  # the newest, to which the hypotheses are fitted
MAX_EXPLAINED_SCORE = 1.7  # the mean score below which a hypothesis explains the samples
PARAMETER_PENALTY = 4.0  # added to χ² for each parameter


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    """A possible fault, and the poses that it predicts as a function of its parameters."""

    diagnosis: Diagnosis
    poses: Callable[[Array], Array]
    starts: Array  # (starts, parameters): the best of these is refined


def _hypotheses(model: LocalModel, joints: Array) -> Iterator[_Hypothesis]:
    """The faults that this edge can have, with predictions at `joints` (k, n)."""
    edge = model.edge
    arm = model.arm
    poses = model.poses(joints)

    def with_joint(j: int, gain: float, value: Array) -> Array:
        edited = joints.copy()
        edited[:, j] = gain * edited[:, j] + value[0]
        return model.poses(edited)

    for j in edge.joints:
        name = arm.names[j]
        stuck_values = np.linspace(arm.low[j], arm.high[j], 7)[:, None]
        message = f"The joint {name} does not follow its commands. Check its motor and its cable."
        yield _Hypothesis(
            Diagnosis("joint_stuck", name, message, False), partial(with_joint, j, 0), stuck_values
        )
        message = f"The joint {name} has slipped. Check its horn or coupling."
        diagnosis = Diagnosis("joint_offset", name, message, False)
        yield _Hypothesis(diagnosis, partial(with_joint, j, 1), np.zeros((1, 1)))

    message = f"The arm has bent between {edge.parent} and {edge.child}. Check that part."
    bent = Diagnosis("link_bent", None, message, False)
    after = bent  # the meaning of a constant transform after the model
    before = bent  # and of one before it
    if edge.child == TIP:
        message = "The tip marker sits elsewhere on the hand, as with another tool."
        after = Diagnosis("tool", None, message, False)
    if edge.parent == ROOT:
        message = "The whole arm has shifted: the camera, the base marker or the arm was moved."
        before = Diagnosis("camera_moved", None, message, False)
    if model.oriented:
        yield _Hypothesis(after, lambda step: poses @ small_transform(step), np.zeros((1, 6)))
    if edge.joints or not model.oriented:
        yield _Hypothesis(
            before, lambda step: compose(small_transform(step), poses), np.zeros((1, 6))
        )
    if len(edge.joints) == 1 and model.oriented:  # on both sides of the joint
        yield _Hypothesis(
            bent,
            lambda s: small_transform(s[:6]) @ poses @ small_transform(s[6:]),
            np.zeros((1, 12)),
        )


def diagnose(model: LocalModel, pairs: RelativePoses) -> Diagnosis:
    """The hypothesis with the least penalised χ² among those that explain the samples."""
    pairs = pairs[-MAX_SAMPLES:]
    expected = model.expected_residuals(pairs.joints)[..., None]

    def whitened_residuals(hypothesis: _Hypothesis, parameters: Array) -> Array:
        residuals = pose_residuals(hypothesis.poses(parameters), pairs.poses)
        return np.nan_to_num(residuals / expected).ravel()

    edge = model.edge
    message = f"The arm moves differently between {edge.parent} and {edge.child}. Check that part."
    best = Diagnosis("unknown", None, message, False)
    min_cost = np.inf
    for hypothesis in _hypotheses(model, pairs.joints):
        if hypothesis.starts.shape[1] > 2 * len(pairs):
            continue  # so many parameters would fit any samples
        cost_terms = partial(whitened_residuals, hypothesis)
        start = min(hypothesis.starts, key=lambda start: float(np.abs(cost_terms(start)).sum()))
        result = least_squares(cost_terms, start, loss="soft_l1", ftol=1e-3, max_nfev=25)
        scores = np.minimum(norm(result.fun.reshape(-1, 2, 3)), MAX_SCORE)
        cost = 3 * (scores**2).sum() + PARAMETER_PENALTY * len(start)
        if scores.max(axis=1).mean() < MAX_EXPLAINED_SCORE and cost < min_cost:
            best = hypothesis.diagnosis
            min_cost = cost
    return best


def small_transform(step: Array) -> Array:
    """The transform (4, 4) for a step (6,) of a translation and then a rotation vector."""
    return transform(step[:3], so3_exp(step[3:]))
