"""Replaces a broken local model by an earlier one that fits again, or a new one (section 4)."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from kinself.geometry import norm
from kinself.learning import Blueprint
from kinself_plugins.gp import forward
from kinself_plugins.gp.candidates import SEARCH_SAMPLES, VALIDITY_THRESHOLD, CandidateModels
from kinself_plugins.gp.change_detection import (
    CUSUM_ALLOWANCE,
    CUSUM_WARNING,
    EdgeMonitor,
    Repair,
    rms,
)
from kinself_plugins.gp.diagnosis import MAX_EXPLAINED_SCORE
from kinself_plugins.gp.local_model import MIN_RESIDUAL, LocalModel
from kinself_plugins.gp.observations import (
    ROOT,
    TIP,
    MarkerObservations,
    RelativePoses,
    farthest_point_sample,
    pose_residuals,
)
from kinself_plugins.gp.structure_search import find_replacement
from kinself_plugins.gp.urdf_prior import MIN_SAMPLES, register

SEARCH_GROWTH = 1.2  # of the samples since the change, between two searches for a replacement
SEARCH_EVERY_SAMPLE_UNTIL = 15
MIN_SAMPLES_TO_RECOVER = 7
MIN_JOINT_EFFECT = 1.5  # a score: a joint that should have had less effect is not ruled out
RECALL_THRESHOLD = 11.0  # a log likelihood ratio
MAX_LOG_RATIO_PER_SAMPLE = 6.0
MIN_SAMPLES_TO_SPLIT = 12


def recalled_since(
    old: LocalModel, monitor: EdgeMonitor, observations: MarkerObservations
) -> int | None:
    """The id of the sample since which an earlier model fits better than the present one.

    This is a likelihood ratio test over the newest samples, maximised over the time of the change.
    A sample counts for the earlier model only if that model fits it. None: the test fails.
    """
    recent = observations[np.isin(observations.ids, list(monitor.log_likelihoods))]
    if not len(pairs := recent.between(old.edge.parent, old.edge.child)):
        return None
    scores, log_likelihoods = old.score(pairs)
    present = [monitor.log_likelihoods[row] for row in pairs.ids.tolist()]
    ceiling = np.where(scores.max(axis=1) < CUSUM_ALLOWANCE + 0.5, MAX_LOG_RATIO_PER_SAMPLE, 0.0)
    gains = np.clip(log_likelihoods - present, -MAX_LOG_RATIO_PER_SAMPLE, ceiling)
    log_ratios = np.cumsum(gains[::-1])
    return int(pairs.ids[-1 - log_ratios.argmax()]) if log_ratios.max() > RECALL_THRESHOLD else None


def refit_on_newer_half(model: LocalModel) -> LocalModel | None:
    """A model of the newer half of the samples, if that is three times as accurate.

    In that case the body changed while the model was too uncertain to notice, and the model has
    learned a mixture of both bodies.
    """
    pairs = model.pairs
    if len(pairs) < MIN_SAMPLES_TO_SPLIT:
        return None
    newer = LocalModel(model.arm, model.edge, pairs[len(pairs) // 2 :], kernels_from=model)
    test_joints = pairs.joints[farthest_point_sample(pairs.joints, 50)]
    better = 3 * rms(newer.expected_residuals(test_joints)) < np.sqrt(3 * model.noise)
    return newer if better.any() and newer.oriented == model.oriented else None


def _undecided_joints(broken: LocalModel, pairs: RelativePoses) -> set[int]:
    """The joints that have moved too little for the samples to show whether they still act."""
    poses = broken.poses(pairs.joints)
    expected = broken.expected_residuals(pairs.joints)
    undecided = set()
    for j in broken.edge.joints:
        frozen = pairs.joints.copy()
        frozen[:, j] = frozen[:, j].mean()
        effects = norm(pose_residuals(broken.poses(frozen), poses)) / expected
        if rms(effects).max() < MIN_JOINT_EFFECT:
            undecided.add(j)
    return undecided


def try_replacement(
    monitor: EdgeMonitor,
    repair: Repair,
    recent: MarkerObservations,
    parents: list[str],
    blueprint: Blueprint | None,
) -> bool:
    """Gives `monitor` the best model of the `recent` samples, those since the change.

    `parents` are the markers that the child may hang from, nearest first. Returns True once the new
    model is accurate enough for the edge to count as recovered.
    """
    broken = repair.broken
    arm = repair.broken.arm
    edge = broken.edge
    pairs = recent.between(edge.parent, edge.child)
    measured = pairs.oriented.sum() if edge.child != TIP else len(pairs)
    grown = len(pairs) >= SEARCH_GROWTH * repair.searched_at
    due = grown or len(pairs) <= SEARCH_EVERY_SAMPLE_UNTIL
    if measured <= MIN_SAMPLES or not due or monitor.cusum >= CUSUM_WARNING:
        return False
    repair.searched_at = len(pairs)
    registration = None
    if blueprint and (edge.parent, edge.child) == (ROOT, TIP):
        registration = register(blueprint, arm.slides, recent.with_markers([TIP]))
    # The camera is the same as before, and the broken model has measured its noise.
    test_joints = broken.pairs.joints[farthest_point_sample(broken.pairs.joints, 50)]
    sigmas = rms(broken.expected_residuals(test_joints)) / np.sqrt(1 + (edge.parent != ROOT))
    candidates = CandidateModels(arm, recent, np.maximum(sigmas, MIN_RESIDUAL), registration)
    # Another parent would leave a marker out of the path, so that is tried late.
    overdue = len(pairs) > 3 * SEARCH_EVERY_SAMPLE_UNTIL
    found = find_replacement(
        candidates, edge, parents if overdue else parents[:1], _undecided_joints(broken, pairs)
    )
    if found:
        edge = found.edge
        pairs = recent.between(edge.parent, edge.child)
    monitor.discard_pending()
    monitor.model = LocalModel(arm, edge, pairs, found.prior_mean if found else None)
    if not found and (newer := refit_on_newer_half(monitor.model)):
        monitor.model = newer
        monitor.first_id = int(newer.pairs.ids[0])
        repair.searched_at = 0
    # It must hold wherever the broken one did, not just where the arm has been since.
    expected = rms(monitor.model.expected_residuals(test_joints))
    if found:
        valid = (expected < VALIDITY_THRESHOLD * sigmas).all()
        return len(pairs) >= MIN_SAMPLES_TO_RECOVER and bool(valid)
    # No valid model: the marker may have become noisier. Accept one that has reached that noise.
    floor = np.nan_to_num(np.sqrt(3 * monitor.model.noise)) + 2 * MIN_RESIDUAL
    return monitor.model.count >= SEARCH_SAMPLES and bool((expected < 1.1 * floor).all())


def slipped_marker(
    path: list[EdgeMonitor], failed: EdgeMonitor, observations: MarkerObservations
) -> str | None:
    """The marker at one end of a failed edge, if it has moved on its link.

    The sign of that is that the models on both sides of it fail, while their product holds.
    """
    recent = observations.since(int(failed.pending.ids[0]))
    for inner, outer in pairwise(path):
        other = outer if failed is inner else inner
        pairs = recent.between(inner.edge.parent, outer.edge.child)
        if failed not in (inner, outer) or other.cusum < CUSUM_WARNING or len(pairs) < 2:
            continue
        middle, end = forward.poses([inner.model, outer.model], pairs.joints)
        inner_sigmas = inner.model.expected_residuals(pairs.joints)
        outer_sigmas = outer.model.expected_residuals(pairs.joints)
        lever = norm(end[:, :3, 3] - middle[:, :3, 3])
        inner_sigmas[:, 0] += inner_sigmas[:, 1] * lever
        scores = norm(pose_residuals(end, pairs.poses)) / np.hypot(inner_sigmas, outer_sigmas)
        if np.nanmax(scores, axis=1).mean() < MAX_EXPLAINED_SCORE:
            return inner.edge.child
    return None
