"""The camera on a real broker: from a video, from a stream, and from a stand-in for the driver."""

import asyncio
import contextlib
import json
import time
from functools import partial
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from structlog.testing import capture_logs

from kinself.devices.camera import discovery, frame_rate
from kinself.devices.camera.intrinsics_file import write_lens
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.service import open_camera, serve
from kinself.devices.camera.source import Source
from kinself.errors import KinselfError
from kinself.mqtt.connection import Connection
from kinself.setup import probes
from tests.support.live import until
from tests.support.photos import marker, photograph, pose, webcam, write_video

LENS = webcam(320, 240)
PICTURE = photograph(LENS, [(marker(7), pose((0, 0, 0.2), (0.4, 0, 0)))])
PERIOD = 0.03


class Driver:
    """Video4Linux as OpenCV shows it, handing each frame over four frames late."""

    def __init__(self):
        self.plugged = True
        self.open = 0
        self.grabs = 0
        self.decoded = 0
        self.picture = PICTURE
        self.asked = {}

    def __call__(self, *_):
        self.open += 1
        return self

    def release(self):
        self.open -= 1

    def set(self, key, value):
        self.asked[key] = value

    def grab(self):
        time.sleep(PERIOD)
        self.stamp = time.monotonic() - 4 * PERIOD
        self.grabs = self.grabs + 1
        return self.plugged

    def get(self, key):
        return 1000 * self.stamp if key == cv2.CAP_PROP_POS_MSEC else self.asked.get(key, -1)

    def retrieve(self):
        self.decoded += 1
        return True, self.picture


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", driver := Driver())
    return driver


@pytest.fixture
def start(stage, tmp_path):
    write_lens(path := tmp_path / "camera.yaml", LENS, "")

    def start(device="/dev/stand-in", **options):
        options = CameraOptions(device=str(device), calibration=path, **options)
        return stage.start("camera", partial(serve, stage.address, options))

    return start


@pytest.fixture
async def received(stage):
    received = []
    topics = ["camera/webcam/observation"]
    connection = Connection(
        stage.address, topics, lambda _, payload, __: received.append(json.loads(payload))
    )
    connecting = asyncio.create_task(connection.run())
    await until(lambda: connection.connected)
    yield received
    connecting.cancel()
    await asyncio.wait([connecting])


def assert_shows_the_marker(observation):
    (seen,) = observation["markers"]
    assert seen["id"] == "7" and seen["position"] == pytest.approx([0, 0, 0.2], abs=0.002)


async def test_late_frames_say_how_old_they_are(driver, start, received):
    start()
    await until(lambda: len(received) >= 5)
    assert_shows_the_marker(received[0])
    assert min(observation["age"] for observation in received) >= 4 * PERIOD
    assert driver.asked[cv2.CAP_PROP_FRAME_WIDTH] == 320


async def test_a_slow_taker_gets_the_newest_frame_and_each_only_once(driver):
    with Source(CameraOptions(device="/dev/stand-in")) as source:
        await until(lambda: driver.grabs >= 2)
        early = driver.stamp
        grabs = driver.grabs
        await until(lambda: driver.grabs >= grabs + 12)
        first = source.take(60)
        second = source.take(60)
    assert early < first.exposed and first is not second and driver.open == 0


async def test_a_pulled_cable_means_silence_and_a_warning_until_it_is_back(driver, start, received):
    with capture_logs() as logs:
        start()
        await until(lambda: received)
        driver.plugged = False
        await until(lambda: any("Check its cable" in line["event"] for line in logs))
        assert all(observation["markers"] for observation in received)
        driver.picture = PICTURE * 0
        driver.plugged = True
        await until(lambda: received[-1]["markers"] == [])
    assert driver.open == 1


async def test_frames_of_the_wrong_shape_end_it(driver, start, received, stage):
    driver.picture = PICTURE[:180]
    await asyncio.wait([start()])
    with pytest.raises(KinselfError, match="another shape"):
        await stage.end("camera")
    assert not received and driver.open == 0


async def test_a_video_in_a_loop(start, received, tmp_path):
    start(write_video(tmp_path / "film.avi", [PICTURE] * 3), loop=True)
    await until(lambda: len(received) > 5)
    assert_shows_the_marker(received[-1])


async def test_a_video_ends_the_service(start, tmp_path):
    async with asyncio.timeout(60):
        assert await start(write_video(tmp_path / "film.avi", [PICTURE] * 3)) is None


