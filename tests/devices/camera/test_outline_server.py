import asyncio
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import cv2
import pytest
from typer.testing import CliRunner

from kinself.devices.camera.intrinsics_file import write_lens
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.service import serve
from kinself.errors import KinselfError
from kinself.mqtt.connection import Connection
from kinself.protocol.camera import Observation
from kinself.protocol.codec import decode
from tests.support.commands import app
from tests.support.desks import CAMERA, LENS, Thing, look_from, overlaps, photograph
from tests.support.live import PATIENCE, until

EXAMPLE = Path(__file__).parents[3] / "examples" / "own_detector.py"
LIME = Thing((0.2, -0.05), (30, 190, 40), (0.04, 0.05))


class Agent:
    """Plays the agent's part for a camera that films one picture."""

    def __init__(self, stage, folder):
        self.stage = stage
        self.folder = folder
        self.frames = []
        self.connection = Connection(stage.address, ["camera/webcam/observation"], self._hear)
        write_lens(folder / "lens.yaml", LENS, "")

    def _hear(self, _topic, payload, _retained):
        self.frames.append(decode(Observation, payload))

    async def film(self, *things, **options):
        video = self.folder / "film.avi"
        writer = cv2.VideoWriter(str(video), cv2.VideoWriter.fourcc(*"MJPG"), 10, LENS.size)
        for seed in range(2):
            writer.write(photograph("wood", things, seed=seed))
        writer.release()
        options = CameraOptions(
            device=str(video), calibration=self.folder / "lens.yaml", loop=True, **options
        )
        settings = self.stage.settings(state_dir=self.folder / "state")
        await self.connection.drain()  # of an earlier camera's frames
        self.frames.clear()
        self.stage.start("camera", partial(serve, settings, options))
        await until(lambda: len(self.frames) > 1)

    async def look(self):
        self.frames.clear()
        self.connection.send("camera/webcam/look", look_from())
        await until(lambda: any(frame.outlines is not None for frame in self.frames))
        return next(frame.outlines for frame in self.frames if frame.outlines is not None)


@pytest.fixture
async def agent(stage, tmp_path):
    agent = Agent(stage, tmp_path)
    async with agent.connection.running():
        await agent.connection.until_connected()
        yield agent


async def test_it_outlines_on_request_and_knows_the_table_after_a_restart(agent, stage):
    await agent.film()
    assert all(f.looks and f.outlines is None and f.changes is None for f in agent.frames)
    agent.connection.send("camera/webcam/look", b'{"lens": 3}')
    assert await agent.look() == []
    await stage.end("camera")

    await agent.film(LIME)
    (outline,) = await agent.look()
    assert outline.sure and overlaps([outline], [LIME])[0] > 0.9

    agent.connection.send("status", b'{"online": true}')
    agent.connection.send("state", b'{"activity": "reach"}')
    await until(lambda: agent.frames[-1].changes)
    agent.connection.send("state", b'{"activity": "idle"}')
    await until(lambda: agent.frames[-1].changes is None)


@pytest.mark.slow
async def test_the_example_detector_answers_with_labels(agent, stage):
    await agent.film(LIME, outlines=False)
    words = [sys.executable, EXAMPLE, "127.0.0.1", str(stage.broker.port)]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as detector:
        try:
            await asyncio.wait_for(asyncio.to_thread(detector.stdout.readline), PATIENCE)
            (outline,) = await agent.look()
        finally:
            detector.kill()
    assert outline.label == "lime" and overlaps([outline], [LIME])[0] > 0.9


def test_detect_finds_objects_in_a_photo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lens(tmp_path / "lens.yaml", LENS, "")
    cv2.imwrite("photo.jpg", photograph("wood", [LIME]))
    cv2.imwrite("bare.jpg", photograph("wood", seed=1))
    cv2.imwrite("other.jpg", photograph("cloth"))
    cv2.imwrite("unmarked.jpg", photograph("wood", marker=(-3, -3)))

    def detect(words):
        line = f"detect {words} --objects --calibration lens.yaml"
        return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout

    for words in "photo.jpg", "photo.jpg --bare bare.jpg --draw seen.png":
        (thing,) = json.loads(detect(words))["objects"]
        assert thing["position"] == pytest.approx([0.2, -0.05, 0.05], abs=0.005)
        assert thing["pixel"] == pytest.approx(CAMERA.pixels(LIME.ring(1).mean(axis=0)), abs=3)
        assert thing["colour"] == "green"
    assert cv2.imread("seen.png").shape == (720, 1280, 3)
    for words, cause in [
        ("unmarked.jpg", "marker 0 is not in the picture"),
        ("photo.jpg --bare other.jpg", "same table"),
        ("photo.jpg --bare bare.jpg --draw bare.jpg", "spoil"),
    ]:
        with pytest.raises(KinselfError, match=cause):
            detect(words)
