import asyncio

import pytest

from kinself.client import Refusal
from kinself.mqtt.connection import Connection
from tests.support.live import until

JPEG = b"\xff\xd8 fresh"


@pytest.fixture
async def camera(stage):
    """Answers a request for a snapshot with `camera[name]`, if there is one."""
    answers = {}

    def on_message(topic, _payload, _retained):
        if (answer := answers.get(topic.split("/")[1])) is not None:
            connection.send(topic.removesuffix("/get"), answer)

    connection = Connection(stage.address, ["camera/+/snapshot/get"], on_message)
    running = asyncio.create_task(connection.run())
    await until(lambda: connection.connected)
    connection.send("camera/desk/snapshot", b"\xff\xd8 old", retain=True)
    await connection.flush()
    yield answers
    running.cancel()
    await asyncio.wait([running])


async def test_a_snapshot_is_fresh_and_of_the_camera_that_was_named(stage, camera):
    camera |= {"desk": JPEG, "door": JPEG + b" door"}
    taken = await asyncio.gather(*map(stage.client.snapshot, ["desk", "door"]))
    assert taken == [JPEG, JPEG + b" door"]


@pytest.mark.parametrize(
    ("name", "answer", "said"),
    [
        ("desk", b"", "snapshots = true"),
        ("desk", b"<html>", "no JPEG"),
        ("desk", None, "sent no picture"),
        ("+", JPEG, "no camera's name"),
    ],
)
async def test_a_missing_picture_is_explained(stage, camera, monkeypatch, name, answer, said):
    if answer is None:
        monkeypatch.setattr("kinself.client.snapshots.ANSWER_SECONDS", 0.1)
    camera[name] = answer
    with pytest.raises(Refusal, match=said):
        await stage.client.snapshot(name)
