"""Fits a learner to a log, and finds out how good the result is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kinself.description.mimics import motors_of
from kinself.errors import KinselfError
from kinself.geometry import Array, Mask
from kinself.learning import Arm, Blueprint, Learner, Notice, Samples
from kinself.learning import cross_validation as validation
from kinself.learning.cross_validation import Fold, MakeLearner, train
from kinself.learning.validation import ValidatedLearner
from kinself.offline.columns import joint_names
from kinself.offline.dataset import Dataset

if TYPE_CHECKING:
    from kinself.description.urdf import UrdfChain

CROSS_VALIDATED_ROWS = 2000
ENOUGH_TESTED = 100  # rows, after which further folds are left out
STILL = 2e-3  # radians or metres: a joint with less travel than this never moved
POOR_FIT = 0.15  # of the positions' spread
MAX_DISTRUSTED = 0.35  # of the rows: more are no outliers, but a part that the model fails on
WIDENED = 1.05  # if distrusted rows widen a joint's range so much, they do not set its limits
Progress = Callable[[str, float], None]  # the stage that begins, and about what share is done


def silent(stage: str, done: float) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True, eq=False)
class FitResult:
    """A learner trained on a whole log, and its errors in metres."""

    log: Dataset
    samples: Samples
    learner: ValidatedLearner
    residuals: Array  # of each row, by the model of all rows
    held_out: Array  # of each row, by a model that never saw it; NaN where there is none
    folds: int
    notices: tuple[Notice, ...] = ()
    distrusted: dict[int, str] = field(default_factory=dict)  # by row of `samples`

    @property
    def still_joints(self) -> list[str]:
        travel = np.ptp(self.samples.joints, axis=0)
        return [name for name, t in zip(self.learner.arm.names, travel, strict=True) if t < STILL]

    @property
    def trusted(self) -> Mask:
        return _trusted(len(self.samples), self.distrusted)

    @property
    def errors(self) -> Array:
        """Of each row, as the model that is saved should be judged; NaN where not tested.

        The folds' models stand in for it. It cannot do better on new rows than on its own, so if
        those errors are the larger, the folds found a better optimum than it did, and they count.
        """
        rows = self.trusted & np.isfinite(self.held_out)
        if rows.any() and self.residuals[rows].mean() > self.held_out[rows].mean():
            return np.where(np.isnan(self.held_out), np.nan, self.residuals)
        return self.held_out

    @property
    def trusted_errors(self) -> Array:
        errors = self.errors[self.trusted]
        return np.asarray(errors[np.isfinite(errors)])

    @property
    def spread(self) -> float:
        """The RMS distance of the positions from their middle."""
        return float(np.sqrt(self.samples.positions[self.trusted].var(axis=0).sum()))

    @property
    def poor(self) -> bool:
        errors = self.trusted_errors
        return bool(np.median(errors if len(errors) else self.residuals) > POOR_FIT * self.spread)


def _trusted(count: int, distrusted: dict[int, str]) -> Mask:
    """The rows that count towards the error."""
    wrong = [row for row, part in distrusted.items() if part == "position"]
    return ~np.isin(np.arange(count), wrong if len(wrong) <= MAX_DISTRUSTED * count else [])


def find_sliders(log: Dataset) -> Mask:
    """Asks the default learner, whichever is fitted afterwards: the units depend on the answer."""
    stated = np.isfinite(log.joints.scales)
    revolute = np.zeros(len(stated), bool)
    if stated.all() or log.units.ticks:
        return log.joints.slides
    learner = validation.chain_learner()
    found = learner.find_sliders(log.samples(revolute), log.samples(~revolute).joints)
    return np.where(stated, log.joints.slides, revolute if found is None else found)


def arm_for(samples: Samples, slides: Mask, names: Sequence[str] = ()) -> Arm:
    """A log states no limits, so the range that it covers stands in for them."""
    joints = samples.joints
    low = joints.min(axis=0) - STILL
    high = joints.max(axis=0) + STILL
    home = np.median(joints, axis=0)
    return Arm(tuple(names or joint_names(len(slides))), slides, low, high, home)


def along_urdf(log: Dataset, path: Path, tip_link: str | None) -> tuple[Dataset, UrdfChain]:
    """The URDF's chain, and the log with a column for each of its joints, in their order."""
    from kinself.description.urdf import read_urdf

    n = len(log.joints.names)
    chain = read_urdf(path, tip_link, n, mimics=True)
    motors = motors_of(chain.names, chain.mimics)
    if len(chain.names) == n:
        return log.in_order_of(chain.names), replace(chain, mimics={})
    if len(motors) != n:
        revolute = np.zeros(n, bool)
        chain.blueprint_for(arm_for(log.samples(revolute), revolute, log.joints.names))  # refuses
    return log.in_order_of(list(motors)).with_mimics(chain.names, chain.slides, chain.mimics), chain


