"""One coroutine for each kind of goal. It returns its success's fields, or raises a refusal."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from kinself.goals.follow import follow
from kinself.goals.joints import go, grip, move_joints
from kinself.goals.learn import learn
from kinself.goals.pick import pick
from kinself.goals.place import place
from kinself.goals.reach import look_at, reach
from kinself.goals.robot import Outcome, Robot
from kinself.goals.routine import run
from kinself.goals.teach import limp, teach
from kinself.protocol import goals


async def execute(goal: goals.Goal, robot: Robot) -> Outcome:
    return await _COROUTINES[type(goal)](goal, robot)


_COROUTINES: dict[type[goals.Goal], Callable[[Any, Robot], Awaitable[Outcome]]] = {
    goals.Learn: learn,
    goals.Reach: reach,
    goals.MoveJoints: move_joints,
    goals.Follow: follow,
    goals.LookAt: look_at,
    goals.Grip: grip,
    goals.Go: go,
    goals.Pick: pick,
    goals.Place: place,
    goals.Limp: limp,
    goals.Teach: teach,
    goals.Run: partial(run, execute=execute),
}
