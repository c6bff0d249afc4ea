"""The bridge's limp mode, with no agent."""

import numpy as np
import pytest

from kinself.devices.bridge import ArmBridge
from tests.devices.test_bridge import Endless
from tests.support.live import until

MOVE = {"id": "move", "waypoints": [[0.1, 0, 0, 0, 0, 0]], "times": [1.0]}


@pytest.fixture
async def arm(stage):
    sim = await stage.simulator()
    stage.tap.send("arm/limp", {"id": "limp"})
    await stage.tap.wait("arm/state", limp=True, moving=True)
    return sim.arm


@pytest.mark.parametrize("topic", ["stop", "arm/halt"])
async def test_only_a_hand_moves_a_limp_arm_and_it_holds_where_it_is_left(stage, arm, topic):
    stage.tap.send("arm/command", MOVE)
    assert "limp" in (await stage.tap.wait("arm/result", id="move", outcome="rejected"))["message"]
    stage.tap.send("sim/guide", {"joints": [0.3, 0, 0, 0, 0, 0], "seconds": 0.05})
    await stage.tap.wait("arm/state", joints=[0.3, 0, 0, 0, 0, 0])
    stage.tap.send(topic, b"")
    result = await stage.tap.wait("arm/result", id="limp", outcome="done")
    assert (result["joints"][0], arm.is_limp, arm.moves) == (0.3, False, 0)


async def test_it_holds_when_the_broker_dies(stage, arm):
    stage.broker.kill()
    assert await until(lambda: not arm.is_limp)


async def test_it_holds_when_the_bridge_ends(stage, arm):
    await stage.end("sim")
    assert not arm.is_limp


async def test_it_holds_when_nobody_renews_the_lease(stage, arm, monkeypatch):
    monkeypatch.setattr("kinself.devices.bridge.LIMP_LEASE_SECONDS", 0)
    stage.tap.send("arm/limp", {"id": "limp", "keep": True})
    await stage.tap.wait("arm/result", id="limp", outcome="done")
    assert not arm.is_limp


async def test_no_renewal_no_old_message_and_no_stopped_arm_begins_it(stage):
    stage.tap.send("arm/limp", {"id": "retained"}, retain=True)
    await stage.tap.wait("arm/limp")
    await stage.simulator()
    stage.tap.send("arm/limp", {"id": "renewal", "keep": True})
    await stage.tap.wait("arm/result", id="renewal")
    stage.tap.send("stop", b"")  # which has a connection of its own, and may be overtaken
    await until(lambda: any(status.get("stopped") for status in stage.tap.all("arm/status")))
    stage.tap.send("arm/limp", {"id": "stopped"})
    await stage.tap.wait("arm/result", id="stopped")
    results = [(each["id"], each["outcome"]) for each in stage.tap.all("arm/result")]
    assert results == [("renewal", "rejected"), ("stopped", "rejected")]
    assert not stage.tap.all("arm/state", limp=True)


async def test_a_driver_that_cannot_go_limp_says_so(stage):
    stage.start("arm", ArmBridge(stage.address, drive := Endless()).run)
    assert "limps" not in await stage.tap.wait("arm/status", online=True)
    stage.tap.send("arm/limp", {"id": "limp"})
    assert "cannot" in (await stage.tap.wait("arm/result", outcome="rejected"))["message"]
    assert np.array_equal(drive.joints, [0])
