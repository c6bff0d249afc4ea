"""Tells whether the camera or the base marker has moved, when one has shifted against the other.

A witness is a marker whose pose in the base frame is known beforehand: one that stands on the
table, or the hand's, by the kinematic model. But the arm may have changed too, and a marker on the
table may have been pushed. So each combination of these is a hypothesis, and they are compared by
Bayes' rule (MacKay, "Information Theory, Inference, and Learning Algorithms", chapter 28).

The witnesses' residuals r are linearised in x, the unknown amounts of all changes. A hypothesis
gives x the prior N(0, P) and r the noise R. With H = P⁻¹ + JᵀR⁻¹J and g = JᵀR⁻¹r,

    x = H⁻¹g        -2 log evidence = rᵀR⁻¹r - gᵀx + log det H + log det P + log det R

A verdict is given once the expected error of the base frame, over all hypotheses, is small.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from kinself.geometry import Array, compose, invert, norm, so3_log
from kinself.kinematics.solver import Residual, least_squares
from kinself.perception.witness_residuals import Witness, WitnessResiduals

Moved = Literal["marker", "camera", "both"]

MAX_SIGHTINGS = 6  # of the hand, after which the likeliest hypothesis is taken
# Metres of expected error in the base frame: if the arm may move for more sightings, and if not.
ALLOWED_ERROR = {True: 0.0012, False: 0.003}
PLACING_ERROR = 0.0025  # metres, which no verdict waits to improve on
SURE = 0.9  # probability
LEVEL_NOISE = np.array([0.001, 0.008])  # metres and radians by which a slide may leave its plane
LEVEL_SHARE = 0.05  # of the slide and of its turn, the same

# The prior probability of what has moved, by what the shift itself suggests. A nudged marker keeps
# its height and its normal, and a bumped camera seldom does.
PRIORS: dict[Moved, dict[Moved, float]] = {
    "marker": {"marker": 0.8, "camera": 0.15, "both": 0.05},
    "camera": {"marker": 0.02, "camera": 0.88, "both": 0.1},
    "both": {"marker": 0.02, "camera": 0.1, "both": 0.18},  # the rest: as its steps suggest
}
OTHERS_STAYED = 0.8
# Standard deviations of a change, in metres and radians. Each may be any of SIZES times that.
SIZES = 0.3, 1.0, 4.0
SLIDE = np.array([0.02, 0.02, 0, 0, 0, 0.15])
ANY_MOVE = np.repeat([0.02, 0.15], 3)
SLIP = 0.1
# Standard deviations of a good camera's error, to which its measured scatter is added.
WITNESS_NOISE = np.array([0.0012, 0.017])
BASE_NOISE = np.array([0.0007, 0.0007, 0.001, 0.01, 0.01, 0.004])
MISREAD = 3.0  # standard deviations
MOVED_NOISE = 30.0  # times its usual noise, for a marker on the table that was pushed


def is_slide(before: Array, after: Array, usual_change: Array) -> bool:
    """Whether a marker has stayed in its own plane, between two poses in the camera's frame."""
    step = invert(before) @ after
    turn = so3_log(step[:3, :3])
    within = np.array([norm(step[:2, 3]), abs(turn[2])])
    beyond = np.array([abs(step[2, 3]), norm(turn[:2])])
    allowed = np.maximum(LEVEL_NOISE, 2 * usual_change) + LEVEL_SHARE * within
    return bool(norm(beyond / allowed) < 1)


class Verdict(NamedTuple):
    """What has moved. If it is not `sure`, it is only the likeliest explanation."""

    moved: Moved
    camera: Array  # base_from_camera
    sure: bool = True


class _Candidate(NamedTuple):
    """A place of the camera, which a slide of the base marker may still correct."""

    verdict: Verdict
    prior: float
    slides: bool = False


