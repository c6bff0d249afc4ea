import numpy as np
import pytest

from kinself.learning.change_detection import CusumDetector, Verdict, onset, slip_evidence
from tests.support.synthetic_arm import SyntheticArm, fitted_screw

FITS, MISPLACED, FLIPPED = np.array([3.0, 3]), np.array([5000.0, 3]), np.array([3.0, 5000])
NO_SLIP = np.zeros(6)


def alarms(surprises, rng, *, moving=True):
    detector = CusumDetector(np.ones(3))
    verdicts = [detector.update(rng.random(3) * moving, each, NO_SLIP) for each in surprises]
    return [i for i, verdict in enumerate(verdicts) if verdict is Verdict.ALARM]


def test_three_bad_samples_in_a_row_are_an_alarm(rng):
    assert alarms([FITS] * 5 + [MISPLACED] * 3, rng) == [7]


@pytest.mark.parametrize("samples", [[MISPLACED] * 2 + [FITS] * 6, [FLIPPED] * 4 + [FITS] * 12])
def test_misreadings_are_not(rng, samples):
    assert alarms(samples * 20, rng) == []


def test_one_bad_view_counts_once_however_often_it_is_seen(rng):
    assert alarms([MISPLACED] * 10, rng, moving=False) == []


def test_a_small_lasting_miss_adds_up(rng):
    assert alarms([np.array([13.0, 3])] * 8, rng)[0] == 6


@pytest.mark.slow
def test_noise_with_outliers_and_flips_is_no_alarm(rng):
    surprises = rng.chisquare(3, (20_000, 2)) + 1e4 * (rng.random((20_000, 2)) < [0.02, 0.05])
    assert np.count_nonzero(np.diff(alarms(surprises, rng), prepend=-9) > 8) <= 2


def test_a_shuttle_between_two_bad_views_counts_each_once():
    detector = CusumDetector(np.ones(3))
    verdicts = {detector.update(np.full(3, turn % 2), MISPLACED, NO_SLIP) for turn in range(20)}
    assert verdicts == {Verdict.SUSPECT}


@pytest.mark.parametrize(
    ("joints", "last"),
    [([1] * 5, Verdict.ALARM), ([1] * 4, Verdict.SUSPECT), ([0, 1, 2, 3, 4], Verdict.CALM)],
)
def test_samples_that_fit_are_an_alarm_if_they_all_point_to_one_slip(rng, joints, last):
    detector = CusumDetector(np.ones(3))
    evidence = np.where(np.eye(6, dtype=bool), 3.0, -3.0)
    assert [detector.update(rng.random(3), FITS, evidence[joint]) for joint in joints][-1] is last


def test_the_evidence_shows_the_direction_of_a_slip_and_ignores_a_misreading(rng):
    body = SyntheticArm.random(rng, 4, sliders=[0])
    learner = fitted_screw(body, body.samples(40, rng))
    body.zeros[2] -= 0.05
    samples = body.samples(8, rng)
    sums = sum(slip_evidence(learner, samples[row : row + 1]) for row in range(8))
    assert sums.shape == (6,)
    assert sums[4] > 20
    assert sums[1] <= 0
    samples.positions[0] += 0.3
    samples.rotations[0] = np.nan
    assert not slip_evidence(learner, samples[:1]).any()


@pytest.mark.parametrize(
    ("sizes", "first"),
    [([90, 90, 90], 0), ([13, 15, 11, 80, 80], 3), ([500, 2, 90, 90, 90], 2), ([13] * 8, 0)],
)
def test_the_onset_leaves_out_what_began_the_sum_before_the_change(sizes, first):
    assert onset(np.column_stack([sizes, np.ones(len(sizes))])) == first
