"""Keeps one body's posterior up to date, and decides how much work each new sample is worth."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Indices, Mask
from kinself.learning import Arm, Blueprint, Samples
from kinself_plugins.arrays import name_outliers
from kinself_plugins.screw import coupled_joints, drift
from kinself_plugins.screw.batch_fit import estimate
from kinself_plugins.screw.false_minima import SAME_NOISE, other_minimum
from kinself_plugins.screw.least_squares import LeastSquaresProblem
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.model_selection import select_model, select_prior
from kinself_plugins.screw.multistart import search, spread_rows
from kinself_plugins.screw.noise import MeasurementNoise
from kinself_plugins.screw.posterior import Posterior, kalman_update
from kinself_plugins.screw.prior import Prior
from kinself_plugins.screw.sample_buffer import SampleBuffer
from kinself_plugins.screw.uncertainty import beyond_linear
from kinself_plugins.screw.urdf_prior import priors_from_urdf

REFIT_EVERY_SAMPLE_UNTIL = 120
GROWTH = 1.25  # costly work waits for this much growth, so its cost for each sample is flat
MAX_BATCH = 2000  # samples in one fit; the others are added by Kalman steps
MAX_LINEAR = 5.0  # prediction uncertainty, in units of the noise, that a Kalman step can mend
AMBIGUOUS_UP_TO = 200  # samples, with which a chain may still be in a false minimum
OUTLIER_WINDOW = 6  # the latest samples; if half their positions are outliers, a new search is due
# Redundancies, in measured numbers for each unknown one of a rigid chain:
JOINT_ERRORS_FROM = 1.8
SETTLED_FROM = 2.5  # below, the minimum may well be wrong


class IncrementalEstimator:
    """One body's samples and their posterior: full refits while they are few, then Kalman steps."""

    def __init__(self, arm: Arm, *, points_only: bool = False) -> None:
        self.arm = arm
        self.samples = SampleBuffer()
        self.posterior: Posterior | None = None
        self.prior = Prior()
        self.noise_model = MeasurementNoise()
        self.blueprint: Blueprint | None = None
        self.first = 0  # the samples before this one are summed up in the prior
        self.points_only = points_only  # the hand does not rotate as a chain would
        self.outliers: dict[int, str] = {}  # by sample: "position" or "orientation"
        self._rng = np.random.default_rng(0)
        self._search_gap = 1
        # The number of samples when each kind of work was last done:
        self._refitted_at = 0
        self._searched_at = 0
        self._linkage_searched_at = 0
        self._selected_at = 0
        self._drift_tested_at = 0

    @property
    def count(self) -> int:
        return self.samples.count

    @property
    def oriented(self) -> bool:
        return bool(self.samples.oriented)

    @property
    def redundancy(self) -> float:
        """Measured numbers for each unknown one of a rigid chain."""
        unknowns = 4 * len(self.arm.names) - 2 * self.arm.slides.sum() + (6 if self.oriented else 3)
        return float(3 * (self.count + self.samples.oriented) / unknowns)

    def usable(self, samples: Samples) -> Samples:
        """The samples as `samples.add` and `update` must be given them."""
        return coupled_joints.without_orientations(samples) if self.points_only else samples

    def resume(self, posterior: Posterior) -> None:
        """Takes a posterior of all the samples that it keeps."""
        self.posterior = posterior
        self.noise_model = posterior.noise_model
        self._refitted_at = self.count
        self._searched_at = self.count
        self._selected_at = self.count
        self._drift_tested_at = self.count

    def update(self, samples: Samples) -> None:
        """Learns the samples that were added last."""
        measured = 3 * (self.count + self.samples.oriented)
        fits_blueprint = self.blueprint and measured > len(self.arm.names) + 10
        if self.posterior is None and self.redundancy < 1 and not fits_blueprint:
            return
        if self._follow_camera(samples):
            return
        own = self.count - self.first
        if self.posterior is None or len(samples) > max(8, own // 4):
            self.refit(patience=3 if len(samples) > 8 else 1)
        elif own <= REFIT_EVERY_SAMPLE_UNTIL:
            noise = self.posterior.noise[0]
            far = beyond_linear(self.posterior, samples.joints).any()
            self.refit()
            young = self.redundancy < SETTLED_FROM
            overdue = far or self.count >= 1.5 * self._searched_at
            noisier = self.posterior.noise[0] > 1.5 * noise
            if (young or overdue or noisier or self._many_outliers()) and self._may_search:
                self.refit(patience=int(overdue and not young and self.prior.model is None))
        else:
            rows = np.arange(self.count - len(samples), self.count)
            uncertainty = self._kalman_update(samples, rows)
            if uncertainty > MAX_LINEAR or self._many_outliers():
                self.refit(patience=0)
            elif self._has_grown(self._refitted_at):
                self.refit()
        if samples.approach is not None:  # the rows of a log have no order
            self._follow_drift()

    def reconcile(self, samples: Samples) -> bool:
        """Learns surprising samples if they show no fault of the arm. Otherwise nothing changes."""
        assert self.posterior is not None
        before = self.posterior
        earlier = self.samples.recent(drift.WINDOW)
        slack = drift.slack(self.arm, before, earlier, samples)
        if drift.is_slight(before, samples, slack):
            new_view = drift.camera_jumped(earlier, samples)
            if not new_view and drift.has_slipped(self.arm, before, samples, slack):
                return False
            first = self.count
            self.samples.add(samples)
            if self._follow_camera(samples):
                return True
            self._selected_at = self.first
            self.refit()  # they may show a further joint error, or else a small shift
            rejected = sum(row >= first for row in self.outliers)
            worse = rejected > 1 or (self.posterior.noise > SAME_NOISE * before.noise).any()
            if worse and (prior := drift.inflated_prior(before, samples)):
                self.first = first
                self.restart(prior, prior.model)
            return True
        if self.prior.model is not None or self.count > AMBIGUOUS_UP_TO:
            return False
        if not (model := other_minimum(before, self.samples.all(), len(self.outliers), samples)):
            return False
        self.samples.add(samples)
        self._selected_at = 0
        self.fit_from(model)
        return True

    def restart(self, prior: Prior, model: KinematicModel | None = None) -> None:
        """Fits the samples from `first` on under another prior: from a model, or by a search."""
        self.prior = prior
        if model is None:
            self._selected_at = 0
            self.refit(patience=2)
        else:
            self._selected_at = max(self._selected_at, self.first + 8)
            self.fit_from(model)

    def refit(self, patience: int | None = None) -> None:
        """Fits all the samples again; with a `patience`, after a search for a better minimum."""
        model = self.posterior.model if self.posterior else None
        if model is None or (patience is not None and self._may_search):
            model = self._search(model, patience or 0)
            self._searched_at = self.count
        self.fit_from(model)

    def fit_from(self, model: KinematicModel) -> None:
        """Fits all the samples in the minimum of a model, and selects joint errors when due."""
        everything = self.samples.all()
        rows, rest = _split(everything.joints, self.first)
        samples = everything[rows]
        posterior, inliers = estimate(samples, model, self.prior, self.noise_model)
        if self.redundancy >= JOINT_ERRORS_FROM and self._has_grown(self._selected_at):
            posterior, inliers = select_model(samples, inliers, posterior, self.prior)
            self._selected_at = self.count
        self.posterior = posterior
        self.noise_model = posterior.noise_model
        self.outliers = {row: part for row, part in self.outliers.items() if row < self.first}
        self._note_outliers(rows, samples, inliers)
        for start in range(0, len(rest), MAX_BATCH):
            batch = rest[start : start + MAX_BATCH]
            self._kalman_update(everything[batch], batch)
        self._refitted_at = self.count

    @property
    def _may_search(self) -> bool:
        """A prior from an earlier fit has settled the minimum."""
        return not self.prior.dof.any()

    def _has_grown(self, since: int) -> bool:
        return self.count - self.first >= GROWTH * (since - self.first)

    def _search(self, present: KinematicModel | None, patience: int) -> KinematicModel:
        """The best minimum, and the best prior: the samples may outvote a blueprint."""
        if not self.blueprint:
            return self._search_without_prior(present, patience)
        candidates = []
        if self.redundancy >= 1:
            candidates.append((Prior(), self._search_without_prior(present, patience)))
        samples = self.samples.all()
        samples = samples[spread_rows(samples.joints, MAX_BATCH // 4)]
        priors = priors_from_urdf(self.arm, self.blueprint, samples, self._rng, 2 + 4 * patience)
        candidates += [(prior, prior.model) for prior in priors if prior.model]
        if present and self.prior.model:
            candidates.append((self.prior, present))
        self.prior, best = select_prior(samples, candidates, self.noise_model)
        self._selected_at = 0
        return best.model

    def _search_without_prior(
        self, present: KinematicModel | None, patience: int
    ) -> KinematicModel:
        samples = self.samples.all()
        if present is None:
            problem = LeastSquaresProblem(samples)
            chain = search(problem, self.arm.slides, self._rng, patience=patience)
            model = KinematicModel.rigid(chain)
        else:
            model = coupled_joints.search_chain(samples, present, self._rng, patience)[0]
        if self.redundancy < JOINT_ERRORS_FROM or self.count < GROWTH * self._linkage_searched_at:
            return model
        self._linkage_searched_at = self.count
        if not coupled_joints.needs_another_structure(samples, model):
            return model
        linked = coupled_joints.with_linkage(samples, model, self._rng)
        if not (of_points := coupled_joints.positions_alone(samples, model, linked, self._rng)):
            return linked
        self.points_only = True
        self.noise_model = MeasurementNoise()
        self.samples = SampleBuffer()
        self.samples.add(self.usable(samples))
        return of_points

    def _follow_camera(self, samples: Samples) -> bool:
        """If the camera has moved, fits the newest samples with the arm's base set free."""
        first = self.count - len(samples)
        if self.posterior is None or first < drift.CAMERA_WINDOW or first < self.first + 3:
            return False
        earlier = self.samples.recent(len(samples) + drift.CAMERA_WINDOW)[: -len(samples)]
        if not drift.camera_jumped(earlier, samples):
            return False
        self.first = first
        prior = drift.new_view_prior(self.posterior)
        self.restart(prior, prior.model)
        return True

    def _follow_drift(self) -> None:
        """If the latest samples show wear, fits them with the older ones as a widened prior."""
        window = drift.WINDOW
        due = max(self._drift_tested_at + window // 4, self.first + 1.5 * window, 2.5 * window)
        if self.posterior and self.count >= due:
            self._drift_tested_at = self.count
            if prior := drift.inflated_prior(self.posterior, self.samples.recent(window)):
                self.first = self.count - window
                self._selected_at = self.count
                self.restart(prior, prior.model)

    def _many_outliers(self) -> bool:
        """Backs off exponentially while searches do not help, as when the body has changed."""
        latest = range(self.count - OUTLIER_WINDOW, self.count)
        if sum(self.outliers.get(row) == "position" for row in latest) < OUTLIER_WINDOW / 2:
            self._search_gap = 1
            return False
        if self.count < self._searched_at + self._search_gap:
            return False
        self._search_gap *= 2
        self._searched_at = self.count
        return True

    def _kalman_update(self, samples: Samples, rows: Indices) -> float:
        assert self.posterior is not None
        self.posterior, inliers, uncertainty = kalman_update(self.posterior, samples)
        self._note_outliers(rows, samples, inliers)
        return uncertainty

    def _note_outliers(self, rows: Indices, samples: Samples, inliers: Mask) -> None:
        self.outliers |= name_outliers(rows, LeastSquaresProblem(samples).measured & ~inliers)


def _split(joints: Array, first: int) -> tuple[Indices, Indices]:
    """The rows to fit in full, and those to add by Kalman steps, whatever their order."""
    rows = np.arange(first, len(joints))
    if len(rows) <= MAX_BATCH:
        return rows, rows[:0]
    rows = rows[np.lexsort(joints[rows].T)][np.random.default_rng(0).permutation(len(rows))]
    return rows[:MAX_BATCH], rows[MAX_BATCH:]
