"""Where a `place` is to set its object down: at a spot, or on or in another object."""

from __future__ import annotations

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import norm, normalize
from kinself.goals.looking import listed_object, with_id
from kinself.goals.robot import Robot
from kinself.planning.tasks import ReleaseTarget
from kinself.protocol.goals import Place
from kinself.scene.objects import TableObject
from kinself.scene.solids import depth_in

TOLERANCE = 0.01  # metres: an object that is seen further from its spot is misplaced


def release_target(goal: Place, support: TableObject | None, robot: Robot) -> ReleaseTarget:
    if support:
        return _onto(support, goal.yaw, robot)
    if goal.pixel:
        return ReleaseTarget(robot.locate(goal.pixel, 0.0, goal.camera), goal.yaw)
    spot = np.array(goal.position) if goal.position else robot.base_from(goal.frame)[:3, 3]
    return ReleaseTarget(spot, goal.yaw)


def support_of(goal: Place, robot: Robot) -> TableObject | None:
    """A pixel on what lies in a bowl means the bowl. Of a stack, the top is meant."""
    if (thing := listed_object(goal, robot)) is None:
        return None
    objects = sorted(robot.objects or [], key=lambda each: each.top)
    for other in objects if goal.pixel else []:
        if other.hollow and depth_in(other, thing.position) > 0:
            return other
    for other in objects:
        if not thing.hollow and other.support == thing.id and depth_in(other, thing.position) > 0:
            thing = other
    return thing


def _onto(support: TableObject, yaw: float | None, robot: Robot) -> ReleaseTarget:
    """On a stack the spot is nearer the middle of what is below, so errors do not add up."""
    if support.sigmas[[0, 2]].max() > max(TOLERANCE, support.hollow * support.size[1] / 6):
        message = f"The camera cannot make out the top of {support.name}."
        remedy = 'Move it clear of other things, or give the "position" of its top.'
        raise Refusal("unseen", f"{message} {remedy}", **support.fields)
    spot = np.append(support.position[:2], support.level)
    if support.hollow:
        return ReleaseTarget(spot, yaw, support)
    if (below := with_id(robot, support.support)) and not below.hollow:
        offset = (below.position - spot)[:2]
        if norm(offset) < 2 * TOLERANCE:
            spot[:2] += normalize(offset) * min(norm(offset), support.size[1] / 6, TOLERANCE / 2)
    return ReleaseTarget(spot, yaw, unsure_level=float(support.sigmas[2]))
