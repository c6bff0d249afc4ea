"""A paused move goes on where it was halted, even on a path that passes a place twice."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.geometry import norm
from kinself.planning.progress import advanced, remainder
from kinself.planning.results import MotionPlan

CORNERS = np.array([[0.0, 0], [1, 0], [1, 1]])


def test_two_laps_of_a_circle_are_told_apart(rng):
    angles = np.linspace(0, 4 * np.pi, 201)
    laps = np.column_stack([np.cos(angles), np.sin(angles)])
    passed = 0
    for index in range(0, 201, 5):
        passed = advanced(laps, passed, laps[index] + rng.normal(0, 0.005, 2))
        assert passed == index


def test_the_way_back_is_told_from_the_way_out():
    there_and_back = np.abs(np.linspace(-1, 1, 41))[:, None]
    assert advanced(there_and_back, 0, there_and_back[10]) == 10
    assert advanced(there_and_back, 18, there_and_back[10]) == 30


@given(st.floats(0, 2))
def test_the_remainder_is_the_rest_of_the_path_at_its_speed(done):
    present = np.array([min(done, 1), max(done - 1, 0)])
    rest = remainder(MotionPlan(CORNERS, 3, tip_seconds=np.array([0, 10, 20])), present, 2 - done)
    assert rest.path[[0, -1]].tolist() == [present.tolist(), [1, 1]]
    assert norm(np.diff(rest.path, axis=0)).sum() == pytest.approx(2 - done, abs=1e-6)
    assert rest.tip_seconds[-1] == pytest.approx(10 * (2 - done), abs=1e-6)
    assert rest.revision == 3
