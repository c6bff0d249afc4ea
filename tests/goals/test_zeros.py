import asyncio
import contextlib
import shutil
import sqlite3

import numpy as np
import pytest

from kinself.daemon import jaw_watch
from kinself.errors import Refusal
from kinself.geometry import norm, rotation_error
from kinself.goals.grip_state import GripState, Phase
from kinself.goals.roll import find_roll
from tests.support.askew_robot import SIZE, AskewRobot, askew_arm

pytestmark = pytest.mark.slow

ASKEW = np.array([0.3, -1.1, -0.9, 1.0, 2.6])
DOWN = {"position": [0.15, -0.12, 0.05], "tool": "fingertips", "direction": [0, 0, -1]}


def arm(askew=ASKEW, **how):
    return askew_arm(np.random.default_rng(1), askew, **how)


def lowest(robot):
    return min(robot.body.lowest(path) for path in robot.paths)


async def fingertips_error(robot):
    """In metres and radians."""
    tool = (await robot.status()).tools["fingertips"]
    assert tool.problem is None
    believed = robot.body.marker(robot.present) @ tool.marker_from_tool
    true = robot.body.fingertips(robot.present)
    return norm((believed - true)[:3, 3]), norm(rotation_error(believed[:3, :3], true[:3, :3]))


@pytest.fixture(scope="module")
def blind(tmp_path_factory):
    """It has learned before a camera in whose picture nothing ever moves."""
    robot = AskewRobot(tmp_path_factory.mktemp("askew"), arm(), np.random.default_rng(2))
    robot.picture = lambda: np.zeros((SIZE[1], SIZE[0], 3), np.uint8)
    asyncio.run(robot.run("learn", moves=16))
    robot.store.close()
    return robot


@pytest.fixture
def robot(blind, tmp_path, rng):
    robot = AskewRobot(shutil.copytree(blind.store.folder, tmp_path / "state"), arm(), rng)
    yield robot
    robot.store.close()


def test_an_askew_arm_stays_off_the_table_from_the_first_move_on(blind):
    assert lowest(blind) > 0.01
    assert blind.events == []


async def test_without_the_rolls_zero_only_the_goals_that_need_it_are_refused(blind, robot):
    [(kind, message)] = blind.said
    assert kind == "zero_unknown" and "kinself learn" in message and "exact_zero" in message
    assert blind.opening == 0
    with pytest.raises(Refusal, match=r"zero of roll.*kinself learn"):
        await robot.run("reach", **DOWN)
    await robot.run("reach", position=robot.body.marker(ASKEW + 0.2)[:3, 3].tolist())
    assert set(robot.openings) == {0}


@pytest.mark.parametrize("opening", [0.0, 0.8])
async def test_the_moving_jaw_shows_the_rolls_zero_once(robot, opening):
    await robot.run("grip", opening=opening)
    await robot.run("learn", moves=1)
    assert [kind for kind, _ in robot.said] == ["zero_found"]
    assert robot.opening == pytest.approx(opening) and robot.moves <= 4
    assert np.less(await fingertips_error(robot), [0.003, 0.07]).all()
    robot.use("screw")  # a new worker
    robot.openings.clear()
    await robot.run("learn", moves=1)
    await robot.run("reach", **DOWN)
    assert robot.openings == pytest.approx([opening] * len(robot.openings))
    assert norm(robot.body.fingertips(robot.present)[:3, 3] - DOWN["position"]) < 0.005


async def test_a_pick_finds_the_zero_itself(robot):
    robot.grasped = lambda robot: 0.185 * (robot.body.fingertips(robot.present)[2, 3] < 0.04)
    await robot.run("pick", position=[0.15, -0.12, 0.03], height=0.03)
    assert robot.held and [kind for kind, _ in robot.said] == ["zero_found"]


async def test_jaws_that_hold_something_stay_as_they_are(robot):
    robot.opening = 0.2
    robot.set_grip(GripState(Phase.HOLDING, 0.13, 0.2))
    await robot.run("learn", moves=1)
    assert set(robot.openings) == {0.2} and "hold something" in robot.said[0][1]


async def test_the_jaws_do_not_move_for_a_camera_that_does_not_answer(robot, monkeypatch):
    monkeypatch.setattr(jaw_watch, "ANSWER_SECONDS", 0)
    robot.picture = lambda: None
    await robot.run("learn", moves=1)
    assert set(robot.openings) == {0} and "does not say what moves" in robot.said[0][1]


async def test_the_zero_is_looked_for_again_after_a_new_calibration(robot):
    await robot.run("learn", moves=1)
    robot.body.zeros[4] += 0.5
    await robot.run("learn", moves=12)
    assert np.less(await fingertips_error(robot), [0.004, 0.08]).all()


async def test_a_hand_on_its_side_is_rolled_into_view_and_kept_off_its_end_stop(tmp_path, rng):
    body = arm()
    body.zeros[4] += 1.6
    robot = AskewRobot(tmp_path, body, rng)
    assert robot.standing_hand() is None
    await robot.run("learn", moves=14)
    assert np.less(await fingertips_error(robot), [0.004, 0.08]).all()
    await robot.run("move_joints", joints=[*ASKEW[:4], ASKEW[4] + 1.0, 0])
    with pytest.raises(Refusal, match="the arm itself"):
        await robot.run("move_joints", joints=[*ASKEW[:4], ASKEW[4] + 1.45, 0])
    robot.store.close()


async def test_a_store_of_format_1_keeps_its_zero_until_learn_has_looked(tmp_path, rng):
    body = arm(np.array([0, 0, 0, 0, 0.2]))
    robot = AskewRobot(tmp_path, body, rng)
    robot.store.start_afresh()
    robot.use("screw")
    robot.picture = lambda: np.zeros((SIZE[1], SIZE[0], 3), np.uint8)
    await robot.run("learn", moves=12)
    robot.store.close()
    with contextlib.closing(sqlite3.connect(tmp_path / "kinself.db")) as old:
        old.execute("PRAGMA user_version = 1")

    robot = AskewRobot(tmp_path, body, rng)
    await robot.run("reach", **DOWN)
    assert await find_roll(robot) is None  # as a pick asks
    assert set(robot.openings) == {0} and robot.said == []
    assert (await fingertips_error(robot))[1] > 0.12
    for _ in range(2):
        await robot.run("learn", moves=1)
    assert [kind for kind, _ in robot.said] == ["zero_found"]
    assert (await fingertips_error(robot))[1] < 0.08
    robot.store.close()


async def test_a_reset_body_inherits_no_zero(robot):
    await robot.run("learn", moves=1)
    robot.store.start_afresh()
    robot.use("screw")
    await robot.run("learn", moves=8)
    assert [kind for kind, _ in robot.said] == ["zero_found"] * 2


async def test_the_samples_correct_a_sweep_that_was_cut_short(tmp_path, rng):
    askew = np.array([0.0, -0.5, -0.4, -0.5, -1.0])
    robot = AskewRobot(tmp_path, arm(askew, share=0.8), rng)
    await robot.run("learn", moves=16)
    robot.store.close()
    assert lowest(robot) > 0.01
    assert np.less(await fingertips_error(robot), [0.003, 0.07]).all()
