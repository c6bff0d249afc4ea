"""The controls on both screens. These tests share a browser, and an agent that they leave sound."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import pytest_asyncio
import shapely

from kinself.daemon.status_publisher import StatusPublisher
from kinself.devices.sim.options import BOWL, CUBES
from kinself.geometry import norm
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.protocol.camera import Lens
from tests.support.browser import SCREENS, chromium, expect, open_page, start_view
from tests.support.live import Mosquitto, Stage, until
from tests.support.showing import guide_to
from tests.support.table import trained_table

pytestmark = [pytest.mark.slow, pytest.mark.asyncio(loop_scope="module")]
on_both = pytest.mark.parametrize("screen", SCREENS)

HTML = "<img src=x onerror=window.owned=1>{a}/**b**"
FREE_SPOT = [0.22, -0.02, 0.0]
OTHER_SPOT = [0.27, 0.14, 0.0]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    broker, publishers = Mosquitto(folder), []

    def publisher(*arguments):
        publishers.append(StatusPublisher(*arguments))
        return publishers[-1]

    broker.start()
    try:
        async with Stage(broker, folder / "state") as stage, chromium() as browser:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("kinself.daemon.components.StatusPublisher", publisher)
                options = {"cubes": CUBES[:1], "things": [BOWL], "fps": 40}
                table = await trained_table(stage, tmp_path_factory, **options)
            yield SimpleNamespace(table=table, browser=browser, publisher=publishers[-1])
    finally:
        broker.kill()


@pytest_asyncio.fixture(loop_scope="module")
async def table(room):
    """At home, with the things in their places and nothing stored by name."""
    table, client = room.table, room.table.client
    red = table.cubes["red"]
    pose = red.pose.copy()
    await client.go("home")
    yield table
    await client.request("cancel")
    await client.resume()
    for box in (await client.request("keepout/list"))["boxes"]:
        await client.request("keepout/remove", name=box["name"])
    for routine in await client.routines():
        await client.remove_routine(routine.name)
    if not np.array_equal(red.pose, pose):
        await client.go("home")
        await client.grip(1)
        red.pose = pose
        await client.objects()


@pytest_asyncio.fixture(loop_scope="module")
async def port(table):
    """Of a new view, which knows nothing of earlier tests."""
    yield await start_view(table.stage)
    await table.stage.end("view")


@pytest_asyncio.fixture(loop_scope="module")
async def owner(room, port, screen):
    async with open_page(room.browser, port, screen) as owner:
        await is_loaded(owner)
        yield owner
        await owner.is_plain()
        assert await owner.page.evaluate("window.owned") is None


async def is_loaded(owner):
    await expect(owner.button("Red block")).to_be_visible()
    await expect(owner.page.locator(".photo .thing")).to_have_count(2)
    await owner.knows("store.handTool()")


async def boxes(table):
    return {box["name"]: box for box in (await table.client.request("keepout/list"))["boxes"]}


async def is_refused(owner, text):
    """In sight, and just below the button."""
    refusal = owner.panel.get_by_role("alert")
    await expect(refusal).to_contain_text(text)
    await expect(refusal).to_be_in_viewport(ratio=0.95)
    button, note = await owner.panel.locator(".wide").bounding_box(), await refusal.bounding_box()
    assert 0 <= note["y"] - button["y"] - button["height"] < 20


@on_both
async def test_the_path_is_that_of_this_pages_button(room, port, table, owner):
    above, other_above = np.add([FREE_SPOT, OTHER_SPOT], [0, 0, 0.08])
    drawn = owner.page.locator(".path")
    await owner.point_at(table, OTHER_SPOT)
    await expect(drawn).to_be_attached()
    await owner.open("Boxes")
    await expect(drawn).to_have_count(0)
    await owner.page.reload()
    await is_loaded(owner)
    await expect(drawn).to_have_count(0)

    await owner.point_at(table, FREE_SPOT)
    async with open_page(room.browser, port, "phone") as other:
        await is_loaded(other)
        await expect(other.page.locator(".path")).to_have_count(0)
        await other.point_at(table, OTHER_SPOT)
        assert norm((await other.path())[-1] - await other.on_screen(table, other_above)) < 6
    await owner.press("Pick up here")
    await expect(owner.button("Pick it up")).to_be_enabled()
    assert norm((await owner.path())[-1] - await owner.on_screen(table, above)) > 12
    await owner.press("Go to this spot")
    await expect(owner.button("Go there")).to_be_enabled()
    path = shapely.LineString(await owner.path())

    since = len(table.stage.tap.received)
    await owner.press("Go there")
    await owner.see("Reached the spot. The camera")
    assert table.arm.fingertips()[:3, 3] == pytest.approx(above, abs=0.012)
    command = await table.stage.tap.wait("arm/command", since)
    waypoints = command["waypoints"][:: 1 + len(command["waypoints"]) // 4]
    for pose in await table.client.predict(waypoints, tool="fingertips"):
        assert path.distance(shapely.Point(await owner.on_screen(table, pose.position))) < 8


@on_both
async def test_what_cannot_be_done_is_refused_beside_the_button(table, owner):
    moves = table.arm.moves
    await owner.type_spot(1260, 0, 30)
    await is_refused(owner, "out of the arm's reach")
    await owner.type("x in mm", "-")
    await is_refused(owner, "Type a number")
    await owner.press("Pick up here")
    await owner.type("x in mm", "1260,0")
    await is_refused(owner, "out of the arm's reach")
    await owner.type("x in mm", 200)
    await owner.type("Its height in mm", -20)
    await is_refused(owner, "below the table")
    await expect(owner.button("Pick it up")).to_be_disabled()
    await expect(owner.page.locator(".path")).to_have_count(0)

    await owner.press("Start over")
    await owner.point_at(table, FREE_SPOT)
    await owner.press("Go to this spot")
    await owner.type("Height in mm", 80)
    await owner.press("STOP")
    await owner.sees_title("Stopped")
    await expect(owner.page.locator(".ribbon")).to_be_in_viewport()
    await owner.press("Go there")
    await is_refused(owner, "The arm is stopped.")
    await owner.open("Teach")  # where its button does not show
    await expect(owner.activity.get_by_role("alert")).to_contain_text("The arm is stopped.")
    await owner.press("Resume")
    await owner.sees_title("Ready")
    await expect(owner.page.get_by_role("alert")).to_have_count(0)
    assert table.arm.moves == moves


@on_both
async def test_a_box_is_drawn_on_the_picture_removed_once_and_brought_back(table, owner):
    for name in "Y", "Z":
        await table.client.request("keepout/set", name=name, min=[-0.3, 0, 0], max=[-0.2, 0.1, 0.1])
    await owner.open("Boxes")
    await expect(owner.button("Remove Z")).to_be_visible()
    await owner.press("Draw a box")
    corners = [0.18, 0.03, 0], [0.3, -0.08, 0]  # the first is next to the cube
    await owner.drag(*[await owner.on_screen(table, corner) for corner in corners])
    await expect(owner.page.locator(".photo .box.draft")).to_be_visible()
    await owner.type("Name", HTML)
    await owner.press("Keep the arm out")
    await expect(owner.page.locator(".photo .box:not(.draft)")).to_have_count(3)
    drawn = (await boxes(table))[HTML]
    assert drawn["min"] + drawn["max"] == pytest.approx(
        [0.18, -0.08, 0, 0.3, 0.03, 0.12], abs=0.008
    )

    await expect(owner.button("Draw a box")).to_be_visible()
    await owner.press_twice(f"Remove {HTML}")
    await owner.press(f"Bring back {HTML}")
    await expect(owner.button(f"Remove {HTML}")).to_be_enabled()
    assert len(owner.calls(verb="keepout/remove")) == 1
    assert (await boxes(table)).keys() == {HTML, "Y", "Z"} and (await boxes(table))[HTML] == drawn
    await owner.open("Move")
    await expect(owner.button("Pick it up")).to_be_disabled()


@on_both
async def test_a_double_click_sends_one_goal_and_waiting_ones_can_be_cancelled(table, owner):
    moves = table.arm.moves
    await table.client.set_routine(HTML, [{"wait": 600}])
    await owner.open("Teach")
    await expect(owner.button(f"Run {HTML}")).to_be_visible()
    await owner.press_twice(f"Run {HTML}")
    await owner.sees_title(f"Running “{HTML}”")
    await expect(owner.page.get_by_role("progressbar")).to_be_visible()
    await owner.open("Learn")
    await owner.see("Marker 7 on the hand is found")
    await owner.press_twice("Learn more")
    await owner.press_twice("All clear, start")
    waiting = owner.page.get_by_role("list", name="Waiting goals").get_by_role("listitem")
    await expect(waiting).to_have_count(1)
    await owner.open("Move")
    await owner.point_at(table, FREE_SPOT)
    await owner.press("Go there next")
    await expect(waiting).to_have_count(2)
    assert len(owner.calls(call="goals")) == 3

    await owner.page.reload()
    await expect(waiting).to_have_text([re.compile("Learning"), re.compile("Going to the spot")])
    for left, title in (1, "Learning"), (0, "Going to the spot"):
        await owner.press(f"Cancel: {title}")
        await expect(waiting).to_have_count(left)
    await owner.press(f"Cancel: Running “{HTML}”")
    await owner.see(f"Running “{HTML}” was cancelled.")
    assert table.arm.moves == moves


@on_both
async def test_each_problem_is_read_apart_in_plain_words(room, table, owner):
    long = "Cannot write the store: [Errno 28] No space left. " + "Free some of it. " * 12 + "End."
    unsure = "The `base` is in doubt. Show the hand's marker, as with: kinself go home"
    try:
        room.publisher.problem("first_kind", long)
        room.publisher.problem("second_kind", unsure)
        await expect(owner.problems).to_have_count(2)
        await expect(owner.problems.first).to_contain_text(long.replace("[Errno 28] ", ""))
        await expect(owner.problems.last).to_contain_text(
            "The base is in doubt. Show the hand's marker."
        )
        await owner.sees_title("2 problems to look at")
        await owner.is_plain()
        await owner.press("Go home")
        await owner.see("Went home.")
        await owner.press_twice(owner.problems.first.get_by_role("button", name="Dismiss"))
        await expect(owner.problems).to_have_text([re.compile("in doubt")])
        await owner.press("Show 1 dismissed problem")
        await expect(owner.problems).to_have_count(2)
    finally:
        for kind in "first_kind", "second_kind":
            room.publisher.problem(kind, None)

    await table.client.set_routine("wait", [{"wait": 600}])
    await owner.open("Teach")
    await owner.press("Run wait")
    await owner.sees_title("Running “wait”")
    room.publisher.emit("contact", "The arm touched something.")
    room.publisher.emit("body_recovered", "The model fits again.")
    await expect(owner.problems).to_have_text([re.compile("touched something")])
    await owner.press("Cancel: Running “wait”")
    await owner.open("Health")
    events = owner.page.get_by_role("list", name="Recent events").get_by_role("listitem")
    await expect(events.first).to_contain_text("was cancelled")
    await expect(events.filter(has_text="touched something")).to_have_count(1)
    await expect(events.filter(has_text="fits again")).to_have_class("good")


@pytest.mark.parametrize("screen", ["desktop"])
async def test_names_are_not_taken_for_the_pages_own_words(table, owner):
    await table.client.request("pose/save", name="constructor")
    try:
        await owner.press("constructor")
        await owner.see("Went to “constructor”.")
    finally:
        await table.client.request("pose/remove", name="constructor")
    name = "Bob's `lamp`: kinself learn."
    message = f"The box {name!r} is set."
    script = "async (message) => (await import('/core/words.js')).plain(message)"
    assert await owner.page.evaluate(script, message) == {"text": message, "remedy": None}


@on_both
async def test_a_job_is_taught_by_hand_and_run(table, owner):
    await owner.open("Teach")
    await owner.press("Start teaching")
    await owner.see("Hold the arm first, or it will fall.")
    assert not table.stage.tap.all("arm/state")[-1].get("limp")
    since = len(table.stage.tap.received)
    await owner.press("I am holding it")
    await owner.see("The arm is limp.")
    await until(lambda: any(s.get("progress") for s in table.stage.tap.all("goal/status", since)))
    end = table.arm.joints + np.eye(6)[0] * 0.4
    await guide_to(table.stage, end, 0.3)
    await owner.press("Finish")
    await owner.see("The routine 'Routine 1' is saved")
    await owner.press("Run Routine 1")
    await owner.see("Ran “Routine 1”.")
    assert table.arm.joints[0] == pytest.approx(end[0], abs=0.05)
    await owner.press("Delete Routine 1")
    await owner.press("Delete it")
    await expect(owner.button("Run Routine 1")).to_have_count(0)
    assert await table.client.routines() == []

    for label, said, opening in ("Open", "Opened", 1), ("Close", "Closed", 0):
        await owner.press(label)
        await owner.see(f"{said} the gripper.")
        assert table.arm.joints[-1] == pytest.approx(
            table.arm.body.info.joints[-1].model_dump()["max" if opening else "min"], abs=0.05
        )


@pytest.mark.parametrize("screen", ["desktop"])
async def test_the_keyboard_alone_moves_a_thing_draws_a_box_and_stops(table, owner):
    keyboard, red = owner.page.keyboard, table.cubes["red"]
    await owner.enter("Red block")
    await owner.enter("Pick it up")
    await owner.sees_title("Ready, and holding something")
    await owner.see("Picked up the red block.")
    assert table.held is red
    await owner.enter("Turquoise bowl")
    await owner.enter("Put it into the turquoise bowl")
    await owner.see("Put it into the turquoise bowl.", owner.activity)
    assert norm((red.centre - table.arm.scene.things["bowl"].centre)[:2]) < 0.045

    await owner.tab_to(owner.button("Move", "tab"))
    for _ in range(2):
        await keyboard.press("ArrowRight")
    await owner.enter("Draw a box")
    await owner.tab_to(owner.surface)
    for key in *["ArrowDown"] * 8, "Enter", *["ArrowRight"] * 4, "Enter":
        await keyboard.press(key)
    await owner.enter("Keep the arm out")
    await expect(owner.button("Remove Box 1")).to_be_visible()
    await keyboard.press("Escape")
    await owner.sees_title("Stopped")
    await owner.enter("Resume")
    await owner.sees_title("Ready")


@pytest.mark.parametrize("screen", ["desktop"])
async def test_the_model_is_drawn_where_it_is_on_the_picture_and_in_3d(table, owner):
    page = owner.page
    hand = await page.locator("circle.hand").bounding_box()
    true = await owner.on_screen(table, table.arm.fingertips()[:3, 3])
    assert (hand["x"] + 4, hand["y"] + 4) == pytest.approx(true, abs=6)
    assert await page.locator(".arm polyline").count() > 3
    await expect(page.locator(".axes .tag")).to_have_text(["x", "y", "z"])
    await expect(page.get_by_role("list", name="Legend")).to_contain_text("Reach")
    await expect(page.locator("path.reach")).to_have_attribute("d", re.compile("L"))
    reach = await page.evaluate("import('/core/store.js').then(({ robot }) => robot.reach)")
    area = shapely.Polygon(reach)
    assert area.contains(shapely.MultiPoint([FREE_SPOT, OTHER_SPOT])) and area.area < 0.8

    backgrounds = set()
    for scheme in "dark", "light":
        await page.emulate_media(color_scheme=scheme)
        backgrounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2

    await owner.press("3-D")
    await expect(page.locator(".model .thing")).to_have_count(2)
    snapshots, cameras = (
        len(owner.calls(**c)) for c in ({"call": "snapshot"}, {"verb": "camera/list"})
    )
    before = await page.locator("circle.hand").bounding_box()
    await owner.drag((300, 200), (420, 220))
    assert await page.locator("circle.hand").bounding_box() != before
    cube = await page.locator(".model .thing[style*=red]").bounding_box()
    await page.mouse.click(cube["x"] + cube["width"] / 2, cube["y"] + cube["height"] / 2)
    await expect(owner.button("Pick it up")).to_be_enabled()
    await until(lambda: len(owner.calls(verb="camera/list")) > cameras + 1)
    assert len(owner.calls(call="snapshot")) == snapshots  # none is taken that no page shows

    rays = np.random.default_rng(0).uniform(-0.6, 0.6, (20, 2))
    script = """async ([lens, rays]) => {
        const { pixelOf, rayOf } = await import("/stage/lens.js");
        return rays.map((ray) => [pixelOf(lens, ray), rayOf(lens, pixelOf(lens, ray))]);
    }"""
    for model, count in ("pinhole", 0), ("pinhole", 14), ("fisheye", 4):
        distortion = np.random.default_rng(1).uniform(-0.03, 0.03, count).tolist()
        lens = Lens(model=model, fx=900, fy=910, cx=640, cy=350, skew=2, distortion=distortion)
        found = np.array(await page.evaluate(script, [lens.model_dump(mode="json"), rays.tolist()]))
        assert found[:, 0] == pytest.approx(
            CameraIntrinsics.from_message(lens, (1280, 720)).pixels(rays)
        )
        assert found[:, 1] == pytest.approx(rays, abs=1e-6)
