"""The camera's picture on the page: snapshots, the model over them, and previews of a click."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from kinself.client import Client
from kinself.errors import KinselfError, Refusal
from kinself.geometry import Array
from kinself.integrations.view.overlay import Projector
from kinself.integrations.view.panel import Panel, Panels
from kinself.protocol.camera import KnownCamera
from kinself.protocol.codec import Fields
from kinself.protocol.values import LenientMessage, Number, Pixel

PAUSE_SECONDS = 0.2  # between snapshots; the camera has its own limit
RETRY_SECONDS = 2.0


class Click(LenientMessage):
    """A click on the picture. `click` counts them, so that the page can drop a late preview."""

    click: int
    pixel: Pixel
    height: Number
    holding: bool


class PictureView:
    """Streams snapshots to the panels that show them. It asks for no others, and keeps none."""

    def __init__(self, client: Client, panels: Panels, camera: str | None) -> None:
        self._client = client
        self._panels = panels
        self._name = camera
        self._camera: KnownCamera | None = None
        self._projector: Projector | None = None

    async def find_camera(self) -> None:
        """Selects the camera that was named, or else the first that has pictures, a fixed one."""
        usable = [
            camera
            for camera in await self._client.cameras()
            if camera.online and camera.size and self._name in (None, camera.name)
        ]
        usable.sort(key=lambda camera: (not camera.default, camera.mount == "arm"))
        self._camera = usable[0] if usable else None
        self._projector = Projector.of(usable[0]) if usable else None
        self._panels.show("has_camera", bool(usable))

    def want(self, panel: Panel, wanted: bool) -> None:
        """Records whether a panel is showing the picture."""
        panel.wants_picture = wanted
        self._panels.changed.notify()

    async def run(self) -> None:
        """Sends each snapshot to the panels that want it, until cancelled."""
        while True:
            await self._panels.changed.until(self._watching, None)
            try:
                jpeg = await self._client.snapshot((await self._require_camera()).name)
            except KinselfError as error:
                for panel in self._watching():
                    panel.show("no_picture", str(error))
                await asyncio.sleep(RETRY_SECONDS)
            else:
                for panel in self._watching():
                    panel.show("photo", jpeg)
                await asyncio.sleep(PAUSE_SECONDS)

    def _watching(self) -> list[Panel]:
        return [panel for panel in self._panels.open if panel.wants_picture]

    async def _require_camera(self) -> KnownCamera:
        if self._camera is None:
            await self.find_camera()
        if self._camera is None:
            which = (
                f"The camera {self._name!r} is not" if self._name else "No camera with pictures is"
            )
            raise Refusal("camera_offline", f"{which} sending. Start `kinself camera`.")
        return self._camera

    def show_scene(self, scene: Fields, boxes: Sequence[Fields], path: Array) -> None:
        """Draws the model over the picture."""
        lines = self._projector.scene(scene, boxes, path) if self._projector else []
        self._panels.show("overlay", lines)

    async def preview(self, panel: Panel, click: Click) -> None:
        """Shows where a click leads, and hands the page the goal that its button may then send."""
        panel.latest_click = click.click
        try:
            preview = await self._preview(click)
        except KinselfError as error:
            preview = {"text": str(error), "bad": True}
        if panel.latest_click == click.click:  # a late one would displace a newer, unsent one
            panel.show("preview", preview | {"click": click.click})

    async def _preview(self, click: Click) -> Fields:
        camera = await self._require_camera()
        position = await self._client.locate(click.pixel, click.height, camera.name)
        where = ", ".join(f"{value:.3f}" for value in position)
        goal: Fields
        if click.holding:
            goal = {"action": "place", "position": position}
            text = f"It will be set down at {where} m."
        else:
            goal = {"action": "pick", "position": position, "height": click.height}
            text = f"Its top is at {where} m. The lower ring should lie under it, on the table."
        lines = self._projector.spot(position) if self._projector else []
        return {"text": text, "goal": goal, "lines": lines}
