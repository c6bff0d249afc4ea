import json
import subprocess
import sys

import cv2
import pytest
from typer.testing import CliRunner

from kinself.devices.camera.intrinsics_file import write_lens
from kinself.errors import KinselfError
from tests.support.commands import app
from tests.support.live import run_kinself
from tests.support.photos import marker, photograph, pose, webcam, write_video

LENS = webcam()
TAG = marker(7, 0.05, "APRILTAG_36H11")
PHOTO = photograph(LENS, [(TAG, pose((0.05, 0, 0.4), (0.5, 0, 0)))])
DETECT = "detect photo.png --calibration camera.yaml"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cv2.imwrite("photo.png", PHOTO)
    write_lens(tmp_path / "camera.yaml", LENS, "")


def invoke(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.mark.slow
def test_detect_prints_one_observation_and_draws():
    flags = " --dictionary Dict_AprilTag_36h11 --marker-size 0.05 --draw seen.png"
    code, output, errors = run_kinself(*(DETECT + flags).split())
    (seen,) = json.loads(output)["markers"]
    assert (code, errors, seen["id"], set(seen["orientation"])) == (0, "", "7", set("xyzw"))
    assert seen["position"] == pytest.approx([0.05, 0, 0.4], abs=0.001)
    drawn = cv2.imread("seen.png")
    assert (drawn[..., 1] != drawn[..., 0]).sum() > 200


def test_the_wrong_dictionary_finds_nothing_and_names_the_right_one():
    result = invoke(DETECT)
    assert json.loads(result.stdout)["markers"] == []
    assert "--dictionary APRILTAG_36H11" in result.stderr


def test_paths_in_the_settings_follow_the_file_and_flags_beat_it(tmp_path):
    (tmp_path / "robot").mkdir()
    (tmp_path / "robot/kinself.toml").write_text(
        '[webcam]\ncalibration = "../camera.yaml"\ndictionary = "36h11"\nmarker_sizes = {7 = 0.1}'
    )
    for flags, distance in ("", 0.8), ("--marker-size 7=0.05 --calibration camera.yaml", 0.4):
        output = invoke(f"detect photo.png --config robot/kinself.toml {flags}").stdout
        assert json.loads(output)["markers"][0]["position"][2] == pytest.approx(distance, abs=0.002)


def test_camera_runs_from_a_settings_file(tmp_path, mosquitto):
    write_video(tmp_path / "film.avi", [PHOTO] * 5)
    (tmp_path / "kinself.toml").write_text(
        f'broker = "{mosquitto.url}"\n[webcam]\ndevice = "film.avi"\n'
        'calibration = "camera.yaml"\ndictionary = "36h11"\nname = "top"'
    )
    code, _, log = run_kinself("camera", "--config", tmp_path / "kinself.toml", cwd="/")
    assert code == 0 and "Markers in view: 7." in log


def test_markers_asks_for_a_check_with_a_ruler(tmp_path):
    assert "measure the ruler" in invoke("markers 0 7").stdout
    assert (tmp_path / "markers.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        (DETECT + " --marker-size 40", "millimetres"),
        (DETECT + " --marker-size nan", "finite"),
        (DETECT + " --marker-size -0.04", "in metres"),
        (DETECT + " --dictionary 6x6", "Did you mean"),
        (DETECT + " --draw photo.png", "spoil the original"),
        ("detect camera.yaml --calibration camera.yaml", "not a picture"),
        ("detect photo.png --calibration photo.png", "not a camera calibration"),
        ("camera --calibration camera.yaml --name a/b", "one level"),
        ("calibrate --device film.mp4", "no video file"),
        ("calibrate --device camera.yaml", "not a video"),
        ("calibrate . --out nowhere/camera.yaml", "Cannot write"),
        ("markers --out sheet.png", r"\.pdf"),
    ],
)
def test_mistakes_are_explained(line, complaint):
    with pytest.raises(KinselfError, match=complaint):
        invoke(line)


@pytest.mark.slow
def test_without_opencv_the_settings_load_and_the_command_names_the_extra():
    program = (
        "import sys; sys.modules['cv2'] = None\n"
        "import kinself.devices.camera.options, kinself.devices.camera.discovery, kinself.cli\n"
        "kinself.cli.main()"
    )
    done = subprocess.run([sys.executable, "-c", program, "camera"], capture_output=True, text=True)
    assert done.returncode == 2 and "[camera]" in done.stderr


def test_without_a_calibration_detect_gives_corners_and_says_that_it_guesses():
    result = invoke("detect photo.png --dictionary 36h11")
    assert len(json.loads(result.stdout)["markers"][0]["corners"]) == 4
    assert "the lens is a guess" in result.stderr
