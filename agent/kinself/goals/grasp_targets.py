"""What a `pick` is to take: from the goal's own measurements, and from what the camera sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.goals.robot import Robot
from kinself.perception.frames import oriented
from kinself.planning.tasks import GraspTarget
from kinself.protocol.goals import Pick
from kinself.scene.objects import TableObject
from kinself.scene.scene import LEVEL_ERROR
from kinself.scene.solids import depth_in, solids_of

DEFAULT_HEIGHT = 0.03  # metres, of an object that the camera does not make out
UNKNOWN_WIDTH = 0.04  # likewise
CLICKED_SHARE = 0.7  # of that height: between its middle and its top
MIN_HEIGHT = 0.003
TALL = 0.045  # metres: the jaws pass over what is half as high
CLICK_ERROR = 0.005  # a pixel so near the middle of a top is meant to be that middle


def grasp_target(goal: Pick, thing: TableObject | None, robot: Robot) -> GraspTarget:
    """The camera supplies what the goal leaves open, if it sees an object that agrees with it."""
    if thing and (goal.object or abs((goal.height or thing.top) - thing.top) < LEVEL_ERROR):
        seen = as_seen(goal, thing, robot)
        if goal.pixel and goal.height:
            top = robot.locate(goal.pixel, goal.height, goal.camera)
            return replace(seen, top=top) if norm(top - seen.top) < CLICK_ERROR else seen
        return seen
    yaws = _yaws(goal)
    if goal.pixel and _is_bare_click(goal, robot) and (eye := robot.viewpoint) is not None:
        # It lies somewhere along the pixel's ray, so wide jaws close along that.
        x, y, _ = robot.locate(goal.pixel, CLICKED_SHARE * DEFAULT_HEIGHT)
        sight = float(np.arctan2(y - eye[1], x - eye[0]))
        top = np.array([x, y, DEFAULT_HEIGHT])
        if not _object_with_top(robot, top):
            return GraspTarget(top, DEFAULT_HEIGHT, UNKNOWN_WIDTH, [sight, sight + np.pi])
    if goal.pixel:
        top = robot.locate(goal.pixel, goal.height or DEFAULT_HEIGHT, goal.camera)
    elif goal.position:
        top = np.array(goal.position)
    else:
        marker = robot.base_from(goal.frame, goal.height)
        top = marker[:3, 3]
        if not yaws and oriented(marker):
            yaws = list(np.arctan2(marker[1, 0], marker[0, 0]) + np.arange(4) * np.pi / 2)
    height = goal.height or float(top[2])
    if height < MIN_HEIGHT:
        raise Refusal(
            "invalid",
            f"That top is {height * 1000:.0f} mm above the table. Name the middle of the object's "
            'top, or give its "height".',
        )
    thing = _object_with_top(robot, top)
    if thing is None or thing.shape == "unsure" or abs(thing.top - top[2]) > LEVEL_ERROR:
        return GraspTarget(top, height, goal.width, yaws, thing)
    height = min(height, max(top[2] - thing.bottom, MIN_HEIGHT))
    return GraspTarget(top, height, goal.width, yaws, thing, sized=True)


def as_seen(goal: Pick, thing: TableObject, robot: Robot) -> GraspTarget:
    for other in robot.objects or []:
        if other.support == thing.id and not thing.hollow:
            message = f"It is under {other.name}. Take that off first."
            raise Refusal("crowded", message, **other.fields)
    top = np.append(thing.position[:2], goal.height or thing.top)
    height = float(top[2] - thing.bottom)
    if height < MIN_HEIGHT:  # the height was given as its own, and it stands on something
        top[2], height = thing.top, goal.height or float(thing.size[2])
    return GraspTarget(top, height, goal.width, _yaws(goal), thing, sized=True, eye=robot.viewpoint)


def _yaws(goal: Pick) -> list[float]:
    return [] if goal.yaw is None else [goal.yaw, goal.yaw + np.pi]


def _object_with_top(robot: Robot, top: Array) -> TableObject | None:
    """Of those around that point the nearest in height, but not a bowl that it lies in."""
    around = [
        each
        for each in robot.objects or []
        if (depth := depth_in(each, top)) > -CLICK_ERROR
        and not (each.hollow and depth > CLICK_ERROR and abs(each.top - top[2]) > CLICK_ERROR)
    ]
    return min(around, key=lambda each: abs(each.top - top[2]) + each.hollow, default=None)


def _is_bare_click(goal: Pick, robot: Robot) -> bool:
    """Such a pixel may lie anywhere on its object."""
    measured = goal.height or goal.width or goal.yaw is not None
    return bool(goal.pixel and not (measured or goal.camera) and robot.objects is not None)


def unlisted(goal: Pick, target: GraspTarget, robot: Robot) -> TableObject | None:
    """What the camera has not made out may show, now that the jaws have pushed it."""
    size = np.array([UNKNOWN_WIDTH, UNKNOWN_WIDTH, target.height])
    return TableObject(0, "box", target.top, size) if _is_bare_click(goal, robot) else None


def lower(goal: Pick, target: GraspTarget, robot: Robot) -> GraspTarget:
    """For a tall object that the jaws have passed through, though the camera shows it as before.

    A box of half the height has the same outline, if it reaches as much further from the camera.
    """
    thing = target.thing
    if not (thing and target.eye is not None and target.height > TALL):
        return target
    sight = thing.position - target.eye
    if sight[2] >= 0:
        return target
    further = sight * target.height / 2 / -sight[2]
    body = solids_of(thing)[0]  # which the way there must still clear
    lying = replace(
        thing,
        shape="box",
        position=thing.position + further * [0.5, 0.5, 1],
        size=np.array([thing.size[0] + norm(further[:2]), thing.size[1], target.height / 2]),
        yaw=float(np.arctan2(sight[1], sight[0])),
        room=np.vstack([thing.room, [*body.centre[:2], *2 * body.extent[[2, 0, 1]], body.yaw]]),
    )
    return as_seen(goal, lying, robot)
