"""Turns what the owner does on the page into goals and requests."""

from __future__ import annotations

import asyncio

from pydantic import ValidationError

from kinself.client import Client
from kinself.errors import KinselfError
from kinself.integrations.view.panel import Panel, Panels
from kinself.integrations.view.picture import Click, PictureView
from kinself.integrations.view.steering import Aim, Draft, Steering
from kinself.protocol.codec import Fields

LEARN_MOVES = 20
RELOAD_SECONDS = 3.0  # that goals go on without an open page
_GOALS = "home", "learn", "reach", "pick", "place", "run"


class Actions:
    """Runs the page's actions, each in its own task, so that a stop never waits for another."""

    def __init__(
        self, client: Client, panels: Panels, steering: Steering, picture: PictureView
    ) -> None:
        self._client = client
        self._panels = panels
        self._steering = steering
        self._picture = picture
        self._tasks: dict[asyncio.Task[None], object] = {}  # each with its action's name
        self.switching_learner = 0  # the number of such requests under way

    def start(self, panel: Panel, fields: Fields) -> None:
        """Starts the action in a message from page.js or picture.js."""
        task = asyncio.create_task(self._run(panel, fields))
        self._tasks[task] = fields.get("action")
        task.add_done_callback(self._tasks.pop)

    async def cancel_unwatched_goals(self) -> None:
        """Runs until cancelled. Without an open page, nobody has STOP in sight."""
        while True:
            await self._panels.until_closed_for(RELOAD_SECONDS)
            for task, action in self._tasks.items():
                if action in _GOALS:
                    task.cancel()

    async def cancel(self) -> None:
        """Cancels all running actions, and with them the goals that the page sent."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run(self, panel: Panel, fields: Fields) -> None:
        try:
            await self._act(panel, fields)
        except ValidationError:
            self._panels.note("That number is far too large. Lengths are in metres.", bad=True)
        except KinselfError as error:
            if "state" not in getattr(error, "details", {}):  # a goal's end is noted anyway
                self._panels.note(str(error), bad=True)

    async def _act(self, panel: Panel, fields: Fields) -> None:
        client = self._client
        match fields:
            case {"action": "stop"}:
                await self._stop()
            case {"action": "resume"}:
                await client.resume()
                self._panels.show("stop_failed", "")
            case {"action": "home"}:
                await client.go("home")
            case {"action": "learn"}:
                await client.learn(moves=LEARN_MOVES)
            case {"action": "run", "name": name}:
                await client.run(name)
            case {"action": "aim"}:
                self._steering.aim(Aim.model_validate(fields))
            case {"action": "reach"}:
                await client.goal("reach", **Aim.model_validate(fields).as_goal())
            case {"action": "pick", "position": position, "height": height}:
                await client.goal("pick", position=position, height=height)
            case {"action": "place", "position": position}:
                await client.goal("place", position=position)
            case {"action": "want_picture", "wanted": bool(wanted)}:
                self._picture.want(panel, wanted)
            case {"action": "preview"}:
                await self._picture.preview(panel, Click.model_validate(fields))
            case {"action": "use_learner", "name": name}:
                await self._use_learner(name)
            case {"action": "draw_box"}:
                self._steering.draw_box(Draft.model_validate(fields))
            case {"action": "discard_box"}:
                self._steering.draw_box(None)
            case {"action": "save_box", "name": name}:
                low, high = Draft.model_validate(fields).bounds()
                await client.request("keepout/set", name=name, min=low.tolist(), max=high.tolist())
                self._steering.draw_box(None)
                panel.show("box_saved", True)
            case {"action": "remove_box", "name": name}:
                await client.request("keepout/remove", name=name)

    async def _stop(self) -> None:
        """Stops the arm. A failure is also shown beside the button, where it cannot be missed."""
        try:
            receipt = await self._client.stop()
        except KinselfError as error:
            self._panels.show("stop_failed", str(error))
            raise
        self._panels.show("stop_failed", "" if receipt.confirmed else receipt.message)
        self._panels.note(receipt.message, bad=not receipt.confirmed)

    async def _use_learner(self, name: object) -> None:
        self.switching_learner += 1
        try:
            answer = await self._client.request("learner/use", name=name)
            if "message" in answer:
                self._panels.note(answer["message"], bad=True)
        finally:
            self.switching_learner -= 1
            self._panels.forget("learners")  # so that a refused choice is taken back
