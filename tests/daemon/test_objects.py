"""The agent sees the simulated table's things, remembers them, and keeps clear of them."""

import re

import numpy as np
import pytest

from kinself.daemon.observations import ObservationBuffer
from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.options import BOTTLE, BOWL
from kinself.errors import Refusal
from kinself.geometry import norm
from tests.support.table import start_table, trained_table


def named(objects, table):
    """Each true thing's object, which is within 4 mm of it."""
    things = table.arm.scene.things
    assert len(objects) == len(things), objects
    found = {n: min(objects, key=lambda o: norm(o.position - t.top)) for n, t in things.items()}
    for name, each in found.items():
        assert norm(each.position - things[name].top) < 0.004, (name, each)
    return found


async def test_objects_last_while_they_stay_put(stage, tmp_path_factory):
    table = await trained_table(stage, tmp_path_factory, things=[BOWL])
    first = named(await table.client.objects(), table)
    assert [name for name, each in first.items() if each.hollow] == ["bowl"]
    assert first["red cube"].colour == "red"
    assert (await table.client.state()).sees_objects
    _, printed, _ = await stage.command("objects")
    assert re.search(r"\d: hollow turquoise cylinder, 1[12]\d mm wide and 3\d high, at ", printed)

    table.sim.inject(InjectedFault(cause="camera_moved"))
    await table.client.go("home")
    del table.arm.scene.things["blue cube"]
    table.cubes["red"].pose[:2, 3] += 0.01, -0.05
    await stage.end("agent")
    await stage.agent(preset="so101", table=True)
    await table.client.go("home")
    later = named(await table.client.objects(), table)
    assert all(later[name].id == first[name].id for name in ("bowl", "green cube"))
    assert later["red cube"].id > max(each.id for each in first.values())


async def test_a_goal_just_after_a_bump_sees_that_a_thing_has_gone(
    stage, tmp_path_factory, monkeypatch
):
    monkeypatch.setattr("kinself.daemon.base_watch.WATCH_SECONDS", 600)
    bottle = BOTTLE.model_copy(update={"at": (0.18, 0.24)})
    table = await trained_table(stage, tmp_path_factory, things=[bottle], cubes=[])
    await table.client.go("home")
    assert len(await table.client.objects()) == 1
    del table.arm.scene.things["bottle"]
    table.sim.inject(InjectedFault(cause="camera_moved"))
    await table.client.reach([*bottle.at, 0.1], tool="fingertips")
    assert await table.client.objects() == []


async def test_a_first_learn_keeps_clear_of_a_bottle(stage):
    table = await start_table(
        stage, things=[BOTTLE.model_copy(update={"at": (0.18, 0.24)})], cubes=[]
    )
    with pytest.raises(Refusal, match="Let it learn"):
        await table.client.objects()
    before = table.arm.scene.things["bottle"].centre.copy()
    await table.client.learn(14)
    assert not table.arm.contacts
    assert np.array_equal(table.arm.scene.things["bottle"].centre, before)
    await table.client.go("home")
    named(await table.client.objects(), table)


async def test_goals_work_with_a_camera_that_sends_no_outlines(stage, tmp_path_factory):
    table = await trained_table(stage, tmp_path_factory, outlines=False)
    await table.client.reach((0.2, 0.02, 0.22))
    assert not (await table.client.state()).sees_objects
    with pytest.raises(Refusal, match="no fixed camera sends outlines"):
        await table.client.objects()


async def test_a_camera_that_leaves_looks_unanswered_is_waited_for_once(
    stage, tmp_path_factory, monkeypatch
):
    table = await trained_table(stage, tmp_path_factory)
    with monkeypatch.context() as deaf:
        deaf.setattr("kinself.devices.sim.simulator.LOOK_TOPIC", None)
        for seconds in 0.1, 600:
            deaf.setattr("kinself.daemon.object_tracker.ANSWER_SECONDS", seconds)
            with pytest.raises(Refusal, match="has sent no outlines"):
                await table.client.objects()
    monkeypatch.setattr("kinself.daemon.object_tracker.BRIEF_SECONDS", 600)
    named(await table.client.objects(), table)


@pytest.mark.parametrize("foreseen", [True, False])
async def test_objects_are_seen_by_a_camera_that_is_slower_than_it_states(
    stage, tmp_path_factory, monkeypatch, foreseen
):
    table = await trained_table(stage, tmp_path_factory)
    monkeypatch.setattr(ObservationBuffer, "_follow_delay", lambda *_: -0.7)
    monkeypatch.setattr(ObservationBuffer, "lead", lambda *_: -0.7 * foreseen)
    named(await table.client.objects(), table)
