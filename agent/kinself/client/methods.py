"""The protocol's goals and requests as typed methods, which `Client` inherits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from kinself.errors import Refusal, suggest
from kinself.protocol import codec
from kinself.protocol.agent import GoalStatus
from kinself.protocol.camera import CameraList, KnownCamera, Located
from kinself.protocol.requests.model import Pose, Predicted, Solved
from kinself.protocol.requests.tools import KnownTool, ToolList, Touched

Progress = Callable[[GoalStatus], None]
Vector = Iterable[float]
Quaternion = Mapping[str, float]  # with the keys x, y, z and w


class ProtocolMethods(ABC):
    """Metres and radians, in the base frame. A pixel is [u, v] from a snapshot's top left."""

    @abstractmethod
    async def goal(self, kind: str, progress: Progress | None = None, **fields: Any) -> GoalStatus:
        """Sends any goal and waits for its end."""

    @abstractmethod
    async def request(self, verb: str, **fields: Any) -> dict[str, Any]:
        """Sends any request and returns the fields of its answer."""

    async def learn(
        self, moves: int | None = None, until: float | None = None, progress: Progress | None = None
    ) -> GoalStatus:
        """Explores for at most `moves` moves, or until the expected error is `until`."""
        return await self.goal("learn", progress, moves=moves, until=until)

    async def reach(
        self,
        position: Vector | None = None,
        orientation: Quaternion | None = None,
        *,
        tolerance: float | None = None,
        frame: str | None = None,
        or_closest: bool = False,
        tool: str | None = None,
        direction: Vector | None = None,
        pixel: Vector | None = None,
        height: float | None = None,
    ) -> GoalStatus:
        """Takes the marker, or `tool`, to a position, or to what `pixel` shows at `height`."""
        return await self.goal(
            "reach",
            position=_floats(position),
            orientation=_parts(orientation),
            tolerance=tolerance,
            frame=frame,
            or_closest=or_closest,
            tool=tool,
            direction=_floats(direction),
            pixel=_floats(pixel),
            height=height,
        )

    async def follow(
        self,
        path: Iterable[Vector | Mapping[str, Any]],
        *,
        speed: float | None = None,
        tolerance: float | None = None,
        frame: str | None = None,
        tool: str | None = None,
        direction: Vector | None = None,
    ) -> GoalStatus:
        """Traces lines. Each corner is a position, or maps `position` and `orientation`."""
        given = (c if isinstance(c, Mapping) else {"position": c} for c in path)
        corners = [{k: _floats(v) if k == "position" else v for k, v in c.items()} for c in given]
        return await self.goal(
            "follow",
            path=corners,
            speed=speed,
            tolerance=tolerance,
            frame=frame,
            tool=tool,
            direction=_floats(direction),
        )

    async def look_at(
        self,
        position: Vector,
        *,
        distance: float | None = None,
        frame: str | None = None,
        tool: str | None = None,
    ) -> GoalStatus:
        """Points the z axis of the marker, or of `tool`, at a position."""
        return await self.goal(
            "look_at", position=_floats(position), distance=distance, frame=frame, tool=tool
        )

    async def move_joints(self, joints: Vector) -> GoalStatus:
        """Moves to a configuration, grippers included."""
        return await self.goal("move_joints", joints=_floats(joints))

    async def grip(self, opening: float) -> GoalStatus:
        """Sets the gripper, from closed (0) to open (1)."""
        return await self.goal("grip", opening=opening)

    async def go(self, pose: str) -> GoalStatus:
        """Moves to a saved pose, or to "home"."""
        return await self.goal("go", pose=pose)

    async def pick(
        self,
        position: Vector | None = None,
        *,
        frame: str | None = None,
        pixel: Vector | None = None,
        height: float | None = None,
        width: float | None = None,
        yaw: float | None = None,
    ) -> GoalStatus:
        """Lifts the object whose top has its middle at `position`, marker `frame` or `pixel`."""
        return await self.goal(
            "pick",
            position=_floats(position),
            frame=frame,
            pixel=_floats(pixel),
            height=height,
            width=width,
            yaw=yaw,
        )

    async def place(
        self,
        position: Vector | None = None,
        *,
        frame: str | None = None,
        pixel: Vector | None = None,
        yaw: float | None = None,
    ) -> GoalStatus:
        """Sets the held object down at `position`, marker `frame` or `pixel`."""
        return await self.goal(
            "place", position=_floats(position), frame=frame, pixel=_floats(pixel), yaw=yaw
        )

    async def resume(self) -> None:
        """Lifts a stop."""
        await self.request("resume")

    async def predict(self, joints: Iterable[Vector], *, tool: str | None = None) -> list[Pose]:
        """Forward kinematics: the pose of the marker, or of `tool`, in each configuration."""
        answer = await self.request("predict", joints=[_floats(q) for q in joints], tool=tool)
        return codec.validate(Predicted, answer).poses or []

    async def solve(
        self,
        position: Vector,
        orientation: Quaternion | None = None,
        *,
        tool: str | None = None,
        direction: Vector | None = None,
    ) -> list[float]:
        """Inverse kinematics: a configuration that reaches the target. Nothing moves."""
        answer = await self.request(
            "solve",
            position=_floats(position),
            orientation=_parts(orientation),
            tool=tool,
            direction=_floats(direction),
        )
        return codec.validate(Solved, answer).joints or []

    async def locate(
        self, pixel: Vector, height: float = 0.0, camera: str | None = None
    ) -> list[float]:
        """The position that a pixel shows, given its height above the table."""
        answer = await self.request("locate", pixel=_floats(pixel), height=height, camera=camera)
        return list(codec.validate(Located, answer).position or ())

    async def cameras(self) -> list[KnownCamera]:
        """Each camera with its lens, its pose and the markers that it sees."""
        return codec.validate(CameraList, await self.request("camera/list")).cameras or []

    async def camera(self, name: str | None = None) -> KnownCamera:
        """The camera of that name, or else the only live one that has pictures."""
        known = {camera.name: camera for camera in await self.cameras()}
        if name is not None:
            if name not in known:
                raise Refusal("invalid", f"There is no camera {name!r}. {suggest(name, known)}")
            return known[name]
        live = [camera for camera in known.values() if camera.online and camera.size]
        if len(live) > 1:
            names = ", ".join(repr(camera.name) for camera in live)
            raise Refusal("invalid", f'There are several cameras: {names}. Name one as "camera".')
        if not live:
            raise Refusal(
                "camera_offline", "No camera with pictures is sending. Start `kinself camera`."
            )
        return live[0]

    async def tools(self) -> list[KnownTool]:
        """The tools that goals may name."""
        return codec.validate(ToolList, await self.request("tool/list")).tools or []

    async def set_tool(
        self, name: str, position: Vector, orientation: Quaternion | None = None
    ) -> None:
        """Defines a tool by its pose in the frame of the hand's marker."""
        await self.request(
            "tool/set", name=name, position=_floats(position), orientation=_parts(orientation)
        )

    async def touch_tool(
        self, name: str, position: Vector | None = None, *, restart: bool = False
    ) -> Touched:
        """Notes that the tool rests on one fixed spot. A few such touches determine the tool."""
        answer = await self.request(
            "tool/touch", name=name, position=_floats(position), restart=restart
        )
        return codec.validate(Touched, answer)

    async def remove_tool(self, name: str) -> None:
        """Forgets a tool."""
        await self.request("tool/remove", name=name)


def _floats(values: Vector | None) -> list[float] | None:
    return None if values is None else [float(value) for value in values]


def _parts(orientation: Quaternion | None) -> dict[str, float] | None:
    return dict(orientation) if orientation else None
