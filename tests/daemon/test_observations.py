"""The agent's end of a camera that rests."""

import asyncio
import json
import time
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest

from kinself.daemon import observations
from kinself.daemon.observations import SILENT_SECONDS, WAKING_FRAMES, ObservationBuffer
from kinself.errors import Refusal
from kinself.perception.frames import FrameResolver
from kinself.protocol.camera import MAX_REST_SECONDS


@pytest.fixture
def cameras():
    return ObservationBuffer(FrameResolver("7", "camera", "top"), Mock())


def send(cameras, x=0.0, camera="top", **fields):
    message = {"markers": [{"id": "3", "position": [x, 0, 0.5]}], **fields}
    cameras.on_observation(camera, json.dumps(message).encode(), False)


async def waits(task):
    for _ in range(5):
        await asyncio.sleep(0)
    return not task.done()


async def test_a_marker_moved_during_the_rest_is_taken_from_new_frames(cameras):
    send(cameras, 0.1, resting=True)
    waking = asyncio.create_task(cameras.until_awake())
    for _ in range(WAKING_FRAMES):
        send(cameras, camera="side", markers=[])
        assert await waits(waking)
        send(cameras, 0.2)
    assert not await waits(waking)
    assert cameras.locator.base_from("3")[0, 3] == 0.2


async def test_frames_that_were_held_up_make_no_sample_of_a_later_move(cameras):
    send(cameras, 0.1, clock=100.0)
    looking = asyncio.create_task(cameras.look(time.monotonic()))
    for _ in range(observations.FRAMES_PER_SAMPLE):
        send(cameras, 0.1, clock=100.0)
    assert await waits(looking)
    for _ in range(observations.FRAMES_PER_SAMPLE):
        send(cameras, 0.2, clock=1000.0)
    assert (await looking)[0]["top"]["3"][0, 3] == 0.2


@pytest.mark.parametrize("hidden", [False, True])
async def test_only_a_tip_that_may_yet_show_is_waited_for(cameras, monkeypatch, hidden):
    monkeypatch.setattr(observations, "COLLECT_SECONDS", 600)
    monkeypatch.setattr(observations, "SILENT_SECONDS", 600)
    send(cameras)
    is_hidden = AsyncMock(return_value=hidden)
    looking = asyncio.create_task(cameras.look(time.monotonic(), is_hidden=is_hidden))
    send(cameras)
    assert await waits(looking) != hidden
    looking.cancel()


async def test_a_camera_at_its_full_rate_is_not_waited_for(cameras):
    send(cameras)
    assert not await waits(asyncio.create_task(cameras.until_awake()))
    assert not await waits(asyncio.create_task(cameras.need()))


async def test_a_resting_camera_must_send_a_frame_before_a_goal_relies_on_it(cameras, monkeypatch):
    send(cameras, resting=True)
    needing = asyncio.create_task(cameras.need())
    assert await waits(needing)
    send(cameras, resting=True)
    assert not await waits(needing)
    monkeypatch.setattr(observations, "SILENT_SECONDS", 0.01)
    with pytest.raises(Refusal, match="No camera is sending"):
        await cameras.need()


@pytest.mark.parametrize(("resting", "allowed"), [(False, 0), (True, MAX_REST_SECONDS)])
def test_the_pause_of_a_resting_camera_is_no_silence(cameras, monkeypatch, resting, allowed):
    clock = SimpleNamespace(now=time.monotonic())
    monkeypatch.setattr(observations, "time", SimpleNamespace(monotonic=lambda: clock.now))
    send(cameras, resting=resting)
    clock.now += allowed + SILENT_SECONDS - 0.1
    assert cameras.live
    clock.now += 0.2
    assert not cameras.live
