"""The whole agent with a camera on the wrist, and with several cameras."""

import asyncio

import numpy as np
import pytest

from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.options import CubeSpec
from kinself.errors import Refusal
from kinself.geometry import norm
from tests.support.cameras import FRONT, FilmedTable, Webcam, wrist_camera
from tests.support.live import PATIENCE

pytestmark = pytest.mark.slow

BASE = np.array([0.09, -0.02])  # in the simulator's world: before the arm, to its right
SPOT = np.array([0.05, 0.32, 0.0])  # from which the wrist does not see that marker
ABOVE = SPOT + np.array([0, 0, 0.07])
DOWN = {"tool": "fingertips", "direction": (0, 0, -1)}
BLOB = [{"points": [[100, 100], [500, 100], [500, 500], [100, 500]]}]


async def alarms(stage):
    await stage.tap.catch_up()
    kinds = "body_changed", "camera_moved", "marker_moved", "base_unsure", "paused"
    return [event for event in stage.tap.all("event") if event["type"] in kinds]


async def test_a_wrist_camera_alone_is_enough(stage):
    cube = CubeSpec(colour="red", at=tuple(BASE + SPOT[:2]))
    wrist = wrist_camera(mount=None, extra={"looks": True, "outlines": BLOB, "changes": BLOB})
    table = await FilmedTable(stage, wrist, base=BASE, cubes=[cube]).start(tip="camera")
    client = stage.client
    assert not (await client.camera()).markers
    with pytest.raises(Refusal, match="kinself learn"):
        await client.locate((640, 360))
    await client.learn(25)

    await client.reach(ABOVE, **DOWN)
    assert norm(table.fingertips - ABOVE) < 0.005
    assert not (await client.camera()).markers
    top = SPOT + np.array([0, 0, cube.size])
    assert norm(await client.locate(table.pixel("wrist", top), cube.size) - top) < 0.003
    where = {"pixel": table.pixel("wrist", top), "height": cube.size}
    follow, refused = table.arm.follow, asyncio.Event()

    async def follow_later(*move):
        await refused.wait()
        return await follow(*move)

    table.arm.follow = follow_later
    picking = asyncio.create_task(client.goal("pick", id="pick", **where))
    await stage.tap.wait("goal/status", id="pick", state="running")
    with pytest.raises(Refusal, match="new picture"):
        await client.place(pixel=(640, 360))
    refused.set()
    await picking
    assert table.arm.scene.held
    assert not table.arm.contacts and not await alarms(stage)
    with pytest.raises(Refusal, match="fixed camera"):
        await client.request("objects")
    state = await client.state()
    assert not (state.sees_objects or state.watching)

    await client.place(SPOT)
    await client.reach(ABOVE, **DOWN)
    slip = InjectedFault(cause="joint_offset", joint="elbow_flex", size=0.1)
    table.arm.body = slip.of_body(table.arm.body, table.arm.joints)
    with pytest.raises(Refusal, match="The arm has changed"):
        await client.reach(pixel=table.pixel("wrist", ABOVE), height=ABOVE[2], **DOWN)


async def test_a_wrist_camera_beside_a_fixed_one(stage):
    cameras = Webcam("front", FRONT), wrist_camera(calibrated=False)
    table = await FilmedTable(stage, *cameras, base=BASE).start()
    client = stage.client
    await client.learn(28)
    known = {camera.name: (camera.mount, camera.default) for camera in await client.cameras()}
    assert known == {"front": ("room", True), "wrist": ("arm", False)}

    await client.reach(ABOVE, **DOWN)
    assert norm(await client.locate(table.pixel("front", SPOT)) - SPOT) < 0.004
    assert norm(await client.locate(table.pixel("wrist", SPOT), camera="wrist") - SPOT) < 0.004
    beside = SPOT - np.array([0.02, 0.02, -0.03])
    pixel = table.pixel("wrist", beside)
    await client.reach(pixel=pixel, height=beside[2], camera="wrist", **DOWN)
    assert norm(table.fingertips - beside) < 0.006

    for failing, target in (("wrist", ABOVE - 0.02), ("front", ABOVE)):
        table.cameras["wrist"].plugged_in = True
        await asyncio.gather(client.reach(target, **DOWN), table.unplug_at_next_move(failing))
        assert norm(table.fingertips - target) < 0.006
    async with asyncio.timeout(PATIENCE):
        while (await client.camera("front")).online:
            await asyncio.sleep(0.05)
    with pytest.raises(Refusal, match="'front' is not sending"):  # and the wrist does not stand in
        await client.locate((640, 360))
    assert not table.arm.contacts and not await alarms(stage)
