import asyncio
import contextlib
import json

import numpy as np
import pytest
from structlog.testing import capture_logs

from kinself.client import Client, NoAnswer
from kinself.mqtt import connection as connection_module
from kinself.mqtt.aiomqtt_client import AiomqttClient
from kinself.mqtt.connection import MAX_HELD, Connection
from kinself.protocol.agent import GoalStatus, Status
from kinself.settings import Address
from tests.support.live import free_port, until


@contextlib.asynccontextmanager
async def running(url, topics=("#",), robot="arm", **options):
    """A connection, with the messages that it receives in `received`."""
    received = []
    connection = Connection(
        Address(broker=url, robot=robot), topics, lambda *m: received.append(m), **options
    )
    connection.received, task = received, asyncio.create_task(connection.run())
    try:
        yield connection
    finally:
        task.cancel()
        await asyncio.wait([task])
    assert task.cancelled()


async def test_messages_keep_their_order_and_their_robot(mosquitto):
    async with running(mosquitto.url) as ours, running(mosquitto.url, [], "other") as theirs:
        await until(lambda: ours.connected and theirs.connected)
        theirs.send("n", b"theirs", held=True)
        assert await theirs.flush(60)
        for number in range(200):
            ours.send("n", b"%d" % number)
        await until(lambda: len(ours.received) >= 200)
        assert ours.received == [("n", b"%d" % number, False) for number in range(200)]


async def test_a_broker_that_restarts_empty_gets_what_was_retained_or_held(mosquitto):
    changes = []
    async with running(mosquitto.url, changed=changes.append) as connection:
        connection.send("state", b"old", retain=True)
        await until(lambda: connection.received)
        mosquitto.kill()
        await until(lambda: not connection.connected)
        connection.send("state", b"new", retain=True)
        connection.send("arm/command", b"stale")
        connection.send("event", b"kept", held=True)
        assert not await connection.flush()
        with pytest.MonkeyPatch.context() as patch:
            sent, publish = [], AiomqttClient.publish

            async def spy(client, topic, payload, *rest, **more):
                sent.append(payload)
                await publish(client, topic, payload, *rest, **more)

            patch.setattr(AiomqttClient, "publish", spy)
            mosquitto.start()
            await until(lambda: connection.connected)
            assert await connection.flush(60)
        assert sent == [b"kept", b"new"]
        assert changes == [True, False, True]
        async with running(mosquitto.url) as late:
            assert await until(lambda: late.received) == [("state", b"new", True)]


async def test_a_broker_that_accepts_and_never_answers_is_left_and_tried_again(monkeypatch):
    monkeypatch.setattr(connection_module, "ANSWER_SECONDS", 0.1)
    closed = []

    async def silent(reader, writer):
        closed.append(await reader.read())
        writer.close()

    async with await asyncio.start_server(silent, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with running(url) as connection:
            await until(lambda: len(closed) >= 3)
            assert not connection.connected
            assert "timed out" in connection.failure


async def test_the_will_goes_out_when_the_connection_breaks(mosquitto):
    will = "status", Status(online=False)
    async with running(mosquitto.url) as watcher, running(mosquitto.url, will=will) as connection:
        await until(lambda: watcher.connected and connection.connected)
        connection._session.client._client.socket().shutdown(2)
        assert (await until(lambda: watcher.received))[0][:2] == (
            "status",
            b'{"online":false,"protocol":1}',
        )


async def test_a_handler_that_raises_does_not_cost_the_connection(mosquitto):
    changes = []
    async with running(mosquitto.url, changed=changes.append) as connection:
        connection._on_message = lambda _topic, payload, _retained: connection.received.append(
            int(payload)
        )
        await until(lambda: connection.connected)
        with capture_logs():
            connection.send("n", b"no number")
            connection.send("n", b"1")
            assert await until(lambda: connection.received) == [1]
        assert changes == [True]


async def test_held_messages_are_bounded():
    connection = Connection(Address(), [], print)
    for number in range(MAX_HELD + 5):
        connection.send("event", b"%d" % number, held=True)
    assert [held.payload for held in connection._outbox.held()] == [
        b"%d" % n for n in range(5, 1005)
    ]


async def test_a_client_says_that_there_is_no_broker(monkeypatch):
    monkeypatch.setattr("kinself.client.core._PRESENCE_SECONDS", 0.2)
    with pytest.raises(NoAnswer, match=r"No broker at mqtt://127\.0\.0\.1"):
        async with Client(f"mqtt://127.0.0.1:{free_port()}"):
            pass


async def test_a_client_sends_paths_and_glances_as_the_protocol_has_them(mosquitto):
    turn = {"x": 0, "y": 0, "z": 0, "w": 1}
    async with running(mosquitto.url, ["goal"]) as agent, Client(mosquitto.url) as client:
        agent.send("state", b"{}", retain=True)
        agent.send("status", Status(online=True), retain=True)
        path = [np.zeros(3), {"position": np.ones(3), "orientation": turn}]
        for call, expected in [
            (
                client.follow(path, speed=0.1),
                {
                    "speed": 0.1,
                    "path": [{"position": [0, 0, 0]}, {"position": [1, 1, 1], "orientation": turn}],
                },
            ),
            (
                client.look_at(np.ones(3), distance=0.2, frame="cup"),
                {"kind": "look_at", "position": [1, 1, 1], "distance": 0.2, "frame": "cup"},
            ),
        ]:
            waiting = asyncio.create_task(call)
            goal = json.loads((await until(lambda: agent.received)).pop()[1])
            assert {name: goal[name] for name in expected} == expected
            agent.send("goal/status", GoalStatus(id=goal["id"], state="succeeded"))
            assert (await waiting).state == "succeeded"


async def test_a_socket_that_closes_right_after_a_publish_is_not_watched(mosquitto):
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _loop, what: errors.append(what))
    connection = Connection(Address(broker=mosquitto.url), [], lambda *_: None)
    running = asyncio.create_task(connection.run())
    await until(lambda: connection.connected)
    paho = connection._session.client._client
    paho.publish("kinself/arm/goal", b"{}")
    paho._sock_close()
    await asyncio.sleep(0)  # the write was scheduled first, so it has had its turn
    assert errors == []
    running.cancel()
    await asyncio.wait([running])


async def test_more_than_the_socket_takes_at_once_arrives_whole_and_in_order(mosquitto):
    payloads = [bytes([number]) * 2**20 for number in range(16)]
    async with running(mosquitto.url) as connection:
        await connection.until_connected()
        for payload in payloads:
            connection.send("n", payload)
        await until(lambda: len(connection.received) == len(payloads))
        assert [payload for _, payload, _ in connection.received] == payloads
