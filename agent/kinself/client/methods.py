"""The protocol's goals and requests as the typed methods of `Client`."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping
from inspect import Parameter, Signature
from typing import Any, TypeVar

from pydantic import BaseModel

from kinself.client.core import AgentConnection
from kinself.client.snapshots import Snapshots
from kinself.errors import Refusal, suggest
from kinself.protocol import codec, goals
from kinself.protocol.agent import GoalStatus
from kinself.protocol.camera import CameraList, KnownCamera, Located
from kinself.protocol.envelope import Request, Response
from kinself.protocol.requests import VERBS
from kinself.protocol.requests.model import Pose, Predicted, Solved
from kinself.protocol.requests.objects import ObjectList, SeenObject
from kinself.protocol.requests.routines import KnownRoutine, RoutineList, ShownRoutine
from kinself.protocol.requests.tools import KnownTool, ToolList, Touched
from kinself.settings import DEFAULT_BROKER, Address

Answer = TypeVar("Answer", bound=BaseModel)
Vector = Iterable[float]
Quaternion = Mapping[str, float]  # with the keys x, y, z and w


def _goal_method(
    model: type[goals.Goal], *positional: str
) -> Callable[..., Coroutine[Any, Any, GoalStatus]]:
    """A method that sends this goal. It takes the goal's other fields, and `progress`, by name."""
    kind = model.model_fields["kind"].default
    fields = model.own_fields().items()
    defaults = {name: Parameter.empty if f.is_required() else f.default for name, f in fields}
    defaults["progress"] = None
    parameters = [
        Parameter(
            name, Parameter.POSITIONAL_OR_KEYWORD, default=defaults.pop(name, Parameter.empty)
        )
        for name in ("self", *positional)
    ]
    parameters += [Parameter(n, Parameter.KEYWORD_ONLY, default=d) for n, d in defaults.items()]
    signature = Signature(parameters)

    async def send(self: Client, *arguments: Any, **keywords: Any) -> GoalStatus:
        given = signature.bind(self, *arguments, **keywords).arguments
        given |= {name: _plain(given[name]) for name in given.keys() & model.model_fields}
        del given["self"]
        if "path" in given:  # a corner may be a bare position
            given["path"] = [c if isinstance(c, dict) else {"position": c} for c in given["path"]]
        return await self.goal(kind, **given)

    send.__name__ = send.__qualname__ = kind
    send.__doc__ = model.__doc__
    send.__signature__ = signature  # type: ignore[attr-defined]
    return send


