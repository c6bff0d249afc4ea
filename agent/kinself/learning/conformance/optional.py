"""A check for each optional method, run if the plugin implements it.

`ValidatedLearner` checks the shapes of all answers, so these check only their meaning.
"""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np

from kinself.geometry import Array, norm
from kinself.learning import Learner, Samples
from kinself.learning.conformance.fixture import (
    CHAIN,
    SAMPLES,
    CheckWarning,
    Fixture,
    PositionAim,
    mm,
    require,
)
from kinself.learning.conformance.required import Check

MAX_STEERED_MOVES = 60
MAX_JACOBIAN_ERROR = 0.02  # of a column's norm, in the median over configurations


def _warn_outside_limits(fixture: Fixture, joints: Array | None) -> None:
    arm = fixture.arm
    if joints is not None and ((joints < arm.low - 1e-9) | (joints > arm.high + 1e-9)).any():
        raise CheckWarning(
            "it names a configuration outside arm.low and arm.high, to which the arm will not go"
        )


def _samples_with_tool(fixture: Fixture, length: float) -> Samples:
    """A few samples of the arm with its tip moved by `length` metres along the tip's x axis."""
    samples = fixture.observe(fixture.test_joints[:6])
    return replace(samples, positions=samples.positions + length * samples.rotations[:, :, 0])


def motion(fixture: Fixture) -> str:
    """Its Jacobians agree with central differences of `predict`."""
    joints = fixture.test_joints[:20]
    analytic = fixture.learner.motion(joints)
    numeric = Learner.motion(fixture.learner, joints)
    require(
        np.allclose(analytic.positions, numeric.positions, atol=1e-5), "it disagrees with predict"
    )
    require(analytic.jacobians.shape == numeric.jacobians.shape, "only it or predict has rotations")
    differences = np.linalg.norm(analytic.jacobians - numeric.jacobians, axis=1)
    errors = np.median(differences / (np.linalg.norm(analytic.jacobians, axis=1) + 1e-9), axis=0)
    require(
        errors.max() < MAX_JACOBIAN_ERROR,
        f"its Jacobian is {errors.max():.0%} off the finite differences of predict, "
        f"for the joint at index {errors.argmax()}",
    )
    return "agrees with finite differences"


def inverse(fixture: Fixture) -> str | None:
    """Reports how near its best solution comes to a target, by its own model."""
    joints = fixture.learner.inverse(fixture.test_positions[0], None, fixture.arm.home)
    if joints is None or not len(joints):
        return None
    errors = norm(fixture.learner.predict(joints).positions - fixture.test_positions[0])
    return f"{mm(errors.min())} off"


def steer(fixture: Fixture) -> str:
    """It reaches a target by moving, and learning from each move."""
    learner = fixture.new_learner()
    aim = PositionAim(fixture.test_positions[0])
    present = fixture.arm.home
    learner.learn(fixture.samples)
    tried = fixture.samples[:0]
    while len(tried) < MAX_STEERED_MOVES:
        if (target := learner.steer(aim, present, tried)) is None:
            return "leaves it to the solver"
        if len(tried) and np.allclose(target, present, rtol=0, atol=1e-9):
            break
        _warn_outside_limits(fixture, target)
        tried = Samples.join(tried, fixture.observe(target[None]))
        present = target
        learner.learn(tried[-1:])
        if norm(tried.positions[-1] - aim.position) <= aim.tolerance:
            return f"moves to a goal: {len(tried)}"
    distance = float(norm(tried.positions[-1] - aim.position))
    raise CheckWarning(f"it ends {mm(distance)} from a goal")


def distrusted(fixture: Fixture) -> None:
    """It names only samples that it was given."""
    for row, part in fixture.learner.distrusted().items():
        known = row in range(SAMPLES) and part in ("position", "orientation")
        require(
            known, f'{row!r}: {part!r} is not a sample\'s index and "position" or "orientation"'
        )


