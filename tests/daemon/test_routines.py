"""Written routines through the broker: one goal, and a place in the store."""

import asyncio

import pytest

from kinself.client import Refusal
from tests.support.live import run_kinself

THERE = {"kind": "move_joints", "joints": [0.5, 0, 0, 0, 0, 0]}
HOME = {"kind": "go", "pose": "home"}


async def test_steps_run_as_one_goal_up_to_the_first_that_fails(robot):
    client, tap = robot.client, robot.tap
    await client.set_routine("wave", [THERE, {"wait": 0.01}, HOME])
    again = {"kind": "run", "name": "wave"}
    await client.set_routine("all", [again, {"kind": "learn", "moves": 2}, again])
    assert (await client.goal("run", name="all", id="all")).moves == 6
    await tap.final("all")
    progress = [status["progress"] for status in tap.all("goal/status", state="running")]
    assert progress == sorted(progress) and len(set(progress)) > 6
    assert {status["id"] for status in tap.all("goal/status")} == {"all"}

    await client.set_routine(
        "look", [THERE, {"kind": "reach", "position": [0, 0, 0], "frame": "9"}, HOME]
    )
    with pytest.raises(Refusal, match=r"Step 2 \(reach\): ") as refusal:
        await client.run("look")
    assert (refusal.value.reason, refusal.value.details["step"]) == ("unseen", "2")
    assert robot.sim.arm.joints[0] == 0.5

    await client.run("wave")
    await client.run("wave", speed=0.25)
    await tap.catch_up()
    usual, _, slow = (command["times"][-1] for command in tap.all("arm/command")[-3:])
    assert slow == pytest.approx(4 * usual, rel=0.5)


async def test_a_stop_ends_a_wait_and_no_later_step_runs(robot):
    await robot.client.set_routine("later", [{"wait": 3600}, THERE])
    robot.tap.send("goal", {"id": "later", "kind": "run", "name": "later"})
    await robot.tap.wait("state", activity="run")
    await robot.client.stop()
    assert (await robot.tap.final("later"))["reason"] == "stopped"
    assert (len(robot.tap.finals("later")), robot.sim.arm.moves) == (1, 0)


async def test_what_is_wrong_with_a_late_step_is_found_before_the_first(robot, monkeypatch):
    client = robot.client
    with pytest.raises(Refusal, match=r"Step 2 \(go\): There is no saved pose 'hom'"):
        await client.set_routine("a", [THERE, {"kind": "go", "pose": "hom"}])
    await client.request("pose/save", name="here")
    await client.set_routine("a", [THERE, {"kind": "go", "pose": "here"}])
    await client.set_routine("b", [THERE, {"kind": "run", "name": "a"}])
    await client.request("pose/remove", name="here")
    with pytest.raises(Refusal, match=r"Step 2 \(run\): Step 2 \(go\): There is no saved pose"):
        await client.run("b")
    await client.set_routine("a", [THERE, {"kind": "run", "name": "b"}])
    with pytest.raises(Refusal, match="would run itself"):
        await client.run("a")
    with pytest.raises(Refusal, match="Did you mean 'a'"):
        await client.run("A")
    assert robot.sim.arm.moves == 0
    monkeypatch.setattr("kinself.daemon.routines.MAX_ROUTINES", 2)
    for third in client.set_routine("c", [HOME]), client.teach("c", held=True):
        with pytest.raises(Refusal, match="Remove one first"):
            await third


async def test_routines_are_in_backups_and_know_their_base_frame(robot, tmp_path):
    client = robot.client
    reach = [{"kind": "reach", "position": [0.2, 0, 0.2]}]
    await client.set_routine("reach", reach)
    await client.set_routine("wave", [THERE])
    where = "--state-dir", robot.folder
    _, printed, _ = await asyncio.to_thread(run_kinself, "backup", tmp_path / "a.backup", *where)
    assert "routines: 2" in printed
    await client.remove_routine("reach")
    await robot.end("agent")
    assert (await asyncio.to_thread(run_kinself, "restore", tmp_path / "a.backup", *where))[0] == 0
    await robot.agent(base="camera")
    await client.resume()
    assert [(each.name, each.steps) for each in await client.routines()] == [
        ("reach", 1),
        ("wave", 1),
    ]
    assert await client.routine("reach") == reach
    await client.run("wave")
    with pytest.raises(Refusal, match="base frame may have moved"):
        await client.run("reach")
