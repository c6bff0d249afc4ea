"""The page in headless Chromium, and an owner who uses it by mouse, thumb or keyboard."""

import asyncio
import contextlib
import json
import re
import time

import numpy as np
from playwright import async_api as playwright

from kinself.integrations.view.app import serve
from tests.support.live import PATIENCE, free_port, need_program

SCREENS = {
    "desktop": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True},
}
JARGON = r"`|Errno|Goal succeeded|must have at least|undefined|NaN|null|\[object"
TOO_WIDE = """[...document.querySelectorAll("html, .panel, .card, .note")]
    .filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.className)"""
playwright.expect.set_options(timeout=PATIENCE * 1000)
expect = playwright.expect


@contextlib.asynccontextmanager
async def chromium():
    program = need_program("chromium")
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=program, args=["--disable-gpu"])
        yield browser
        await browser.close()


async def start_view(stage, port=None, **options):
    """Returns its port once it listens."""
    port = port or free_port()
    task = stage.start("view", lambda shutdown: serve(stage.address, port, shutdown, **options))
    async with asyncio.timeout(PATIENCE):
        while not task.done():
            with contextlib.suppress(OSError):
                (await asyncio.open_connection("127.0.0.1", port))[1].close()
                return port
            await asyncio.sleep(0.01)
    raise task.exception()


@contextlib.asynccontextmanager
async def open_page(browser, port, screen, **options):
    context = await browser.new_context(**SCREENS[screen] | options)
    try:
        context.set_default_timeout(PATIENCE * 1000)
        owner = Owner(await context.new_page(), touch=screen == "phone")
        await owner.page.goto(f"http://127.0.0.1:{port}/")
        yield owner
    finally:
        await context.close()
    assert owner.errors == []


@contextlib.asynccontextmanager
async def both_screens(stage, **options):
    """An owner at the desktop and one at the phone, on a view of their own."""
    port = await start_view(stage, **options)
    async with (
        chromium() as browser,
        open_page(browser, port, "desktop") as desktop,
        open_page(browser, port, "phone", color_scheme="dark") as phone,
    ):
        yield desktop, phone


class Owner:
    """Every action waits until its element shows, and is enabled."""

    def __init__(self, page, touch):
        self.page, self.touch = page, touch
        self.errors, self.sent = [], []
        page.on("pageerror", lambda error: self.errors.append(error))
        page.on("websocket", lambda s: s.on("framesent", lambda frame: self.sent.append(frame)))
        self.activity = page.get_by_role("region", name="What is going on")
        self.panel = page.get_by_role("tabpanel")
        self.problems = page.get_by_role("list", name="Problems").get_by_role("listitem")
        self.surface = page.get_by_role("application")

    def button(self, name, role="button"):
        """By its name, or as a locator."""
        if isinstance(name, playwright.Locator):
            return name
        return self.page.get_by_role(role, name=name, exact=isinstance(name, str))

    async def press(self, name, role="button"):
        button = self.button(name, role)
        if self.touch:
            await self.page.touchscreen.tap(2, 2)  # or two quick presses would be one double tap
        await (button.tap() if self.touch else button.click())

    async def press_twice(self, name):
        """As a double click or a double tap comes: at the same place, whatever is there by then."""
        if not self.touch:
            return await self.button(name).dblclick()
        await self.button(name).tap(trial=True)
        box = await self.button(name).bounding_box()
        await self.page.touchscreen.tap(2, 2)
        finger = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        return await self._touch([("Start", [finger]), ("End", [])] * 2)

    async def _touch(self, steps):
        """All at once, with times of their own, so that a stall makes no long press of them."""
        device, now = await self.page.context.new_cdp_session(self.page), time.time()
        events = [
            {
                "type": f"touch{kind}",
                "timestamp": now + 0.05 * n,
                "touchPoints": [{"x": x, "y": y} for x, y in at],
            }
            for n, (kind, at) in enumerate(steps)
        ]
        await asyncio.gather(*(device.send("Input.dispatchTouchEvent", each) for each in events))

    async def open(self, tab):
        await self.press(tab, "tab")

    async def see(self, text, within=None):
        await expect((within or self.page).get_by_text(text).first).to_be_visible()

    async def sees_title(self, title):
        await expect(self.activity.get_by_role("heading")).to_have_text(title)

    async def on_screen(self, table, point):
        """Where a point of the world shows, once the picture takes clicks."""
        await expect(self.page.locator(".photo .axes")).to_be_attached()
        box = await self.page.locator(".photo image").evaluate(
            "image => image.getBoundingClientRect().toJSON()"
        )
        shares = (np.array(table.pixel(np.array(point, float))) + 0.5) / table.sim.camera.lens.size
        return (box["x"] + shares[0] * box["width"], box["y"] + shares[1] * box["height"])

    async def point_at(self, table, point):
        at = await self.on_screen(table, point)
        await (self.page.touchscreen.tap(*at) if self.touch else self.page.mouse.click(*at))

    async def drag(self, start, end):
        if not self.touch:
            await self.page.mouse.move(*start)
            await self.page.mouse.down()
            await self.page.mouse.move(*end, steps=2)
            return await self.page.mouse.up()
        middle = np.mean([start, end], axis=0)
        steps = ("Start", [start]), ("Move", [middle]), ("Move", [end]), ("End", [])
        return await self._touch(steps)

    async def knows(self, condition):
        """Waits until a JavaScript expression about `store`, the module core/store.js, holds."""
        script = f"""async () => {{
            const store = await import("/core/store.js");
            store.changed();
            await new Promise((done) => store.onChange(() => {condition} && done()));
        }}"""
        await asyncio.wait_for(self.page.evaluate(script), PATIENCE)

    async def tab_to(self, target):
        """By the Tab key alone."""
        await expect(target).to_be_enabled()
        for _ in range(60):
            if await target.evaluate("element => element === document.activeElement"):
                return
            await self.page.keyboard.press("Tab")
        raise AssertionError(f"Tab does not lead to {target}")

    async def enter(self, name):
        await self.tab_to(self.button(name))
        await self.page.keyboard.press("Enter")

    async def type_spot(self, x, y, height):
        await self.press("Type a spot")
        for label, text in ("x in mm", x), ("y in mm", y), ("Height in mm", height):
            await self.type(label, text)

    async def type(self, label, text):
        """Key by key, in the place of what the field holds."""
        await self.page.get_by_label(label, exact=True).press("Control+a")
        await self.page.keyboard.type(str(text))

    async def path(self):
        """The planned one's points on the screen."""
        line = await self.page.locator(".path.planned .line").get_attribute("d")
        corner = await self.surface.bounding_box()
        points = np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", line), float)
        return points + np.array([corner["x"], corner["y"]])

    def calls(self, **fields):
        """Those that the page has made, as far as Playwright has reported them."""
        return [call for call in map(json.loads, self.sent) if fields.items() <= call.items()]

    async def is_plain(self):
        """Nothing is too wide, STOP and the picture are in sight, and no program's words show."""
        for part in self.button("STOP"), self.surface:
            await expect(part).to_be_in_viewport(ratio=0.99)
        assert await self.page.evaluate(TOO_WIDE) == []
        assert not re.findall(JARGON, await self.page.inner_text("body"))
