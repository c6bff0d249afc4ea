"""The goals `limp` and `teach` through the broker: the arm never falls, and holds in the end."""

import asyncio
import importlib
import signal
import time
from dataclasses import replace

import pytest

from kinself.client import Client, Refusal
from kinself.devices.bridge import ArmBridge
from kinself.devices.sim.ground_truth import GroundTruthArm
from tests.devices.test_bridge import Endless
from tests.support.live import until
from tests.support.showing import guide_to

POSE = [0.3, 0.1, 0.2, 0, 0, 0]


async def refusal_of(call):
    with pytest.raises(Refusal) as refusal:
        await call
    return refusal.value


async def test_it_goes_limp_only_at_rest_or_in_somebodys_hands(stage):
    body = GroundTruthArm.load("desk")
    sim = await stage.simulator(replace(body, info=body.info.model_copy(update={"rest": POSE})))
    await stage.agent()
    client = stage.client
    assert (await refusal_of(client.limp())).reason == "not_at_rest"
    assert not stage.tap.all("arm/limp")
    await client.go("rest")
    async with client.by_hand():
        assert sim.arm.is_limp
        assert (await client.state()).activity == "limp"
        await guide_to(stage, [0.5, *POSE[1:]], seconds=0.05)
        await client.request("pose/save", name="by hand")
        assert (await refusal_of(client.goal("go", pose="home", preempt=True))).reason == "busy"
    assert (sim.arm.is_limp, sim.arm.moves) == (False, 1)
    assert (await client.request("pose/list"))["poses"][0]["joints"][0] == 0.5
    assert "not limp" in (await refusal_of(client.request("teach/end"))).message

    sim.arm.speedup = 0.01
    stage.tap.send("goal", {"id": "slow", "kind": "go", "pose": "home"})
    await stage.tap.wait("goal/status", id="slow", state="running")
    assert (await refusal_of(client.limp(held=True))).reason == "busy"


async def test_it_holds_at_a_stop_and_when_its_client_goes_or_the_time_is_up(robot, monkeypatch):
    arm = robot.sim.arm
    async with Client(robot.broker.url) as other:
        limp = asyncio.create_task(other.limp(held=True))
        await until(lambda: arm.is_limp)
    await robot.tap.wait("goal/status", state="cancelled")
    assert not arm.is_limp
    limp.cancel()

    with pytest.raises(Refusal) as refusal:
        async with robot.client.by_hand(held=True) as goal:
            assert (await robot.client.stop()).confirmed
            await asyncio.wait([goal])
    assert (refusal.value.reason, arm.is_limp) == ("stopped", False)
    await robot.client.resume()

    monkeypatch.setattr(importlib.import_module("kinself.goals.teach"), "MAX_SECONDS", 0.1)
    assert "holds again" in (await robot.client.limp(held=True)).message
    assert not arm.is_limp


async def test_it_holds_when_the_agent_freezes_and_does_not_go_limp_when_that_wakes(
    stage, monkeypatch
):
    arm = (await stage.simulator()).arm
    agent = await stage.agent_process()
    stage.tap.send("goal", {"id": "limp", "kind": "limp", "held": True})
    await stage.tap.wait("arm/limp", keep=True)
    monkeypatch.setattr("kinself.devices.bridge.LIMP_LEASE_SECONDS", 0.5)
    await until(lambda: stage.sim._bridge._limp_until < time.monotonic() + 1)
    agent.send_signal(signal.SIGSTOP)
    await until(lambda: not arm.is_limp)
    await stage.tap.wait("arm/result", outcome="done")
    since = len(stage.tap.received)
    agent.send_signal(signal.SIGCONT)
    assert (await stage.tap.final("limp"))["state"] != "succeeded"
    assert not arm.is_limp
    assert not stage.tap.all("arm/state", since, limp=True)


async def test_a_bridge_that_lacks_it_is_refused(stage):
    stage.start("arm", ArmBridge(stage.address, Endless()).run)
    await stage.agent()
    refusal = await refusal_of(stage.client.limp(held=True))
    assert "cannot switch the torque off" in refusal.message
    assert not stage.tap.all("arm/limp")
