"""The real services, started as their units start them, keep within those units' sandboxes."""

import asyncio
import json
import sys

import cv2

from kinself.client import Client
from kinself.devices.servos.options import PRESET_JOINTS
from tests.deploy.sandbox import Service
from tests.devices.servos.emulator import Chain
from tests.support import photos
from tests.support.live import Tap

# Asks the system for what libcamera does (DeviceEnumeratorUdev, MediaDevice, V4L2Subdevice and
# DmaBufAllocator), and then sends one picture over and over.
RPICAM_VID = """#!{python} -S
import contextlib, os, socket, time
socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
for node in "media99", "video99", "v4l-subdev99", "dma_heap/stand-in":
    with contextlib.suppress(OSError):
        os.open("/dev/" + node, os.O_RDWR)
while True:
    os.write(1, open("{picture}", "rb").read())
    time.sleep(0.1)
"""
SETTINGS = """
broker = "{broker}"
tip = "7"
base = "0"
[servos]
port = "{port}"
preset = "so101"
lerobot = "follower.json"
timeout = 5
[webcam]
device = "rpicam"
resolution = "640x480"
"""


def install_rpicam(folder):
    sheets = [(photos.marker(n), photos.pose([x, 0, 0.4])) for n, x in [(0, -0.1), (7, 0.1)]]
    cv2.imwrite(str(folder / "frame.jpg"), photos.photograph(photos.webcam(), sheets))
    program = folder / "rpicam-vid"
    program.write_text(RPICAM_VID.format(python=sys.executable, picture=folder / "frame.jpg"))
    program.chmod(0o755)


async def test_no_service_needs_what_its_unit_denies(home, tmp_path):
    install_rpicam(tmp_path)
    ranges = {"homing_offset": 0, "range_min": 1048, "range_max": 3048}
    motors = {name: {"id": i} | ranges for i, name in enumerate(PRESET_JOINTS, 1)}
    (home.etc / "follower.json").write_text(json.dumps(motors))
    settings = SETTINGS.format(broker=home.broker.url, port=tmp_path / "port")
    (home.etc / "arm.toml").write_text(settings)
    roles = "agent", "arm", "camera", "home-assistant"
    services = [Service(home.root, role, tmp_path) for role in roles]
    tap = Tap(home.address("arm.owner"))
    with Chain("feetech", tmp_path / "port", real_time=True):
        for service in services:
            service.start(path=f"{tmp_path}:/usr/bin")
        try:
            async with tap.connection.running(), Client(home.address("arm.owner")) as client:
                await tap.wait("state", arm_online=True, camera_online=True)
                await tap.wait("status", online=True)
                await client.grip(0.5)
                await client.snapshot()
                await client.stop()
                await client.resume()
        finally:
            codes = await asyncio.gather(*(asyncio.to_thread(each.end) for each in services))
    assert codes == [0] * len(roles)
    assert {each.role: each.refused() for each in services} == {role: [] for role in roles}

    # The traces do hold what matters: with a permission less, each is refused.
    agent, arm, camera, _ = services
    for service in services:
        service.unit["SocketBindDeny"] = ["any"]
        assert any(call.startswith("bind") for call in service.refused())
    agent.unit["SystemCallFilter"].append("~@network-io")
    assert any(call.startswith("socket") for call in agent.refused())
    arm.unit["DeviceAllow"] = camera.unit["DeviceAllow"] = []
    assert any("/dev/pts" in call for call in arm.refused())
    assert any("/dev/dma_heap" in call for call in camera.refused())
