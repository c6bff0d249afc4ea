"""Backup, restore, salvage, thinning and health, with the agent running."""

import asyncio
import contextlib
import os

import pytest

from kinself.daemon import health, recorder
from kinself.errors import KinselfError, Refusal
from kinself.mqtt.connection import Connection
from kinself.protocol.agent import Health
from kinself.protocol.codec import decode
from kinself.store import backup, database, replacement
from kinself.store.database import FILE
from tests.support.live import run_kinself, until
from tests.support.stores import BOX, PAGE, fill, garble, garble_middle, opened, root_page

LONG = {"kind": "learn", "moves": 1000}


async def test_backup_and_restore_while_a_goal_runs(stage, tmp_path):
    fill(stage.folder, 30)
    sim, tap, file = await stage.simulator(speedup=0.001), stage.tap, tmp_path / "arm.backup"
    await stage.agent()

    async def kinself(verb):
        return await asyncio.to_thread(run_kinself, verb, file, "--state-dir", stage.folder)

    code, said, _ = await kinself("backup")
    assert (code, "samples: 30" in said) == (0, True)
    await stage.client.request("pose/save", name="later")
    tap.send("goal", {"id": "a", **LONG})
    await until(lambda: sim.arm.moves)
    since = len(tap.received)
    code, said, _ = await kinself("restore")
    assert (code, "kinself resume" in said) == (0, True)
    await tap.wait("event", since, type="restored")
    await tap.wait("status", since, online=True)
    assert [result["outcome"] for result in tap.all("arm/result")] == ["stopped"]
    state = await stage.client.state()
    assert (state.activity, state.samples) == ("stopped", 30)
    assert (await stage.client.request("pose/list"))["poses"] == []
    (aside,) = stage.folder.glob("replaced-*")
    with opened(aside, write=False) as before:
        assert (before.count(), list(before.named("pose"))) == (31, ["later"])

    sim.arm.speedup = 300
    await stage.client.resume()
    tap.send("goal", {"id": "a", **LONG})
    await tap.wait("event", type="duplicate_goal")
    await stage.client.go("home")
    assert [final["state"] for final in tap.finals("a")] == ["cancelled", "rejected"]


async def test_a_restore_that_fails_is_told_and_the_agent_carries_on(stage, tmp_path, monkeypatch):
    fill(stage.folder, 5)
    backup.back_up(stage.folder, tmp_path / "a.db")
    await stage.agent()
    put = database.replace_atomically

    def no_room(draft, path):
        if path.name == replacement.NEXT:
            raise OSError("No space left on device")
        put(draft, path)

    monkeypatch.setattr(database, "replace_atomically", no_room)
    since = len(stage.tap.received)
    with pytest.raises(KinselfError, match="keeps its store"):
        await asyncio.to_thread(backup.restore, stage.folder, tmp_path / "a.db")
    assert "No space" in (await stage.tap.wait("event", type="restore_failed"))["message"]
    await stage.tap.wait("status", since, online=True)
    assert (await stage.client.state()).activity == "idle"


async def test_a_damaged_store_is_reported_until_its_folder_is_moved_away(stage, tmp_path):
    fill(stage.folder, 30)
    with opened(stage.folder) as store:
        store.set_named("box", "vase", BOX)
    garble(stage.folder / FILE, (root_page(stage.folder, "named") - 1) * PAGE)
    await stage.agent()
    message = (await stage.tap.wait("event", type="store_damaged"))["message"]
    await stage.tap.wait("state", activity="stopped", samples=30, problem=message)
    with pytest.raises(Refusal, match="stopped"):
        await stage.client.go("home")
    since = len(stage.tap.received)
    next(stage.folder.glob("damaged-*")).rename(tmp_path / "kept")
    await stage.tap.wait("state", since, problem=None)


async def test_damage_that_the_worker_meets_is_salvaged_without_blaming_the_learner(stage):
    fill(stage.folder, 60)
    await stage.agent(learner="neighbors")
    garble_middle(stage.folder / FILE)
    since = len(stage.tap.received)
    stage.tap.send("request/learner/reload", {})
    assert (await stage.tap.wait("response/learner/reload"))["reason"] == "storage"
    await stage.tap.wait("event", type="store_damaged")
    await stage.tap.wait("status", since, online=True)
    assert not stage.tap.all("event", type="learner_failed")
    state = await stage.client.state()
    assert (state.learner, 50 < state.samples < 60) == ("neighbors", True)


async def test_the_store_is_thinned_as_it_passes_its_bound(stage, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_SAMPLES", 700)
    fill(stage.folder, 700)
    await stage.simulator()
    await stage.agent(learner="neighbors")
    await stage.client.go("home")
    await stage.client.go("home")
    with opened(stage.folder, write=False) as store:
        assert (await stage.client.state()).samples == store.count() < 700


async def test_health_figures_are_published(stage, monkeypatch):
    monkeypatch.setattr(health, "PERIOD_SECONDS", 1)
    received = []
    connection = Connection(
        stage.address, ["health"], lambda _, data, __: received.append(decode(Health, data))
    )
    listening = asyncio.create_task(connection.run())
    await stage.simulator()
    await stage.agent()
    figures = (await until(lambda: [h for h in received if h.worker_memory]))[0]
    assert figures.agent_memory == pytest.approx(health.resident_bytes(os.getpid()), rel=0.2)
    assert 1 < figures.frames_per_second < 250
    assert min(figures.store_size, figures.disk_free, figures.cpu, figures.uptime) > 0
    listening.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await listening
