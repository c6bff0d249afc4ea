import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.geometry import norm, so3_exp
from kinself.scene.shapes import between_segments, to_boxes
from kinself.scene.solids import Solids, Upright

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


sides = st.tuples(*[st.floats(0.005, 0.15)] * 3).map(np.array)


def true_distance(line, solid):
    """From the nearest of these points, to the solid as the union of its wall and its floor."""
    local = (line - solid.centre) @ so3_exp(np.array([0, 0, solid.yaw]))
    cavity = np.zeros(3) if solid.cavity is None else solid.cavity
    if solid.round:
        radii = np.hypot(local[:, 0], local[:, 1])
        outside, inside = np.maximum(radii - solid.extent[0], 0), cavity[0] - radii
    else:
        outside = norm(np.maximum(np.abs(local[:, :2]) - solid.extent[:2], 0))
        inside = (cavity[:2] - np.abs(local[:, :2])).min(axis=1)
    below, above = -solid.extent[2] - local[:, 2], local[:, 2] - solid.extent[2]
    wall = np.hypot(np.maximum(outside, inside), np.maximum(np.maximum(below, above), 0))
    floor = np.hypot(outside, np.maximum(np.maximum(below, above + cavity[2]), 0))
    return np.minimum(wall, floor).min()


@given(points, points, sides, st.floats(-3, 3), st.booleans(), st.booleans())
def test_the_gap_to_an_upright_solid_is_a_close_lower_bound(start, end, extent, yaw, round, hollow):
    extent = extent[[0, 0, 2]] if round else extent
    solid = Upright(
        np.full(3, 0.01), extent, yaw, round, extent * [0.9, 0.9, 1.8] if hollow else None
    )
    others = [Upright(np.ones(3), np.ones(3), 1.0, kind) for kind in (False, True)]
    sampled = true_distance(start + SHARES * (end - start), solid)
    gap = Solids([*others, solid]).to_segments(start, end)[2]
    assert gap <= sampled + 1e-9
    assert hollow or sampled < 0.003 or gap > sampled / 2 - 0.05 * norm(end - start) - 0.001
    at_start = Solids([solid]).to_segments(start, start)[0]
    assert max(at_start, 0) == pytest.approx(true_distance(start[None], solid), abs=1e-6)