class Stream:
    """An MJPEG stream over HTTP. Its first connection ends once `cut` is set."""

    def __init__(self):
        self.jpeg = cv2.imencode(".jpg", PICTURE)[1].tobytes()
        self.visits = 0
        self.sent = 0
        self.cut = False

    async def serve(self, reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        self.visits += 1
        writer.write(
            b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace;boundary=f\r\n\r\n"
        )
        head = b"--f\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while not (self.cut and self.visits == 1):
                writer.write(head % len(self.jpeg) + self.jpeg + b"\r\n")
                self.sent += 1
                await writer.drain()
                await asyncio.sleep(PERIOD)


@pytest.fixture
async def stream():
    stream = Stream()
    async with await asyncio.start_server(stream.serve, "127.0.0.1", 0) as server:
        stream.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/video"
        yield stream


@pytest.mark.slow
async def test_a_stream_that_breaks_off_is_opened_again(stream, start, received, stage):
    start(stream.url)
    await until(lambda: received)
    stream.cut = True
    await until(lambda: stream.visits > 1)
    received.clear()
    await until(lambda: len(received) > 3)
    await stage.end("camera")
    assert_shows_the_marker(received[-1])
    assert received[-1]["age"] >= 0.5


@pytest.mark.slow
async def test_a_paused_stream_is_not_decoded_and_resumes_with_a_new_frame(stream, monkeypatch):
    monkeypatch.setattr(cv2, "imdecode", decode := Mock(wraps=cv2.imdecode))
    source = Source(CameraOptions(device=stream.url, latency=0))
    source.start()
    try:
        assert (await asyncio.to_thread(source.take, 60)).jpeg == stream.jpeg
        source.pause()
        decode.reset_mock()
        stream.jpeg = cv2.imencode(".jpg", PICTURE * 0)[1].tobytes()
        sent = stream.sent
        await until(lambda: stream.sent > sent + 15)
        assert decode.call_count <= 1  # it may have been under way
        resumed = time.monotonic()
        frame = await asyncio.to_thread(source.take, 60)
    finally:
        await asyncio.to_thread(source.close)
    assert not frame.image.any() and frame.exposed > resumed - PERIOD
    assert frame.in_colour().shape == (240, 320, 3)


@pytest.fixture
async def idle_agent(stage, monkeypatch):
    monkeypatch.setattr(frame_rate, "AWAKE_SECONDS", 0.3)
    stage.tap.send("status", {"online": True}, retain=True)
    stage.tap.send("state", {"activity": "idle"}, retain=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("topic", "message"), [("state", {"activity": "pick"}), ("camera/webcam/snapshot/get", {})]
)
async def test_at_rest_it_decodes_nothing_and_wakes_with_a_new_frame(
    driver, idle_agent, start, received, stage, topic, message, monkeypatch
):
    hourly = frame_rate.FrameRateGovernor(1 / 3600)  # so that only the message brings a frame
    monkeypatch.setattr("kinself.devices.camera.service.FrameRateGovernor", lambda _fps: hourly)
    start()
    await until(lambda: received and received[-1].get("resting"))
    monkeypatch.setattr(frame_rate, "AWAKE_SECONDS", 3600)
    count = len(received)
    decoded = driver.decoded
    grabs = driver.grabs
    await until(lambda: driver.grabs > grabs + 8)
    assert len(received) == count and driver.decoded <= decoded + 1
    driver.picture = PICTURE * 0
    stage.tap.send(topic, message)
    await until(lambda: len(received) > count)
    assert received[count]["markers"] == [] and "resting" not in received[count]
    assert received[count]["age"] >= 4 * PERIOD


@pytest.mark.slow
async def test_a_camera_bumped_at_rest_is_woken_before_a_pixel_is_located(
    driver, start, received, stage, monkeypatch
):
    monkeypatch.setattr(frame_rate, "AWAKE_SECONDS", 0.5)
    bumped = photograph(LENS, [(marker(7), pose((0.03, 0, 0.2), (0.4, 0, 0)))])
    await stage.agent(base="7", tip="1")
    start(rest_fps=0.5)
    await until(lambda: received and received[-1].get("resting"))
    monkeypatch.setattr(frame_rate, "AWAKE_SECONDS", 3600)
    driver.picture = bumped
    centre = LENS.project(np.array([0.03, 0, 0.2])).tolist()
    assert await stage.client.locate(centre) == pytest.approx([0, 0, 0], abs=0.002)


@pytest.mark.slow
async def test_the_doctor_wakes_it_and_finds_its_full_rate(
    driver, idle_agent, start, received, stage, monkeypatch
):
    start(rest_fps=0.5)
    await until(lambda: received and received[-1].get("resting"))
    monkeypatch.setattr(frame_rate, "AWAKE_SECONDS", 3600)
    traffic = await probes.listen(stage.address)
    frames = traffic.cameras.frames["webcam"]
    assert len(frames) > 2 and not any(frame.resting for frame in frames[1:])


@pytest.mark.slow
async def test_it_goes_on_sending_at_rest(driver, idle_agent, start, received):
    start(rest_fps=4)
    await until(lambda: sum("resting" in observation for observation in received) > 3)
    assert_shows_the_marker(received[-1])


@pytest.mark.slow
async def test_without_the_setting_it_never_rests(driver, idle_agent, start, received):
    start()
    await until(lambda: len(received) > 20)
    assert not any("resting" in observation for observation in received)


def test_a_password_in_a_url_is_not_shown():
    source = Source(CameraOptions(device="rtsp://me:secret@127.0.0.1/live?token=secret"))
    assert source.label == "rtsp://127.0.0.1/live"


@pytest.fixture
def two_cameras(tmp_path, monkeypatch):
    """video0 has no stable name; video2 has one; video3 is its node for metadata."""
    monkeypatch.setattr(discovery, "DEVICES", tmp_path)
    monkeypatch.setattr(discovery, "DESCRIPTIONS", tmp_path / "sys")
    (tmp_path / "v4l/by-id").mkdir(parents=True)
    for number, index in (0, 0), (2, 0), (3, 1):
        (tmp_path / f"video{number}").symlink_to(f"/dev/stand-in{number}")
        (folder := tmp_path / f"sys/video{number}").mkdir(parents=True)
        (folder / "name").write_text("Webcam\n")
        (folder / "index").write_text(f"{index}\n")
        if number:
            (tmp_path / f"v4l/by-id/usb-Cam-index{index}").symlink_to(f"../../video{number}")
    return [str(tmp_path / "v4l/by-id/usb-Cam-index0"), str(tmp_path / "video0")]


def test_stable_paths_come_first_and_are_recommended(two_cameras, driver):
    assert discovery.find_cameras() == two_cameras
    with capture_logs() as logs, Source(CameraOptions(device=2)) as source:
        assert source.take(60)
    assert logs[0]["event"].endswith(f"Name this one as {two_cameras[0]}")


def test_a_stable_path_is_opened_as_it_is(driver):
    with capture_logs() as logs, Source(CameraOptions(device="/dev/v4l/by-id/usb-Cam")) as source:
        assert source.take(60) and source.label == "/dev/v4l/by-id/usb-Cam"
    assert not logs


async def test_without_a_calibration_it_sends_corners_and_a_snapshot(driver, stage, received):
    stage.start("camera", partial(serve, stage.address, CameraOptions(device="/dev/stand-in")))
    pictures = []
    connection = Connection(
        stage.address, ["camera/webcam/snapshot"], lambda *a: pictures.append(a[1])
    )
    connecting = asyncio.create_task(connection.run())
    await until(lambda: received and connection.connected)
    connection.send("camera/webcam/snapshot/get", b"")
    await until(lambda: pictures)
    connecting.cancel()
    await asyncio.wait([connecting])
    assert received[0]["size"] == [320, 240] and "lens" not in received[0]
    (seen,) = received[0]["markers"]
    assert seen["side"] == 0.04 and np.mean(seen["corners"], 0) == pytest.approx([160, 120], abs=9)
    assert cv2.imdecode(np.frombuffer(pictures[0], np.uint8), 1).shape == (240, 320, 3)


def test_autofocus_is_warned_of_unless_the_calibration_remembers_a_focus(driver, tmp_path):
    for focus in (None, 35):
        driver.asked = {cv2.CAP_PROP_AUTOFOCUS: 1, cv2.CAP_PROP_FOCUS: 20}
        write_lens(path := tmp_path / "camera.yaml", LENS, "", focus)
        source, _ = open_camera(CameraOptions(device="/dev/stand-in", calibration=path))
        with source:
            assert source.take(60)
        assert driver.asked[cv2.CAP_PROP_FOCUS] == (focus or 20)
        assert source.autofocus is None if focus else "focus = 20" in source.autofocus
