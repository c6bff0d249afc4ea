"""What the agent publishes about itself and its goals."""

from __future__ import annotations

from typing import Literal

from pydantic import ConfigDict

from kinself.protocol.values import VERSION, LenientMessage

GoalState = Literal["accepted", "running", "succeeded", "failed", "cancelled", "rejected"]


class GoalStatus(LenientMessage):
    """How one goal stands, on `goal/status`."""

    id: str | None
    state: GoalState
    progress: float | None = None
    paused: bool | None = None  # while it runs; `message` says why
    moves: int | None = None
    reason: str | None = None
    message: str | None = None
    error: float | None = None
    angle_error: float | None = None
    verified: bool | None = None
    closest: tuple[float, float, float] | None = None
    expected_error: float | None = None
    object: int | None = None  # the id of the object that it is about
    position: tuple[float, float, float] | None = None  # of that object's top
    step: str | None = None  # of a routine that failed: "3", or "3.1" in a loop
    warnings: list[str] | None = None  # what changed under the goal, as sentences

    @property
    def final(self) -> bool:
        return self.state not in ("accepted", "running")


class Status(LenientMessage):
    """Whether the agent takes goals, on `status`. It is also the agent's will."""

    online: bool
    protocol: int = VERSION


class Problem(LenientMessage):
    """A fault that lasts. Its `type` is that of its event, if it has one."""

    type: str
    message: str


class State(LenientMessage):
    """What the agent is doing and what is wrong, on `state`."""

    activity: str
    learner: str
    samples: int
    expected_error: float | None
    arm_online: bool = False
    camera_online: bool = False
    protected: str | None = None
    holding: bool = False
    sees_objects: bool = False  # False: only the boxes and the table are avoided
    paused: bool = False
    watching: bool = False  # for people, in the running goal or the last
    problem: str | None = None  # all their messages
    problems: list[Problem] | None = None


class Health(LenientMessage):
    """Seconds, bytes, and `cpu` as a share of one core, over the last ten seconds."""

    uptime: float
    loop_lag: float
    cpu: float
    frames_per_second: float
    agent_memory: int | None
    worker_memory: int | None
    store_size: int | None
    disk_free: int | None


class Event(LenientMessage):
    """Something that has happened, on `event`."""

    model_config = ConfigDict(extra="allow")

    type: str
    message: str