def starting_from(make: MakeLearner, blueprint: Blueprint) -> MakeLearner:
    def informed(arm: Arm) -> Learner:
        learner = make(arm)
        if not ValidatedLearner(learner).start_from(blueprint):
            raise KinselfError(
                "This learner has no use for a URDF. Leave --urdf out, or use screw."
            )
        return learner

    return informed


def has_coupling(learner: Learner) -> bool:
    joint_errors = learner.describe().get("flaws")
    return isinstance(joint_errors, dict) and "coupling" in joint_errors


def folds_for(count: int) -> list[Fold]:
    """Small logs get more folds, as every row counts there."""
    folds = 10 if count <= 30 else 5 if count <= 200 else 3
    return validation.split(count, folds, CROSS_VALIDATED_ROWS)


def fit(
    log: Dataset,
    make: MakeLearner,
    slides: Mask,
    urdf: UrdfChain | None = None,
    *,
    held_out: Array | None = None,
    uncoupled: Dataset | None = None,
    progress: Progress = silent,
) -> FitResult:
    """With a `urdf`, the learner starts from it, and the joints take its names.

    `held_out` are this learner's errors on all of `folds_for`, if those are known already.
    `uncoupled` is the log with a coupling of joints worked in. If the learner finds that coupling
    in the whole log, the folds are given it, as they may lack the few rows that show it.
    """
    samples = log.samples(slides)
    arm = arm_for(samples, slides, log.joints.names)
    if urdf:
        make = starting_from(make, urdf.blueprint_for(arm))
        arm = replace(arm, names=urdf.names)
    progress("Fitting", 0.3)
    learner = train(make, arm, samples)
    if not learner.trained:
        raise KinselfError(
            f"{log.path}: {len(samples)} rows are too few to learn {len(slides)} joints. "
            f"Record more: {5 * len(slides) + 10} or so, spread over the joints' ranges."
        )
    sound = samples.joints[_trusted(len(samples), dict(learner.distrusted()))]
    low, high = sound.min(axis=0) - STILL, sound.max(axis=0) + STILL
    if (arm.high - arm.low > WIDENED * (high - low)).any():
        arm = replace(arm, low=low, high=high, home=np.clip(arm.home, low, high))
        learner = train(make, arm, samples)
    distrusted = dict(learner.distrusted())
    folds = folds_for(len(samples))
    if held_out is None:
        folds = folds[: -(-ENOUGH_TESTED // len(folds[0][1]))]
        # A fold has fewer rows to outvote the outliers with, which says nothing of the whole.
        trusted = _trusted(len(samples), distrusted)
        folds = [(rows[trusted[rows]], test) for rows, test in folds]
        tested = uncoupled.samples(slides) if uncoupled and has_coupling(learner) else samples
        held_out = _cross_validate(make, arm, tested, folds, progress)
    residuals = validation.position_errors(learner, samples)
    notices = tuple(notice for notice in learner.notices() if notice.type != "more_markers")
    return FitResult(log, samples, learner, residuals, held_out, len(folds), notices, distrusted)


def _cross_validate(
    make: MakeLearner, arm: Arm, samples: Samples, folds: list[Fold], progress: Progress
) -> Array:
    errors = np.full(len(samples), np.nan)
    for done, (rows, test) in enumerate(folds):
        progress(f"Cross-validating, {done + 1} of {len(folds)}", 0.65 + 0.3 * done / len(folds))
        errors[test] = validation.held_out_errors(make, arm, samples, [(rows, test)])[test]
    return errors
