"""Finds out how a body differs from the one before, and says when that is clear."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kinself.geometry import Array, Indices, Mask, norm
from kinself.learning import Arm, Diagnosis, Samples
from kinself_plugins import encoders
from kinself_plugins.screw.diagnosis import messages
from kinself_plugins.screw.diagnosis.hypotheses import FaultHypothesis, rank_hypotheses
from kinself_plugins.screw.estimator import SETTLED_FROM, IncrementalEstimator
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.outliers import outlier_limit
from kinself_plugins.screw.posterior import Posterior
from kinself_plugins.screw.prior import Prior
from kinself_plugins.screw.uncertainty import surprise

SURE = 0.99  # probabilities
PLAUSIBLE = 1e-6
MIN_CONFIGURATIONS = 7, 5  # different ones for a verdict: of bare points, and of full poses
MAX_CONFIGURATIONS = 24
PATIENCE = 12  # configurations after which hypotheses that still look alike are left at that
APART = 0.03  # of a joint's range: samples nearer than this in every joint are one configuration
RELEARN_AT = 1.5, 4.0  # the redundancy to drop the old model at: if most samples misfit, if some


@dataclass(eq=False)
class FaultDiagnoser:
    """Bayesian comparison of faults, from an alarm until the diagnosis is settled."""

    arm: Arm
    before: Posterior
    usual_lag: Array
    relearning: bool = False  # from nothing: no part of the old model is kept
    skipped: int = 0  # leading configurations that belong to the body before
    hypotheses: list[FaultHypothesis] = field(default_factory=list, init=False)

    @property
    def has_explanation(self) -> bool:
        """Whether the likeliest hypothesis is one fault, by which samples can be judged."""
        return bool(self.hypotheses) and self.hypotheses[0].cause not in ("unknown", "nothing")

    def dead_encoders(self, samples: Samples) -> Mask:
        """Those that stand still against their commands: the joint is stuck, or they are."""
        return self._straying(samples) & encoders.constant(self.arm, samples.joints)

    def _straying(self, samples: Samples) -> Mask:
        count = encoders.lagging(self.arm, samples, self.usual_lag).sum(axis=0)
        return np.asarray(count >= max(2, len(samples) // 4))

    def advance(self, estimator: IncrementalEstimator, fresh: Samples, read: Samples) -> Diagnosis:
        """Updates the estimator, which keeps `fresh` already. `read` is as the encoders had it."""
        if self.relearning:
            estimator.update(fresh)
            return self._relearned(estimator)
        configurations = _distinct_configurations(self.arm, read.setpoints)
        rows = configurations[self.skipped :]
        outliers = self._rank(estimator.samples.all()[rows], read[rows])
        if early := self._before_the_change(outliers):
            self.skipped += early
            rows = rows[early:]
            outliers = self._rank(estimator.samples.all()[rows], read[rows])
        straying = self._straying(read[rows])
        best = self.hypotheses[0]
        rejected = int(outliers.sum())
        fits = rejected < 0.3 * len(rows)
        redundancy = estimator.redundancy * len(rows) / estimator.count
        hopeless = (
            redundancy >= RELEARN_AT[2 * rejected < len(rows)]
            or len(configurations) >= MAX_CONFIGURATIONS
        )
        if hopeless and estimator.redundancy >= 1 and not fits:
            self.relearning = True
            self.hypotheses = []
            estimator.posterior = replace(
                self.before, model=KinematicModel.rigid(best.fit.fitted.chain)
            )
            estimator.restart(Prior())
            return self._relearned(estimator)
        clear = best.probability > SURE or len(rows) >= PATIENCE
        # A model with a stuck joint never moves it, so it could never be found wrong.
        moving = [other for other in self.hypotheses if other.cause != "joint_stuck"]
        candidates = self.hypotheses if clear and best.cause == "joint_stuck" else moving
        posterior = self._adopt(estimator, candidates)
        ready = self._accurate(posterior) or len(configurations) >= MAX_CONFIGURATIONS
        # A sample written off as an outlier may be the first sign of a second change.
        needed = MIN_CONFIGURATIONS[estimator.oriented] + 5 * rejected
        settled = bool(
            clear and ready and fits and len(rows) >= min(needed, MAX_CONFIGURATIONS - self.skipped)
        )
        settled &= best.cause != "unknown" or len(rows) >= PATIENCE
        if best.cause == "nothing" and straying.any():
            dead = self.dead_encoders(read[rows])
            if dead.any():
                return messages.dead_encoder(self.arm.names[int(dead.argmax())], settled)
            return messages.straying(self.arm.names[int(straying.argmax())], settled)
        if not settled and not (clear and fits and self.has_explanation):
            return messages.still_open(self.arm, self.hypotheses)
        before = self.before.model
        return messages.diagnose(self.arm, before, self.hypotheses, estimator.oriented, settled)

    def _adopt(
        self, estimator: IncrementalEstimator, candidates: list[FaultHypothesis]
    ) -> Posterior:
        """Makes the first candidate the estimator's model. The others add to its uncertainty."""
        fit = candidates[0].fit
        estimator.restart(self.before.as_prior(fit.moved, fit.prior_covariance), fit.fitted)
        assert estimator.posterior is not None
        misfit = max(estimator.posterior.misfit, self.before.misfit)
        misfit += self._disagreement(candidates)
        estimator.posterior = replace(estimator.posterior, misfit=misfit)
        return estimator.posterior

    def _before_the_change(self, outliers: Mask) -> int:
        """How many leading samples are of another body than the rest, whichever were fitted."""
        leading = int(outliers.argmin())
        if 0 < leading <= min(len(outliers) - 3, len(outliers) // 2):
            return leading
        trailing = int(outliers[::-1].argmin())
        return len(outliers) - trailing if trailing >= 3 and not self.skipped else 0

    def _rank(self, samples: Samples, read: Samples) -> Mask:
        """Ranks the hypotheses. Returns the samples whose position the best one cannot explain."""
        self.hypotheses = rank_hypotheses(
            self.arm, self.before, samples, bool(self._straying(read).any())
        )
        limit = outlier_limit(self.before.dof)[0]
        return np.asarray(self.hypotheses[0].fit.squared_residuals[:, 0] > limit)

    def surprise(self, posterior: Posterior, samples: Samples) -> Array:
        """While the verdict is open, a sample has its least surprise under any plausible fault."""
        behind = encoders.lagging(self.arm, samples, self.usual_lag)
        found = surprise(posterior, samples)
        for other in self.hypotheses:
            if other.probability > PLAUSIBLE:
                fit = other.fit
                given = replace(self.before, model=fit.fitted, covariance=fit.covariance)
                found = np.minimum(found, surprise(given, encoders.as_commanded(samples, behind)))
        return found

    def _relearned(self, estimator: IncrementalEstimator) -> Diagnosis:
        assert estimator.posterior is not None
        settled = estimator.redundancy >= SETTLED_FROM and (
            self._accurate(estimator.posterior) or estimator.redundancy >= 15
        )
        return Diagnosis("unknown", None, f"{messages.UNKNOWN} It is learned anew.", settled)

    def _everywhere(self) -> Array:
        return self.arm.spread(64, np.random.default_rng(0))

    def _disagreement(self, candidates: list[FaultHypothesis]) -> float:
        """The mean squared error to expect from acting on the first, if another is right."""
        likely = [
            candidates[0],
            *(other for other in candidates[1:] if other.probability > PLAUSIBLE),
        ]
        tips = [other.fit.fitted.tips(self._everywhere())[:, :3, 3] for other in likely]
        apart = (norm(np.array(tips) - tips[0]) ** 2).mean(axis=1)
        return float(apart @ [other.probability for other in likely])

    def _accurate(self, posterior: Posterior) -> bool:
        """About as good as before the change, or as good as a single measurement."""
        allowed = 2 * self._mean_variance(self.before) + 3 * self.before.noise[0] ** 2
        return bool(self._mean_variance(posterior) < allowed)

    def _mean_variance(self, posterior: Posterior) -> float:
        jacobians = posterior.model.parameter_jacobian(self._everywhere(), False)[1]
        return float(posterior.position_variance(jacobians).mean())


def _distinct_configurations(arm: Arm, joints: Array) -> Indices:
    """The first visit to each one: a second one repeats the camera's error and proves little."""
    scaled = joints / (arm.high - arm.low)
    rows: list[int] = []
    fresh = np.ones(len(joints), bool)
    while fresh.any() and len(rows) < MAX_CONFIGURATIONS:
        rows.append(int(fresh.argmax()))
        fresh &= np.abs(scaled - scaled[rows[-1]]).max(axis=1) > APART
    return np.array(rows)
