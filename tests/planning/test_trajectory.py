import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kinself.geometry import norm
from kinself.planning.trajectory import time_parameterise
from kinself.scene.shapes import between_segments

SPEEDS, ACCELERATIONS = np.array([2.0, 0.3, 1.0]), np.array([8.0, 0.5, 4.0])
poses = st.tuples(*[st.floats(-2, 2) | st.sampled_from([0.0, 1e-7])] * 3)


def velocities(path):
    waypoints, times = time_parameterise(path, SPEEDS, ACCELERATIONS)
    spans = np.diff(times, prepend=0)
    return waypoints, spans, np.diff(np.vstack([path[0], waypoints]), axis=0) / spans[:, None]


@pytest.mark.slow
@given(st.lists(poses, min_size=2, max_size=8).map(np.array))
def test_limits_hold_and_no_corner_is_cut(path):
    waypoints, spans, rates = velocities(path)
    assert (spans > 0).all()
    assert (np.abs(rates) <= SPEEDS * 1.001).all()
    changes = np.diff(rates, axis=0, prepend=0, append=0)
    between = np.convolve(spans, [0.5, 0.5])[:, None]
    assert (np.abs(changes) <= ACCELERATIONS * between * 1.001).all()
    assert_allclose(waypoints[-1], path[-1], atol=1e-6)
    points = waypoints[:, None]
    assert between_segments(points, points, path[:-1], path[1:]).min(axis=1).max() < 1e-5
    assert norm(np.vstack([path[0], waypoints])[:, None] - path).min(axis=0).max() < 1e-5


def test_a_long_line_takes_little_more_than_the_limits_demand():
    spans = velocities(np.array([[0.0, 0, 0], [4.0, 0, 0]]))[1]
    assert spans.sum() < 1.03 * (4 / 2 + 2 / 8)


def test_the_arm_keeps_moving_through_a_curve():
    angles = np.linspace(0, np.pi, 30)
    rates = velocities(np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)]))[2]
    assert norm(rates)[8:-8].min() > 0.9


def test_a_slight_bend_costs_next_to_nothing():
    bent = np.array([[0, 0, 0], [0.3, 0, 0.1], [0.6, 0, 0.18], [0.9, 0, 0.24]])
    assert velocities(bent)[1].sum() < 1.03 * velocities(bent[[0, -1]])[1].sum()
