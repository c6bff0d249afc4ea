"""Goals in joint space. They need no camera."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.errors import Refusal, suggest
from kinself.geometry import Array
from kinself.goals.motion import blocked, move_to_joints, set_gripper
from kinself.goals.robot import Outcome, Robot
from kinself.protocol.goals import ByHand, Go, Goal, Grip, MoveJoints, Pick, Place, Run

HOME = "home"
REST = "rest"
MAX_SHORTFALL = 0.1  # of a joint's range: well beyond the sag of a soft servo


def known_poses(robot: Robot) -> dict[str, list[float]]:
    """The arm's own and the saved ones. A saved `rest` goes before the arm's."""
    info = robot.layout.info
    return ({REST: info.rest} if info.rest else {}) | robot.poses | {HOME: info.home}


def check(goal: Goal, robot: Robot) -> None:
    """Refuses a goal that does not suit this arm, or what it holds."""
    check_names(goal, robot)
    if isinstance(goal, Go) and goal.pose == REST and REST not in robot.poses and robot.held:
        raise Refusal("invalid", "The hand holds something, so it cannot fold. Place that first.")


def check_names(goal: Goal, robot: Robot) -> None:
    """Refuses joints, poses and routines that this arm does not have."""
    info = robot.layout.info
    if isinstance(goal, Run):
        robot.routines.require(goal.name)
    if isinstance(goal, MoveJoints) and (objection := info.objection(goal.joints)):
        raise Refusal("invalid", objection)
    if isinstance(goal, Grip | Pick | Place) and robot.layout.learned.all():
        raise Refusal(
            "invalid", 'This arm has no gripper. Its bridge must list one of kind "gripper".'
        )
    if isinstance(goal, Go):
        poses = known_poses(robot)
        if goal.pose not in poses:
            hint = suggest(goal.pose, poses)
            raise Refusal("invalid", f"There is no saved pose {goal.pose!r}. {hint}")
        if goal.pose in robot.poses and (objection := info.objection(poses[goal.pose])):
            raise Refusal(
                "invalid", f"The limits have changed, so save the pose again. {objection}"
            )


def works_with_owner(goal: Goal, robot: Robot) -> bool:
    """Such a goal does not pause: the owner may be taking something from the jaws."""
    return isinstance(goal, ByHand) or (isinstance(goal, Grip) and goal.opening > robot.opening)


async def move_joints(goal: MoveJoints, robot: Robot) -> Outcome:
    joints = robot.layout.clip(np.array(goal.joints))
    learned = robot.layout.learned
    await _move_to(robot, joints[learned], joints[~learned])
    return Outcome()


async def go(goal: Go, robot: Robot) -> Outcome:
    joints = robot.layout.clip(np.array(known_poses(robot)[goal.pose]))
    await _move_to(robot, joints[robot.layout.learned])
    return Outcome()


async def grip(goal: Grip, robot: Robot) -> Outcome:
    if robot.lowered:  # the hand is to rise with the jaws as this goal leaves them
        robot.lowered = replace(robot.lowered, opening=goal.opening)
    if (result := await set_gripper(robot, goal.opening)).blocked:
        raise blocked(result)
    _require_opened(robot, goal.opening)
    return Outcome()


async def _move_to(robot: Robot, joints: Array, grippers: Array | None = None) -> None:
    _, result = await move_to_joints(robot, joints, grippers=grippers)
    arm = robot.layout.arm
    shortfalls = np.abs(result.joints - joints) / (arm.high - arm.low)
    if shortfalls[worst := int(shortfalls.argmax())] > MAX_SHORTFALL:
        raise Refusal(
            "not_converged",
            f"The joint {arm.names[worst]!r} reads {result.joints[worst]:.3g}, and not "
            f"{joints[worst]:.3g}. Check whether it is jammed, or too weak for its load.",
        )
    if grippers is not None and len(grippers):
        _require_opened(robot, robot.layout.opening_of(grippers))


def _require_opened(robot: Robot, opening: float) -> None:
    """Jaws that close less than they were told have met an object, which is what they are for."""
    if robot.opening < opening - MAX_SHORTFALL:
        raise Refusal(
            "blocked",
            f"The gripper opened to {robot.opening:.2f}, and not to {opening:.2f}. Clear its way.",
        )