def surprise(fixture: Fixture) -> str | None:
    """On an unchanged arm, its statistic has about the mean of χ² with three degrees of freedom."""
    values = fixture.learner.surprise(fixture.observe(fixture.test_joints))
    if values is None or np.isnan(values[:, 0]).all():
        return None
    mean = np.nanmean(values[:, 0])
    remark = f"its mean on an unchanged arm is {mean:.1f}, and should be 3"
    if not 0.3 < mean < 8:
        raise CheckWarning(remark)
    return remark


def reconcile(fixture: Fixture) -> None:
    """It does not explain away a real change, and is unchanged by having been asked."""
    learner = fixture.new_learner()
    learner.learn(fixture.samples)
    before = learner.predict(fixture.test_joints).positions
    if learner.reconcile(_samples_with_tool(fixture, 0.1)):
        raise CheckWarning("it takes a tool of 100 mm for no change, so no alarm would be raised")
    unchanged = np.allclose(learner.predict(fixture.test_joints).positions, before, atol=1e-9)
    require(unchanged, "it returned False, and yet altered its model")


def changed(fixture: Fixture) -> None:
    """The successor answers, and the old learner is unchanged."""
    before = fixture.learner.predict(fixture.test_joints).positions
    if successor := fixture.learner.changed(_samples_with_tool(fixture, 0.05)):
        successor.diagnosis()
        if successor.trained:
            successor.predict(fixture.test_joints)
    after = fixture.learner.predict(fixture.test_joints).positions
    require(
        np.allclose(after, before, atol=1e-9),
        "it altered the old learner, which must stay as it is for when that body returns",
    )


def notices(fixture: Fixture) -> None:
    """Each notice is given once."""
    fixture.learner.notices()
    require(not fixture.learner.notices(), "it gives notices again. Each must come once")


def start_from(fixture: Fixture) -> None:
    """It still learns after taking the true chain as its prior."""
    if (learner := fixture.new_learner()).start_from(CHAIN):
        learner.learn(fixture.samples)
        learner.predict(fixture.test_joints)


def save(fixture: Fixture) -> None:
    """After a round trip through JSON it predicts the same, and can go on learning."""
    if (saved := fixture.learner.save()) is not None:
        copy = fixture.new_learner()
        copy.restore(json.loads(json.dumps(saved)), fixture.samples)
        tips = [each.predict(fixture.test_joints).positions for each in (copy, fixture.learner)]
        same = copy.trained and np.allclose(tips[0], tips[1], atol=1e-6)
        require(same, "after restore it predicts otherwise than before save")
        copy.learn(fixture.observe(fixture.test_joints[:1]))


def find_sliders(fixture: Fixture) -> None:
    """It finds no prismatic joint in an arm of revolute joints."""
    found = fixture.learner_class.find_sliders(fixture.samples, fixture.samples.joints)
    require(found is None or np.shape(found) == (3,), "it must give a flag for each joint, or None")
    if found is not None and np.any(found):
        raise CheckWarning("it finds a slider in an arm that has none")


# The checks that only call a method ask no more of its answer than the right shape.
OPTIONAL_CHECKS: dict[str, Check] = {
    "motion": motion,
    "inverse": inverse,
    "steer": steer,
    "play": lambda fixture: fixture.learner.play(fixture.test_joints[0], np.array([1.0, -1, 0])),
    "outline": lambda fixture: fixture.learner.outline(fixture.test_joints),
    "information": lambda fixture: fixture.learner.information(fixture.test_joints),
    "errors_after": lambda fixture: fixture.learner.errors_after(
        fixture.test_joints, fixture.test_joints[:1]
    ),
    "distrusted": distrusted,
    "surprise": surprise,
    "reconcile": reconcile,
    "changed": changed,
    "diagnosis": lambda fixture: fixture.learner.diagnosis(),
    "notices": notices,
    "describe": lambda fixture: fixture.learner.describe(),
    "start_from": start_from,
    "blueprint": lambda fixture: fixture.learner.blueprint(),
    "save": save,
    "wanted_stops": lambda fixture: _warn_outside_limits(fixture, fixture.learner.wanted_stops()),
    "find_sliders": find_sliders,
}
