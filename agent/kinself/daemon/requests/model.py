"""Questions to the model."""

from __future__ import annotations

import asyncio

import numpy as np

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.locator import Locator
from kinself.daemon.robot import LiveRobot
from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import Array, quaternion_from_rotation
from kinself.goals import plausibility
from kinself.goals.preview import preview
from kinself.goals.targets import pose_task, tool_named
from kinself.learning import Prediction
from kinself.perception.frames import oriented
from kinself.planning.tasks import Approach
from kinself.protocol.envelope import Request
from kinself.protocol.requests.model import (
    Export,
    Exported,
    Plan,
    Planned,
    Pose,
    Predict,
    Predicted,
    PreviewGoals,
    Solve,
    Solved,
)
from kinself.protocol.requests.scene import Capsule, CurvePoint, Placed, Scene, SeenSample
from kinself.protocol.values import Orientation
from kinself.settings import Settings
from kinself.store.store import Store
from kinself.worker.api import WorkerClient


async def predict(request: Predict, robot: LiveRobot) -> Predicted:
    joints = _learned(robot.layout, request.joints)
    tips = await robot.planner.predict(joints, await tool_named(request.tool, robot))
    return await asyncio.to_thread(_predicted, tips)  # thousands of poses would hold up a stop


def _predicted(tips: Prediction) -> Predicted:
    absent = [None] * len(tips.positions)
    quaternions = absent if tips.rotations is None else quaternion_from_rotation(tips.rotations)
    sigmas = absent if tips.sigmas is None else tips.sigmas.tolist()
    poses = [
        Pose(
            position=position,
            orientation=None if quaternion is None else Orientation.of(quaternion),
            sigma=sigma,
        )
        for position, quaternion, sigma in zip(
            tips.positions.tolist(), quaternions, sigmas, strict=True
        )
    ]
    return Predicted(poses=poses)


def _learned(layout: JointLayout, configurations: list[list[float]]) -> Array:
    """The grippers' values may be left out. Limits do not bind a prediction, but units do."""
    n = len(layout.arm.names)
    rows = np.empty((len(configurations), n))
    for i, joints in enumerate(configurations):
        if len(joints) not in (n, len(layout.low)):
            raise Refusal("invalid", f"joints[{i}]: {layout.info.objection(joints)}")
        rows[i] = joints if len(joints) == n else np.array(joints)[layout.learned]
    beyond = np.abs(rows - np.clip(rows, layout.arm.low, layout.arm.high))
    for row in np.flatnonzero((beyond > 2 * np.pi).any(axis=1))[:1]:
        whole = layout.complete(rows[row], layout.low).tolist()
        raise Refusal("invalid", f"joints[{row}]: {layout.info.objection(whole)}")
    return rows


async def solve(request: Solve, robot: LiveRobot) -> Solved:
    await robot.refresh_markers(request)
    tool = await tool_named(request.tool, robot)
    target = pose_task(request, robot, tool, robot.base_from(request.frame))
    solution = await robot.planner.solve(target, robot.present)
    return Solved(
        joints=robot.layout.complete(solution.joints, robot.whole).tolist(),
        error=solution.error,
        angle_error=solution.angle_error if request.orientation or request.direction else None,
    )


async def plan(request: Plan, robot: LiveRobot) -> Planned:
    await robot.refresh_markers(request)
    tool = await tool_named(request.tool, robot)
    target = pose_task(request, robot, tool, robot.base_from(request.frame))
    motion = await robot.planner.plan_to(
        Approach(target, closest=request.or_closest), robot.present
    )
    return Planned(waypoints=robot.layout.complete(motion.path, robot.whole).tolist())


async def preview_goals(request: PreviewGoals, robot: LiveRobot) -> Planned:
    workspace = (await robot.status()).workspace
    for goal in request.goals:
        plausibility.check(goal, workspace)
        await robot.refresh_markers(goal, aims=False)
    await robot.look_for_objects()
    found = await preview([*request.goals], robot)
    waypoints = robot.layout.complete(found.path, robot.whole).tolist()
    return Planned(waypoints=waypoints, message=found.message)


async def export(
    request: Export, robot: LiveRobot, api: WorkerClient, locator: Locator
) -> Exported:
    if request.format == "model":
        known = [camera.model_dump() for camera in locator.known_cameras()]
        text, note = await api.model_file(known)
        return Exported(text=text, message=note)
    text, lost, sentence = await api.export(await tool_named(request.tool, robot))
    return Exported(text=text, lost_accuracy=lost, message=sentence)


async def scene(
    _request: Request,
    robot: LiveRobot,
    api: WorkerClient,
    locator: Locator,
    storage: AsyncStore,
    settings: Settings,
) -> Scene:
    found = await api.view(robot.present)
    positions = found.positions.tolist()
    errors = [None] * len(positions) if found.residuals is None else found.residuals.tolist()
    await locator.update()
    markers = locator.in_base_frame()
    curve = await storage.do(Store.fact, "curve") or []
    return Scene(
        base=settings.base,
        joints=robot.whole.tolist(),
        tip=None if found.tip is None else _pose(found.tip),
        outline=found.outline.tolist(),
        capsules=[
            Capsule(start=row[:3], end=row[3:6], radius=row[6], part=part)
            for row, part in zip(found.capsules.tolist(), found.parts, strict=True)
        ],
        tools=[Placed(id=name, **dict(_pose(at))) for name, at in found.tools.items()],
        table=settings.base_on_table,
        markers=[Placed(id=name, **dict(_pose(pose))) for name, pose in markers.items()],
        samples=[SeenSample(position=p, error=e) for p, e in zip(positions, errors, strict=True)],
        curve=[CurvePoint(samples=n, expected_error=e) for n, e in curve],
    )


def _pose(pose: Array) -> Pose:
    quaternion = Orientation.of(quaternion_from_rotation(pose[:3, :3])) if oriented(pose) else None
    return Pose(position=pose[:3, 3].tolist(), orientation=quaternion)
