"""Parts go away and break while a page is open on each screen. No page is reloaded to recover."""

import asyncio
import io
import json
import re
from functools import partial

import numpy as np
import pytest
from PIL import Image

from kinself.condition import alongside
from kinself.daemon import pause
from kinself.daemon.intruder_watch import SOMEBODY
from kinself.devices.sim.options import CUBES
from kinself.mqtt.connection import Connection
from tests.support.browser import both_screens, expect, start_view
from tests.support.live import until
from tests.support.table import SETTINGS, trained_table

RECORD_TEXTS = """() => {
    window.texts = new Set();
    const all = { subtree: true, childList: true, characterData: true };
    new MutationObserver(() => texts.add(root.textContent)).observe(root, all);
}"""
FITS_AFTER_A_GOAL = """async () => {
    const { robot } = await import("/core/store.js");
    const { photoFitsPose } = await import("/stage/picture.js");
    robot.statuses += 0.5;
    return photoFitsPose();
}"""


async def second_camera(stage):
    """It sees no marker, and its pictures are 320 by 240."""
    jpeg = io.BytesIO()
    Image.new("RGB", (320, 240), "teal").save(jpeg, "JPEG")
    topic = "camera/side/snapshot"
    camera = Connection(
        stage.address, [f"{topic}/get"], lambda *_: camera.send(topic, jpeg.getvalue())
    )
    frame = json.dumps({"size": [320, 240], "markers": [], "mount": "arm"}).encode()
    async with camera.running():
        while True:
            camera.send("camera/side/observation", frame, qos=0)
            await asyncio.sleep(0.1)


async def has_problem(owner, text):
    await expect(owner.problems.filter(has_text=text)).to_have_count(1)


async def are_well(owners):
    for owner in owners:
        await owner.sees_title("Ready")
        await expect(owner.page.locator(".photo .axes")).to_be_attached()
        await expect(owner.page.get_by_role("alert")).to_have_count(0)
        await owner.is_plain()


async def test_what_has_gone_is_named_and_a_stop_waits_for_the_broker(
    stage, tmp_path_factory, monkeypatch
):
    monkeypatch.setattr("kinself.mqtt.connection.RETRY_SECONDS", (0.1, 0.3))
    table = await trained_table(stage, tmp_path_factory, fps=30, cubes=CUBES[:1], outlines=False)
    await table.client.go("home")
    async with both_screens(stage) as owners:
        desktop, phone = owners
        await are_well(owners)
        await desktop.page.evaluate(RECORD_TEXTS)
        stage.broker.kill()
        for owner in owners:
            await owner.sees_title("The broker is offline")
            await owner.press("STOP")
            await until(partial(owner.calls, call="stop"))
            await owner.see(
                "It will be delivered as soon as the broker is back. Cut the arm's power"
            )
            await owner.is_plain()
        shown = " ".join(await desktop.page.evaluate("[...texts]"))
        assert not re.findall("agent is offline|access list|camera is offline", shown)
        stage.broker.start()
        for owner in owners:
            await owner.sees_title("Stopped")
            await owner.see("The stop was delivered at")
            await expect(owner.page.get_by_text("Cut the arm's power")).to_have_count(0)
        await phone.knows("store.robot.state.arm_online")
        await phone.press("Resume")
        await are_well(owners)

        await stage.end("agent")
        for owner in owners:
            await owner.sees_title("The agent is offline")
        await stage.agent(**SETTINGS)
        await are_well(owners)

        bridge = table.sim._bridge.connection
        send = bridge.send
        with monkeypatch.context() as patch:
            patch.setattr(bridge, "send", lambda t, *a, **k: "camera/" in t or send(t, *a, **k))
            for owner in owners:
                await has_problem(owner, "The camera is offline")
                await owner.sees_title("1 problem to look at")
                await expect(owner.page.locator(".photo")).to_have_count(0)
        await are_well(owners)

        # This camera outlines nothing, so a thing is picked by its top and its height.
        await desktop.knows("store.handTool()")
        await desktop.point_at(table, table.cubes["red"].top)
        await expect(desktop.page.get_by_label("Its height in mm")).to_have_value("30")
        await desktop.press("Pick it up")
        await desktop.see("Picked up the object.")
        assert table.held is table.cubes["red"]

        async with alongside(second_camera(stage)):
            await phone.press("side")
            await phone.see("This camera's place is not known yet")
            assert await phone.page.evaluate(FITS_AFTER_A_GOAL) is False
            await expect(desktop.button("side")).to_have_attribute("aria-pressed", "false")
        for owner in owners:
            await has_problem(owner, "The camera “side” is offline")

        await stage.end("view")
        for owner in owners:
            await owner.see("STOP does not work here")
        await phone.press("STOP")
        await start_view(stage, int(phone.page.url.split(":")[-1].strip("/")))
        for owner in owners:
            await owner.sees_title("Stopped")


