"""One robot's topics on an MQTT broker, through a connection that reconnects by itself."""

from __future__ import annotations

import asyncio
import contextlib
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import aiomqtt
from pydantic import BaseModel

from kinself.errors import KinselfError
from kinself.mqtt import auth
from kinself.mqtt.session import Session
from kinself.protocol.codec import encode
from kinself.settings import Address

ANSWER_SECONDS = 4.0
KEEPALIVE_SECONDS = 5
RETRY_SECONDS = 0.1, 2.0  # the first wait and the longest
REFUSED_SECONDS = 1.0, 30.0  # the same, after a refused password or certificate
# Published at QoS 0. amqtt would deliver them at a subscription's QoS 1, at twice the cost.
STREAMS = "arm/state", "camera/+/observation"
MAX_HELD = 1000


def _log() -> Any:
    import structlog  # here, since `kinself stop` would wait for it

    return structlog.get_logger()


@dataclass(frozen=True, eq=False)
class Outgoing:
    """A message to publish. A `held` one is kept until a broker has confirmed it."""

    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False
    held: bool = False


class Outbox:
    """What to publish on the next connection: the held messages, and each topic's retained one."""

    def __init__(self) -> None:
        self._held: dict[Outgoing, None] = {}  # an ordered set
        self._retained: dict[str, Outgoing] = {}

    def add(self, message: Outgoing) -> None:
        """Beyond `MAX_HELD`, the oldest held message is dropped."""
        if message.held:
            self._held[message] = None
            if len(self._held) > MAX_HELD:
                del self._held[next(iter(self._held))]
        elif message.retain:
            self._retained[message.topic] = message

    def confirm(self, message: Outgoing) -> None:
        """A broker has the message."""
        self._held.pop(message, None)

    def held(self) -> list[Outgoing]:
        """The unconfirmed ones, oldest first."""
        return list(self._held)

    def retained(self, last_topic: str | None) -> list[Outgoing]:
        """The latest message of each topic, with that of `last_topic` at the end."""
        return sorted(self._retained.values(), key=lambda message: message.topic == last_topic)


