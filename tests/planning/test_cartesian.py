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


def test_an_orientation_may_begin_in_the_middle_of_a_path():
    arm = GroundTruthArm.load("six")
    start = np.array([0.2, 0.4, 0.8, 0.3, 0.7, 0.2])
    first, second, last = true_tips(arm, start + np.array([[0.05], [0.1], [0.15]]))
    corners = [PoseTask(first[:3, 3]), *(PoseTask(at[:3, 3], at[:3, :3]) for at in (second, last))]
    path = cartesian_path(Oracle(arm), start, corners)
    assert true_tips(arm, path[-1:])[0] == pytest.approx(last, abs=1e-3)
    assert np.abs(np.diff(path, axis=0)).max() < 0.1


def test_a_longer_path_is_refused_with_its_length():
    with pytest.raises(Refusal, match=r"is 10\.99 m long, and the limit is 10 m"):
        cartesian_path(Oracle(PLANAR), START, zigzag(1000, 0.011))