class _Posteriors(NamedTuple):
    """For each of h hypotheses about one candidate."""

    logs: Array  # (h,): log prior · evidence
    cameras: Array  # (h, 4, 4)
    variances: Array  # (h,): of where the camera puts the probes, in m²


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """base_from_camera if only the marker has moved, and if only the camera has."""

    if_marker: Array
    if_camera: Array
    likeliest: Verdict  # by how the marker has shifted
    base: Array  # camera_from_marker of the base marker, as it is seen now
    usual_change: Array  # of a still marker from sample to sample: metres and radians

    def judge(
        self, hands: Sequence[Witness], others: Sequence[Witness], *, may_wait: bool = False
    ) -> Verdict | None:
        """None while it is too unsure. With `may_wait`, the arm is free to give more sightings.

        `hands` are the hand's sightings since the shift, and `others` stand on the table.
        """
        if self.likeliest.moved == "marker":
            # Markers on one sheet or mat slide together, which looks like a sliding camera.
            others = [each for each in others if not self._kept_to_base_marker(each)]
        if not (witnesses := [*hands, *others]):
            return None
        candidates = self._candidates()
        probes = np.array([self.base, witnesses[len(hands) - 1].seen])
        posteriors = self._compare(candidates, hands, others, probes)
        logs, cameras, variances = map(np.array, zip(*posteriors, strict=True))
        weights = np.exp(logs - np.logaddexp.reduce(logs, axis=None))
        best = int(weights.sum(axis=1).argmax())
        verdict, _, slides = candidates[best]
        camera = cameras[best, weights[best].argmax()]
        places, chosen = (compose(c[..., None, :, :], probes) for c in (cameras, camera))
        squares = (norm((places - chosen)[..., :3, 3]) ** 2).mean(axis=-1) + variances
        # A camera that is placed by the base marker has its error too, whatever the witnesses say.
        squares[best] = slides * np.maximum(0, squares[best] - PLACING_ERROR**2)
        allowed = max(ALLOWED_ERROR[may_wait], 0 if may_wait else witnesses[0].sigma)
        if (weights * squares).sum() > allowed**2 and len(hands) < MAX_SIGHTINGS:
            return None
        verdict = verdict._replace(sure=bool(weights[best].sum() > SURE))
        if not slides:
            return verdict
        return verdict._replace(camera=camera) if hands else None  # or else a cube was pushed

    def _kept_to_base_marker(self, other: Witness) -> bool:
        misses = [
            norm((camera @ other.seen - other.expected)[:3, 3])
            for camera in (self.if_camera, self.if_marker)
        ]
        return bool(misses[0] < misses[1] / 2)

    def _candidates(self) -> list[_Candidate]:
        priors = PRIORS[self.likeliest.moved]
        # A bump that leaves a nudged marker level is a small one, so the camera is near its place.
        near = self.if_marker if self.likeliest.moved == "marker" else self.if_camera
        candidates = [
            _Candidate(Verdict("marker", self.if_marker), priors["marker"]),
            _Candidate(Verdict("camera", self.if_camera), priors["camera"]),
            _Candidate(Verdict("both", near), priors["both"], slides=True),
        ]
        if self.likeliest.moved == "both":
            candidates.append(_Candidate(self.likeliest, 1 - sum(priors.values())))
        return candidates

    def _compare(
        self,
        candidates: list[_Candidate],
        hands: Sequence[Witness],
        others: Sequence[Witness],
        probes: Array,
    ) -> list[_Posteriors]:
        witnesses = [*hands, *others]
        of_model = np.outer([each.sigma for each in witnesses], [1, 5])
        noise = np.hypot(WITNESS_NOISE + self.usual_change / 2, of_model).ravel()  # (2k,)
        problems = [
            WitnessResiduals(each.verdict.camera, self.base, hands, others) for each in candidates
        ]
        changes = _arm_changes(problems[0].joints)
        fits = [
            _fit(problem, noise, self._widths(each, changes[1].widths, SIZES[-1]))
            for each, problem in zip(candidates, problems, strict=True)
        ]
        linear = [problem.linearise(fit) for problem, fit in zip(problems, fits, strict=True)]
        # What no candidate explains is a misreading, and must not decide between them.
        noise = np.maximum(noise, np.min([norm(r) for r, _ in linear], axis=0) / MISREAD)
        stayed = [(OTHERS_STAYED, 1.0), (1 - OTHERS_STAYED, MOVED_NOISE)] if others else [(1, 1)]
        cases = list(product(SIZES, changes, stayed))
        priors = np.log([change.prior * share for _, change, (share, _) in cases])
        scales = [
            np.repeat([change.noise, scale], [2 * len(hands), 2 * len(others)])
            for _, change, (_, scale) in cases
        ]
        sigmas = np.repeat(noise * np.array(scales), 3, axis=1)
        posteriors = []
        for each, problem, fit, (r, jacobians) in zip(
            candidates, problems, fits, linear, strict=True
        ):
            widths = np.array([self._widths(each, c.widths, size) for size, c, _ in cases])
            design = jacobians.reshape(r.size, -1)
            logs, means, covariances = _evidence(r.ravel() + design @ fit, design, sigmas, widths)
            levers = problem.camera_jacobians(fit, probes)[:, :3]
            variances = np.einsum("kij,hjl,kil->h", levers, covariances[:, :6, :6], levers)
            logs += priors + np.log(each.prior)
            posteriors.append(_Posteriors(logs, problem.camera(means), variances / len(probes)))
        return posteriors

    def _widths(self, candidate: _Candidate, of_arm: Array, size: float) -> Array:
        """The prior's standard deviations of x. None is zero, so that it has an inverse."""
        of_base = BASE_NOISE + np.repeat(self.usual_change, 3) / 2
        small = self.likeliest.moved == "marker"  # a larger bump would have tilted the marker
        slide = SLIDE * (SIZES[0] if small else size)
        camera = of_base * (candidate.verdict.moved != "marker") + slide * candidate.slides
        return np.concatenate([camera, size * of_arm]) + 1e-6


