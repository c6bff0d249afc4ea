"""The planar arm between two obstacles, as in the paper of Schulz and others."""

import numpy as np

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.planning.path.planner import PathPlanner
from kinself.planning.path.roadmap import Roadmap
from tests.support.arms import Oracle, arm_of, observe
from tests.support.planners import planner_for

BODY = GroundTruthArm.load("planar")
OBSTACLES = [
    (np.array([0.4, -0.07, 0.0]), np.array([0.58, 0.07, 0.2])),
    (np.array([-0.08, 0.41, 0.0]), np.array([0.08, 0.58, 0.2])),
]
START, GOAL = np.array([-0.9, 0.3]), np.array([2.2, 0.3])


def touches(joints, boxes, margin=0.0):
    return np.any(
        [BODY.touches(joints, low - margin, high + margin) for low, high in boxes], axis=0
    )


def roadmap_from_samples(rng, count=1500):
    """Random poses, less those at which an arm 4 cm thick collides. The map never sees a box."""
    low, high = BODY.limits
    joints = rng.uniform(low, high, (count, 2))
    return roadmap_of(joints[~touches(joints, OBSTACLES, 0.02)], rng)


def roadmap_of(joints, rng):
    roadmap = Roadmap(arm_of(BODY))
    roadmap.extend(observe(BODY, joints, rng))
    return roadmap


def visited_path(roadmap, start, goal):
    """As with `roadmap = "samples"`, where no obstacle is known."""
    checker = planner_for(Oracle(BODY)).checkers.padded
    return PathPlanner(roadmap, visited_only=True).path(checker, start, goal[None])
