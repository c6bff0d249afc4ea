"""Follows the robot's topics for the pages, on one connection, so that their order is kept."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections import OrderedDict, deque
from collections.abc import Callable

import numpy as np

from kinself.errors import Refusal
from kinself.integrations.view.browsers import Browsers
from kinself.mqtt.connection import Connection
from kinself.protocol import codec
from kinself.protocol.agent import Event, GoalStatus, State
from kinself.protocol.codec import Fields
from kinself.protocol.devices import ArmCommand, ArmInfo, ArmState
from kinself.protocol.goals import ListedGoal
from kinself.settings import Address

MAX_LOG = 60
MAX_GOALS = 200  # whose fields are remembered until they end
MOVED_RADIANS = 3e-3  # less is the encoders' noise

_TOPICS = (
    *("status", "state", "event", "goal", "goal/status"),
    *("arm/info", "arm/status", "arm/state", "arm/command", "arm/result"),
)


class RobotFeed:
    """Shows the parts that static/core/store.js lists. `on_activity` gets each state's activity."""

    def __init__(
        self, address: Address, browsers: Browsers, on_activity: Callable[[str], None]
    ) -> None:
        self._show = browsers.show
        self._on_activity = on_activity
        self._connection = Connection(
            address,
            _TOPICS,
            self._on_message,
            changed=self._show_link,
            refused=lambda why: self._show_link(False, why=why),
        )
        self._count = itertools.count()
        self._log: deque[Fields] = deque(maxlen=MAX_LOG)
        self._goals: OrderedDict[object, Fields] = OrderedDict()
        self._joints: list[float] = []
        self._online = False
        self.info: ArmInfo | None = None

    @property
    def connected(self) -> bool:
        return self._connection.connected

    async def run(self) -> None:
        await self._connection.run()

    def _show_link(self, connected: bool, why: str | None = None) -> None:
        self._online &= connected
        self._show("link", {"broker": connected, "agent": self._online, "why": why})
        if not connected:
            self._show("command", None)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(Refusal):
            fields = codec.read_object(payload)
            if topic.startswith("arm/"):
                self._on_arm(topic, fields, retained)
            else:
                self._on_agent(topic, fields)

    def _on_agent(self, topic: str, fields: Fields) -> None:
        if topic == "status":
            self._online = fields.get("online") is True
            self._show_link(True)
        elif topic == "state":
            state = codec.validate(State, fields)
            self._show("state", state.model_dump())
            self._on_activity(state.activity)
            self._mark_lasting({problem.type for problem in state.problems or []})
        elif topic == "event":
            event = codec.validate(Event, fields)
            self._note(type=event.type, message=event.message)
        elif topic == "goal":
            listed = codec.validate_goal(fields).model_dump(include=set(ListedGoal.model_fields))
            self._goals[listed["id"]] = listed
            if len(self._goals) > MAX_GOALS:
                self._goals.popitem(last=False)
        else:
            status = codec.validate(GoalStatus, fields)
            self._show("statuses", next(self._count))
            if status.final:
                goal = self._goals.pop(status.id, None) if status.id else None
                self._note(status=status.model_dump(exclude_none=True), goal=goal)

    def _on_arm(self, topic: str, fields: Fields, retained: bool) -> None:
        if topic == "arm/info":
            self.info = codec.validate(ArmInfo, fields)
            self._show("info", self.info.model_dump())
        elif topic == "arm/status":
            self._show("bridge_says", str(fields.get("message") or ""))
        elif topic == "arm/state":
            state = codec.validate(ArmState, fields)
            same_arm = len(state.joints) == len(self._joints)
            if not (same_arm and np.allclose(state.joints, self._joints, atol=MOVED_RADIANS)):
                self._joints = state.joints
            self._show(
                "arm", state.model_dump(include={"moving", "limp"}) | {"joints": self._joints}
            )
        elif topic == "arm/result":
            self._show("command", None)
        elif not retained and self._joints:
            self._show("command", [self._joints, *codec.validate(ArmCommand, fields).waypoints])

    def _mark_lasting(self, types: set[str]) -> None:
        """The events that began a problem, which is over once the state no longer has it."""
        marked = [e | {"lasting": True} if e.get("type") in types else e for e in self._log]
        self._log = deque(marked, maxlen=MAX_LOG)
        self._show("log", marked)

    def _note(self, **entry: object) -> None:
        now = time.time()
        self._log.appendleft({"key": f"{now} {next(self._count)}", "time": now, **entry})
        self._show("log", list(self._log))
