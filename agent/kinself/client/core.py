"""The client's connection: it sends goals and requests, and waits for their answers."""

from __future__ import annotations

import asyncio
import contextlib
import uuid
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, Self

from pydantic import ValidationError

from kinself.errors import KinselfError, Refusal
from kinself.mqtt.stop_sender import StopReceipt, send_stop
from kinself.mqtt.threaded_connection import ThreadedConnection
from kinself.protocol import codec
from kinself.protocol.agent import GoalStatus, State
from kinself.protocol.envelope import Request
from kinself.protocol.stop import Cancel
from kinself.settings import DEFAULT_BROKER, Address

Message = tuple[str, dict[str, Any]]
Progress = Callable[[GoalStatus], None]

_TOPICS = "status", "state", "event", "health", "goal/status", "response/#"
_PRESENCE_SECONDS = 3.0
_ECHO_SECONDS = 5.0
_MAX_UNREAD = 10_000


class NoAnswer(KinselfError):
    """The broker or the agent cannot be reached."""


class AgentConnection:
    """The part of `Client` that is quick to import, as it needs no goal's or request's model."""

    def __init__(self, broker: str | Address = DEFAULT_BROKER, robot: str | None = None) -> None:
        self._address = _address(broker, robot)
        self._name = uuid.uuid4().hex
        self._connection = ThreadedConnection(
            self._address,
            _TOPICS,
            self._on_message,
            will=("request/cancel", Cancel(client=self._name)),
            changed=self._on_connection_change,
            refused=self._refused,
        )
        self._listeners: set[asyncio.Queue[Message]] = set()
        self._latest: dict[str, dict[str, Any]] = {}
        self._answered = asyncio.Event()
        self._refusal: Refusal | None = None
        self._agent_answered = False  # live, on this connection
        self._awaited_goals = 0
        self._turn = asyncio.Lock()

    async def __aenter__(self) -> Self:
        self._connection.open()
        try:
            async with asyncio.timeout(_PRESENCE_SECONDS):
                await self._answered.wait()
            if self._refusal:
                raise self._refusal
        except BaseException as error:
            await self.__aexit__()
            if not isinstance(error, TimeoutError):
                raise
            why = self._connection.failure or "it does not answer"
            raise NoAnswer(
                f"No broker at {self._address.broker}: {why}. Start it, or check --broker."
            ) from None
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._awaited_goals:  # a broker publishes no will after an orderly end
            self._connection.send("request/cancel", Cancel(client=self._name))
        await self._connection.close()

    async def goal(self, kind: str, progress: Progress | None = None, **fields: Any) -> GoalStatus:
        """Sends any goal and waits for its end. Whatever ends the wait cancels the goal."""
        fields = {"id": uuid.uuid4().hex, **_given(fields), "kind": kind, "client": self._name}
        goal = codec.validate_goal(fields)
        await self._need_agent()
        with self._listening() as messages:
            self._connection.send("goal", goal)
            self._awaited_goals += 1
            try:
                status = await self._await_end(str(goal.id), messages, progress)
            except BaseException:
                self._connection.send("request/cancel", Cancel(goal=goal.id, client=self._name))
                raise
            finally:
                self._awaited_goals -= 1
        if status.state != "succeeded":
            raise _refusal(status.model_dump(exclude_none=True))
        return status

    async def _await_end(
        self, goal_id: str, messages: asyncio.Queue[Message], progress: Progress | None
    ) -> GoalStatus:
        accepted = False
        while True:
            topic, fields = await self._next(messages)
            if topic == "goal/status" and fields.get("id") == goal_id:
                accepted = True
                status = codec.validate(GoalStatus, fields)
                if status.final:
                    return status
                if progress:
                    progress(status)
            elif (
                fields.get("type") == "duplicate_goal"
                and fields["goal"] == goal_id
                and not accepted
            ):
                message = fields["message"]
                return GoalStatus(id=goal_id, state="rejected", reason="invalid", message=message)

    async def request(self, verb: str, **fields: Any) -> dict[str, Any]:
        """Sends any request and returns the fields of its answer."""
        request = codec.validate(self._model_of(verb), {"id": uuid.uuid4().hex, **_given(fields)})
        codec.read_object(codec.encode(request))  # the agent could not answer one that is too large
        await self._need_agent()
        with self._listening() as messages:
            self._connection.send(f"request/{verb}", request)
            while True:
                topic, answer = await self._next(messages)
                if topic == f"response/{verb}" and answer.get("id") == request.id:
                    if not answer.get("ok"):
                        raise _refusal(answer)
                    return answer

    def _model_of(self, verb: str) -> type[Request]:
        """This class sends only requests that have no fields."""
        return Request

    async def stop(self) -> StopReceipt:
        """Stops the arm until `resume`, and returns who confirmed it: see `confirmed`, `message`.

        It raises only if the broker did not pass the stop on.
        """
        self._connection.send("stop", b"{}")  # at once; the second one waits behind nothing
        receipt = await send_stop(self._address)
        if receipt.undelivered:
            raise NoAnswer(receipt.message)
        await self._connection.flush()  # or the first one could undo a later resume
        return receipt

    async def state(self) -> State:
        """What the agent is doing, and how well it knows the arm."""
        await self._need_agent()
        return codec.validate(State, self._latest.get("state", {}))

    async def watch(self) -> AsyncIterator[Message]:
        """Each message of the agent as (topic, fields), starting with `status` and `state`."""
        with self._listening() as messages:
            for message in list(self._latest.items()):
                yield message
            while True:
                yield await messages.get()

    async def _need_agent(self) -> None:
        """A retained "online" can outlive a power cut, so the agent has to answer once.

        Concurrent callers take turns, so that their goals are sent in the order of the calls.
        """
        try:
            async with asyncio.timeout(_PRESENCE_SECONDS + _ECHO_SECONDS), self._turn:
                with self._listening() as messages:
                    async with asyncio.timeout(_PRESENCE_SECONDS):
                        while not (self._online and "state" in self._latest):
                            await messages.get()
                    if not self._agent_answered:
                        self._connection.send("request/pose/list", Request(id=uuid.uuid4().hex))
                    async with asyncio.timeout(_ECHO_SECONDS):
                        while not self._agent_answered:
                            await self._next(messages)
        except TimeoutError:
            raise self._refusal or NoAnswer(
                f"No agent is online for the robot {self._address.robot!r}. "
                "Start `kinself run`, or check --robot"
                + (" and the broker's access list." if self._address.username else ".")
            ) from None

    @property
    def _online(self) -> bool:
        return bool(self._latest.get("status", {}).get("online"))

    async def _next(self, messages: asyncio.Queue[Message]) -> Message:
        topic, fields = await messages.get()
        if topic == "status" and not fields.get("online"):
            raise NoAnswer(
                "The agent or the broker went away, or this program was suspended. "
                "No goal resumes: send it again."
            )
        return topic, fields

    @contextlib.contextmanager
    def _listening(self) -> Iterator[asyncio.Queue[Message]]:
        messages: asyncio.Queue[Message] = asyncio.Queue()
        self._listeners.add(messages)
        try:
            yield messages
        finally:
            self._listeners.discard(messages)

    def _on_connection_change(self, connected: bool) -> None:
        if connected:
            self._refusal = None
            self._answered.set()
        else:
            self._on_message("status", b'{"online": false}', False)

    def _refused(self, why: str) -> None:
        self._refusal = Refusal("not_admitted", why)
        self._answered.set()

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            fields = codec.read_object(payload)
        except Refusal:
            return
        if topic in ("status", "state"):
            self._latest[topic] = fields
        if not retained:
            self._agent_answered = self._online
        for messages in self._listeners:
            if messages.qsize() >= _MAX_UNREAD:
                messages.get_nowait()
            messages.put_nowait((topic, fields))


def _address(broker: str | Address, robot: str | None) -> Address:
    given = {"broker": broker}
    if isinstance(broker, Address):
        if robot is None:
            return broker
        given = {name: getattr(broker, name) for name in Address.model_fields}
    try:
        return Address.model_validate(given | _given({"robot": robot}))
    except ValidationError as error:
        raise KinselfError(codec.explain(error, Address)) from None


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _refusal(fields: dict[str, Any]) -> Refusal:
    return Refusal(**{"reason": "internal", "message": "No reason was given.", **fields})
