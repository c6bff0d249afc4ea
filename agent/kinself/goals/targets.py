"""From the place and the tool that a goal or request names to a task in the base frame."""

from __future__ import annotations

import numpy as np

from kinself.description.tool import FINGERTIPS
from kinself.errors import Refusal, suggest
from kinself.geometry import Array, normalize, rotation_from_quaternion
from kinself.goals.recovery import finish_diagnosis
from kinself.goals.robot import Robot
from kinself.perception.frames import oriented
from kinself.planning.tasks import LookAtTask, PoseTask
from kinself.protocol.goals import CartesianTarget, LookAt
from kinself.protocol.values import Orientation

Vector = tuple[float, float, float]


async def tool_named(name: str | None, robot: Robot) -> Array | None:
    """marker_from_tool. None stands for the marker itself."""
    if name is None:
        return None
    status = await robot.status()
    if name in status.pending_tools and name not in status.tools:
        raise Refusal(
            "untrained",
            f"The tool {name!r} is not located on the hand yet. Learn more first: kinself learn",
        )
    if name not in status.tools:
        remedy = f"To define it: kinself tool touch {name if name.isalnum() else FINGERTIPS}"
        raise Refusal(
            "invalid", f"There is no tool {name!r}. {suggest(name, status.tools)} {remedy}"
        )
    if problem := status.tools[name].problem:
        raise Refusal("untrained", problem)
    return status.tools[name].marker_from_tool


async def settled_tool(name: str | None, robot: Robot) -> Array | None:
    """The same for a goal. While a change is diagnosed, the marker may have moved on the hand."""
    if name is not None:
        await finish_diagnosis(robot)
    return await tool_named(name, robot)


def _axes(frame: Array) -> Array:
    """A marker that is only a point lends its position, with the axes of the base."""
    return frame[:3, :3] if oriented(frame) else np.eye(3)


def pose_in(
    frame: Array, position: Vector, orientation: Orientation | None = None
) -> tuple[Array, Array | None]:
    axes = _axes(frame)
    rotation = axes @ rotation_from_quaternion(np.array(orientation.xyzw)) if orientation else None
    return frame[:3, 3] + axes @ np.array(position), rotation


def direction_in(frame: Array, direction: Vector | None) -> Array | None:
    return None if direction is None else normalize(_axes(frame) @ np.array(direction))


def pose_task(target: CartesianTarget, robot: Robot, tool: Array | None, frame: Array) -> PoseTask:
    position, rotation = pose_in(frame, target.position or (0, 0, 0), target.orientation)
    if target.pixel:
        position = robot.locate(target.pixel, target.height or 0.0, target.camera)
    direction = direction_in(frame, target.direction)
    return PoseTask(position, rotation, target.tolerance, target.angle_tolerance, direction, tool)


def look_at_task(goal: LookAt, tool: Array | None, frame: Array) -> LookAtTask:
    position = pose_in(frame, goal.position)[0]
    return LookAtTask(position, goal.distance, goal.tolerance, goal.angle_tolerance, tool)
