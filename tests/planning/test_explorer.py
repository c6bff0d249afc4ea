from dataclasses import replace

import numpy as np
import pytest

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.geometry import invert, normalize, transform
from kinself.perception.corners import AT_THE_TIP
from kinself.planning.exploration.explorer import FIRST_ROTATION, GROWTH, Explorer
from kinself.planning.exploration.visibility import FieldOfView
from kinself_plugins.screw import ScrewLearner
from tests.support.arms import arm_of, errors, explore, observe, true_tips

DESK = GroundTruthArm.load("desk")


@pytest.mark.slow
def test_exploration_starts_at_home_and_widens_by_bounded_steps(rng):
    learner = ScrewLearner(arm := arm_of(DESK))
    visited = explore(learner, DESK, 30, rng)
    widest = np.maximum.accumulate(np.abs(visited), axis=0)
    assert np.array_equal(visited[0], arm.home)
    assert (widest[1:] <= np.maximum(FIRST_ROTATION, GROWTH * widest[:-1]) + 1e-9).all()
    assert widest[3].max() <= FIRST_ROTATION + 1e-9
    assert (widest[-1] > 0.8 * arm.high).all()
    assert errors(learner, DESK)[0] < 0.0015


@pytest.mark.slow
def test_it_learns_where_the_marker_is_hidden(rng):
    def shown(joints):
        tips = true_tips(DESK, joints)
        return (normalize(np.array([0.5, 0, 0.9]) - tips[:, :3, 3]) * tips[:, :3, 2]).sum(
            axis=1
        ) > 0.4

    learner = ScrewLearner(arm := arm_of(DESK))
    explorer, seen = Explorer(learner), []
    for _ in range(60):
        joints = explorer.propose(rng)[:1]
        seen.append(shown(joints)[0])
        sample = observe(DESK, joints, rng)[: int(seen[-1])]
        if len(sample):
            learner.learn(sample)
        explorer.observe(sample, joints[len(sample) :])
    assert shown(arm.spread(1000, rng)).mean() < 0.35
    assert np.mean(seen[30:]) > 0.7


def test_no_move_is_spent_on_finding_the_pictures_edge(rng):
    learner = ScrewLearner(arm := arm_of(DESK))
    home = true_tips(DESK, arm.home[None])[0, :3, 3]
    camera = transform(home + np.array([0, 0, 1.0]), np.diag([1.0, -1, -1]))
    samples = observe(DESK, 0.6 * arm.spread(20, rng), rng)
    learner.learn(samples)
    explorer = Explorer(learner)
    explorer.observe(replace(samples, cameras=np.tile(camera, (20, 1, 1))), samples.joints[:0])

    def widest_ray():
        tips = true_tips(DESK, explorer.propose(np.random.default_rng(0))[:3])
        seen = (invert(camera) @ tips)[:, :3, 3]
        return np.abs(seen[:, :2] / seen[:, 2:]).max()

    assert widest_ray() > 0.15
    explorer.picture = FieldOfView(AT_THE_TIP, np.array([[-0.15] * 2, [0.15] * 2]), 0.04, 2.0)
    assert widest_ray() < 0.15
