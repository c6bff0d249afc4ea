"""From an untrained arm to a thing in the bowl, with no manual and no typing."""

import asyncio
import re

import pytest

from kinself.client import Client
from kinself.daemon.robot import LiveRobot
from kinself.devices.sim.options import BOWL, CUBES
from kinself.geometry import norm
from tests.support.browser import SCREENS, chromium, expect, open_page, start_view
from tests.support.table import start_table

MOVES = 16  # in the place of the page's 40, which take longer and show no more


@pytest.fixture
def halfway(monkeypatch):
    """Learning waits at its middle until this is set."""
    event, goal, need_camera = asyncio.Event(), Client.goal, LiveRobot.need_camera

    async def waiting(robot):
        if robot.moves >= MOVES / 2:
            await event.wait()
        await need_camera(robot)

    def shorter(client, kind, **fields):
        return goal(client, kind, **fields | ({"moves": MOVES} if kind == "learn" else {}))

    monkeypatch.setattr(LiveRobot, "need_camera", waiting)
    monkeypatch.setattr(Client, "goal", shorter)
    return event


@pytest.mark.parametrize("screen", SCREENS)
async def test_a_newcomer_is_led_to_a_thing_in_the_bowl(stage, screen, halfway):
    table = await start_table(stage, cubes=CUBES[:1], things=[BOWL], fps=60)
    red, bowl = table.cubes["red"], table.arm.scene.things["bowl"]
    marker = table.sim.camera.objects.pop("0")
    port = await start_view(stage)
    async with chromium() as browser, open_page(browser, port, screen) as owner:
        await owner.see("Marker 0 on the table is not found")
        for text in "The arm is found", "The camera is found", "Lay it flat beside the arm's foot":
            await owner.see(text)
        await expect(owner.button("Start learning")).to_be_disabled()
        await owner.sees_title("Not learned yet")
        table.sim.camera.objects["0"] = marker
        await owner.see("Marker 7 on the hand is found")

        await owner.press("Start learning")
        await owner.see("The arm will swing through its whole reach.")
        assert table.arm.moves == 0 and not owner.calls(call="goals")
        await owner.press_twice("All clear, start")
        await owner.sees_title("Learning")
        progress = owner.page.get_by_role("progressbar")
        await expect(progress).to_have_attribute("aria-valuenow", re.compile(r"^[56]\d$"))
        halfway.set()
        await owner.see("Finished learning.")
        await owner.see("Good enough to pick")
        await owner.press("Move something")
        await owner.press("Home")
        await owner.see("Went home.")

        for name in "Red block", "Turquoise bowl":
            await expect(owner.button(name)).to_be_visible()
        await expect(owner.page.locator(".photo .thing")).to_have_count(2)
        await owner.point_at(table, red.centre)
        await expect(owner.panel.get_by_role("heading").first).to_have_text("Red block")
        await owner.point_at(table, bowl.top)
        await expect(owner.button("Put it into the turquoise bowl")).to_be_enabled()
        path = await owner.path()
        assert norm(path - await owner.on_screen(table, red.centre)).min() < 25
        assert norm(path[-1] - await owner.on_screen(table, bowl.centre)) < 40
        await owner.press("Put it into the turquoise bowl")
        await owner.see("Put it into the turquoise bowl.", owner.activity)
        assert norm((red.centre - bowl.centre)[:2]) < 0.045 and table.held is None
        sent = [goal["kind"] for call in owner.calls(call="goals") for goal in call["goals"]]
        assert sent == ["learn", "go", "pick", "place"]
        await owner.is_plain()
