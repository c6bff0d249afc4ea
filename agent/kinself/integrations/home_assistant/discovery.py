"""Keeps a robot's discovery messages on the broker in step with what it offers."""

from __future__ import annotations

import asyncio
import contextlib

import structlog

from kinself.condition import alongside, until_set
from kinself.errors import Refusal
from kinself.integrations.home_assistant import entities
from kinself.mqtt.connection import Connection
from kinself.protocol import codec
from kinself.protocol.agent import Event, Status
from kinself.protocol.envelope import Request
from kinself.protocol.requests.learners import LearnerList
from kinself.protocol.requests.places import PoseList
from kinself.protocol.requests.routines import RoutineList
from kinself.settings import Settings

log = structlog.get_logger()

POLL_SECONDS = 60.0  # in case an answer or an event was lost


class DiscoveryPublisher:
    """Publishes and removes a robot's entities. This is the service `kinself home-assistant`."""

    def __init__(self, settings: Settings) -> None:
        self._robot = settings.robot
        self._robot_prefix = f"kinself/{settings.robot}/"
        self._discovery_prefix = settings.discovery_prefix + "/"
        self._poses: list[str] | None = None
        self._learners: list[str] | None = None
        self._routines: list[str] | None = None
        self._agent_online = False
        self._on_broker: set[str] = set()  # topics with a retained configuration
        self._announced: dict[str, bytes] = {}
        robot_topics = (
            "status",
            "event",
            "response/pose/list",
            "response/routine/list",
            "response/learner/#",
        )
        discovery_topics = "status", f"+/{entities.node_id(settings.robot)}/+/config"
        topics = [self._robot_prefix + topic for topic in robot_topics]
        topics += [self._discovery_prefix + topic for topic in discovery_topics]
        self._connection = Connection(
            settings, topics, self._on_message, changed=self._on_connection_changed, prefix=""
        )

    async def run(self, shutdown: asyncio.Event) -> None:
        """Serves until `shutdown` is set."""
        async with alongside(self._connection.run()):
            while not shutdown.is_set():
                self._request_lists()
                await until_set(shutdown, POLL_SECONDS)

    def _on_connection_changed(self, connected: bool) -> None:
        if connected:
            self._announce()
            self._request_lists()

    def _on_message(self, topic: str, payload: bytes, _retained: bool) -> None:
        if topic.startswith(self._robot_prefix):
            with contextlib.suppress(Refusal):
                self._on_agent_message(topic.removeprefix(self._robot_prefix), payload)
        elif topic == self._discovery_prefix + "status":
            if payload == b"online":  # Home Assistant has started
                self._announce(again=True)
        elif payload:  # perhaps the button of a pose that was removed while this was not running
            self._on_broker.add(topic.removeprefix(self._discovery_prefix))
            self._remove_stale()

    def _on_agent_message(self, topic: str, payload: bytes) -> None:
        if topic == "status":
            self._agent_online = codec.decode(Status, payload).online
            self._request_lists()
        elif topic == "event":
            if codec.decode(Event, payload).type in ("poses_changed", "routines_changed"):
                self._request_lists()
        elif topic == "response/pose/list":
            if (poses := codec.decode(PoseList, payload).poses) is not None:
                self._poses = [pose.name for pose in poses]
                self._announce()
        elif topic == "response/routine/list":
            if (routines := codec.decode(RoutineList, payload).routines) is not None:
                self._routines = [routine.name for routine in routines]
                self._announce()
        elif topic == "response/learner/list":
            self._learners = codec.decode(LearnerList, payload).available or self._learners
            self._announce()
        elif topic == "response/learner/reload":
            self._request_lists()

    def _request_lists(self) -> None:
        if self._agent_online:
            for verb in ("pose/list", "routine/list", "learner/list"):
                self._connection.send(
                    f"{self._robot_prefix}request/{verb}", Request(id="home-assistant")
                )

    def _announce(self, again: bool = False) -> None:
        """Publishes the configurations that have changed, or with `again` all of them."""
        wanted = entities.configurations(
            self._robot, self._poses or [], self._learners or [], self._routines or []
        )
        changed = {t: p for t, p in wanted.items() if again or self._announced.get(t) != p}
        for topic, payload in changed.items():
            self._connection.send(self._discovery_prefix + topic, payload, retain=True)
        if changed:
            log.info("announced", entities=len(changed))
        self._announced = wanted
        self._on_broker |= wanted.keys()
        self._remove_stale()

    def _remove_stale(self) -> None:
        """Deletes retained configurations that are no longer announced."""
        if None in (self._poses, self._learners, self._routines):
            return  # until the agent has answered, any of them may still be valid
        for topic in self._on_broker - self._announced.keys():
            self._on_broker.remove(topic)
            self._connection.send(self._discovery_prefix + topic, b"", retain=True)
