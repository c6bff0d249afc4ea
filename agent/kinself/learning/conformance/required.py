"""The checks that every learner gets. Each returns a remark, or raises."""

from __future__ import annotations

import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import numpy as np

from kinself.geometry import Array
from kinself.learning import Samples
from kinself.learning.conformance.fixture import (
    PRISMATIC_ARM,
    SAMPLES,
    CheckWarning,
    Fixture,
    chain_of,
    mm,
    require,
    rms,
)

Check = Callable[[Fixture], object]

MAX_RELATIVE_ERROR = 0.5  # of the error of always answering the mean position
MAX_SECONDS_PER_SAMPLE = 0.1
MAX_SIGMA_RATIO = 3.0  # between sigma and the true error, either way


def learn(fixture: Fixture) -> None:
    """It is trained by one batch, and leaves the caller's arrays unchanged."""
    given = deepcopy(fixture.samples)
    fixture.learner.learn(given)
    require(
        fixture.learner.trained, f"`trained` is still False after {SAMPLES} samples of 3 joints"
    )
    for field in ("joints", "positions", "rotations"):
        same = np.array_equal(getattr(given, field), getattr(fixture.samples, field))
        require(same, f"it changed samples.{field}, which its caller goes on using. Work on a copy")


def predict(fixture: Fixture) -> None:
    """Predictions do not depend on the batch, rotations are in SO(3), and sigmas are valid."""
    joints = np.vstack(
        [fixture.test_joints[:5], fixture.arm.low, fixture.arm.high, fixture.samples.joints[:2]]
    )
    batch = fixture.learner.predict(joints)
    singly = np.vstack([fixture.learner.predict(row[None]).positions for row in joints])
    require(
        np.allclose(singly, batch.positions, atol=1e-5),
        "a configuration gets another answer when it is asked for alone, or again",
    )
    if (rotations := batch.rotations) is not None:
        orthonormal = np.allclose(rotations @ rotations.swapaxes(1, 2), np.eye(3), atol=1e-4)
        proper = orthonormal and (np.linalg.det(rotations) > 0).all()
        require(proper, "its rotations are not rotation matrices: orthonormal, with determinant 1")
    require(batch.sigmas is None or (batch.sigmas >= 0).all(), "a sigma is negative")


def _require_accuracy(error: float, tips: Array, hint: str = "") -> str:
    """Fails unless the error is well below that of always predicting the mean of `tips`."""
    baseline = rms(tips - tips.mean(axis=0))
    require(
        error < MAX_RELATIVE_ERROR * baseline,
        f"it is {mm(error)} off, and a fixed guess is {mm(baseline)}{hint}",
    )
    return f"{mm(error)} off"


def accuracy(fixture: Fixture) -> str:
    """It generalises to configurations that it has not seen."""
    remark = _require_accuracy(fixture.error(fixture.learner), fixture.test_positions)
    return f"{remark} after {SAMPLES} samples"


def sigma(fixture: Fixture) -> str:
    """The error that it expects is of the size of its true error."""
    if (sigmas := fixture.learner.predict(fixture.test_joints).sigmas) is None:
        return "states none, so `learn --until` and reaches with the tip hidden will not work"
    stated = rms(sigmas[:, None])
    error = fixture.error(fixture.learner)
    remark = f"expects {mm(stated)}, and is {mm(error)} off"
    if not error / MAX_SIGMA_RATIO <= stated <= error * MAX_SIGMA_RATIO:
        raise CheckWarning(remark)
    return remark


def one_at_a_time(fixture: Fixture) -> str:
    """It learns online, as in a `learn` goal, despite a repeated sample and a hidden tip."""
    learner = fixture.new_learner()
    seconds = []
    for row in [0, *range(SAMPLES // 2)]:
        sample = fixture.samples[np.array([row])]
        if fixture.learner_class.uses_markers and row % 10 == 9:
            sample = replace(
                sample, positions=sample.positions * np.nan, rotations=sample.rotations * np.nan
            )
        start = time.process_time()
        learner.learn(sample)
        learner.notices()
        if learner.trained:
            learner.predict(fixture.test_joints[:2])
        seconds.append(time.process_time() - start)
    require(learner.trained, f"`trained` is still False after {SAMPLES // 2} samples of 3 joints")
    hint = ". Does it keep earlier samples?"
    error = _require_accuracy(fixture.error(learner), fixture.test_positions, hint)
    remark = f"{error} after {SAMPLES // 2} samples, {np.median(seconds) * 1000:.0f} ms for each"
    if np.median(seconds) > MAX_SECONDS_PER_SAMPLE:
        raise CheckWarning(f"{remark}. The arm waits that long after every move")
    return remark


def points_and_sliders(fixture: Fixture) -> str:
    """It learns a prismatic joint from positions alone, without the samples' optional fields."""
    learner = fixture.new_learner(PRISMATIC_ARM)
    samples = fixture.observe(PRISMATIC_ARM.spread(SAMPLES, fixture.rng), PRISMATIC_ARM)
    learner.learn(Samples(samples.joints, samples.positions, samples.rotations * np.nan))
    require(
        learner.trained, "`trained` stays False. If it cannot use such samples, raise Unsuitable"
    )
    joints = PRISMATIC_ARM.spread(100, fixture.rng)
    tips = chain_of(PRISMATIC_ARM).tip_poses(joints)[:, :3, 3]
    predicted = learner.predict(joints)
    require(predicted.rotations is None, "it predicts rotations without having seen any")
    learner.motion(joints[:2])
    return _require_accuracy(rms(predicted.positions - tips), tips)


BASIC_CHECKS: dict[str, Check] = {"learn": learn, "predict": predict}
QUALITY_CHECKS: dict[str, Check] = {
    "accuracy": accuracy,
    "sigma": sigma,
    "one sample at a time": one_at_a_time,
    "points and sliders": points_and_sliders,
}
