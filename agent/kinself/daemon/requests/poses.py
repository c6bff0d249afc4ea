"""Saved poses."""

from __future__ import annotations

import numpy as np

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.robot import LiveRobot
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal, suggest
from kinself.goals.joints import HOME
from kinself.protocol.envelope import Named, Request, Response
from kinself.protocol.requests.places import PoseList, SavedPose
from kinself.store.store import Store

MAX_POSES = 1000
BEYOND_LIMIT = 0.02  # of a joint's range


async def save(
    request: Named, robot: LiveRobot, storage: AsyncStore, publisher: StatusPublisher
) -> Response:
    if request.name == HOME:
        raise Refusal("invalid", "The pose 'home' comes from the arm. Choose another name.")
    if len(robot.poses) >= MAX_POSES and request.name not in robot.poses:
        raise Refusal("invalid", f"There are {MAX_POSES} saved poses. Remove one first.")
    if not robot.arm.ready:
        raise Refusal("arm_offline", "The arm is offline, so its pose is unknown. Start it.")
    joints = robot.whole.tolist()
    await storage.do(Store.set_named, "pose", request.name, joints)
    robot.poses[request.name] = joints
    publisher.emit("poses_changed", f"The pose {request.name!r} is saved.")
    layout = robot.layout
    beyond = np.abs(robot.whole - np.asarray(robot.arm.joints)) / (layout.high - layout.low)
    if (beyond := beyond * layout.learned).max() > BEYOND_LIMIT:
        joint = layout.info.joints[beyond.argmax()].name
        return Response(message=f"Saved, but {joint} is beyond its limit, and `go` stops there.")
    return Response()


async def remove(
    request: Named,
    poses: dict[str, list[float]],
    storage: AsyncStore,
    publisher: StatusPublisher,
) -> Response:
    if request.name not in poses:
        hint = suggest(request.name, poses)
        raise Refusal("invalid", f"There is no saved pose {request.name!r}. {hint}")
    await storage.do(Store.remove_named, "pose", request.name)
    del poses[request.name]
    publisher.emit("poses_changed", f"The pose {request.name!r} is removed.")
    return Response()


async def list_all(_request: Request, poses: dict[str, list[float]]) -> PoseList:
    saved = sorted(poses.items())
    return PoseList(poses=[SavedPose(name=n, joints=j) for n, j in saved])
