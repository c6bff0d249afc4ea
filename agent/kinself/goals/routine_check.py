"""What can be told of a routine's steps before the arm moves."""

from __future__ import annotations

import math

import numpy as np

from kinself.errors import Refusal, suggest
from kinself.goals import joints, plausibility
from kinself.goals.robot import Robot
from kinself.goals.targets import pose_task, tool_named
from kinself.objects import colours
from kinself.planning.results import Workspace
from kinself.protocol import goals
from kinself.protocol.steps import Choice, Grasp, Loop, Path, Release, Step, flattened

BATCH = 250  # targets in one question, so that a slow learner answers in time


def check_values(name: str, steps: list[Step], robot: Robot, workspace: Workspace | None) -> None:
    """Units, limits and names: what does not depend on where the arm is, or what it holds."""
    for step in flattened(steps):
        action = step.action
        with step.naming():
            if isinstance(action, goals.Run) and action.name == name:
                raise Refusal("invalid", "A routine cannot run itself.")
            choice = action.each if isinstance(action, Loop) else step.choice
            if isinstance(choice, Choice) and choice.colour and choice.colour not in colours.WORDS:
                hint = suggest(choice.colour, colours.WORDS)
                raise Refusal("invalid", f"No object has the colour {choice.colour!r}. {hint}")
            if isinstance(action, goals.Goal):
                plausibility.check(action, workspace)
                joints.check_names(action, robot)
            elif isinstance(action, Grasp | Release):
                joints.check_names(goals.Grip(opening=action.opening), robot)
            elif isinstance(action, Path):
                farthest = max(action.points, key=lambda point: math.hypot(*point.position))
                plausibility.check(farthest, workspace)
                if len(action.points[0].joints) != len(names := robot.layout.arm.names):
                    raise Refusal("invalid", f"Each point needs the joints {', '.join(names)}.")


def check_hand(steps: list[Step], robot: Robot) -> None:
    """The first step that takes or lets go must suit what the hand holds now."""
    for step in flattened(steps):
        takes = isinstance(step.action, goals.Pick | Grasp)
        with step.naming():
            if takes and robot.holding:
                raise Refusal("invalid", "The hand already holds something. Place that first.")
            if isinstance(step.action, goals.Place) and not robot.holding:
                raise Refusal("invalid", "The hand holds nothing. Pick something first.")
        if takes or isinstance(step.action, goals.Place | Release | goals.Run):
            return


async def check_targets(steps: list[Step], robot: Robot) -> None:
    """Tools, and whether fixed targets are in reach. What comes after `learn` cannot be told."""
    targets = []
    for step in flattened(steps):
        goal = step.action
        if isinstance(goal, goals.Learn):
            break
        if isinstance(goal, goals.Reach | goals.LookAt | goals.Follow):
            with step.naming():
                tool = await tool_named(goal.tool, robot)
            if (
                isinstance(goal, goals.Reach)
                and goal.position
                and not (goal.frame or goal.or_closest)
            ):
                targets.append((step, pose_task(goal, robot, tool, np.eye(4))))
    for start in range(0, len(targets), BATCH):
        batch = targets[start : start + BATCH]
        found = await robot.planner.surely_in_reach([task for _, task in batch], robot.present)
        for (step, task), sure in zip(batch, found, strict=True):
            if not sure:
                with step.naming():
                    await robot.planner.solve(task, robot.present)
