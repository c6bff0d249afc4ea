import asyncio
from types import SimpleNamespace

from kinself.errors import Refusal
from kinself.integrations.view.panel import Panels
from kinself.integrations.view.picture import Click, PictureView
from kinself.protocol.camera import KnownCamera
from tests.support.live import until


class FakePanel:
    """Keeps the last value of each part."""

    wants_picture = False

    def __init__(self):
        self.shown = {}

    def show(self, part, value):
        self.shown[part] = value


async def let_others_run():
    """Yields to the event loop. No clock is involved: the fakes and the pause take no time."""
    for _ in range(20):
        await asyncio.sleep(0)


async def test_snapshots_are_taken_only_for_a_panel_that_shows_them(monkeypatch):
    monkeypatch.setattr("kinself.integrations.view.picture.PAUSE_SECONDS", 0)
    taken = []
    switched_off = False

    async def cameras():
        return [KnownCamera(name="desk", online=True, size=(640, 480))]

    async def snapshot(name):
        if switched_off:
            raise Refusal("snapshots_off", "No pictures.")
        taken.append(name)
        return b"jpeg"

    looking = FakePanel()
    other = FakePanel()
    panels = Panels()
    panels.open = {looking, other}
    view = PictureView(SimpleNamespace(cameras=cameras, snapshot=snapshot), panels, None)
    running = asyncio.create_task(view.run())
    await let_others_run()
    assert taken == []

    view.want(looking, True)
    await until(lambda: len(taken) > 2)
    assert (looking.shown["photo"], "photo" in other.shown) == (b"jpeg", False)

    view.want(looking, False)
    count = len(taken)
    await let_others_run()
    assert len(taken) == count

    switched_off = True
    view.want(looking, True)
    assert await until(lambda: looking.shown.get("no_picture")) == "No pictures."
    running.cancel()


async def test_a_late_preview_does_not_displace_a_newer_one():
    answers = [asyncio.Event(), asyncio.Event()]

    async def cameras():
        return [KnownCamera(name="desk", online=True, size=(640, 480))]

    async def locate(pixel, _height, _camera):
        await answers[int(pixel[0])].wait()
        return [0.1, 0.1, 0.0]

    panel = FakePanel()
    view = PictureView(SimpleNamespace(cameras=cameras, locate=locate), Panels(), None)
    clicks = [Click(click=i, pixel=(i, 0), height=0, holding=True) for i in range(2)]
    previews = [asyncio.create_task(view.preview(panel, click)) for click in clicks]
    for i in (1, 0):
        answers[i].set()
        await previews[i]
    assert panel.shown["preview"]["click"] == 1
