"""The legs of `pick` and `place` that are taken as one move."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.geometry import norm
from kinself.goals.legs import joined
from kinself.goals.motion import rise
from kinself.planning.results import MotionPlan
from tests.support.things import thing

HERE, FLOOR = np.array([0.16, -0.08]), [0.17, -0.21, 0.0]
BLOCK = thing(1, HERE, (30, 30, 30), yaw=0.4)


def height(robot, joints):
    return robot.body.fingertips(joints)[2, 3]


def test_each_leg_keeps_its_limit_on_the_tips_speed():
    free = MotionPlan(np.array([[0.0], [1]]), 3)
    slow = MotionPlan(np.array([[1.0], [2], [3]]), 3, tip_seconds=np.array([0, 0.2, 0.4]))
    assert joined(free, slow).tip_seconds.tolist() == [0, 0, 0.2, 0.4]
    assert joined(slow, free).tip_seconds.tolist() == [0, 0.2, 0.4, 0.4]


@pytest.mark.slow
@pytest.mark.parametrize(("makes_up_for_lag", "moves"), [(True, 3), (False, 4)])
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
