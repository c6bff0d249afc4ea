"""The work in progress on one network connection to the broker."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import aiomqtt

from kinself.mqtt.aiomqtt_client import AiomqttClient

T = TypeVar("T")


class Session:
    """A client, and the tasks that end with its connection. It passes `options` on to aiomqtt.

    With `saved`, the broker keeps the subscriptions and the queue for the next connection, and a
    message is acknowledged only when `saved()` has returned after it.
    """

    def __init__(
        self,
        host: str,
        port: int,
        on_message: Callable[[aiomqtt.Message], None],
        saved: Callable[[], Awaitable[None]] | None,
        **options: Any,
    ) -> None:
        self._on_message = on_message
        self._saved = saved
        self._tasks: set[asyncio.Task[Any]] = set()
        self._unacknowledged: set[asyncio.Task[None]] = set()
        self._arrivals = 0  # of messages at QoS 1, which are those that a broker queues
        persistent = saved is not None
        self.client = AiomqttClient(
            host,
            port,
            self._receive,
            manual_ack=persistent,
            clean_session=not persistent,
            **options,
        )

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that `close` cancels."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def flush(self, seconds: float) -> None:
        """Waits for the tasks that have been started so far."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds)

    async def queue_is_empty(self, unused_topic: str) -> bool:
        """Makes a round trip to the broker. False if a message came meanwhile, or the trip failed.

        A broker answers ahead of the messages that it has queued, but sends some of those as soon
        as earlier ones are acknowledged. So the queue is empty after a round trip without any.
        """
        arrivals = self._arrivals
        if self._unacknowledged:
            await asyncio.wait(self._unacknowledged)
        trip = self.start(self.round_trip(unused_topic))
        await asyncio.wait([trip])
        return not trip.cancelled() and trip.result() and arrivals == self._arrivals

    async def round_trip(self, unused_topic: str) -> bool:
        """Whether the broker answers. Unsubscribing needs no permission."""
        try:
            await self.client.unsubscribe(unused_topic)
        except aiomqtt.MqttError:
            return False
        return True

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self.client.close_socket()

    def _receive(self, message: aiomqtt.Message) -> None:
        self._arrivals += message.qos > 0
        self._on_message(message)
        if self._saved and message.qos:
            task = self.start(self._acknowledge(message, self._saved))
            self._unacknowledged.add(task)
            task.add_done_callback(self._unacknowledged.discard)

    async def _acknowledge(
        self, message: aiomqtt.Message, saved: Callable[[], Awaitable[None]]
    ) -> None:
        await saved()
        self.client.acknowledge(message)
