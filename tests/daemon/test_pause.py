"""A goal waits while somebody is within reach, and then goes on."""

import asyncio
import re

import numpy as np
import pytest

from kinself.daemon import intruder_watch, pause, safety_gate
from kinself.devices.sim.faults import InjectedFault
from kinself.errors import Refusal
from kinself.protocol.camera import Observation
from tests.support.live import PATIENCE, until
from tests.support.showing import guide_to
from tests.support.table import trained_table

CAMERA = {"fps": 25}


@pytest.fixture
def frames(monkeypatch):
    """Those that the agent's watch has been given."""
    given, on_frame = [], intruder_watch.IntruderWatch.on_frame

    def noting(watch, frame):
        on_frame(watch, frame)
        given.append(frame)

    monkeypatch.setattr(intruder_watch.IntruderWatch, "on_frame", noting)
    return given


@pytest.fixture
async def table(stage, tmp_path_factory, monkeypatch, frames):
    monkeypatch.setattr(pause, "CLEAR_SECONDS", 0.1)
    # A busy computer must not look like a dead camera, or a dead bridge.
    monkeypatch.setattr(intruder_watch, "BLIND_SECONDS", (PATIENCE, PATIENCE))
    monkeypatch.setattr(safety_gate, "LATE_SECONDS", PATIENCE)
    table = await trained_table(stage, tmp_path_factory, **CAMERA)
    table.sim.camera.watches = True
    await table.client.go("home")
    return table


@pytest.fixture
def visit(table):
    return lambda there: table.sim.inject(InjectedFault(cause="visitor" if there else "repaired"))


async def paused_in_mid_move(table, kind, happens=None, **fields):
    """The goal's task, once the arm stands. Its first long move ends only when it is halted.

    `happens` is awaited on the way. By default a hand comes in.
    """
    tap, arm, follow = table.stage.tap, table.arm, table.arm.follow
    halted = asyncio.get_running_loop().create_future()

    async def lingering(path, times, halt):
        travels = np.abs(path - path[0])[:, :5].max(axis=1)
        if travels.max() < 0.5:
            return await follow(path, times, halt)
        arm.follow = follow
        first, second = (travels > 0.1).argmax(), (travels > 0.35).argmax()
        await follow(path[: first + 1], times[: first + 1], halt)
        await tap.catch_up()  # a hand that has only just left may have held up the goal's start
        since = len(tap.received)
        if happens:
            await happens()
        else:
            table.sim.inject(InjectedFault(cause="visitor"))
        await follow(path[first : second + 1], times[first : second + 1] - times[first], halt)
        await halt.wait()
        halted.set_result(since)
        return "stopped", ""

    arm.follow = lingering
    goal = asyncio.create_task(table.client.goal(kind, **fields))
    await tap.wait("state", await asyncio.wait_for(halted, PATIENCE), paused=True)
    return goal


def swung(table):
    return (table.arm.joints + np.eye(6)[0] * 1.5).tolist()


async def test_it_brakes_waits_and_goes_on_slowly_along_its_path(table, visit):
    tap, end = table.stage.tap, swung(table)
    samples = (await table.client.state()).samples
    goal = await paused_in_mid_move(table, "move_joints", joints=end)
    assert "within the arm's reach" in (await tap.wait("goal/status", paused=True))["message"]
    visit(False)
    assert (await goal).moves == 1
    assert table.arm.joints == pytest.approx(end)
    await tap.catch_up()
    first, second = (
        (np.diff(np.array(command["waypoints"])[:, 0]) / np.diff(command["times"])).max()
        for command in tap.all("arm/command")[-2:]
    )
    assert second == pytest.approx(first / 2, rel=0.05)
    events = [event["type"] for event in tap.all("event")]
    assert [kind for kind in events if kind in ("paused", "continued")] == ["paused", "continued"]
    state = await table.client.state()
    assert not state.paused
    assert state.samples <= samples + 1


async def test_goals_wait_and_can_be_ended_and_give_up(table, visit, monkeypatch):
    tap, client = table.stage.tap, table.client
    first = await paused_in_mid_move(table, "move_joints", joints=swung(table))
    moves, since = table.arm.moves, len(tap.received)
    second = asyncio.create_task(client.goal("go", pose="home", id="second", preempt=True))
    await tap.wait("goal/status", since, id="second", paused=True)
    await client.stop()
    ends = await asyncio.gather(first, second, return_exceptions=True)
    assert [end.reason for end in ends] == ["cancelled", "stopped"]
    assert not (await client.state()).paused
    await client.resume()
    monkeypatch.setattr(pause, "PATIENCE_SECONDS", 0.2)
    for kind, fields in ("go", {"pose": "home"}), ("grip", {"opening": 0}):
        with pytest.raises(Refusal, match="within the arm's reach") as refusal:
            await client.goal(kind, **fields)
        assert refusal.value.reason == "interrupted"
    assert table.arm.moves == moves
    await client.grip(1)  # the owner may be taking something from the jaws
    await tap.catch_up()
    assert tap.all("event", type="continued") == []


