"""Defining, listing and removing tools."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

import numpy as np

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.robot import LiveRobot
from kinself.daemon.status_publisher import StatusPublisher
from kinself.description.tool import Tool
from kinself.errors import Refusal, suggest
from kinself.geometry import Array, quaternion_from_rotation, rotation_from_quaternion, transform
from kinself.protocol.envelope import Named, Request, Response
from kinself.protocol.requests.tools import KnownTool, SetTool, ToolList, Touched, TouchTool
from kinself.protocol.values import Orientation
from kinself.store.store import Store

MAX_TOOLS = 50
MAX_TOUCHES = 20
TOUCH_SECONDS = 1800.0  # after so long, earlier touches were of another attempt

SaveTool = Callable[[str, Tool], Awaitable[None]]


class Touches:
    """The marker's poses in the tool calibration that is under way."""

    def __init__(self) -> None:
        self._tool = ""
        self._at = 0.0
        self._poses: list[Array] = []

    def add(self, request: TouchTool, pose: Array) -> list[Array]:
        expired = time.monotonic() - self._at > TOUCH_SECONDS
        fresh = request.restart or request.name != self._tool or expired
        self._poses = [*([] if fresh else self._poses), pose][-MAX_TOUCHES:]
        self._tool = request.name
        self._at = time.monotonic()
        return self._poses


async def set_tool(request: SetTool, save: SaveTool) -> Response:
    """It is not mounted on the hand: the marker may have shifted, unnoticed, before this."""
    given = request.orientation
    rotation = rotation_from_quaternion(np.array(given.xyzw)) if given else np.eye(3)
    await save(request.name, Tool(transform(np.array(request.position), rotation), "set"))
    return Response()


async def touch(request: TouchTool, touches: Touches, robot: LiveRobot, save: SaveTool) -> Touched:
    """The marker's pose comes from the model, which is steadier than one look at it."""
    if not robot.arm.limp:
        await robot.arm.need()
    marker = await robot.planner.predict(robot.present[None], np.eye(4))
    assert marker.rotations is not None
    poses = touches.add(request, transform(marker.positions[0], marker.rotations[0]))
    spot: Array | None = None if request.position is None else np.array(request.position)
    try:
        tool = await robot.planner.calibrate_tool(np.array(poses), spot)
    except Refusal as refusal:
        if refusal.reason != "untrained":
            raise
        return Touched(touches=len(poses), message=refusal.message)
    hand = (await robot.status()).hand
    await save(request.name, hand.mount(tool) if hand else tool)
    message = f"It is known to {(tool.sigma or 0) * 1000:.1f} mm. More touches refine it."
    return Touched(touches=len(poses), tool=_known(request.name, tool), message=message)


async def list_all(_request: Request, robot: LiveRobot, scene: PlanningScene) -> ToolList:
    tools = (await robot.status()).tools if robot.arm.layout else scene.current.tools
    return ToolList(tools=[_known(name, tools[name]) for name in sorted(tools)])


async def remove(request: Named, scene: PlanningScene, publisher: StatusPublisher) -> Response:
    own = scene.current.tools
    if request.name not in own:
        hint = suggest(request.name, own)
        raise Refusal("invalid", f"You have defined no tool {request.name!r}. {hint}")
    await scene.remove_tool(request.name)
    publisher.emit("tools_changed", f"The tool {request.name!r} is removed.")
    return Response()


async def save_tool(
    scene: PlanningScene,
    storage: AsyncStore,
    publisher: StatusPublisher,
    name: str,
    tool: Tool,
) -> None:
    own = scene.current.tools
    if len(own) >= MAX_TOOLS and name not in own:
        raise Refusal("invalid", f"There are {MAX_TOOLS} tools. Remove one first.")
    history = await storage.do(Store.history)
    await scene.set_tool(name, replace(tool, body=history.current.id))
    publisher.emit("tools_changed", f"The tool {name!r} is set.")


def _known(name: str, tool: Tool) -> KnownTool:
    pose = tool.marker_from_tool
    return KnownTool(
        name=name,
        position=pose[:3, 3].tolist(),
        orientation=Orientation.of(quaternion_from_rotation(pose[:3, :3])),
        source=tool.source,
        sigma=tool.sigma,
        problem=tool.problem,
    )
