import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.planning import demonstration
from kinself.planning.demonstration import PERIOD, TOLERANCE


def wandering(seed, count):
    steps = np.random.default_rng(seed).normal(0, 0.02, (count, 3))
    return PERIOD * np.arange(count), demonstration.smooth(np.cumsum(steps, axis=0))


@given(st.integers(0, 1000), st.integers(2, 300))
def test_a_simplified_path_keeps_its_ends_its_shape_and_its_pace(seed, count):
    times, samples = wandering(seed, count)
    (kept,) = demonstration.simplified(times, samples, [slice(0, count)], count)
    again = np.column_stack([np.interp(times, times[kept], column) for column in samples[kept].T])
    assert np.abs(again - samples).max() <= TOLERANCE
    assert (kept[0], kept[-1]) == (0, count - 1)
    assert len(demonstration.simplified(times, samples, [slice(0, count)], 5)[0]) <= 7


def test_a_long_path_is_cut_into_pieces_that_fit_a_command():
    times, samples = wandering(0, 5000)
    cuts = demonstration.cuts(times, samples, 0, 4999)
    assert (cuts[0], cuts[-1]) == (0, 4999)
    assert 0 < np.diff(times[cuts]).min() <= np.diff(times[cuts]).max() <= 60


def test_a_slow_move_is_no_pause():
    samples = np.linspace([0.0], [0.3], 1000)
    steady, times = demonstration.without_idling(samples)
    assert np.abs(steady - samples).max() < demonstration.IDLE_RANGE
    assert (np.diff(times) > 0).all()


@pytest.mark.parametrize(
    ("levels", "ends_empty", "kinds"),
    [
        ([0, 0.5, 0.2, 0.5], False, "grip grip grasp release"),
        ([0.8, 0.5, 0.2], False, "grip grip grasp"),  # narrowed on the way
        ([0.5, 0.2, 0.22, 0.19, 0.4, 0.9], False, "grip grasp release grip"),  # a loose hold
        ([0.5, 0, 0.5], False, "grip grip grip"),
        ([0.5, 0.2], True, "grip grip"),
        ([0.2, 0.5], False, "grip"),  # it may begin with something in the jaws
        ([0.3, 0.3], False, ""),
    ],
)
def test_grasps_and_releases_are_told_from_other_strokes(levels, ends_empty, kinds, rng):
    corners = np.repeat(levels, 2)
    openings = np.interp(np.arange(0, len(corners) - 1, PERIOD), range(len(corners)), corners)
    openings += rng.normal(0, 0.001, len(openings))
    arm = np.linspace([0.0], [3.0], len(openings))
    found = demonstration.strokes(openings, arm, ends_empty=ends_empty)
    assert " ".join(stroke.kind for stroke in found) == kinds
    assert [stroke.at for stroke in found] == sorted(stroke.at for stroke in found)


def test_a_grasp_is_where_the_arm_turned_back_though_the_jaws_were_late():
    times = np.arange(0, 4, PERIOD)
    height = np.abs(times - 2)[:, None] * 0.3
    openings = np.interp(times, [1.7, 2.15], [0.5, 0.2])
    smoothed = demonstration.smooth(np.column_stack([openings, height]))
    grasp = demonstration.strokes(smoothed[:, 0], smoothed[:, 1:], ends_empty=False)[-1]
    assert (grasp.kind, times[grasp.at]) == ("grasp", pytest.approx(2))


def test_readings_that_arrive_together_are_spread_out_again():
    sent = PERIOD * np.arange(100)
    arrived = np.where((sent > 1) & (sent < 1.5), 1.5, sent)
    assert np.abs(demonstration.spread_bursts(arrived) - sent).max() < 0.13
    assert demonstration.spread_bursts(sent) == pytest.approx(sent)
