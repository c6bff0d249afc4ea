"""Verdicts on random bumps, nudges and slips, some of them at once, with an SO-101's sightings."""

import numpy as np
import pytest

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.geometry import invert, norm, normalize, so3_exp, transform
from kinself.perception.witness_residuals import (
    ExpectedHand,
    Witness,
    WitnessResiduals,
    with_steps,
)
from kinself.perception.witnesses import MAX_SIGHTINGS, Hypotheses, Verdict, is_slide
from tests.support.corners import BASE_FROM_CAMERA

USUAL_CHANGE = np.array([0.0007, 0.004])


@pytest.fixture(scope="module")
def tips():
    body = GroundTruthArm.load("so101")
    return lambda joints: body.tips(np.pad(joints, [(0, 0), (0, 1)]))


def noisy(pose, rng, metres=0.0003, radians=0.002):
    return pose @ transform(rng.normal(0, metres, 3), so3_exp(rng.normal(0, radians, 3)))


def sighting(tips, rng, camera, slips, sigma=0.001):
    joints = rng.uniform(-0.6, 0.6, 5)
    model = ExpectedHand(tips(with_steps(joints)), sigma)
    seen = noisy(invert(camera) @ tips((joints + slips)[None])[0], rng, sigma, 5 * sigma)
    return Witness(seen, model.poses[0], sigma, model.twists)


def trial(tips, rng, *, bumped, nudged, slipped=(), sigma=0.001, largest=(0.04, 0.04)):
    """The verdict, how many sightings it took, and the base frame's error at the hand."""
    size = rng.uniform(0.005, largest) * [bumped, nudged]
    shift, turn, slide = normalize(rng.normal(size=(3, 3)) * [[1, 1, 1], [1, 1, 1], [1, 1, 0]])
    camera = BASE_FROM_CAMERA @ transform(size[0] * shift, so3_exp(size[0] * turn))
    marker = transform(size[1] * slide, so3_exp(np.array([0, 0, 5 * size[1] * rng.normal()])))
    slips = np.zeros(5)
    slips[list(slipped)] = rng.uniform(0.03, 0.17, len(slipped)) * rng.choice([-1, 1])
    base = noisy(invert(camera) @ marker, rng)
    slid = is_slide(invert(BASE_FROM_CAMERA), base, USUAL_CHANGE)
    likeliest = Verdict("marker", BASE_FROM_CAMERA) if slid else Verdict("camera", invert(base))
    cases = Hypotheses(BASE_FROM_CAMERA, invert(base), likeliest, base, USUAL_CHANGE)
    hands, verdict = [], None
    while verdict is None:
        hands.append(sighting(tips, rng, camera, slips, sigma))
        verdict = cases.judge(hands, [], may_wait=True)
    return verdict.moved, len(hands), norm(((verdict.camera - camera) @ hands[0].seen)[:3, 3])


@pytest.mark.parametrize("moved", ["camera", "marker"])
def test_a_single_change_is_named_at_the_first_sighting(tips, rng, moved):
    results = [
        trial(tips, rng, bumped=moved == "camera", nudged=moved == "marker") for _ in range(9)
    ]
    names, sightings, _ = zip(*results, strict=True)
    assert set(names) == {moved} and np.median(sightings) == 1


@pytest.mark.parametrize(
    ("bumped", "nudged", "slipped"),
    [(1, 0, [0]), (0, 1, [0]), (0, 1, [1, 3]), (1, 0, [0, 2]), (1, 1, []), (1, 1, [3])],
)
def test_changes_at_once_leave_the_frame_in_its_place(tips, rng, bumped, nudged, slipped):
    for _ in range(4):
        _, sightings, error = trial(tips, rng, bumped=bumped, nudged=nudged, slipped=slipped)
        assert error < 0.004 and sightings <= MAX_SIGHTINGS


def test_a_small_bump_with_a_nudge_is_not_taken_for_a_foot_that_slid(tips):
    for rng in map(np.random.default_rng, range(12)):
        error = trial(tips, rng, bumped=1, nudged=1, largest=(0.008, 0.04))[2]
        assert error < 0.007  # a smaller one hides in the noise of a sighting


def test_the_jacobians_agree_with_finite_differences(tips, rng):
    hands = [sighting(tips, rng, BASE_FROM_CAMERA, np.zeros(5), 1e-6) for _ in range(2)]
    problem = WitnessResiduals(BASE_FROM_CAMERA, invert(BASE_FROM_CAMERA), hands[:1], hands[1:])
    values, jacobians = problem.linearise(np.zeros(23))
    steps = np.array([values - problem.linearise(step)[0] for step in 1e-5 * np.eye(23)])
    np.testing.assert_allclose(np.moveaxis(steps, 0, -1) / 1e-5, jacobians, atol=1e-3)