class Connection:
    """A connection to the broker that is made again whenever it breaks.

    `on_message(topic, payload, retained)` is called as each message arrives, so it must be quick.

    `send` never waits and keeps the order. What is sent without a connection is dropped, so that
    no old command can move an arm, unless it is `retain`ed or `held`.

    Topics are the robot's own, unless another `prefix` is given. `changed(connected)` is called
    when the connection is made or lost. `refused(why)` is called each time that a password or a
    certificate is not accepted, and by default logs it. `before()` is awaited ahead of each attempt
    to connect. A `quiet` one logs no failure to connect, as its owner reports `failure`.

    With `saved`, the session is persistent: the broker keeps what arrives while this `role` is
    away, and each message until `saved()` has returned after it.
    """

    def __init__(
        self,
        address: Address,
        topics: Sequence[str],
        on_message: Callable[[str, bytes, bool], None],
        *,
        role: str | None = None,
        will: tuple[str, BaseModel] | None = None,
        retain_will: bool = True,
        keepalive: int = KEEPALIVE_SECONDS,
        changed: Callable[[bool], None] = lambda _connected: None,
        refused: Callable[[str], object] = lambda why: _log().error("not admitted", why=why),
        quiet: bool = False,
        prefix: str | None = None,
        before: Callable[[], Awaitable[None]] | None = None,
        saved: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._address = address
        self._topics = topics
        self._on_message = on_message
        self._changed = changed
        self._before = before
        self._saved = saved
        self._prefix = f"kinself/{address.robot}/" if prefix is None else prefix
        # Read now, so that a bad file fails the start.
        self._first_credentials: auth.Credentials | None = auth.Credentials.read(address)
        # A fixed id makes the broker drop a half-dead earlier connection, whose will would
        # otherwise arrive late and mark the new one offline.
        self._identifier = (
            auth.client_id(address, role)
            if role
            else f"kinself/{address.robot}/{uuid.uuid4().hex[:12]}"
        )
        self._will = will
        self._retain_will = retain_will
        self._keepalive = keepalive
        self._refused = refused
        self._quiet = quiet
        self._session: Session | None = None
        self._outbox = Outbox()
        self._connected = asyncio.Event()
        self.failure: str | None = None  # why the last attempt ended

    @property
    def connected(self) -> bool:
        return self._connected.is_set()

    async def until_connected(self) -> None:
        while not self.connected:
            await self._connected.wait()

    def send(
        self,
        topic: str,
        message: BaseModel | bytes,
        *,
        qos: int = 1,
        retain: bool = False,
        held: bool = False,
    ) -> None:
        """A `held` message is kept until a broker has confirmed it.

        A `retain`ed one that is not `held` is sent again with every new connection.
        """
        payload = message if isinstance(message, bytes) else encode(message)
        outgoing = Outgoing(topic, payload, qos, retain, held)
        self._outbox.add(outgoing)
        if self.connected or held or not retain:  # a retained one follows the subscriptions
            self._start_publishing(outgoing)

    async def flush(self, seconds: float = 2.0) -> bool:
        """Waits for what was sent. True if no held message is left unconfirmed."""
        if self._session:
            await self._session.flush(seconds)
        return not self._outbox.held()

    async def drain(self) -> None:
        """Returns when all that the broker had for this connection at the call has arrived."""
        while True:
            await self.until_connected()
            assert self._session
            if await self._session.queue_is_empty(self._prefix + "none"):
                return

    def ping(self) -> None:
        """Shows the broker that this end is alive."""
        if self._session and self.connected:
            self._session.start(self._session.round_trip(self._prefix + "none"))

    def drop(self) -> None:
        """Breaks the present connection as a fault would, so that the will is published."""
        if self._session:
            self._session.client.break_off()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Runs the connection for the length of a block, without waiting for it to be made."""
        task = asyncio.create_task(self.run())
        try:
            yield self
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def run(self) -> None:
        """Connects and reconnects, with exponential backoff, until cancelled."""
        wait = RETRY_SECONDS[0]
        task = asyncio.current_task()
        assert task is not None
        while True:
            min_wait, max_wait = RETRY_SECONDS
            if self._before:
                await self._before()
            began = asyncio.get_running_loop().time()
            try:
                await self._run_once()
            except (aiomqtt.MqttError, KinselfError) as error:
                if asyncio.get_running_loop().time() - began > 2 * ANSWER_SECONDS:
                    wait = RETRY_SECONDS[0]
                    self.failure = None
                refusal = auth.refusal(error, self._address)
                why = refusal or auth.failure(error, self._address)
                if refusal:
                    min_wait, max_wait = REFUSED_SECONDS
                    self._refused(refusal)
                elif why != self.failure and not self._quiet:
                    _log().warning("no broker, retrying", broker=self._address.broker, why=why)
                self.failure = why
            if task.cancelling():
                raise asyncio.CancelledError
            wait = min(max(wait, min_wait), max_wait)
            await asyncio.sleep(wait)
            wait *= 2

    async def _run_once(self) -> None:
        """One connection. It ends by cancellation or with an `MqttError`."""
        credentials = self._first_credentials
        self._first_credentials = None
        if credentials is None:
            credentials = await asyncio.to_thread(auth.Credentials.read, self._address)
        session = self._new_session(credentials)
        task = asyncio.current_task()
        assert task is not None
        try:
            async with session.client as client:
                self._session = session
                for outgoing in self._outbox.held():
                    self._start_publishing(outgoing)
                if self._topics:
                    await client.subscribe(self._subscriptions())
                if task.cancelling():  # Python 3.11's wait_for can swallow a cancellation
                    raise asyncio.CancelledError
                self._connected.set()
                will_topic = self._will[0] if self._will else None  # "online" goes out last
                for outgoing in self._outbox.retained(last_topic=will_topic):
                    self._start_publishing(outgoing)
                self._changed(True)
                await anext(client.messages)  # none is queued, so this waits for the fault
        finally:
            self._session = None
            session.close()
            if self.connected:
                self._connected.clear()
                self._changed(False)

    def _subscriptions(self) -> list[tuple[str, int]]:
        """Each topic with its QoS."""
        return [(self._prefix + topic, 0 if topic in STREAMS else 1) for topic in self._topics]

    def _new_session(self, credentials: auth.Credentials) -> Session:
        will = None
        if self._will:
            topic, message = self._will
            will = aiomqtt.Will(self._prefix + topic, encode(message), 1, self._retain_will)
        return Session(
            *self._address.host_and_port,
            self._deliver,
            self._saved,
            username=self._address.username,
            password=credentials.password,
            tls_context=credentials.tls,
            identifier=self._identifier,
            will=will,
            timeout=ANSWER_SECONDS,
            keepalive=self._keepalive,
        )

    def _deliver(self, message: aiomqtt.Message) -> None:
        topic = message.topic.value
        own_topic = topic.removeprefix(self._prefix)
        if not topic.startswith(self._prefix):
            return
        # Plain amqtt sends a newcomer the retained messages that other clients have subscribed to.
        wanted = (message.topic.matches(self._prefix + pattern) for pattern in self._topics)
        if message.retain and not any(wanted):
            return
        try:
            self._on_message(own_topic, message.payload, message.retain)
        except Exception:  # one message must not cost the connection
            _log().exception("a message could not be handled", topic=topic)

    def _start_publishing(self, outgoing: Outgoing) -> None:
        if self._session:
            self._session.start(self._publish(self._session.client, outgoing))

    async def _publish(self, client: aiomqtt.Client, outgoing: Outgoing) -> None:
        topic = self._prefix + outgoing.topic
        with contextlib.suppress(aiomqtt.MqttError):
            await client.publish(
                topic, outgoing.payload, outgoing.qos, outgoing.retain, timeout=float("inf")
            )
            self._outbox.confirm(outgoing)
