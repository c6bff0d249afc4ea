"""The goals of pages, with a bare websocket in the place of a browser."""

import json

from websockets.asyncio.client import connect

from kinself.integrations.view import goal_sender
from kinself.integrations.view.browsers import Browsers
from tests.support.browser import start_view


async def refusal(page, number):
    while (message := json.loads(await page.recv())).get("id") != number:
        pass
    return message["refusal"]["reason"]


async def test_a_job_is_sent_once_is_not_split_and_ends_with_the_last_page(robot, monkeypatch):
    until_closed_for = Browsers.until_closed_for

    async def once_opened(browsers, seconds):
        await browsers._changed.until(lambda: browsers._open, None)
        await until_closed_for(browsers, seconds)

    monkeypatch.setattr(goal_sender, "RELOAD_SECONDS", 0.01)
    monkeypatch.setattr(Browsers, "until_closed_for", once_opened)
    await robot.client.set_routine("long", [{"wait": 600}])
    host = f"127.0.0.1:{await start_view(robot)}"
    home = {"kind": "go", "pose": "home"}
    async with connect(
        f"ws://{host}/", origin=f"http://{host}", proxy=None, max_queue=None
    ) as page:
        for name in "first", "again":
            goals = [{"id": name, "kind": "run", "name": "long"}, home]
            await page.send(json.dumps({"id": name, "call": "goals", "goals": goals}))
        await robot.tap.wait("goal/status", id="first", state="running")
        await page.send(json.dumps({"id": 1, "call": "goals", "goals": [home]}))
        assert await refusal(page, 1) == "busy"
        await page.send(b"\xff[")
        await page.send(json.dumps({"id": 2, "call": "dance"}))
        assert await refusal(page, 2) == "invalid"
    assert "client that sent it has gone" in (await robot.tap.final("first"))["message"]
    assert {status["id"] for status in robot.tap.all("goal/status")} == {"first"}
