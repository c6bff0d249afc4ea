"""The path that a goal would take from here, found as the goal finds it. Nothing moves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals import joints
from kinself.goals.grasp_targets import grasp_target
from kinself.goals.looking import is_doubtful, listed_object, with_id
from kinself.goals.pick import require_empty_hand
from kinself.goals.place import require_load
from kinself.goals.release_targets import release_target, support_of
from kinself.goals.robot import Robot
from kinself.goals.targets import pose_task, tool_named
from kinself.planning.tasks import Approach
from kinself.protocol.goals import Go, Goal, Pick, Place, Reach


@dataclass(frozen=True, eq=False)
class Preview:
    """Configurations from the present one on, and what they leave open."""

    path: Array
    message: str | None = None


async def preview(goals: list[Goal], robot: Robot) -> Preview:
    """Refuses as the goals would."""
    for goal in goals:
        joints.check(goal, robot)
    match goals:
        case [Reach() as reach]:
            tool = await tool_named(reach.tool, robot)
            task = pose_task(reach, robot, tool, robot.base_from(reach.frame))
            plan = await robot.planner.plan_to(
                Approach(task, closest=reach.or_closest), robot.present
            )
            return Preview(plan.path)
        case [Go() as go]:
            pose = robot.layout.clip(np.array(joints.known_poses(robot)[go.pose]))
            plan = await robot.planner.plan_to_joints(
                pose[robot.layout.learned], robot.present, None
            )
            return Preview(plan.path)
        case [Pick() as pick]:
            return await _transfer(pick, None, robot)
        case [Place() as place]:
            return await _transfer(None, place, robot)
        case [Pick() as pick, Place() as place]:
            return await _transfer(pick, place, robot)
    raise Refusal("invalid", "Give one reach, go, pick or place; or a pick and then a place.")


async def _transfer(pick: Pick | None, place: Place | None, robot: Robot) -> Preview:
    (require_empty_hand if pick else require_load)(robot)
    taken = listed_object(pick, robot) if pick else None
    support = listed_object(place, robot) if place else None
    if taken and taken is support:
        raise Refusal("invalid", "It cannot be put on itself. Choose another place.")
    grasp = grasp_target(pick, taken, robot) if pick else None
    try:
        release = release_target(place, support_of(place, robot), robot) if place else None
        return Preview(await robot.planner.plan_transfer(grasp, release, robot.present))
    except Refusal as refusal:
        # The goal would look behind the arm before it gave up.
        named = taken, support, with_id(robot, refusal.details.get("object"))
        doubtful = [each for each in named if each and is_doubtful(each)]
        if not doubtful or robot.viewpoint is None or refusal.reason == "unreachable":
            raise
        aside = await robot.planner.plan_reveal(doubtful, robot.viewpoint, robot.present)
        if not np.ptp(aside.path, axis=0).any():
            raise
        message = (
            f"The arm hides {doubtful[0].name}. It first moves aside, and then plans the rest."
        )
        return Preview(aside.path, message)