async def test_what_it_carries_stays_in_the_jaws(table, visit):
    red = table.cubes["red"]
    await table.client.goal("pick", position=red.top.tolist())
    goal = await paused_in_mid_move(table, "go", pose="home")
    visit(False)
    await goal
    assert table.held is red
    assert (await table.client.state()).holding
    await table.stage.tap.catch_up()
    assert len(table.stage.tap.all("event", type="paused")) == 1
    assert len(await table.client.objects()) == 2  # the hand has not become one


async def test_a_camera_that_dies_pauses_it_until_the_owner_does_without(
    table, frames, monkeypatch
):
    client, camera = table.client, table.sim.camera
    last = camera._observation().model_copy(update={"frozen": True, "looks": None})

    async def freeze():
        camera._observation = lambda: last
        await until(lambda: frames[-1].frozen)
        monkeypatch.setattr(intruder_watch, "BLIND_SECONDS", (0.3, 0.3))

    goal = await paused_in_mid_move(table, "move_joints", freeze, joints=swung(table))
    assert "no new pictures" in (await table.stage.tap.wait("event", type="paused"))["message"]
    await table.stage.tap.wait("state", paused=True, watching=False)
    assert "unwatched" in (await client.request("unpause"))["message"]
    count = len(frames)
    await until(lambda: len(frames) > count)  # which must not count as a camera that is back
    camera._observation = lambda: Observation(markers=[])
    await goal
    assert not (await client.state()).watching


async def test_the_owner_can_call_it_a_thing_and_that_is_remembered(table, visit, frames):
    tap = table.stage.tap
    visit(True)
    count = len(frames)
    await until(lambda: len(frames) > count + 10)  # the last goal's verdict is out of date by then
    command = asyncio.create_task(table.stage.command("grip", "0"))
    await tap.wait("event", type="paused")
    assert "counts as a thing" in (await table.stage.command("unpause"))[1]
    code, _, errors = await command
    assert code == 0
    assert re.search("Paused.*kinself unpause\n.*goes on", errors)
    await table.stage.end("agent")
    since = len(tap.received)
    await table.stage.agent(preset="so101", table=True)
    for _ in range(2):
        await table.client.grip(0)
    assert (await table.client.state()).watching
    await tap.catch_up()
    assert tap.all("event", since, type="paused") == []


async def test_a_touch_of_somebody_is_not_planned_around(table, visit):
    tap, arm, follow = table.stage.tap, table.arm, table.arm.follow

    async def blocked_once(path, times, halt):
        arm.follow = follow
        await follow(path[: len(path) // 2], times[: len(path) // 2], halt)
        visit(True)
        return "blocked", ""

    arm.follow = blocked_once
    goal = asyncio.create_task(table.client.goal("move_joints", joints=swung(table)))
    await tap.wait("event", type="paused")
    assert tap.all("event", type="contact")
    visit(False)
    assert (await goal).moves == 1
    assert (await table.client.request("contact/list"))["contacts"] == []


async def test_a_routine_pauses_in_a_taught_path_and_goes_on_with_its_steps(table, visit):
    tap, end = table.stage.tap, swung(table)
    visit(True)  # the owner's own hand holds up no teaching
    async with table.client.by_hand("swing", held=True):
        await guide_to(table.stage, end, seconds=0.5)
        await guide_to(table.stage, [0] * 6, seconds=0.5)
    visit(False)
    steps = [*await table.client.routine("swing"), {"kind": "grip", "opening": 1}]
    await table.client.set_routine("swing", steps)
    since = len(tap.received)
    goal = await paused_in_mid_move(table, "run", name="swing")
    assert not goal.done()
    visit(False)
    await goal
    await tap.catch_up()
    whole, rest = (np.max(each["waypoints"], axis=0)[0] for each in tap.all("arm/command")[-3:-1])
    assert rest == pytest.approx(whole)
    assert whole > 0.9 * end[0]
    assert table.arm.joints == pytest.approx([0, 0, 0, 0, 0, 1.7], abs=0.02)
    assert len(tap.all("goal/status", since, state="succeeded")) == 1
