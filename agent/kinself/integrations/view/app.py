"""Runs `kinself view`."""

from __future__ import annotations

import asyncio

from kinself.client import Client
from kinself.condition import alongside
from kinself.integrations.view.browsers import Browsers
from kinself.integrations.view.calls import Calls
from kinself.integrations.view.feed import RobotFeed
from kinself.integrations.view.goal_sender import GoalSender
from kinself.integrations.view.server import HOST, listen
from kinself.integrations.view.stopper import Stopper
from kinself.settings import Address


async def serve(
    address: Address, port: int, shutdown: asyncio.Event, camera: str | None = None
) -> None:
    """Runs until `shutdown` is set, and then cancels the goals that the pages sent."""
    async with Client(address) as client:
        browsers = Browsers()
        browsers.show("view", {"robot": address.robot, "broker": address.broker, "camera": camera})
        stopper = Stopper(client, browsers)
        feed = RobotFeed(address, browsers, stopper.on_activity)
        goals = GoalSender(client, browsers, stopper)
        calls = Calls(client, feed, goals, stopper)
        server = await listen(port, lambda connection: browsers.serve(connection, calls.answer))
        try:
            async with server, alongside(feed.run(), goals.cancel_when_unwatched()):
                print(
                    f"Open http://{HOST}:{next(iter(server.sockets)).getsockname()[1]}/", flush=True
                )
                await shutdown.wait()
                goals.cancel()
        finally:
            await browsers.close()
