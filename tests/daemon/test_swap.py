import asyncio
import os
import signal

import pytest

from kinself.client import Refusal
from kinself.daemon import worker_supervisor

PLUGIN = """
import os, time
import numpy as np
from kinself.learning import Learner, Prediction

class Fixed(Learner):
    def __init__(self, arm, height: float = {height}):
        super().__init__(arm)
        self.height, self.count = height, 0

    def learn(self, samples):
        print("a plugin may print")
        self.count += len(samples)
        if self.count >= {after}:
            {fault}

    def predict(self, joints):
        return Prediction(np.full((len(joints), 3), self.height))
"""
FAULTS = {
    "raises": "1 / 0",
    "exits": "os._exit(3)",
    "hangs": "time.sleep(600)",
    "NaN": "self.height = np.nan",
    "shape": "self.predict = lambda joints: Prediction(np.zeros(3))",
}


def write(stage, name, fault="pass", after=0, height=1.0):
    folder = stage.folder / "plugins"
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.py").write_text(PLUGIN.format(fault=fault, after=after, height=height))


async def height(client):
    return (await client.predict([[0] * 5]))[0].position[2]


async def test_a_swap_in_the_middle_of_a_goal_survives_a_restart(robot):
    client = robot.client
    learning = asyncio.create_task(client.learn(moves=10_000))
    await robot.tap.wait("state", samples=3)
    write(robot, "fixed")
    await client.request("learner/use", name="fixed", options={"height": 2})
    await robot.tap.wait("state", samples=(await client.state()).samples + 2, learner="fixed")
    assert not learning.done()
    await client.request("cancel")
    await asyncio.gather(learning, return_exceptions=True)
    assert (await client.state()).protected == "tip"
    await robot.end("agent")
    await robot.agent()
    assert await height(client) == 2
    await robot.end("agent")
    await robot.agent(learner="screw")
    assert (await client.request("learner/list"))["active"] == "screw"


async def test_reload_takes_an_edit_and_keeps_the_old_code_if_the_edit_is_broken(robot):
    client = robot.client
    await client.learn(moves=2)
    write(robot, "fixed")
    await client.request("learner/use", name="fixed")
    write(robot, "fixed", height=3.0)
    await client.request("learner/reload")
    assert await height(client) == 3
    write(robot, "fixed", fault="not python!")
    with pytest.raises(Refusal, match=r"SyntaxError.*The older version of 'fixed'.* stays"):
        await client.request("learner/reload")
    assert await height(client) == 3
    write(robot, "fixed", FAULTS["raises"], after=3, height=4.0)
    await client.request("learner/reload")
    [warning] = (await client.learn(moves=2)).warnings
    assert "The older version of 'fixed', as it was loaded before, takes over" in warning
    assert await height(client) == 3


async def test_a_wrong_name_or_option_is_explained(robot):
    await robot.client.learn(moves=1)
    with pytest.raises(Refusal, match="Did you mean 'screw'"):
        await robot.client.request("learner/use", name="../screw")
    write(robot, "fixed")
    with pytest.raises(Refusal, match="Did you mean 'height'") as refusal:
        await robot.client.request("learner/use", name="fixed", options={"hieght": 2})
    assert refusal.value.reason == "invalid"


async def test_a_swap_that_leaves_only_the_tip_protected_says_so(robot):
    client = robot.client
    await client.learn(moves=25)
    await client.request("keepout/set", name="vase", min=[0.6, 0, 0], max=[0.7, 0.1, 0.2])
    assert (await client.state()).protected == "arm"
    write(robot, "fixed")
    said = (await client.request("learner/use", name="fixed"))["message"]
    assert "Only the tip" in said
    assert (await robot.tap.wait("event", type="protection_changed"))["message"] == said
    assert len((await client.request("scene"))["curve"]) <= 1


@pytest.mark.parametrize("fault", ["raises", "NaN"])
async def test_a_newcomer_that_fails_never_takes_over(robot, fault):
    await robot.client.learn(moves=2)
    write(robot, "bad", FAULTS[fault])
    with pytest.raises(Refusal, match="'screw' stays in charge"):
        await robot.client.request("learner/use", name="bad")
    await robot.client.learn(moves=1)
    await robot.tap.catch_up()
    assert len(robot.tap.all("event", type="learner_failed")) == 1


@pytest.mark.parametrize("fault", ["exits", "hangs", "shape"])
async def test_the_last_good_learner_returns_and_the_goal_goes_on(robot, fault, monkeypatch):
    client = robot.client
    await client.learn(moves=2)
    write(robot, "good")
    write(robot, "bad", FAULTS[fault], after=4)
    for name in ("good", "bad"):
        await client.request("learner/use", name=name)
    if fault == "hangs":
        monkeypatch.setattr(worker_supervisor, "CALL_SECONDS", 3.0)
    status = await client.learn(moves=4)
    await robot.tap.catch_up()
    [event] = robot.tap.all("event", type="learner_failed")
    assert status.warnings == [event["message"]]
    assert "'good' takes over" in event["message"]
    state = await client.state()
    assert (state.learner, state.samples) == ("good", 6)


async def test_a_worker_killed_from_outside_comes_back_as_it_was(robot):
    await robot.client.learn(moves=2)
    write(robot, "fixed", "self.height = os.getpid()")
    await robot.client.request("learner/use", name="fixed")
    os.kill(first := int(await height(robot.client)), signal.SIGKILL)
    assert await height(robot.client) > first
    assert not robot.tap.all("event", type="learner_failed")


async def test_a_hanging_learner_does_not_delay_a_stop(robot):
    await robot.client.learn(moves=2)
    write(robot, "bad", FAULTS["hangs"], after=3)
    await robot.client.request("learner/use", name="bad")
    robot.tap.send("goal", {"id": "a", "kind": "learn", "moves": 5})
    await robot.tap.wait("state", samples=3)
    await robot.client.stop()
    assert (await robot.tap.final("a"))["reason"] == "stopped"
    assert not robot.tap.all("event", type="learner_failed")
