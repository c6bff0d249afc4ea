"""Keeps the page in step with the robot."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Sequence

import numpy as np
import structlog
import viser

from kinself.client import Client, NoAnswer
from kinself.client.accuracy import accuracy
from kinself.condition import alongside, until_set
from kinself.errors import KinselfError, Refusal
from kinself.geometry import Array
from kinself.integrations.view.actions import Actions
from kinself.integrations.view.panel import Panel, Panels
from kinself.integrations.view.picture import PictureView
from kinself.integrations.view.scene import ERROR_COLOURS, ERROR_MILLIMETRES, SceneView
from kinself.integrations.view.server import HOST, LocalServer
from kinself.integrations.view.steering import Aim, Steering
from kinself.mqtt.connection import Connection
from kinself.protocol import codec
from kinself.protocol.agent import State
from kinself.protocol.codec import Fields
from kinself.protocol.devices import ArmCommand, ArmState
from kinself.settings import Address

log = structlog.get_logger()


BUSY_REFRESH_SECONDS = 0.2  # while something changes
IDLE_REFRESH_SECONDS = 1.0
REFRESH_TIMEOUT_SECONDS = 30.0
PATH_POINTS = 100
MOVED_RADIANS = 3e-3  # less is the encoders' noise

_OFFLINE = {"summary": "", "faults": ["The agent is offline."]}


async def serve(
    address: Address, port: int, shutdown: asyncio.Event, camera: str | None = None
) -> None:
    """Runs the view until `shutdown` is set."""
    async with Client(address) as client:
        panels = Panels()
        server = LocalServer(port, panels.serve)
        try:
            page = Page(server, panels, client, address, camera)
            print(f"Open http://{HOST}:{server.get_port()}/", flush=True)
            await page.run(shutdown)
        finally:
            server.stop()


class Page:
    """Follows the agent and the arm, and asks for what the panel, picture and scene show."""

    def __init__(
        self,
        server: viser.ViserServer,
        panels: Panels,
        client: Client,
        address: Address,
        camera: str | None,
    ) -> None:
        self._panels = panels
        self._client = client
        self._arm = Connection(address, ["arm/state", "arm/command"], self._on_arm_message)
        self._changed = asyncio.Event()
        self._scene = SceneView(server)
        self._picture = PictureView(client, panels, camera)
        self._steering = Steering(server, self._scene, panels, self._changed.set)
        self._actions = Actions(client, panels, self._steering, self._picture)
        self._state: State | None = None  # None while the agent is offline
        self._joints: list[float] = []
        self._command: list[list[float]] = []  # sent to the arm, and not drawn yet
        self._planned_for: object = None  # the joints, target and boxes of the path shown
        self._path: Array = np.zeros((0, 3))
        panels.on_action = self._on_action
        panels.show("robot", address.robot)
        marks = zip(ERROR_COLOURS, ERROR_MILLIMETRES, strict=True)
        panels.show("legend", [(colour, f"{size} mm") for colour, size in marks])
        self._show_state()

    async def run(self, shutdown: asyncio.Event) -> None:
        """Updates the page until `shutdown` is set, and then cancels the goals that it sent."""
        async with alongside(
            self._arm.run(),
            self._follow_agent(),
            self._refresh_forever(),
            self._picture.run(),
            self._actions.cancel_unwatched_goals(),
        ):
            await shutdown.wait()
        await self._actions.cancel()

    def _on_action(self, panel: Panel, fields: Fields) -> None:
        self._actions.start(panel, fields)
        self._changed.set()

    def _on_arm_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(Refusal):
            if topic == "arm/state":
                joints = codec.decode(ArmState, payload).joints
                same_arm = len(joints) == len(self._joints)
                if not (same_arm and np.allclose(joints, self._joints, atol=MOVED_RADIANS)):
                    self._joints = joints
                    self._changed.set()
            elif not retained and self._joints:
                self._command = [self._joints, *codec.decode(ArmCommand, payload).waypoints]

    async def _follow_agent(self) -> None:
        online = False
        state = None
        async for topic, fields in self._client.watch():
            if topic == "status":
                online = bool(fields.get("online"))
            elif topic == "state":
                with contextlib.suppress(Refusal):
                    state = codec.validate(State, fields)
            elif topic == "event":
                self._panels.note(str(fields.get("message", "")))
            elif topic == "goal/status" and fields.get("state") not in ("accepted", "running"):
                self._panels.note(_outcome_text(fields), bad=fields.get("state") != "succeeded")
                for warning in fields.get("warnings") or []:
                    self._panels.note(str(warning), bad=True)
            if topic in ("status", "state"):
                self._state = state if online else None
                self._show_state()
                self._changed.set()

    def _show_state(self) -> None:
        if (state := self._state) is None:
            self._panels.show("state", _OFFLINE)
            return
        error = state.expected_error
        expected = "untrained" if error is None else f"expected error {error * 1000:.1f} mm"
        activity = state.activity + ", paused" * state.paused + ", holding" * state.holding
        devices = {"arm": state.arm_online, "camera": state.camera_online}
        faults = [f"The {device} is offline." for device, online in devices.items() if not online]
        shown = {
            "summary": f"{activity}\n{state.samples} samples stored · {expected}",
            "faults": [*faults, state.problem] if state.problem else faults,
            "stopped": state.activity == "stopped",
            "holding": state.holding,
        }
        self._panels.show("state", shown)

    async def _refresh_forever(self) -> None:
        """Polls the agent, but only while a page is open: every answer costs the worker time."""
        while True:
            self._changed.clear()
            if self._state and self._panels.open:
                try:
                    async with asyncio.timeout(REFRESH_TIMEOUT_SECONDS):
                        await self._refresh()
                    self._show_state()
                except NoAnswer:  # also a dead agent whose retained status says "online"
                    self._panels.show("state", _OFFLINE)
                except (KinselfError, TimeoutError) as error:
                    log.debug("not refreshed", why=str(error))  # `state` shows the cause
            await asyncio.sleep(BUSY_REFRESH_SECONDS)
            await until_set(self._changed, IDLE_REFRESH_SECONDS - BUSY_REFRESH_SECONDS)

    async def _refresh(self) -> None:
        request = self._client.request
        await self._picture.find_camera()
        boxes = (await request("keepout/list"))["boxes"]
        self._scene.show_boxes(boxes)
        self._panels.show("boxes", [box["name"] for box in boxes])
        self._panels.show("routines", [each.name for each in await self._client.routines()])
        learners = await request("learner/list")
        if not self._actions.switching_learner:
            available = list(dict.fromkeys([*learners["available"], learners["active"]]))
            self._panels.show("learners", {"active": learners["active"], "available": available})
        scene = await request("scene")
        self._scene.show_scene(scene)
        self._panels.show("tools", [tool["id"] for tool in scene.get("tools", [])])
        errors = {p["samples"]: p["expected_error"] * 1000 for p in scene["curve"]}
        self._panels.show("curve", sorted(point for point in errors.items() if point[1] > 0))
        if "tip" in scene and self._steering.target is None:
            self._steering.suggest(scene["tip"]["position"])
            self._show_plan("Type a position, or drag the arrows in 3-D.")
        await self._refresh_path(boxes)
        self._picture.show_scene(scene, boxes, self._path)

    async def _refresh_path(self, boxes: list[Fields]) -> None:
        """The path under way, or at rest the one that is planned to the owner's target."""
        target = self._steering.target if self._steering.chosen else None
        at_rest = self._state and self._state.activity in ("idle", "stopped")
        query = self._joints, target, boxes
        if self._command:
            waypoints = self._command
            self._command = []
            self._planned_for = None
            await self._show_path(waypoints, target.tool if target else None)
        elif at_rest and self._planned_for != query:
            self._planned_for = query
            await (self._plan(target) if target else self._show_path([], None))

    async def _plan(self, target: Aim) -> None:
        start = self._joints
        try:
            plan = await self._client.request("plan", **target.as_goal())
            await self._show_path([start, *plan["waypoints"]], target.tool)
            self._show_plan("The purple line is the planned path.")
        except Refusal as refusal:
            await self._show_path([], None)
            self._show_plan(refusal.message, bad=True)

    def _show_plan(self, text: str, bad: bool = False) -> None:
        self._panels.show("plan", {"text": text, "bad": bad})

    async def _show_path(self, waypoints: Sequence[Sequence[float]], tool: str | None) -> None:
        """Draws the tip's path, interpolated in joint space, where its segments are straight."""
        poses = []
        if waypoints:
            corners = np.array([row for row in waypoints if len(row) == len(waypoints[-1])])
            steps = np.linspace(0, len(corners) - 1, PATH_POINTS)
            joints = np.column_stack([np.interp(steps, range(len(corners)), q) for q in corners.T])
            poses = await self._client.predict(joints, tool=tool)
        self._path = np.reshape([pose.position for pose in poses], (-1, 3))
        self._scene.show_path(self._path)


def _outcome_text(status: Fields) -> str:
    return f"Goal {status.get('state')}. {status.get('message', '')} {accuracy(status)}".strip()
