"""The page in headless Chromium, on a simulated arm. Everything is typed once, key by key."""

import contextlib

import numpy as np
import pytest
from playwright import async_api as playwright

from kinself.integrations.view.page import serve
from tests.support.live import PATIENCE, free_port, need_program, until

pytestmark = pytest.mark.slow

HTML = "<img src=x onerror=window.owned=1>{a}/**b**"
DESKTOP = {"width": 900, "height": 640}
PHONE = {"width": 390, "height": 844}
# Without a GPU, sixty frames a second would take the whole machine.
FEW_FRAMES = """
if (window !== top) {
  window.requestAnimationFrame = draw => setTimeout(() => draw(performance.now()), 1000);
  window.cancelAnimationFrame = clearTimeout;
}
"""


@contextlib.asynccontextmanager
async def open_page(stage, viewport):
    chromium = need_program("chromium")
    port = free_port()
    stage.start("view", lambda shutdown: serve(stage.address, port, shutdown))
    errors = []
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=chromium)
        tab = await browser.new_page(viewport=viewport)
        tab.set_default_timeout(PATIENCE * 1000)
        tab.on("pageerror", lambda error: errors.append(error))
        await tab.add_init_script(FEW_FRAMES)
        await tab.goto(f"http://127.0.0.1:{port}/")
        yield tab
        await browser.close()
    assert errors == []


async def press(tab, name, role="button"):
    await tab.get_by_role(role, name=name).click()


async def see(tab, text):
    await tab.get_by_text(text).first.wait_for()


async def type_in(tab, label, values):
    await tab.get_by_label(f"{label} x").focus()
    await tab.keyboard.press("Control+a")
    for value in values:
        await tab.keyboard.type(str(value))
        await tab.keyboard.press("Tab")  # which selects the next field's text


async def test_an_owner_reaches_draws_a_box_changes_the_learner_and_stops(robot):
    await robot.client.learn(moves=20)
    async with open_page(robot, DESKTOP) as tab:
        await see(tab, "Type a position")
        await tab.frame_locator("iframe").locator("canvas").first.wait_for()  # no picture, so 3-D
        await type_in(tab, "Target", ["0,2", "-0.15", "0.2"])
        await press(tab, "Reach the target")
        await see(tab, "Goal succeeded")
        joints = robot.tap.all("arm/result")[-1]["joints"]
        tip = (await robot.client.predict([joints]))[0].position
        assert tip == pytest.approx([0.2, -0.15, 0.2], abs=0.015)
        await see(tab, "planned path")

        moves = robot.sim.arm.moves
        await type_in(tab, "Target", ["0.2", "-", "0.25"])
        await press(tab, "Reach the target")
        await type_in(tab, "Target", [0.6, 0, 0.3])
        await see(tab, "ask for the closest point")
        assert robot.sim.arm.moves == moves

        await robot.client.set_routine(HTML, [{"kind": "go", "pose": "home"}])
        await press(tab, f"Run {HTML}")
        await robot.tap.wait("state", activity="run")

        await press(tab, "Boxes", "tab")
        await press(tab, "Draw a box")
        await type_in(tab, "Corner", [0.3, -0.05, -0.15])
        await type_in(tab, "Opposite", [0.25, -0.1, 0.01])
        await tab.keyboard.type(HTML)
        await press(tab, "Keep the arm out of it")
        await see(tab, f"The box {HTML!r}")
        [box] = (await robot.client.request("keepout/list"))["boxes"]
        assert box == {"name": HTML, "min": [0.25, -0.1, -0.15], "max": [0.3, -0.05, 0.01]}
        await press(tab, "Remove this box")
        await see(tab, f"The box {HTML!r} is removed")
        assert await tab.evaluate("window.owned ?? document.querySelector('img[src=x]')") is None

        await press(tab, "Learn", "tab")
        await tab.get_by_role("img", name="The learning curve").wait_for()
        await tab.get_by_label("Learner").select_option("neighbors")
        await robot.tap.wait("state", learner="neighbors")

        await press(tab, "STOP")
        await see(tab, "Stopped: confirmed by the agent")
        await press(tab, "Resume")
        await until(lambda: robot.tap.all("state")[-1]["activity"] == "idle")
        await robot.end("agent")
        await see(tab, "The agent is offline.")
        await robot.end("sim")
        await press(tab, "STOP")
        await tab.get_by_role("alert").get_by_text("Cut the arm's power").wait_for()
        await robot.end("view")
        await see(tab, "STOP does not work here")


async def test_a_goal_outlasts_a_reload_and_ends_with_the_last_page(stage):
    await stage.simulator(speedup=1, fps=20)
    await stage.agent(speed=0.01)
    await stage.tap.wait("state", arm_online=True, camera_online=True)
    async with open_page(stage, PHONE) as tab:
        await press(tab, "Learn", "tab")
        await press(tab, "Learn for 20 moves")
        goal = await stage.tap.wait("goal/status", state="running")
        await tab.reload()
        await see(tab, "samples stored")
        assert not stage.tap.finals(goal["id"])
    assert "client that sent it has gone" in (await stage.tap.final(goal["id"]))["message"]


async def click_on(tab, table, point):
    script = """([u, v]) => {
        const p = new DOMPoint(u + .5, v + .5).matrixTransform(picture.getScreenCTM());
        return [p.x, p.y];
    }"""
    await tab.mouse.dblclick(*await tab.evaluate(script, table.pixel(np.array(point))))


async def test_on_a_phone_a_cube_is_clicked_and_moved_with_stop_in_sight(table):
    stage = table.stage
    red = table.cubes["red"]
    spot = [0.12, 0.1, 0]
    since = len(stage.tap.received)  # the first test at this table sees it learn
    async with open_page(stage, PHONE) as tab:
        await tab.locator("#photo[href]").wait_for()
        cross = tab.locator("#overlay .tip polyline").first  # at the fingertips
        points = await cross.get_attribute("points")
        drawn = np.array([point.split(",") for point in points.split()], dtype=float).mean(axis=0)
        assert drawn == pytest.approx(table.pixel(table.arm.fingertips()[:3, 3]), abs=8)
        assert await tab.locator("#overlay .arm polyline").count() > 3

        await click_on(tab, table, red.top)
        await see(tab, "Its top is at")
        assert stage.tap.all("goal/status", since) == []
        await press(tab, "Pick it up")
        await see(tab, "Goal succeeded")
        assert table.held is red
        await see(tab, "Click the spot")
        await click_on(tab, table, spot)
        await press(tab, "Put it there")
        await until(lambda: len(stage.tap.all("goal/status", since, state="succeeded")) == 2)
        assert red.underside == pytest.approx(spot, abs=0.006)

        await press(tab, "Boxes", "tab")
        await press(tab, "Draw a box")
        await tab.get_by_role("listitem").last.scroll_into_view_if_needed()
        for part in "#stop", "#picture":
            await playwright.expect(tab.locator(part)).to_be_in_viewport(ratio=1)
        assert (await tab.locator("#picture").bounding_box())["height"] > 280
