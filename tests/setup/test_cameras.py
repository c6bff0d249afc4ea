"""Several cameras in the settings, and how `init` tells them apart."""

import asyncio
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

from kinself.devices.camera.options import webcams
from kinself.devices.camera.service import serve_all
from kinself.devices.servos.options import ServoOptions
from kinself.errors import KinselfError
from kinself.mqtt.connection import Connection
from kinself.protocol.camera import Observation
from kinself.protocol.codec import decode
from kinself.settings import Settings, load
from kinself.setup import camera_finder, checks, config_writer, probes
from kinself.setup.camera_finder import CameraHints, changed_share, choose_cameras
from kinself.setup.prompts import Prompter
from tests.support import photos
from tests.support.live import run_kinself, until

FILE = Path("kinself.toml")
TWO = """
[[webcam]]
device = "0"
marker_size = 0.05
[[webcam]]
name = "wrist"
device = "1"
mount = "arm"
"""


def cameras_of(text):
    FILE.write_text(text)
    load(FILE)
    return webcams(FILE)


def test_a_single_table_means_what_it_did():
    (camera,) = cameras_of('[webcam]\ndevice = "0"\n')
    assert (camera.name, camera.mount) == ("webcam", None)


def test_further_cameras_have_the_markers_of_the_first():
    found = [(each.name, each.mount, each.marker_size) for each in cameras_of(TWO)]
    assert found == [("webcam", "room", 0.05), ("wrist", "arm", 0.05)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (TWO.replace('name = "wrist"', ""), "a name of its own"),
        (TWO.replace('"1"', '"0"'), "a device of its own"),
        (TWO.replace('device = "1"', ""), "a device of its own"),
        (TWO.replace('"arm"', '"elbow"'), "number 2.*mount"),
        ("webcam = []", "1 to 8"),
        ("webcam = [1]", "1 to 8"),
        ("[[webcam]]\n" * 9, "1 to 8"),
    ],
)
def test_bad_tables_are_named(text, said):
    with pytest.raises(KinselfError, match=said):
        cameras_of(text)


@pytest.mark.slow
def test_a_flag_for_one_camera_must_say_which():
    FILE.write_text(TWO)
    code, _, error = run_kinself("camera", "--device", "2")
    assert code == 2 and "--name: webcam, wrist" in error


def film(name, *images):
    video = cv2.VideoWriter(name, cv2.VideoWriter.fourcc(*"MJPG"), 200, images[0].shape[::-1], 0)
    for image in images:
        video.write(image)
    video.release()
    return str(Path(name).absolute())


def showing(*ids):
    places = {7: (0.05, 0, 0.3), 0: (-0.08, 0.05, 0.35)}
    sheets = [(photos.marker(i), photos.pose(places[i], (0.5, 0.2, 0))) for i in ids]
    return cv2.resize(photos.photograph(photos.webcam(), sheets), None, fx=0.5, fy=0.5)


def room(seed):
    patches = np.random.default_rng(seed).integers(30, 220, (6, 8), dtype=np.uint8)
    return cv2.resize(patches, (160, 90), interpolation=cv2.INTER_NEAREST)


class Owner(Prompter):
    """Lifts the hand when asked: each source then shows its picture of `lifted`, if it has one."""

    def __init__(self, sources, lifted, *answers):
        super().__init__(interactive=True)
        self.sources, self.lifted, self.answers = sources, lifted, list(answers)

    def wait(self, request, progress=None):
        self.sources |= self.lifted
        progress()

    def _read(self, prompt):
        return self.answers.pop(0)


@pytest.fixture
def plugged_in(monkeypatch):
    """Pictures by device, for the test to fill."""
    from kinself.devices.camera.source import Frame, Source

    pictures = {}
    monkeypatch.setattr(camera_finder, "find_cameras", lambda: list(pictures))
    monkeypatch.setattr(Source, "start", lambda _self: None)
    monkeypatch.setattr(Source, "close", lambda _self: None)
    monkeypatch.setattr(Source, "take", lambda s, _wait: Frame(pictures[s.label], time.monotonic()))
    return pictures


