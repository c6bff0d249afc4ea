"""A waiting client's goals end with that client, and no others do."""

import asyncio
import contextlib
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest

from kinself.client import Client, NoAnswer, Refusal
from kinself.mqtt import threaded_connection
from kinself.mqtt.embedded_broker import embedded_broker
from tests.support.live import KINSELF, Stage, until

pytestmark = pytest.mark.slow

GONE = "The client that sent it has gone, or no longer waits for it."
LEARN = {"kind": "learn", "moves": 1000}


@pytest.fixture(params=["mosquitto", "embedded"])
async def slow_robot(request, tmp_path):
    """On either broker, an arm whose first move outlasts the test."""
    async with contextlib.AsyncExitStack() as running:
        if request.param == "mosquitto":
            broker = request.getfixturevalue("mosquitto")
        else:
            broker = SimpleNamespace(url=await running.enter_async_context(embedded_broker()))
        stage = await running.enter_async_context(Stage(broker, tmp_path / "state"))
        await stage.simulator(speedup=1, fps=20)
        await stage.agent(speed=0.01)
        await stage.tap.wait("state", arm_online=True, camera_online=True)
        yield stage


@contextlib.contextmanager
def learning(stage):
    command = [*KINSELF, "learn", "--broker", stage.broker.url]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


async def test_a_command_that_dies_or_freezes_halts_the_arm(slow_robot):
    tap = slow_robot.tap
    for number in (signal.SIGHUP, signal.SIGKILL, signal.SIGSTOP):  # the last is as a lost network
        since = len(tap.received)
        with learning(slow_robot) as process:
            goal = await tap.wait("goal/status", since, state="running")
            await tap.wait("arm/command", since)
            process.send_signal(number)
            status = await tap.final(goal["id"])
            assert (status["state"], status["message"]) == ("cancelled", GONE)
            assert (await tap.wait("arm/result", since))["outcome"] == "stopped"


async def test_a_dead_clients_waiting_goal_ends_and_a_bare_one_runs_on(slow_robot):
    tap = slow_robot.tap
    tap.send("goal", LEARN | {"id": "bare"})
    await tap.wait("arm/command")
    since = len(tap.received)
    with learning(slow_robot):
        goal = await tap.wait("goal/status", since, state="accepted")
    assert (await tap.final(goal["id"]))["message"] == GONE
    assert (await slow_robot.client.request("cancel"))["cancelled"] == ["bare"]


async def test_a_will_that_comes_before_the_admission_still_ends_the_goal(robot):
    robot.tap.send("goal", LEARN | {"id": "a", "client": "late"})
    robot.tap.send("request/cancel", {"client": "late"})
    assert (await robot.tap.final("a"))["message"] == GONE


async def test_a_new_clients_concurrent_goals_are_sent_in_the_order_of_the_calls(robot):
    names = list("abcdefghijkl")
    async with Client(robot.address) as client:
        await asyncio.gather(*(client.goal("grip", id=name, opening=1) for name in names))
    await robot.tap.catch_up()
    assert [status["id"] for status in robot.tap.all("goal/status", state="accepted")] == names


async def test_a_goal_ends_with_its_wait(robot):
    def fail(_status):
        raise ZeroDivisionError

    robot.sim.arm.speedup = 1e-3
    async with Client(robot.address) as client:
        waits = {name: asyncio.create_task(client.goal(id=name, **LEARN)) for name in "abc"}
        await robot.tap.wait("goal/status", id="c")
        waits["b"].cancel()
        with pytest.raises(ZeroDivisionError):
            await client.goal(id="d", progress=fail, **LEARN)
        await robot.tap.final("d")
        assert [name for name in "abcd" if robot.tap.finals(name)] == ["b", "d"]
    for name in "ac":
        with pytest.raises((NoAnswer, Refusal)):  # the cancellation may outrun the disconnection
            await waits[name]
    assert {(await robot.tap.final(name))["message"] for name in "abcd"} == {GONE}


async def test_no_copy_of_a_stop_that_has_returned_undoes_anothers_resume(robot):
    async with Client(robot.address) as client:
        await client.state()
        client._connection._loop.call_soon_threadsafe(time.sleep, 0.5)  # a thread that is held up
        await client.stop()
        await robot.tap.insist("resume")
        assert (await client.grip(1)).state == "succeeded"


async def test_a_blocked_event_loop_keeps_its_goal_and_its_connection(slow_robot, monkeypatch):
    monkeypatch.setattr(threaded_connection, "KEEPALIVE_SECONDS", 2)
    monkeypatch.setattr(threaded_connection, "PING_SECONDS", 0.1)

    async def program():
        async with Client(slow_robot.address) as client:
            wait = asyncio.create_task(client.goal(id="a", **LEARN))
            await until(lambda: slow_robot.tap.all("arm/command"))
            time.sleep(5)  # the program's own work, for longer than the keepalive and its grace
            answer = await client.request("cancel")
            await asyncio.gather(wait, return_exceptions=True)
            return answer["cancelled"]

    assert await asyncio.to_thread(asyncio.run, program()) == ["a"]


async def test_another_client_may_repeat_a_goal_to_learn_its_end(robot):
    for client in ("one", "other"):
        since = len(robot.tap.received)
        robot.tap.send("goal", {"id": "a", "client": client, "kind": "go", "pose": "home"})
        assert (await robot.tap.final("a", since))["state"] == "succeeded"
