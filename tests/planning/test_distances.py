import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.geometry import norm
from kinself.scene.shapes import between_segments, to_boxes

points = st.tuples(*[st.floats(-0.3, 0.3)] * 3).map(np.array)
SHARES = np.linspace(0, 1, 400)[:, None]


@given(points, points, points, points)
def test_the_gap_to_a_box_is_a_close_lower_bound(start, end, one, other):
    low = np.minimum(one, other)
    high = np.maximum(one, other)
    line = start + SHARES * (end - start)
    sampled = norm(line - np.clip(line, low, high)).min()
    gap = to_boxes(start[None], end[None], low[None], high[None])[0, 0]
    assert gap <= sampled + 1e-9
    assert sampled < 0.003 or gap > (sampled - 0.002) / np.sqrt(3)


@given(points, points, points)
def test_the_distance_of_a_point_from_a_box_is_exact(point, one, other):
    low = np.minimum(one, other)
    high = np.maximum(one, other)
    gap = to_boxes(point[None], point[None], low[None], high[None])[0, 0]
    assert max(gap, 0) == pytest.approx(norm(point - point.clip(low, high)), abs=1e-6)


@given(points, points, points, points)
def test_the_distance_between_segments_matches_sampling(a, b, c, d):
    sampled = norm((a + SHARES * (b - a))[:, None] - (c + SHARES * (d - c))).min()
    assert sampled - 0.003 <= between_segments(a, b, c, d) <= sampled + 1e-6