def chosen(prompter, hints=None, **given):
    settings, cameras = choose_cameras(
        Settings(base="0", **given), hints or CameraHints(), prompter, limp=True
    )
    FILE.write_text(
        config_writer.render(settings, ServoOptions(preset="koch", port="p", baud=1000000), cameras)
    )
    return load(FILE), [(each.name, each.device, each.mount) for each in webcams(FILE)]


def test_init_tells_the_wrist_from_a_fixed_camera_and_leaves_the_laptops_alone(plugged_in):
    plugged_in |= {"0": room(0), "1": room(1), "2": showing(0, 7)}
    person = room(0).copy()
    person[:, :50] = 0
    settings, cameras = chosen(Owner(plugged_in, {"0": person, "1": room(2)}, "yes"))
    assert cameras == [("webcam", "2", "room"), ("wrist", "1", "arm")]
    assert settings.tip == "7"


def test_a_wrist_camera_alone_becomes_the_tip(plugged_in):
    plugged_in["0"] = room(0)
    settings, cameras = chosen(Owner(plugged_in, {"0": room(1)}))
    assert (settings.tip, cameras) == ("camera", [("webcam", "0", "arm")])


def test_the_owner_may_correct_it(plugged_in):
    plugged_in |= {"0": showing(0, 7), "1": room(1)}
    settings, cameras = chosen(Owner(plugged_in, {}, "no", "1", "1"))
    assert cameras == [("webcam", "0", "room"), ("webcam2", "1", "room")]
    assert settings.camera == "webcam"


def test_without_questions_only_a_camera_that_sees_the_hand_is_taken(plugged_in, capsys):
    plugged_in |= {"0": room(0), "1": showing(0, 7)}
    assert chosen(Prompter(interactive=False))[1] == [("webcam", "1", None)]
    assert "--wrist" in capsys.readouterr().out


def test_the_flags_name_them():
    quiet = Prompter(interactive=False)
    assert chosen(quiet, CameraHints(wrist="1"))[0].tip == "camera"
    assert chosen(quiet, CameraHints(["1"]), tip="camera")[1] == [("webcam", "1", "arm")]
    with pytest.raises(KinselfError, match="named twice"):
        chosen(quiet, CameraHints(["1"], "1"))
    with pytest.raises(KinselfError, match="once for each of the 2"):
        chosen(quiet, CameraHints(["0"], "1", [Path("lens.yaml")]))


def test_a_change_of_the_exposure_is_no_movement():
    picture = room(0).astype(float)
    assert changed_share(picture, 0.6 * picture) == 0


def test_doctor_names_the_camera_that_fails(monkeypatch):
    monkeypatch.setattr(probes, "WATCH_SECONDS", 0.1)
    video = film("v.avi", *[showing(0, 7)] * 3)
    found = probes.capture(cameras_of(TWO.replace('"0"', repr(video)).replace('"1"', '"no.avi"')))
    finding = checks.camera(found)
    assert finding.state == "failed" and finding.remedy.startswith("'wrist': There is no video")
    assert "0" in checks.marker(Settings(tip="7", base="0"), found).found


def test_doctor_does_not_expect_a_wrist_camera_to_see_the_marker():
    settings = Settings(tip="camera", base="0")
    for mount, state in (("arm", "ok"), ("room", "failed")):
        probe = probes.CameraProbe({"webcam": [Observation(mount=mount, markers=[])]})
        assert checks.marker(settings, probe).state == state


async def test_one_program_runs_them_all_and_outlasts_one_that_ends(stage):
    short, looped = film("a.avi", *[showing(0, 7)] * 2), film("b.avi", *[room(0)] * 50)
    cameras = cameras_of(TWO.replace('"0"', repr(short)).replace('"1"', f"{looped!r}\nloop = true"))
    mounts = []

    def on_frame(_topic, payload, _retained):
        mounts.append(decode(Observation, payload).mount)

    shutdown = asyncio.Event()
    async with Connection(stage.address, ["camera/+/observation"], on_frame).running():
        serving = asyncio.create_task(serve_all(stage.address, cameras, shutdown))
        await until(lambda: mounts[-30:] == ["arm"] * 30 or serving.done())
        assert not serving.done()
        shutdown.set()
        await serving