class Client(AgentConnection):
    """A connection to one robot's agent, for use in `async with`. Its goals end when it does.

    Metres and radians, in the base frame. A pixel is [u, v] from a snapshot's top left.
    """

    def __init__(self, broker: str | Address = DEFAULT_BROKER, robot: str | None = None) -> None:
        super().__init__(broker, robot)
        self._snapshots = Snapshots(self._address)

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        await self._snapshots.close()

    def _model_of(self, verb: str) -> type[Request]:
        if verb not in VERBS:
            raise Refusal("invalid", f"There is no request {verb!r}.")
        return VERBS[verb][0]

    async def _ask(self, model: type[Answer], verb: str, **fields: Any) -> Answer:
        return codec.validate(model, await self.request(verb, **_plain(fields)))

    learn = _goal_method(goals.Learn, "moves", "until", "progress")
    reach = _goal_method(goals.Reach, "position", "orientation")
    follow = _goal_method(goals.Follow, "path")
    look_at = _goal_method(goals.LookAt, "position")
    move_joints = _goal_method(goals.MoveJoints, "joints")
    grip = _goal_method(goals.Grip, "opening")
    go = _goal_method(goals.Go, "pose")
    pick = _goal_method(goals.Pick, "position")
    place = _goal_method(goals.Place, "position")
    limp = _goal_method(goals.Limp)
    teach = _goal_method(goals.Teach, "name")
    run = _goal_method(goals.Run, "name")

    @contextlib.asynccontextmanager
    async def by_hand(
        self, name: str | None = None, *, held: bool = False
    ) -> AsyncIterator[asyncio.Task[GoalStatus]]:
        """The arm is limp for the length of the block. With a `name`, that teaches a routine.

        It gives the goal's task, which a stop or the time limit ends early.
        """
        limp = asyncio.Event()

        def on_status(status: GoalStatus) -> None:
            if status.progress:
                limp.set()

        kind = "limp" if name is None else "teach"
        goal = asyncio.create_task(self.goal(kind, on_status, name=name, held=held))
        goal.add_done_callback(lambda _: limp.set())
        try:
            await limp.wait()
            if goal.done():
                goal.result()
            yield goal
            if not goal.done():
                with contextlib.suppress(Refusal):  # it has just ended, and says why
                    await self.request("teach/end")
            await goal
        finally:
            goal.cancel()
            await asyncio.gather(goal, return_exceptions=True)

    async def routines(self) -> list[KnownRoutine]:
        """The routines that `run` may name."""
        return (await self._ask(RoutineList, "routine/list")).routines or []

    async def routine(self, name: str) -> list[dict[str, Any]]:
        """A routine's steps."""
        return (await self._ask(ShownRoutine, "routine/show", name=name)).steps or []

    async def set_routine(self, name: str, steps: Iterable[Mapping[str, Any]]) -> None:
        """Saves steps as a routine, in the place of any of that name."""
        await self._ask(Response, "routine/set", name=name, steps=steps)

    async def remove_routine(self, name: str) -> None:
        """Forgets a routine."""
        await self.request("routine/remove", name=name)

    async def resume(self) -> None:
        """Lifts a stop."""
        await self.request("resume")

    async def predict(self, joints: Iterable[Vector], *, tool: str | None = None) -> list[Pose]:
        """Forward kinematics: the pose of the marker, or of `tool`, in each configuration."""
        return (await self._ask(Predicted, "predict", joints=joints, tool=tool)).poses or []

    async def solve(
        self,
        position: Vector,
        orientation: Quaternion | None = None,
        *,
        tool: str | None = None,
        direction: Vector | None = None,
    ) -> list[float]:
        """Inverse kinematics: a configuration that reaches the target. Nothing moves."""
        target = {"position": position, "orientation": orientation, "direction": direction}
        return (await self._ask(Solved, "solve", tool=tool, **target)).joints or []

    async def locate(
        self, pixel: Vector, height: float = 0.0, camera: str | None = None
    ) -> list[float]:
        """The position that a pixel shows, given its height above the table."""
        answer = await self._ask(Located, "locate", pixel=pixel, height=height, camera=camera)
        return list(answer.position or ())

    async def objects(self) -> list[SeenObject]:
        """What stands within the arm's reach now. `pick` and `place` take an id as `object`."""
        return (await self._ask(ObjectList, "objects")).objects or []

    async def snapshot(self, camera: str | None = None) -> bytes:
        """A fresh picture as a JPEG. With only one camera, its name may be left out."""
        if camera is None:
            camera = (await self.camera()).name
        return await self._snapshots.take(camera)

    async def cameras(self) -> list[KnownCamera]:
        """Each camera with its lens, its pose and the markers that it sees."""
        return (await self._ask(CameraList, "camera/list")).cameras or []

    async def camera(self, name: str | None = None) -> KnownCamera:
        """The camera of that name, or else the one whose pixels goals mean: the fixed one."""
        known = {camera.name: camera for camera in await self.cameras()}
        if name is not None:
            if name not in known:
                raise Refusal("invalid", f"There is no camera {name!r}. {suggest(name, known)}")
            return known[name]
        # Never another in its place, where the same pixel shows another spot.
        usual = [camera for camera in known.values() if camera.default] or known.values()
        live = [camera for camera in usual if camera.online and camera.size]
        if len(live) > 1:
            names = ", ".join(repr(camera.name) for camera in live)
            raise Refusal("invalid", f'There are several cameras: {names}. Name one as "camera".')
        if not live:
            message = "No camera with pictures is sending. Start `kinself camera`."
            if others := [
                camera.name for camera in known.values() if camera.online and camera.size
            ]:
                message = f'The usual camera is not sending. Name {others[0]!r} as "camera".'
            raise Refusal("camera_offline", message)
        return live[0]

    async def tools(self) -> list[KnownTool]:
        """The tools that goals may name."""
        return (await self._ask(ToolList, "tool/list")).tools or []

    async def set_tool(
        self, name: str, position: Vector, orientation: Quaternion | None = None
    ) -> None:
        """Defines a tool by its pose in the frame of the hand's marker."""
        await self._ask(Response, "tool/set", name=name, position=position, orientation=orientation)

    async def touch_tool(
        self, name: str, position: Vector | None = None, *, restart: bool = False
    ) -> Touched:
        """Notes that the tool rests on one fixed spot. A few such touches determine the tool."""
        return await self._ask(Touched, "tool/touch", name=name, position=position, restart=restart)

    async def remove_tool(self, name: str) -> None:
        """Forgets a tool."""
        await self.request("tool/remove", name=name)


def _plain(value: Any) -> Any:
    """Any iterable as a list, any mapping or message as a dict, and numpy's numbers as Python's."""
    if isinstance(value, Mapping | BaseModel):
        return {name: _plain(part) for name, part in dict(value).items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(part) for part in value]
    return value
