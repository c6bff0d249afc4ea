import asyncio

import numpy as np
import pytest

from kinself.client import Refusal
from kinself.daemon.mover import Mover
from kinself.geometry import norm, normalize
from kinself.scene.shapes import between_segments
from tests.support.arms import finely
from tests.support.live import until

FLOOR, POST = ((-2, -2, -1), (2, 2, 0)), ((0.2, -0.03, 0), (0.45, 0.03, 0.16))
LEFT, RIGHT = np.array([0.24, 0.16, 0.1]), np.array([0.24, -0.16, 0.1])


async def keep_out(client, name, box):
    return await client.request("keepout/set", name=name, min=box[0], max=box[1])


async def test_boxes_hold_from_the_first_move(stage):
    arm = (await stage.simulator(obstacles=[FLOOR, POST], turn_noise=0.003)).arm
    await stage.agent()
    client = stage.client
    await keep_out(client, "floor", FLOOR)
    await keep_out(client, "post", POST)
    with pytest.raises(Refusal, match="does not know its shape"):
        await client.move_joints([0, 1, 0, 0, 0, 0])
    await client.learn(moves=35)
    for target in (LEFT, RIGHT, LEFT):
        await client.reach(target)
    assert arm.contacts == 0
    assert (await client.state()).protected == "arm"

    moves = arm.moves
    planned = np.array((await client.request("plan", position=RIGHT.tolist()))["waypoints"])
    assert len(planned) > 2
    assert not arm.body.touches(finely(planned, 0.002), *np.array(POST)).any()
    with pytest.raises(Refusal, match="inside the box 'post'"):
        await client.reach([0.3, 0, 0.1])
    with pytest.raises(Refusal, match="the box 'post'"):
        await client.goal(
            "follow", path=[{"position": LEFT.tolist()}, {"position": RIGHT.tolist()}]
        )
    assert arm.moves == moves


async def test_boxes_are_checked_kept_and_listed(robot):
    client, tap = robot.client, robot.tap
    tap.send("request/keepout/set", {"id": 1, "name": "a", "min": [0, 1, 0], "max": [1, 0, 1]})
    assert "above max in y" in (await tap.wait("response/keepout/set", id="1"))["message"]
    tap.send("request/keepout/set", {"id": 2, "name": "a", "min": [np.nan] * 3, "max": [1, 1, 1]})
    assert "finite" in (await tap.wait("response/keepout/set", id="2"))["message"]
    assert not (await keep_out(client, "a", FLOOR))["replaced"]
    assert (await keep_out(client, "a", POST))["replaced"]
    await robot.end("agent")
    await robot.agent()
    [box] = (await client.request("keepout/list"))["boxes"]
    assert box == {"name": "a", "min": list(POST[0]), "max": list(POST[1])}
    await client.request("keepout/remove", name="a")
    with pytest.raises(Refusal, match="no box 'a'"):
        await client.request("keepout/remove", name="a")


async def test_a_new_box_halts_a_move_into_it_and_the_goal_goes_round(robot):
    client, arm = robot.client, robot.sim.arm
    await client.learn(moves=25)
    await client.move_joints([1.2, 0.7, 0, 0, 0, 0])
    arm.speedup, moves = 0.02, arm.moves
    crossing = asyncio.create_task(client.move_joints([-1.2, 0.7, 0, 0, 0, 0]))
    await until(lambda: arm.moves > moves)
    arm.speedup, arm.obstacles = 300, [np.array(POST)]
    await keep_out(client, "post", POST)
    assert (await crossing).moves == 2
    await robot.tap.wait("arm/result", outcome="stopped")
    assert arm.contacts == 0


async def test_an_unknown_obstacle_is_met_once_and_then_avoided(robot):
    client, arm = robot.client, robot.sim.arm
    await client.learn(moves=25)
    await client.reach(LEFT)
    arm.obstacles = [np.array(POST)]
    await client.reach(RIGHT)
    contacts = arm.contacts
    assert contacts == len((await client.request("contact/list"))["contacts"]) > 0
    for target in (LEFT, RIGHT):
        assert (await client.reach(target)).moves == 1
    assert arm.contacts == contacts
    await client.request("contact/clear")
    assert (await client.request("contact/list"))["contacts"] == []

    with pytest.raises(Refusal) as refusal:
        await client.reach([0.3, 0, 0.08])
    assert refusal.value.reason == "blocked"
    assert not robot.tap.all("event", type="body_changed")


async def test_follow_keeps_to_its_lines_and_its_speed(stage):
    arm = (await stage.simulator(turn_noise=0.003)).arm
    await stage.agent()
    await stage.client.learn(moves=40)
    corners = np.array([[0.25, -0.1, 0.15], [0.25, 0.1, 0.15], [0.3, 0.1, 0.25], [0.2, 0, 0.3]])
    await stage.client.reach(corners[0], tolerance=0.005)
    corners[0] = arm.tip()[:3, 3]
    path = [{"position": corner} for corner in corners[1:].tolist()]
    assert (await stage.client.goal("follow", path=path, speed=0.04)).moves == 1
    tips = arm.body.tips(finely(arm.executed_paths[-1], 0.002))[:, None, :3, 3]
    assert between_segments(tips, tips, corners[:-1], corners[1:]).min(axis=1).max() < 0.002
    steps = norm(np.diff(arm.body.tips(arm.executed_paths[-1])[:, :3, 3], axis=0))
    await stage.tap.catch_up()
    speeds = steps / np.diff(stage.tap.all("arm/command")[-1]["times"], prepend=0)
    assert 0.036 < np.median(speeds) <= speeds.max() < 0.042


async def test_a_camera_on_the_hand_looks_at_a_point(stage):
    arm = (await stage.simulator("six", camera_on="hand", turn_noise=0.003)).arm
    await stage.agent(tip="camera")
    await stage.client.learn(moves=25)
    point = np.array([0.5, 0.2, 0.1])
    await stage.client.goal("look_at", position=point.tolist(), distance=0.3)
    sight = point - arm.tip()[:3, 3]
    assert norm(sight) == pytest.approx(0.3, abs=0.01)
    assert normalize(sight) @ arm.tip()[:3, 2] > np.cos(0.03)


@pytest.mark.parametrize("in_the_way", [False, True])
async def test_a_change_of_the_scene_rechecks_a_planned_path(table, monkeypatch, in_the_way):
    """A box is set between each plan and its command."""
    plans, execute = [], Mover.execute
    here = table.arm.tip()[:3, 3]
    goal = [0.8, 0, 0, 0, 0, 0]
    midway = table.arm.body.tips(np.array([goal]) / 2)[0, :3, 3]
    centre = midway if in_the_way else here * [1, -3, 1]

    async def execute_in_a_changed_scene(mover, plan, *rest):
        plans.append(plan)
        if len(plans) == 1 or not in_the_way:
            await keep_out(
                table.client, "new", [(centre - 0.01).tolist(), (centre + 0.01).tolist()]
            )
        return await execute(mover, plan, *rest)

    monkeypatch.setattr(Mover, "execute", execute_in_a_changed_scene)
    assert (await table.client.move_joints(goal)).moves == 1
    assert len(plans) == (2 if in_the_way else 1)
    assert (len(plans[-1].path) > 2) == in_the_way
