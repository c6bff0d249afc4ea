"""An embedded broker on loopback, for trying kinself without Mosquitto. Needs the extra `demo`."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator
from typing import Any

from amqtt.broker import Broker

HOST = "127.0.0.1"
GRACE_SECONDS = 2  # of silence, beyond a client's keepalive


class _Broker(Broker):  # type: ignore[misc]
    """amqtt 0.12's broker, without the faults by which it loses messages, stops and wills."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._serving: set[object] = set()  # the handlers of the clients that have fully joined

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """Only in answer to a SUBSCRIBE.

        amqtt also calls this for a newcomer, with each of the other clients' subscriptions. If
        those change meanwhile, its loop raises, and nothing that the newcomer sends is passed on.
        """
        if self._get_handler(session) in self._serving:
            await super()._publish_retained_messages_for_subscription(subscription, session)

    async def _client_message_loop(self, session: Any, handler: Any) -> None:
        """Passes on all of a client's messages before its disconnection, which would drop them.

        Also disconnects a client with a will that outstays its keepalive, which amqtt only logs.
        """
        if session.will_flag:
            handler.handle_read_timeout = handler._reader_task.cancel
        wait_disconnect = handler.wait_disconnect

        async def wait_disconnect_and_delivery() -> Any:
            packet = await wait_disconnect()
            while not session.delivered_message_queue.empty():
                await asyncio.sleep(0)
            return packet

        handler.wait_disconnect = wait_disconnect_and_delivery
        self._serving.add(handler)
        try:
            await super()._client_message_loop(session, handler)
        finally:
            self._serving.discard(handler)


@contextlib.asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[str]:
    """Yields its address. Port 0 takes any free one."""
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    if not port:
        with socket.socket() as probe:
            probe.bind((HOST, 0))
            port = probe.getsockname()[1]
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "timeout_disconnect_delay": GRACE_SECONDS,
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    try:
        yield f"mqtt://{HOST}:{port}"
    finally:
        await broker.shutdown()


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """amqtt leaves a task to fail whenever a client goes without acknowledging a message."""
    return "ProtocolHandler.mqtt_publish()" not in record.getMessage()
