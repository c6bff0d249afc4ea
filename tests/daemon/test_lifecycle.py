"""Starting and ending, neighbours on the broker, and clocks."""

import asyncio
import time
from itertools import permutations

import pytest

from kinself.client import Client
from kinself.daemon.agent import serve
from kinself.errors import KinselfError
from kinself.mqtt import presence
from kinself.mqtt.presence import AgentProbe
from tests.support.live import Stage, Tap, until
from tests.support.stores import fill, opened

LONG = {"kind": "learn", "moves": 1000}


async def test_sigterm_halts_the_arm_and_ends_each_goal_once(stage):
    sim, tap = await stage.simulator(speedup=0.001), stage.tap
    agent = await stage.agent_process()
    for goal in "ab":
        tap.send("goal", {"id": goal, **LONG})
    await until(lambda: sim.arm.moves)
    agent.terminate()

    def repeat_the_goal_until_offline():
        tap.send("goal", {"id": "a", **LONG})  # a late copy must not end it differently
        return tap.all("status", online=False)

    await until(repeat_the_goal_until_offline)
    assert await asyncio.to_thread(agent.wait) == 0
    assert [result["outcome"] for result in tap.all("arm/result")] == ["stopped"]
    await stage.agent()
    await stage.client.request("pose/list")
    assert {final["state"] for goal in "ab" for final in tap.finals(goal)} == {"cancelled"}
    assert (len(tap.finals("b")), sim.arm.moves) == (1, 1)


@pytest.mark.parametrize("order", list(permutations(["broker", "sim", "agent"])), ids=" ".join)
async def test_the_parts_may_start_in_any_order(stage, order):
    stage.broker.kill()
    await until(lambda: not stage.tap.connection.connected)
    starting = []

    def tried_in_vain(part):
        link = stage.sim._bridge._channel.direct if part == "sim" else probes[0]._connection
        return link.failure

    probes = []
    answers = AgentProbe.answers
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(AgentProbe, "answers", lambda self: probes.append(self) or answers(self))
        for place, part in enumerate(order):
            if part == "broker":
                stage.broker.start()
                await asyncio.gather(*starting)
                continue
            starting.append(
                asyncio.create_task((stage.agent if part == "agent" else stage.simulator)())
            )
            if "broker" in order[:place]:
                await starting[-1]
            else:
                await until(lambda part=part: probes if part == "agent" else hasattr(stage, "sim"))
                await until(lambda part=part: tried_in_vain(part))
    await stage.tap.wait("state", arm_online=True, camera_online=True)
    async with Client(stage.address) as client:
        await client.go("home")
    await stage.tap.wait("state", samples=1)


async def test_two_robots_share_a_broker_and_nothing_else(robot, mosquitto, tmp_path):
    other = Stage(mosquitto, tmp_path / "other")
    other.address = other.address.model_copy(update={"robot": "arm2"})
    other.tap, other.client = Tap(other.address), Client(other.address)
    async with other:
        await other.simulator("scara")
        await other.agent(robot="arm2")
        robot.tap.send("goal", {"id": "same", **LONG})
        await robot.tap.wait("arm/command")
        other.tap.send("goal", {"id": "same", "kind": "learn", "moves": 4})
        await robot.client.stop()
        assert (await robot.tap.final("same"))["reason"] == "stopped"
        assert (await other.tap.final("same"))["state"] == "succeeded"
        state = other.tap.all("state")[-1]  # the client's connection may lag behind the tap's
        assert (state["activity"], state["samples"], other.sim.arm.moves) == ("idle", 4, 4)


async def test_a_second_agent_on_the_folder_is_refused_and_the_first_works_on(robot):
    with pytest.raises(KinselfError, match="Another agent"):
        await serve(robot.settings(), asyncio.Event())
    await robot.client.go("home")
    assert not robot.tap.all("status", online=False)


async def test_a_second_agent_of_the_same_name_says_why_and_disturbs_nothing(robot, tmp_path):
    robot.sim.arm.speedup = 0.001
    robot.tap.send("goal", {"id": "a", **LONG})
    await robot.tap.wait("arm/command")
    since = len(robot.tap.received)
    with pytest.raises(KinselfError, match="Another agent is in charge of the robot 'arm'"):
        await serve(robot.settings(state_dir=tmp_path / "other"), asyncio.Event())
    await robot.client.request("pose/list")
    assert {topic for topic, _ in robot.tap.received[since:]} <= {"arm/state", "response/pose/list"}


async def test_a_status_that_outlasted_a_power_cut_keeps_no_agent_from_starting(stage, monkeypatch):
    monkeypatch.setattr(presence, "ANSWER_SECONDS", 0.1)
    stage.tap.send("status", {"online": True}, retain=True)
    await stage.tap.wait("status")
    await stage.agent()
    assert (await stage.client.request("pose/list"))["poses"] == []


async def test_another_arm_ends_the_agent_with_the_remedy(stage):
    fill(stage.folder, 1)
    sim = await stage.simulator("scara")
    with pytest.raises(KinselfError, match="own --state-dir"):
        await serve(stage.settings(), asyncio.Event())
    assert sim.arm.moves == 0


async def test_a_wall_clock_that_disagrees_and_jumps_changes_nothing(stage, tmp_path, monkeypatch):
    """Only the agent and its worker see it: at each reading it is up to 50 years off."""
    (tmp_path / "sitecustomize.py").write_text(
        "import random, time\n"
        "true, rng = time.time, random.Random(0)\n"
        "time.time = lambda: true() + rng.uniform(-1.5e9, 1.5e9)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    sim = await stage.simulator(delay=0.1)
    await stage.agent_process()
    await stage.client.learn(moves=15)
    target = sim.arm.body.tips(sim.arm.executed_paths[-3][-1:])[0, :3, 3]
    assert (await stage.client.reach(target)).verified
    assert abs(sim.arm.tip()[:3, 3] - target).max() < 0.01
    with opened(stage.folder, write=False) as store:
        times = [when for (when,) in store._db.execute("SELECT time FROM stops")]
    assert min(times) < time.time() - 1e8 < time.time() + 1e8 < max(times)


async def test_a_missing_mesh_refuses_the_start_unless_the_shapes_are_not_wanted(stage, tmp_path):
    (urdf := tmp_path / "arm.urdf").write_text(
        '<robot><link name="b"><collision><geometry><mesh filename="hand.stl"/></geometry>'
        '</collision></link><joint name="j" type="revolute"><parent link="a"/><child link="b"/>'
        "</joint></robot>"
    )
    with pytest.raises(KinselfError, match=r"'hand\.stl' is missing.*urdf_shapes = false"):
        await stage.agent(urdf=urdf)
    await stage.agent_process("--urdf", urdf, "--no-urdf-shapes")
