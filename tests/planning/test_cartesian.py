import numpy as np
import pytest

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.errors import Refusal
from kinself.planning.path.cartesian import cartesian_path
from kinself.planning.tasks import PoseTask
from tests.support.arms import Oracle, true_tips

PLANAR = GroundTruthArm.load("planar")
START = np.array([0.0, 1.0])


def zigzag(corners, metres):
    first = true_tips(PLANAR, START[None])[0, :3, 3]
    return [PoseTask(first - [metres * (i % 2), 0, 0]) for i in range(corners)]


@pytest.mark.slow
def test_the_longest_path_is_taken_with_the_most_corners():
    corners = zigzag(1000, 0.010005)  # three steps each
    path = cartesian_path(Oracle(PLANAR), START, corners)
    assert true_tips(PLANAR, path[-1:])[0, :3, 3] == pytest.approx(corners[-1].position, abs=1e-3)


def test_a_longer_path_is_refused_with_its_length():
    with pytest.raises(Refusal, match=r"is 10\.99 m long, and the limit is 10 m"):
        cartesian_path(Oracle(PLANAR), START, zigzag(1000, 0.011))
