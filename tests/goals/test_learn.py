from unittest.mock import Mock

import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.planning.results import MotionPlan
from kinself.scene.shapes import to_boxes
from tests.support.fake_robot import MisbuiltArm

pytestmark = pytest.mark.slow
INTO_THE_TABLE = [0.0, 0.9, 0.0, 0.7, 0.0, 0.0]


def lowest(robot):
    return min(robot.body.lowest(path) for path in robot.paths)


def test_a_described_arm_learns_without_nearing_the_table(first_hour):
    assert 0.01 < lowest(first_hour) < 0.12
    assert first_hour.events == []


async def test_a_description_guards_the_table_before_any_sample(new_robot):
    robot = new_robot(preset="so101", table=True)
    assert robot.body.lowest(np.array([INTO_THE_TABLE[:5]] * 2)) < -0.02
    assert (await robot.status()).protected == "arm"
    with pytest.raises(Refusal, match="the table"):
        await robot.run("move_joints", joints=INTO_THE_TABLE)
    with pytest.raises(Refusal, match="the arm itself"):
        await robot.run("move_joints", joints=[0.0, -0.4, 1.65, 1.62, 0.0, 0.0])
    assert robot.paths == []


async def test_settings_that_name_no_table_keep_their_meaning(new_robot):
    robot = new_robot()
    await robot.run("move_joints", joints=INTO_THE_TABLE)
    assert robot.present.tolist() == INTO_THE_TABLE[:5]


async def test_a_folded_arm_goes_straight_home(new_robot):
    robot = new_robot(preset="so101", table=True)
    robot.present = folded = np.array([0.0, -1.7, 1.55, 1.15, 0.0])
    await robot.run("go", pose="home")
    (path,) = robot.paths
    assert np.allclose(np.cross(path[:, 1:4], folded[1:4]), 0)


async def test_an_undescribed_hand_is_kept_off_the_table_by_its_radius(new_robot):
    robot = new_robot(table=True, hand_radius=0.085)
    await robot.run("learn", moves=25)
    assert lowest(robot) > 0
    with pytest.raises(Refusal, match="the table"):
        await robot.run("reach", position=[0.15, -0.1, 0.06])
    assert (await robot.status()).tools == {}


async def test_the_description_of_another_arm_is_named_and_dropped(new_robot, rng):
    robot = new_robot(MisbuiltArm(rng, stretch=1.6), preset="so101", table=True)
    await robot.run("learn", moves=20)
    status = await robot.status()
    assert "does not move like the description 'so101'" in status.mismatch
    assert status.tools == {}
    assert status.expected_error < 0.01


async def test_the_description_guards_under_a_learner_without_an_outline(trained):
    trained.use("gp")
    assert (await trained.status()).protected == "arm"
    elbow = trained.body.links([0.9, 0, 0, 0, 0])[0, 3, :3, 3]
    trained.keep_out("shelf", elbow - 0.005, elbow + 0.005)
    with pytest.raises(Refusal, match="the box 'shelf'"):
        await trained.run("move_joints", joints=[0.9, 0, 0, 0, 0, 0])


async def test_the_way_to_rest_leads_through_home(new_robot, rng):
    body = MisbuiltArm(rng)
    body.info = body.info.model_copy(update={"rest": [0.0, -1.7, 1.55, 1.15, 0.0, 0.0]})
    robot = new_robot(body, preset="so101", table=True)
    robot.present = np.array([1.0, 0.2, 0.0, 0.3, 0.0])
    await robot.run("go", pose="rest")
    assert np.abs(robot.paths[0]).sum(axis=1).min() < 1e-9
    assert robot.present.tolist() == body.info.rest[:5]


async def test_an_arm_that_has_no_room_to_learn_says_so(new_robot):
    robot = new_robot(preset="so101", table=True)

    async def tiny_move(present, _destination=None):
        return MotionPlan(np.array([present, robot.rng.uniform(-0.02, 0.02, 5)]), None)

    robot.planner = Mock(wraps=robot.planner, plan_exploration=tiny_move, plan_beyond=tiny_move)
    await robot.run("learn", moves=8)
    with pytest.raises(Refusal, match="hardly any room") as refused:
        await robot.run("learn", moves=12)
    assert refused.value.reason == "not_converged"


async def test_boxes_hold_while_the_description_is_being_placed(new_robot):
    robot = new_robot(preset="so101", table=True)
    low, high = np.array([[0.1, 0.02, 0.0], [0.4, 0.05, 0.4]])
    robot.keep_out("wall", low, high)
    for _ in range(4):
        await robot.run("learn", moves=1)
        with pytest.raises(Refusal, match=r"kinself learn|the box 'wall'"):
            await robot.run("move_joints", joints=[-0.5, 0, 0, 0, 0, 0])
    await robot.run("learn", moves=16)
    ends, radii = robot.body.capsule_ends(np.vstack(robot.paths))
    assert (to_boxes(ends[:, :, 0], ends[:, :, 1], low[None], high[None]) > radii).all()
    assert (await robot.status()).expected_error < 0.005
