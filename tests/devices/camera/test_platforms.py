"""A Raspberry Pi's camera and macOS, against stand-ins for their programs."""

import os
import sys
from unittest.mock import Mock

import cv2
import numpy as np
import pytest

from kinself.devices.camera import discovery, rpicam, source
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.source import Source
from tests.support.live import until


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return install


@pytest.fixture
def raspberry_pi(tmp_path, monkeypatch):
    monkeypatch.setattr(discovery, "DEVICES", tmp_path)
    monkeypatch.setattr(discovery, "DESCRIPTIONS", tmp_path / "sys")
    for number, name in enumerate(["rp1-cfe-csi2_ch0", "rp1-cfe-embedded", "pispbe-input"]):
        (tmp_path / f"video{number}").touch()
        (folder := tmp_path / f"sys/video{number}").mkdir(parents=True)
        (folder / "name").write_text(name)
        (folder / "index").write_text("0")


def test_a_raspberry_pis_camera_is_read_through_rpicam_vid(raspberry_pi, install, tmp_path):
    cv2.imwrite(str(tmp_path / "frame.jpg"), np.full((48, 64, 3), 90, np.uint8))
    install("rpicam-vid", 'echo "$@" > flags; while cat frame.jpg; do sleep 0.04; done')
    assert discovery.find_cameras() == ["rpicam"]
    with Source(CameraOptions(device="0"), (64, 48)) as camera:
        assert camera.take(30).in_colour().shape == (48, 64, 3)
    assert "--width 64 --height 48" in (tmp_path / "flags").read_text()


async def test_what_rpicam_vid_complains_of_is_passed_on(install):
    install("rpicam-vid", "echo 'ERROR: *** no cameras available ***' >&2")
    with Source(CameraOptions(device="rpicam:1")) as camera:
        await until(lambda: camera.problem)
    assert "no cameras available" in camera.problem


async def test_on_a_mac_cameras_are_listed_and_the_permission_is_named(install, monkeypatch):
    mac = Mock(wraps=sys, platform="darwin")
    monkeypatch.setattr(discovery, "sys", mac)
    monkeypatch.setattr(source, "sys", mac)
    install("system_profiler", """echo '{"SPCameraDataType": [{"_name": "A"}, {"_name": "B"}]}'""")
    assert discovery.find_cameras() == ["0", "1"]
    refused = Mock(**{"grab.return_value": False, "get.return_value": 0})
    monkeypatch.setattr(cv2, "VideoCapture", Mock(return_value=refused))
    with Source(CameraOptions()) as camera:
        await until(lambda: camera.problem)
    assert "Privacy & Security" in camera.problem


async def test_a_device_that_is_denied_is_named_and_not_the_cable(
    raspberry_pi, install, tmp_path, monkeypatch
):
    (tmp_path / "media0").touch()
    monkeypatch.setattr(
        rpicam, "why_denied", lambda node: "no permission." * ("media" in node.name)
    )
    install("rpicam-vid", "echo 'ERROR: *** no cameras available ***' >&2")
    with Source(CameraOptions(device="rpicam")) as camera:
        await until(lambda: camera.problem)
    assert "media0: no permission" in camera.problem and "cable" not in camera.problem