class _ArmChange(NamedTuple):
    """How the arm may differ from its model."""

    prior: float
    widths: Array  # of the moves of its foot and of the hand's marker, and of each joint's zero
    noise: float = 1.0  # times the usual


def _arm_changes(joints: int) -> list[_ArmChange]:
    """None; all joints slipped; one did; the foot slid; the hand's marker moved; anything.

    A foot that slid looks just like a level bump, and is far the rarer: it is clamped.
    """
    still, slips = np.zeros(6), np.full(joints, SLIP)
    return [
        _ArmChange(0.848, np.r_[still, still, 0 * slips]),
        _ArmChange(0.03, np.r_[still, still, slips]),
        *(_ArmChange(0.1 / joints, np.r_[still, still, one]) for one in np.diag(slips)),
        _ArmChange(0.002, np.r_[SLIDE, still, 0 * slips]),
        _ArmChange(0.01, np.r_[still, ANY_MOVE, 0 * slips]),
        _ArmChange(0.01, np.r_[ANY_MOVE, ANY_MOVE, slips], noise=3.0),
    ]


def _fit(problem: WitnessResiduals, noise: Array, widths: Array) -> Array:
    """The x to linearise at."""

    def linearise(x: Array) -> list[Residual]:
        values, jacobians = problem.linearise(x)
        return [
            Residual(values / noise[:, None], jacobians / noise[:, None, None], tail_dof=4),
            Residual(-(x / widths)[None], np.diag(1 / widths)[None]),
        ]

    return least_squares(linearise, np.zeros(len(widths)), np.add, tolerance=0.1).state


def _evidence(r: Array, design: Array, sigmas: Array, widths: Array) -> tuple[Array, Array, Array]:
    """The log evidence, and the mean and covariance of x, for each row of `sigmas` and `widths`."""
    whitened, r = design / sigmas[..., None] * widths[:, None], r / sigmas
    hessians = whitened.mT @ whitened + np.eye(widths.shape[1])
    inverses, gradients = np.linalg.inv(hessians), np.einsum("hij,hi->hj", whitened, r)
    means = np.einsum("hij,hj->hi", inverses, gradients)
    costs = (r**2).sum(axis=1) - (gradients * means).sum(axis=1)
    costs += np.linalg.slogdet(hessians)[1] + 2 * np.log(sigmas).sum(axis=1)
    return -costs / 2, means * widths, inverses * widths[:, None] * widths[..., None]
