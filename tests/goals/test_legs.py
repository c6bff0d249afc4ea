"""The legs of `pick` and `place` that are taken as one move."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from kinself.daemon.safety_gate import _trajectory
from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import norm
from kinself.goals.motion import rise
from kinself.planning.blending import blended
from kinself.planning.collision.checker import FREE
from kinself.planning.results import MotionPlan
from tests.support.fake_robot import MisbuiltArm
from tests.support.things import thing

HERE, FLOOR = np.array([0.16, -0.08]), [0.17, -0.21, 0.0]
BLOCK = thing(1, HERE, (30, 30, 30), yaw=0.4)


def height(robot, joints):
    return robot.body.fingertips(joints)[2, 3]


class Corner:
    """A checker for which a corner at the origin may be cut by `size`."""

    def __init__(self, size):
        self.size = size

    def floor_from(self, joints):
        return None

    def obstacle_on(self, path, floor):
        return 0 if (path.min(axis=1) > self.size).any() else FREE


@pytest.mark.parametrize(("room", "cut"), [(1, 0.05), (0.02, 0.0125), (0.001, 0)])
def test_a_corner_is_rounded_as_far_as_there_is_room(room, cut):
    free = MotionPlan(np.array([[1.0, 0], [0, 0]]), 3)
    slow = MotionPlan(np.array([[0.0, 0], [0, 0.5], [0, 1]]), 3, tip_seconds=np.array([0, 2, 4]))
    plan = blended(free, slow, Corner(room))
    assert plan.path[[0, -1]].tolist() == [[1, 0], [0, 1]]
    assert plan.path.min(axis=1).max() == pytest.approx(cut)
    assert plan.tip_seconds == pytest.approx(4 * plan.path[:, 1])  # each leg keeps its speed limit


def test_the_arm_waits_until_the_jaws_have_let_go():
    layout = JointLayout(MisbuiltArm(np.random.default_rng(0)).info)
    path = np.array([np.zeros(6), np.full(6, 0.3)])
    plan = MotionPlan(path[:, :5], 0, after_jaws=True)
    waypoints, _ = _trajectory(layout, path[0], path, plan, 0.5)
    assert waypoints[~waypoints[:, :5].any(axis=1), 5].max() == pytest.approx(0.07, abs=0.01)
    assert waypoints[-1] == pytest.approx(path[1])


@pytest.mark.slow
@pytest.mark.parametrize(("makes_up_for_lag", "moves"), [(True, 2), (False, 5)])
async def test_the_arm_stops_only_for_the_jaws_unless_its_lag_must_be_measured(
    seeing, makes_up_for_lag, moves
):
    seeing.lay(BLOCK)
    seeing.makes_up_for_lag = makes_up_for_lag
    await seeing.run("pick", object=1)
    before = len(seeing.paths)
    await seeing.run("place", position=FLOOR)
    assert len(seeing.paths) - before == moves
    assert seeing.distance(1, np.array(FLOOR)) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(("share", "rises"), [(0.4, False), (0.97, True)])
async def test_a_hand_that_was_stopped_rises_only_if_it_was_coming_down(seeing, share, rises):
    seeing.lay(BLOCK)
    execute = seeing.execute

    async def cut_short(plan, *arguments, **keywords):
        if plan.tip_seconds is None:
            return await execute(plan, *arguments, **keywords)
        lengths = np.cumsum([0, *norm(np.diff(plan.path, axis=0))])
        end = [np.interp(share * lengths[-1], lengths, column) for column in plan.path.T]
        await execute(replace(plan, path=np.array([plan.path[0], end])), *arguments, **keywords)
        raise asyncio.CancelledError

    seeing.execute = cut_short
    with pytest.raises(asyncio.CancelledError):
        await seeing.run("pick", object=1)
    seeing.execute, stopped = execute, seeing.present
    await rise(seeing)
    assert (height(seeing, seeing.present) > height(seeing, stopped) + 0.01) == rises
    assert np.array_equal(seeing.present, stopped) != rises


@pytest.mark.slow
async def test_a_contact_on_the_way_down_is_followed_by_a_look_and_one_more_try(seeing):
    seeing.lay(BLOCK)
    seeing.obstacle = lambda joints: height(seeing, joints) < 0.03
    look, contacts_at_looks = seeing.look_for_objects, []

    async def counting(*arguments, **keywords):
        contacts_at_looks.append(len(seeing.scene.contacts))
        return await look(*arguments, **keywords)

    seeing.look_for_objects = counting
    with pytest.raises(Refusal, match="met resistance"):
        await seeing.run("pick", object=1)
    assert 1 in contacts_at_looks
    assert len(seeing.scene.contacts) == 2
