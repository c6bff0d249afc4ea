"""All that `fit` does with a log: checks how it was read, fits it, and chooses the learner."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kinself.description.directions import find_directions
from kinself.geometry import Array, Mask, transform
from kinself.kinematics import Chain
from kinself.learning import cross_validation as validation
from kinself.learning import discovery
from kinself.learning.cross_validation import CHAIN_LEARNER, MakeLearner
from kinself.offline import fit
from kinself.offline.causes import COUPLED, Cause, CauseSearch
from kinself.offline.dataset import Dataset
from kinself.offline.fit import FitResult, Progress, silent

if TYPE_CHECKING:
    from kinself.description.urdf import UrdfChain

IMPOSSIBLE_EFFECT = 0.2  # of the positions' spread
IMPOSSIBLE_RATIO = 0.2  # off 1
CLOSE_FIT = 0.01  # of the positions' spread
FEW_JOINTS = 4  # up to which a log is dense enough for the other learners to rival a close fit
DENSE = 20  # rows for each joint
WORTH_SWITCHING = 0.95  # of the chain's error; the noise is in both


@dataclass(frozen=True)
class Finding:
    """Something about the log that its owner should know."""

    kind: str
    message: str
    warning: bool = True  # False: it has been allowed for


@dataclass(frozen=True, eq=False)
class Analysis:
    """The model to save, and how it was arrived at."""

    learner: str
    result: FitResult
    findings: list[Finding]
    tried: dict[str, float] = field(default_factory=dict)  # mean errors, if learners were compared


def analyse(
    log: Dataset,
    name: str,
    make: MakeLearner,
    *,
    slides: Mask | None = None,
    urdf: UrdfChain | None = None,
    choose: bool = False,
    progress: Progress = silent,
) -> Analysis:
    """`slides` are found out if not given. With `choose`, a better learner may take over."""
    guessed = slides is None
    progress("Finding the joints' kinds", 0.0)
    found = fit.find_sliders(log) if slides is None else slides
    progress("Checking the log", 0.2)
    search = CauseSearch(log, found, guessed)
    cause = search.find()
    if cause and cause.harmless:
        log = cause.log
        found = fit.find_sliders(log) if guessed else found
    uncoupled = cause.log if cause and cause.kind == COUPLED else None
    result = fit.fit(log, make, found, urdf, uncoupled=uncoupled, progress=progress)
    impossible = _impossible_terms(result) if name == CHAIN_LEARNER else None
    if impossible and not cause and not search.suspicious:
        progress("Trying other readings", 0.95)
        cause = search.find(anyway=True)
    tried: dict[str, float] = {}
    if choose and (impossible or _worth_comparing(result, search.suspicious)):
        progress("Trying other learners", 0.95)
        name, result, tried = _best_learner(result, guessed)
    if tried and name != CHAIN_LEARNER:
        impossible = None
        # A reading that a chain fits worse than this learner fits the log is no explanation.
        if cause and not cause.harmless and search.error_with(cause) > 2 * tried[name]:
            cause = None
    findings = [*_wild_rows(log), *_findings(result, cause, impossible), *_reversed(result, urdf)]
    return Analysis(name, result, findings, tried)


def _wild_rows(log: Dataset) -> list[Finding]:
    if not log.wild:
        return []
    lines = ", ".join(f"line {line} ({log.wild[line]})" for line in sorted(log.wild)[:10])
    said = f"Left out for a reading far from all others: {lines}{', …' * (len(log.wild) > 10)}."
    return [Finding("wild_readings", said, warning=False)]


def _reversed(result: FitResult, urdf: UrdfChain | None) -> list[Finding]:
    if not urdf or result.poor:
        return []
    samples = result.samples[np.flatnonzero(result.trusted)]
    poses = transform(samples.positions, samples.rotations)
    maker = Chain(urdf.blueprint, urdf.slides)
    found = find_directions(maker, samples.joints, poses, np.zeros(len(urdf.names)))
    said = found and found.complaint(urdf.names)
    return [Finding("reversed_joint", said)] if said else []


def _findings(result: FitResult, cause: Cause | None, impossible: str | None) -> list[Finding]:
    if impossible and not cause:
        tried = "No other order, coupling or unit of the joints fits."
        return [Finding("impossible_terms", f"{impossible} {tried} {_advice(result)}")]
    if not cause:
        return []
    if cause.kind == COUPLED:
        learned = not result.poor and (fit.has_coupling(result.learner) or result.trusted.all())
        remedy = "The model allows for it." if learned else "Write that into the log's column."
        return [Finding(cause.kind, f"{cause.message} {remedy}", warning=not learned)]
    named = Finding(cause.kind, cause.message, warning=not cause.harmless)
    return [Finding("impossible_terms", impossible), named] if impossible else [named]


def _advice(result: FitResult) -> str:
    """For terms that no other reading of the log does away with."""
    if _odd_ratios(result):
        if result.log.units.lerobot:
            return "Check each joint's gearing, and that the log is in LeRobot's -100 to 100."
        return "Check each joint's unit and gearing. LeRobot's -100 to 100 needs --lerobot."
    return "It may be no serial chain: then the model holds only within the range of the log."


def _odd_ratios(result: FitResult) -> dict[str, float]:
    ratios = result.learner.describe().get("flaws", {}).get("ratio", {}).get("joints", {})
    return {joint: ratio for joint, ratio in ratios.items() if abs(ratio - 1) > IMPOSSIBLE_RATIO}


def _impossible_terms(result: FitResult) -> str | None:
    """A sentence on fitted terms that are far too large to be an arm's imperfections."""
    joint_errors: dict[str, Any] = result.learner.describe().get("flaws", {})
    odd = [f"{ratio:z.2f} for {joint}" for joint, ratio in _odd_ratios(result).items()]
    terms = [f"a gear ratio of {', '.join(odd)}"] if odd else []
    terms += [
        f"a {kind} term worth {1000 * error['effect']:.0f} mm"
        for kind, error in joint_errors.items()
        if error["effect"] > IMPOSSIBLE_EFFECT * result.spread and not (kind == "ratio" and terms)
    ]
    return f"The fit needs {' and '.join(terms)}, which no sound serial arm has." if terms else None


