import cv2
import pytest

from kinself.devices.camera.intrinsics_file import write_lens
from kinself.devices.servos import scan
from kinself.setup import camera_finder
from tests.devices.servos.emulator import Chain
from tests.support import photos


@pytest.fixture(autouse=True)
def _nothing_is_plugged_in(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_LEROBOT_CALIBRATION", str(tmp_path / "calibration"))
    monkeypatch.setattr(scan, "find_ports", list)
    monkeypatch.setattr(camera_finder, "find_cameras", list)


@pytest.fixture
def chain(tmp_path):
    with Chain("feetech", tmp_path / "port", real_time=True) as chain:
        yield chain


@pytest.fixture
def settings_file(chain, tmp_path):
    """For the emulated arm, and a video of markers 7 and 0."""
    lens = photos.webcam()
    write_lens(tmp_path / "camera.yaml", lens, "rendered")
    placed = {7: (0.05, 0, 0.3), 0: (-0.08, 0.05, 0.35)}
    sheets = [(photos.marker(i), photos.pose(at, (0.5, 0.2, 0))) for i, at in placed.items()]
    video = cv2.VideoWriter(tmp_path / "v.avi", cv2.VideoWriter.fourcc(*"MJPG"), 10, lens.size, 0)
    for image in [photos.photograph(lens, sheets)] * 10:
        video.write(image)
    video.release()
    joint = '[[servos.joint]]\nname = "j{0}"\nid = {0}\nmin = -1\nmax = 1\n'
    (tmp_path / "kinself.toml").write_text(
        'tip = "7"\nbase = "0"\n'
        '[webcam]\ndevice = "v.avi"\nloop = true\ncalibration = "camera.yaml"\n'
        f'[servos]\nmake = "feetech"\nport = "{chain.port}"\ntimeout = 5\n'
        + "".join(map(joint.format, range(1, 7)))
    )
    return tmp_path / "kinself.toml"