@pytest.fixture
def pauses(monkeypatch):
    """The agents' `Pause`s, for a test to report in the place of a camera."""
    made = []

    def make(*arguments):
        made.append(pause.Pause(*arguments))
        return made[-1]

    monkeypatch.setattr(pause, "CLEAR_SECONDS", 0.1)
    monkeypatch.setattr(pause, "PATIENCE_SECONDS", 600)
    monkeypatch.setattr("kinself.daemon.components.Pause", make)
    return made


async def test_an_arm_without_pictures_reaches_pauses_sticks_and_gets_another_learner(
    pauses, robot
):
    client, arm = robot.client, robot.sim.arm
    await client.learn(moves=30)
    await client.go("home")
    free, follow = np.array([1, 1, 0, 1, 1, 1]), arm.follow
    arm.follow = lambda path, *rest: follow(path * free, *rest)
    while not robot.tap.all("event", type="body_recovered") and arm.moves < 90:
        await client.learn(moves=4)
    assert robot.tap.all("event", type="body_recovered", joint="elbow")
    target = arm.body.tips(np.array([[0.3, 0.3, 0, 0.2, 0.3, 0]]))[0, :3, 3]

    async with both_screens(robot) as owners:
        desktop, phone = owners
        for owner in owners:
            await has_problem(owner, "The joint 'elbow'")
            await owner.sees_title("1 problem to look at")
            await expect(owner.page.locator(".model .solid").first).to_be_attached()
            await owner.open("Health")
            await owner.see("The joint “elbow” got stuck")
            chart = owner.page.get_by_role("img", name="The expected error over time")
            await expect(chart.locator(".change").first).to_be_attached()
            await expect(chart.locator(".error")).to_have_attribute("d", re.compile("H.*V.*H"))
            await owner.is_plain()

        report, pauses[-1].report = pauses[-1].report, lambda _cause: None
        report(SOMEBODY)
        await desktop.open("Move")
        await desktop.type_spot(*np.round(target * 1000).astype(int))
        await desktop.press("Go there")
        for owner in owners:
            await owner.sees_title("Paused: Going to the spot")
            await expect(owner.page.locator(".ribbon")).to_have_text("Paused")
            await owner.see("come within the arm's reach", owner.activity)
            await expect(owner.button("Nobody is there, go on")).to_be_in_viewport()
            await owner.is_plain()
        await phone.press("Nobody is there, go on")
        await robot.tap.wait("response/unpause", ok=True)
        report(None)
        await phone.see("Reached the spot.", phone.activity)
        assert arm.tip()[:3, 3] == pytest.approx(target, abs=0.015)

        for owner in owners:
            await owner.open("Learn")
            await owner.page.get_by_text("Learner: screw").press("Enter")
            await owner.see("For ordinary arms")
            await owner.page.get_by_role("radio", checked=True).press("ArrowUp")
            await expect(owner.button(re.compile("Switch to"))).to_be_enabled()
        assert not any(owner.calls(verb="learner/use") for owner in owners)
        await desktop.page.get_by_role("radio", name="neighbors").press("Space")
        await desktop.enter("Switch to neighbors")
        for owner in owners:
            await owner.see("Learner: neighbors")

        await robot.end("sim")
        for owner in owners:
            await owner.see("The arm is not found")
            await owner.open("Move")
            await has_problem(owner, "The arm is offline.")
