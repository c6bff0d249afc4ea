"""Tools, `pick` and `place` through the broker, on the simulated SO-101."""

import asyncio

import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.geometry import norm
from tests.support.live import until

pytestmark = pytest.mark.slow
SPOT = [0.13, 0.12, 0.0]


async def pick_red(table):
    red = table.cubes["red"]
    await table.client.goal("pick", pixel=table.pixel(red.top), height=red.size)
    assert table.held is red
    return red


async def test_a_cube_stays_held_through_a_stop_and_a_restart_and_is_placed(table):
    red = await pick_red(table)
    samples = (await table.client.state()).samples
    await table.client.stop()
    await table.stage.end("agent")
    since = len(table.stage.tap.received)
    await table.stage.agent(preset="so101", table=True)
    await table.stage.tap.wait("state", since, holding=True, arm_online=True, camera_online=True)
    await table.client.resume()
    await table.client.go("home")
    assert table.held is red
    assert (await table.client.state()).samples == samples
    await table.client.goal("place", position=SPOT)
    assert norm(red.underside - SPOT) < 0.004
    assert not (await table.client.state()).holding
    assert not table.arm.contacts


async def test_a_drop_fails_the_goal(table):
    red = table.cubes["red"]
    red.slips_at = 0.02
    with pytest.raises(Refusal) as refusal:
        await table.client.goal("pick", position=red.top.tolist())
    assert refusal.value.reason == "dropped"
    assert not (await table.client.state()).holding


async def test_opening_the_gripper_lets_go_and_is_no_drop(table):
    await pick_red(table)
    await table.client.grip(1.0)
    assert not (await table.client.state()).holding
    await table.stage.tap.catch_up()
    assert table.stage.tap.all("event", type="dropped") == []


async def test_a_stop_ends_a_pick_with_one_status(table):
    table.arm.speedup = 1
    moves = table.arm.moves
    picking = asyncio.create_task(table.client.goal("pick", id="p", frame="3"))
    await until(lambda: table.stage.tap.all("arm/state", moving=True) and table.arm.moves > moves)
    await table.client.stop()
    with pytest.raises(Refusal) as refusal:
        await picking
    assert refusal.value.reason == "stopped"
    await table.stage.tap.catch_up()
    assert len(table.stage.tap.finals("p")) == 1
    assert table.arm.moves == moves + 1


async def test_a_tool_is_found_by_touch_stored_and_used(table):
    client, spot = table.client, [0.24, 0.12, 0.09]  # well above the cubes
    for direction in ([0.5, 0, -1], [1, 0, -0.8], [1, 0, -0.2]):
        aim = {"tool": "fingertips", "direction": direction, "angle_tolerance": 0.3}
        joints = (await client.request("solve", position=spot, **aim))["joints"]
        await client.move_joints(joints)
        answer = await client.request("tool/touch", name="pen")
        assert "another way" in answer["message"]  # these are all turns about one axis
    truth = np.linalg.solve(table.arm.tip(), table.arm.fingertips())[:3, 3]
    answer = await client.request("tool/touch", name="pen", position=spot)
    assert norm(answer["tool"]["position"] - truth) < 0.003
    await table.stage.end("agent")
    await table.stage.agent(preset="so101", table=True)
    listed = (await client.request("tool/list"))["tools"]
    assert [(tool["name"], tool["source"]) for tool in listed] == [
        ("fingertips", "preset"),
        ("pen", "touch"),
    ]
    (pose,) = (await client.request("predict", joints=[joints], tool="pen"))["poses"]
    assert norm(np.subtract(pose["position"], spot)) < 0.003
    plain, with_pen = [
        (await client.request("export", tool=tool))["text"] for tool in (None, "pen")
    ]
    assert plain != with_pen
    await client.request("tool/remove", name="pen")
    with pytest.raises(Refusal, match="no tool 'pen'"):
        await client.request("predict", joints=[joints], tool="pen")


async def test_an_arm_with_no_gripper_is_refused(stage):
    await stage.simulator("planar")
    await stage.agent()
    await stage.tap.wait("state", arm_online=True)
    with pytest.raises(Refusal, match="no gripper"):
        await stage.client.goal("pick", position=[0.3, 0, 0.03])
