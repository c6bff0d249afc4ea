"""Answers `request/<verb>`, with one module for each feature. No request moves the arm."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate, ParamSpec

from kinself.daemon.components import Components
from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.requests import (
    camera,
    keepouts,
    learners,
    model,
    objects,
    poses,
    routines,
    tools,
)
from kinself.errors import Refusal
from kinself.protocol.envelope import Request, Response
from kinself.protocol.goals import GoalList
from kinself.protocol.stop import Cancel, Cancelled

P = ParamSpec("P")


@dataclass(frozen=True)
class Handler:
    """Answers one verb. A `slow` one waits for the worker or a camera, and holds up no other."""

    answer: Callable[[Request], Awaitable[Response]]
    slow: bool


def handlers(components: Components) -> dict[str, Handler]:
    """By verb, each with the components that it uses. `resume` belongs to the stop controller."""
    robot = components.robot
    scene = components.scene
    worker = components.worker
    storage = components.storage
    publisher = components.publisher
    locator = components.cameras.locator
    plugins = components.settings.plugin_folder
    save_tool = partial(tools.save_tool, scene, storage, publisher)
    return {
        "cancel": _quick(_cancel, components.executor),
        "goal/list": _quick(_list_goals, components.executor),
        "unpause": _quick(components.intruders.overrule),
        "pose/save": _quick(poses.save, robot, storage, publisher),
        "pose/remove": _quick(poses.remove, robot.poses, storage, publisher),
        "pose/list": _quick(poses.list_all, robot.poses),
        "teach/end": _slow(routines.end_teaching, robot.limp, components.executor),
        "routine/set": _quick(routines.set_routine, robot, worker),
        "routine/show": _quick(routines.show, robot.routines),
        "routine/list": _quick(routines.list_all, robot.routines),
        "routine/remove": _quick(routines.remove, robot.routines),
        "keepout/set": _quick(keepouts.set_box, scene, robot.mover, worker, publisher),
        "keepout/remove": _quick(keepouts.remove_box, scene, publisher),
        "keepout/list": _quick(keepouts.list_boxes, scene),
        "contact/list": _quick(keepouts.list_contacts, scene),
        "contact/clear": _quick(keepouts.clear_contacts, scene),
        "locate": _slow(camera.locate, components.cameras),
        "objects": _slow(objects.list_all, components.objects, components.cameras),
        "camera/list": _slow(camera.list_all, locator, components.settings),
        "tool/set": _quick(tools.set_tool, save_tool),
        "tool/remove": _quick(tools.remove, scene, publisher),
        "tool/touch": _slow(tools.touch, tools.Touches(), robot, save_tool),
        "tool/list": _slow(tools.list_all, robot, scene),
        "predict": _slow(model.predict, robot),
        "solve": _slow(model.solve, robot),
        "plan": _slow(model.plan, robot),
        "preview": _slow(model.preview_goals, robot),
        "scene": _slow(model.scene, robot, worker.api, locator, storage, components.settings),
        "export": _slow(model.export, robot, worker.api, locator),
        "learner/list": _quick(learners.list_all, worker, plugins),
        "learner/use": _slow(learners.use, worker, plugins),
        "learner/reload": _slow(learners.reload, worker, plugins),
        "learner/describe": _slow(learners.describe, worker),
        "body/list": _slow(learners.list_bodies, storage, publisher),
        "body/reset": _slow(
            learners.reset_body,
            components.executor,
            worker,
            storage,
            publisher,
            components.base_watch,
        ),
    }


def _quick(
    answer: Callable[Concatenate[Any, P], Awaitable[Response]], *used: P.args, **named: P.kwargs
) -> Handler:
    return Handler(lambda request: answer(request, *used, **named), slow=False)


def _slow(
    answer: Callable[Concatenate[Any, P], Awaitable[Response]], *used: P.args, **named: P.kwargs
) -> Handler:
    return Handler(lambda request: answer(request, *used, **named), slow=True)


async def _list_goals(_request: Request, executor: GoalExecutor) -> GoalList:
    return GoalList(goals=executor.listed())


async def _cancel(request: Cancel, executor: GoalExecutor) -> Cancelled:
    why = "It was cancelled on request."
    if request.client:
        why = "The client that sent it has gone, or no longer waits for it."
    ended = executor.end(Refusal("cancelled", why), request.goal, request.client)
    return Cancelled(cancelled=ended)
