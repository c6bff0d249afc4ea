"""A camera whose frames' age is only assumed, on a clock that the test turns."""

import asyncio
import json
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from kinself.daemon import camera_delay, frame_history, observations
from kinself.daemon.camera_delay import TimedMove
from kinself.daemon.observations import ObservationBuffer
from kinself.perception.frames import FrameResolver

ASSUMED, PERIOD, SECONDS, SETTLE = 0.5, 0.1, 0.93, 0.15
SQUARE = np.array([[0, 0], [30, 0], [30, 30], [0, 30]])


class Film:
    """The marker goes to and fro between x = 0 and 0.1 m, which is 100 pixels."""

    def __init__(self, monkeypatch):
        self.now = 1000.0
        for module in camera_delay, frame_history, observations:
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(observations, "SILENT_SECONDS", 600)  # these two run on the real clock
        monkeypatch.setattr(observations, "COLLECT_SECONDS", 600)
        self.cameras = ObservationBuffer(FrameResolver("7", "camera", "top"), Mock())
        self.times, self.places = [0.0], [0.0]
        self.assumed = True
        for _ in range(3):
            self.frame(0)

    def frame(self, delay):
        self.now += PERIOD
        x = np.interp(self.now - delay, self.times, self.places)
        noise = np.random.default_rng(round(1000 * (self.now - delay))).normal(0, 0.03, (4, 2))
        corners = (SQUARE + np.array([1000 * x, 0]) + noise).tolist()
        marker = {"id": "7", "position": [x, 0, 0.5], "corners": corners, "side": 0.04}
        lens = {"fx": 500, "fy": 500, "cx": 320, "cy": 240}
        message = {"age": ASSUMED, "size": [640, 480], "lens": lens, "markers": [marker]}
        message["age_assumed"] = self.assumed
        self.cameras.on_observation("top", json.dumps(message).encode(), False)

    async def sample(self, delay):
        """After one move: the sample's error and the wait. `delay` is by the move's own time."""
        began = self.now + 0.01
        start, end = self.places[-1], 0.1 - self.places[-1]
        shares = np.linspace(0, 1, 50)
        self.times += list(began + SECONDS * shares)
        self.places += list(start + (end - start) * (3 * shares**2 - 2 * shares**3))
        while self.now < began + SECONDS:
            self.frame(delay(self.now - began))
        ended = self.now
        move = TimedMove(began, began, SECONDS)
        looking = asyncio.create_task(self.cameras.look(ended, SETTLE, move))
        while not looking.done():
            assert self.now < ended + 4
            self.frame(delay(self.now - began))
            for _ in range(5):
                await asyncio.sleep(0)
        return abs(looking.result()[0]["top"]["7"][0, 3] - end), self.now - ended


@pytest.fixture
def film(monkeypatch):
    return Film(monkeypatch)


@pytest.mark.parametrize("delay", [0.02, 0.12, 0.3, 0.5, 0.9, 1.8])
async def test_the_wait_follows_the_true_delay_and_no_sample_is_stale(film, delay):
    errors, waits = np.transpose([await film.sample(lambda _: delay) for _ in range(4)])
    assert errors.max() < 3e-4
    assert waits.max() < delay + 3.5 * PERIOD
    frame = film.cameras.history.newest["top"]
    assert -1.5 * PERIOD < frame.timed - (film.now - delay) <= 0


@pytest.mark.parametrize("onset", [-1, 0.2, 0.6, 0.7, 0.8, 0.9])
@pytest.mark.parametrize("pace", [0, 0.5], ids=["frozen", "lagging"])
async def test_a_delay_that_grows_after_it_was_measured_spoils_no_sample(film, onset, pace):
    for _ in range(3):
        await film.sample(lambda _: 0.05)
    assert film.cameras.lead("top") > 0.3
    error, _ = await film.sample(lambda t: np.clip(0.05 + (1 - pace) * (t - onset), 0.05, ASSUMED))
    assert error < 3e-4


async def test_a_stated_age_is_taken_at_its_word(film):
    film.assumed = None
    for _ in range(3):
        _, wait = await film.sample(lambda _: 0.05)
    assert wait > ASSUMED - PERIOD / 2


async def test_a_stream_that_broke_off_is_measured_anew(film):
    for _ in range(3):
        await film.sample(lambda _: 0.05)
    film.now += 5
    film.frame(0.05)
    assert film.cameras.lead("top") == 0
