import numpy as np
import pytest

from kinself.learning.numerics import nearest_neighbours


@pytest.mark.parametrize(("size", "count"), [(700, 9), (5, 9), (1, 1)])
def test_nearest_neighbours_are_those_of_an_exhaustive_search(rng, size, count):
    points = 1000 + rng.normal(size=(size, 5))
    queries = np.vstack([points[:50], 1000 + rng.normal(size=(200, 5))])
    distances, rows = nearest_neighbours(points, queries, count)
    apart = np.linalg.norm(queries[:, None] - points, axis=2)
    np.testing.assert_allclose(distances, np.sort(apart)[:, :count], atol=1e-12)
    np.testing.assert_array_equal(rows, np.argsort(apart)[:, :count])


def test_no_points_or_no_queries_give_no_neighbours():
    assert nearest_neighbours(np.empty((0, 3)), np.ones((2, 3)), 4)[1].shape == (2, 0)
    assert nearest_neighbours(np.ones((6, 3)), np.empty((0, 3)), 4)[1].shape == (0, 4)
