"""The `decomposition` learner: decides which of the paper's algorithms each sample goes to.

With `online="replay"`, all samples are fitted again in a batch as they grow, and algorithm 3 fills
the gaps. With the other two values, algorithm 3 alone takes over once there is a model, as in the
paper.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from kinself.geometry import Array, transform
from kinself.learning import (
    Arm,
    Diagnosis,
    Learner,
    Motion,
    Notice,
    Prediction,
    Samples,
    Unsuitable,
)
from kinself_plugins.arrays import name_outliers
from kinself_plugins.decomposition.adaptation import AdaptationResult, PreviousModel, adapt
from kinself_plugins.decomposition.batch_fit import (
    GOOD_FIT_ANGLE,
    MAX_ANGLE_NOISE,
    NO_RIDGE,
    OUTLIER_FACTOR,
    PRIOR_NOISE,
    AlternatingFit,
    FitResiduals,
    multistart,
    residuals_of,
)
from kinself_plugins.decomposition.composition import Composition
from kinself_plugins.decomposition.grid_schedule import GridSchedule
from kinself_plugins.decomposition.layout import make_layout
from kinself_plugins.decomposition.uncertainty import UncertaintyModel

Nodes = Annotated[int, Field(ge=1, le=15)]

POINTS_BEFORE_REFUSING = 3  # samples without an orientation
REPLAY_GROWTH = 1.02  # of the samples, between two batch fits
SEARCH_GROWTH = 1.3  # between two multistart searches
MAX_REPLAYED = 3000  # samples
FIRST_SWEEPS = 150
LATER_SWEEPS = 30
# Samples for each unknown pose, before a good fit can be trusted, and before the noise is known.
SAMPLES_TO_TRUST_FIT = 2
SAMPLES_TO_KNOW_NOISE = 1.5
RECENT_SAMPLES = 15  # whose residuals can inflate the variance
VARIANCE_INFLATION = 2.0  # in `surprise`: a camera errs mostly in depth, so χ² is too strict


class DecompositionLearner(Learner):
    """The tip's pose as a product of networks, each over a few adjacent joints."""

    def __init__(
        self,
        arm: Arm,
        *,
        network: Literal["trigonometric", "polynomial", "mixture"] = "trigonometric",
        parts: Annotated[int, Field(ge=1)] | None = None,
        nodes: Nodes | list[Nodes] | None = None,
        online: Literal["replay", "all_parts", "last_part"] = "replay",
    ) -> None:
        """docs/learners.md explains the options."""
        super().__init__(arm)
        self._network = network
        self._online = online
        self._make_untrained = partial(
            DecompositionLearner, arm, network=network, parts=parts, nodes=nodes, online=online
        )
        self._layout = make_layout(arm, network, parts, nodes)
        self._schedule = GridSchedule(arm, self._layout.untrained.spans, self._layout.axes)
        self._rng = np.random.default_rng(0)
        self._samples = Samples(
            np.empty((0, len(arm.names))), np.empty((0, 3)), np.empty((0, 3, 3))
        )
        self._fitted: tuple[Composition, UncertaintyModel] | None = None
        self._replayed_at = 0  # the sample count at the last batch fit
        self._searched_at = 0  # and at the last multistart search
        self._online_only = False
        self._reported_failure = False
        self._distrusted: dict[int, str] = {}
        # By how much the latest squared residuals have exceeded what was expected.
        self._excesses: deque[float] = deque(maxlen=RECENT_SAMPLES)
        self._previous: PreviousModel | None = None  # while adapting to a changed body
        self._adapted: AdaptationResult | None = None
        self._carried = self._samples  # samples of the previous body, transformed to this one

    @property
    def trained(self) -> bool:
        return self._fitted is not None

    @property
    def _model(self) -> tuple[Composition, UncertaintyModel]:
        if self._fitted is None:
            raise RuntimeError("decomposition has had too few samples")
        return self._fitted

    def learn(self, samples: Samples) -> None:
        old_count = len(self._samples)
        plain = Samples(samples.joints, samples.positions, samples.rotations)
        all_samples = Samples.join(self._samples, plain)
        self._samples = all_samples
        oriented = int(all_samples.oriented.sum())
        enough = SAMPLES_TO_TRUST_FIT * self._layout.unknowns
        if not oriented and len(all_samples) >= POINTS_BEFORE_REFUSING:
            raise Unsuitable(
                f"decomposition needs the tip's orientation, and none of the {len(all_samples)} "
                "samples has one. Use a marker whose orientation is seen (in a log: the columns "
                "qx, qy, qz, qw), or a learner that works from points: screw or neighbors."
            )
        scheduled = self._schedule.note(samples)
        if self._previous:
            self._adapted = adapt(self._previous, all_samples[all_samples.oriented], self.arm)
            self._fitted = self._adapted.model, self._previous.uncertainty
            if oriented < enough and (
                self._adapted.diagnosis.settled or not self._schedule.complete
            ):
                return
            self._previous = None
            self._carried = self._adapted.carried
        if self._online == "replay":
            if len(all_samples) < REPLAY_GROWTH * self._replayed_at:
                self._step(samples, old_count)
            else:
                self._fit(all_samples)
            return
        # The `first` new samples complete the initial batch fit. The rest are learned online.
        first = 0
        if not self._online_only:
            first = scheduled
            if not self._schedule.complete:
                first = min(max(enough - old_count, 1), scheduled)
            self._fit(all_samples[: old_count + first])
            if not self.trained:
                first = len(samples)
                self._fit(all_samples)
            self._online_only = self.trained and (self._schedule.complete or oriented >= enough)
        if first < len(samples):
            self._step(samples[first:], old_count + first)

    def _fit(self, own: Samples) -> None:
        """Fits the model in a batch, to `own` and to the samples carried over from before."""
        rows = np.arange(-len(self._carried), len(own))  # carried samples have no row of their own
        kept = np.linspace(0, len(rows) - 1, min(len(rows), MAX_REPLAYED)).round().astype(int)
        rows = rows[kept]
        samples = Samples.join(self._carried, own)[kept]
        if samples.oriented.sum() < self._layout.unknowns:
            return
        if self._online != "replay" and self._schedule.complete:
            model = self._fit_to_grid()
            residuals = residuals_of(model.tips(samples.joints), samples)
            result = FitResiduals(residuals, np.isfinite(residuals))
        else:
            model, result = self._replay(samples)
        self._fitted = model, UncertaintyModel(model, samples, result, self.arm.slides)
        self._replayed_at = len(own)
        self._excesses.clear()
        rejected = np.isfinite(result.residuals) & ~result.trusted & (rows >= 0)[:, None]
        self._distrusted = name_outliers(rows, rejected)

    def _fit_to_grid(self) -> Composition:
        """The model by algorithms 1 and 2."""
        model = self._layout.untrained.copy()
        self._schedule.train(model, NO_RIDGE)
        return model

    def _replay(self, samples: Samples) -> tuple[Composition, FitResiduals]:
        """Alternating least squares from the present model, or else from several starts.

        The present model is not used alone if it rests on few samples, or fits badly.
        """
        unknowns = self._layout.unknowns
        guesses = []
        if self._fitted and len(samples) >= SAMPLES_TO_TRUST_FIT * unknowns:
            model = self._fitted[0].copy()
            sweeps = LATER_SWEEPS if len(self._samples) < 1.5 * self._replayed_at else FIRST_SWEEPS
            result = AlternatingFit(model, samples, unknowns).run(sweeps)
            due = len(self._samples) >= SEARCH_GROWTH * self._searched_at
            due |= self._schedule.usable and result.rms[1] > MAX_ANGLE_NOISE / 2
            if result.rms[1] < GOOD_FIT_ANGLE or not due:
                return model, result
            guesses.append(model)
        if self._schedule.usable:
            guesses.append(self._fit_to_grid())
        self._searched_at = len(self._samples)
        model = multistart(self._layout.untrained, guesses, samples, unknowns, self._rng)
        return model, AlternatingFit(model, samples, unknowns).run(FIRST_SWEEPS)

    def _step(self, samples: Samples, first_row: int) -> None:
        """Algorithm 3, one sample at a time.

        Between batch fits it skips outliers, and its rate is the Kalman gain: the model's variance
        over that of the model and the noise together.
        """
        model, uncertainty = self._model
        parts = range(len(model.spans))
        tips = transform(samples.positions, samples.rotations)
        variances = uncertainty.variances(samples.joints)
        for row, (joints, tip) in enumerate(zip(samples.joints, tips, strict=True)):
            distance, angle = residuals_of(model.tips(joints[None]), samples[row : row + 1])[0]
            expected = variances[row] + uncertainty.noise[0] ** 2
            self._excesses.append(distance**2 - 2 * expected)
            if np.isnan(angle):
                continue
            limit = OUTLIER_FACTOR * np.sqrt(expected)
            if self._online != "replay":
                model.step(joints, tip, parts[-1:] if self._online == "last_part" else parts)
            elif distance > limit:
                self._distrusted[first_row + row] = "position"
            elif angle > limit * uncertainty.noise[1] / uncertainty.noise[0]:
                self._distrusted[first_row + row] = "orientation"
            else:
                model.step(joints, tip, parts, variances[row] / expected)

    def predict(self, joints: Array) -> Prediction:
        model, uncertainty = self._model
        tips = model.tips(joints)
        variances = uncertainty.variances(joints)
        if self._previous and self._adapted:
            variances += self._adapted.variance
        if len(self._excesses) >= 3:
            variances += max(0.0, float(np.median(self._excesses)))
        return Prediction(tips[:, :3, 3], tips[:, :3, :3], np.sqrt(variances))

    def motion(self, joints: Array) -> Motion:
        tips, jacobians = self._model[0].jacobians(joints)
        return Motion(tips[:, :3, 3], tips[:, :3, :3], jacobians)

    def information(self, joints: Array) -> Array | None:
        """The predictive variance. None if that is not up to date with these samples."""
        return None if self._previous or self._online_only else self._model[1].variances(joints)

    def wanted_stops(self) -> Array | None:
        wanted = self._schedule.wanted
        return wanted if len(wanted) and not self._online_only else None

    def distrusted(self) -> Mapping[int, str]:
        return self._distrusted

    def surprise(self, samples: Samples) -> Array:
        """Scaled by the present fit's noise. NaN while too few samples have measured that."""
        count = len(self._samples) + len(self._carried)
        too_few = count < SAMPLES_TO_KNOW_NOISE * self._layout.unknowns and not self._previous
        if not self.trained or too_few:
            return np.full((len(samples), 2), np.nan)
        model, uncertainty = self._model
        sigmas = self.predict(samples.joints).sigmas
        assert sigmas is not None
        noise = np.maximum(uncertainty.noise, PRIOR_NOISE / 4)
        variances = (1 + (sigmas[:, None] / noise[0]) ** 2) * noise**2
        residuals = residuals_of(model.tips(samples.joints), samples)
        return np.asarray(3 * residuals**2 / (VARIANCE_INFLATION * variances))

    def notices(self) -> list[Notice]:
        if self._reported_failure or not (self._fitted and self._fitted[1].failed):
            return []
        self._reported_failure = True
        message = (
            "decomposition finds no product of parts that fits these samples' orientations. Let "
            "it choose its own samples (kinself learn), or check that the marker is firmly fixed."
        )
        return [Notice("poor_fit", message)]

    def changed(self, samples: Samples) -> Learner | None:
        if not self.trained or not samples.oriented.any():
            return None
        model, uncertainty = self._model
        successor = self._make_untrained()
        trusted = np.setdiff1d(np.arange(len(self._samples)), list(self._distrusted))
        carried = self._adapted.carried if self._adapted else self._carried
        successor._previous = PreviousModel(
            model.copy(), uncertainty, Samples.join(carried, self._samples[trusted])
        )
        successor.learn(samples)
        return successor

    def diagnosis(self) -> Diagnosis | None:
        if self._adapted is None:
            return None
        if self._previous is None and not self._adapted.diagnosis.settled:
            return Diagnosis("unknown", None, "The changed arm has been learned anew.", True)
        return self._adapted.diagnosis

    def describe(self) -> dict[str, Any]:
        pairs = zip(self._layout.untrained.spans, self._layout.sizes, strict=True)
        description: dict[str, Any] = {
            "network": self._network,
            "parts": [
                {"joints": list(self.arm.names[span]), "nodes": size} for span, size in pairs
            ],
            "stops_wanted": 0 if self._online_only else len(self._schedule.wanted),
        }
        if self._fitted:
            position, orientation = self._fitted[1].noise.tolist()
            description |= {"position_noise": position, "orientation_noise": orientation}
        return description