def _worth_comparing(chain: FitResult, suspicious: bool) -> bool:
    """The other learners interpolate, so on a sparse log they can rival only a chain that fails."""
    errors = chain.errors[np.isfinite(chain.errors)]
    n = len(chain.learner.arm.names)
    if not len(errors) or n <= FEW_JOINTS:
        return bool(len(errors))
    # Interpolation needs a row for each corner of the joints' ranges, at the least.
    dense = min(len(chain.samples), fit.CROSS_VALIDATED_ROWS) >= max(DENSE * n, 2**n)
    return bool(errors.mean() > CLOSE_FIT * chain.spread and (dense or suspicious))


def _best_learner(chain: FitResult, guessed: bool) -> tuple[str, FitResult, dict[str, float]]:
    """The chain stays unless another learner is clearly better: only a chain extrapolates."""
    folds = fit.folds_for(len(chain.samples))
    errors = validation.chainless_errors(chain.learner.arm, chain.samples, folds)
    if not errors:
        return CHAIN_LEARNER, chain, {}
    name = validation.best_of(errors)
    slides = chain.learner.arm.slides
    if guessed and validation.clearly_better(errors[name], chain.errors, 1.0):
        slides, errors[name] = _best_joint_kinds(chain.log, name, slides, errors[name])
    table = validation.comparable(chain.errors, *errors.values())
    tried = dict(zip([CHAIN_LEARNER, *errors], table.mean(axis=1).tolist(), strict=True))
    if not validation.clearly_better(errors[name], chain.errors, WORTH_SWITCHING):
        return CHAIN_LEARNER, chain, tried
    return name, fit.fit(chain.log, discovery.load(name), slides, held_out=errors[name]), tried


def _best_joint_kinds(log: Dataset, name: str, guess: Mask, errors: Array) -> tuple[Mask, Array]:
    """Which joints slide was guessed for a chain. A parallel arm's joints are usually all alike."""
    stated = np.isfinite(log.joints.scales)
    if stated.any() or log.units.ticks:
        return guess, errors
    revolute = np.zeros_like(guess)
    candidates = [revolute] if log.units.degrees else [revolute, ~revolute]
    folds = fit.folds_for(len(log.values))
    best: tuple[Mask, Array] | None = None
    for slides in [*candidates, guess]:
        samples = log.samples(slides)
        found = errors
        if not np.array_equal(slides, guess):
            arm = fit.arm_for(samples, slides)
            found = validation.chainless_errors(arm, samples, folds, [name]).get(name, 2 * errors)
        if best is None or validation.clearly_better(found, best[1], 1.0):
            best = slides, found
    return best or (guess, errors)
