import asyncio
import shutil

import numpy as np
import pytest

from tests.support.fake_robot import FakeRobot, MisbuiltArm
from tests.support.things import SeeingRobot

DESCRIBED = {"preset": "so101", "table": True}


def arm():
    return MisbuiltArm(np.random.default_rng(1))


@pytest.fixture(scope="session")
def first_hour(tmp_path_factory):
    """A described arm that has learned from nothing, with the paths that it took."""
    robot = FakeRobot(
        tmp_path_factory.mktemp("learned"), arm(), np.random.default_rng(2), **DESCRIBED
    )
    asyncio.run(robot.run("learn", moves=22))
    robot.store.close()
    return robot


@pytest.fixture
def trained(first_hour, tmp_path, rng):
    """A copy of that arm, at home."""
    folder = shutil.copytree(first_hour.store.folder, tmp_path / "state")
    robot = FakeRobot(folder, arm(), rng, **DESCRIBED)
    yield robot
    robot.store.close()


@pytest.fixture
def seeing(first_hour, tmp_path, rng):
    """The same, with a camera that sees objects."""
    folder = shutil.copytree(first_hour.store.folder, tmp_path / "state")
    robot = SeeingRobot(folder, arm(), rng, **DESCRIBED)
    yield robot
    robot.store.close()


@pytest.fixture
def gripping(trained):
    """The same with a 30 mm object. Notes the pose of the fingertips at which the jaws closed."""

    def grasped(robot):
        robot.grasp = getattr(robot, "grasp", robot.body.fingertips(robot.present))
        return 0.185  # the opening at which the preset's jaws are that far apart

    trained.grasped = grasped
    return trained


@pytest.fixture
def new_robot(tmp_path, rng):
    made = []

    def make(body=None, **settings):
        made.append(FakeRobot(tmp_path / str(len(made)), body or arm(), rng, **settings))
        return made[-1]

    yield make
    for robot in made:
        robot.store.close()
