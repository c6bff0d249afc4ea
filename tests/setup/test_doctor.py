import asyncio
import json
import shutil
import time
from types import SimpleNamespace

import pytest

from kinself import settings
from kinself.errors import KinselfError
from kinself.protocol.camera import Observation
from kinself.setup import checks, probes
from kinself.setup.doctor import examine
from tests.devices.servos.emulator import OVERHEAT
from tests.support.live import free_port, run_kinself

SETTINGS = settings.Settings(tip="7", base="0")


def camera_probe(*views, age=0.05):
    frames = [
        Observation(age=age, markers=[{"id": i, "position": [x, 0, 0.5]} for i, x in view.items()])
        for view in views
    ]
    return probes.CameraProbe({"top": frames})


def findings(config, broker):
    return dict(examine(settings.load(config, broker=broker), config, lambda _extra: None))


def test_it_checks_the_devices_themselves_and_writes_to_no_servo(settings_file, chain, mosquitto):
    code, output, _ = run_kinself("doctor", "--json", "--broker", mosquitto.url)
    found = json.loads(output)
    assert list(found) == ["broker", "arm", "camera", "marker", "delay", "disk", "clock", "shape"]
    assert code == 0 and found["arm"]["state"] == "ok"
    assert "7 at 0.30 m" in found["marker"]["found"]
    assert not any(servo.writes for servo in chain)


async def test_it_asks_the_programs_that_run(robot):
    chosen = robot.settings()
    found = await asyncio.to_thread(lambda: dict(examine(chosen, None, None)))
    assert "agent is online" in found["broker"].found and "bridge is online" in found["arm"].found
    assert found["marker"].state == "ok"
    assert not robot.tap.all("arm/command")


def test_each_failure_has_a_remedy_and_hides_no_other(settings_file, chain):
    chain[2].alarm = OVERHEAT
    (settings_file.parent / "camera.yaml").unlink()
    found = findings(settings_file, f"mqtt://127.0.0.1:{free_port()}")
    assert [finding.state for finding in found.values()][:5] == ["failed"] * 3 + ["skipped"] * 2
    assert "j2 (servo 2) reports overheating" in found["arm"].remedy
    assert "cut its power" in found["arm"].remedy and "calibrate" in found["camera"].remedy


def test_an_arm_far_outside_its_limits_is_found(settings_file, chain):
    chain[3].shaft = 3200
    (settings_file.parent / "camera.yaml").unlink()
    assert "j3 is at 1.77" in findings(settings_file, f"127.0.0.1:{free_port()}")["arm"].found


@pytest.mark.slow
def test_a_hot_servo_is_a_warning_and_a_lens_needs_no_calibration(settings_file, chain):
    chain[2]["temperature"] = 64
    settings_file.write_text(settings_file.read_text().replace('calibration = "camera.yaml"', ""))
    (settings_file.parent / "camera.yaml").unlink()
    found = findings(settings_file, f"127.0.0.1:{free_port()}")
    assert found["arm"].state == "warning" and "j2 (servo 2)" in found["arm"].remedy
    assert found["marker"].state == "ok" and " m," not in found["marker"].found


@pytest.mark.parametrize(
    ("given", "state", "words"),
    [
        ({"preset": "SO-101", "table": True}, "ok", "so101, and is kept off the table"),
        ({"hand_radius": 0.07, "table": False}, "ok", "70 mm around the tip. With table = false"),
        ({}, "warning", "size is unknown, so 85 mm"),
        ({"base": "camera"}, "warning", "table's place is unknown"),
        ({"base": "camera", "preset": "so101"}, "ok", "is kept off the table"),
    ],
)
def test_shape(given, state, words):
    finding = checks.shape(SETTINGS.model_copy(update=given))
    assert finding.state == state and words in finding.found


def test_a_missing_mesh_is_named(tmp_path):
    shape = '<collision><geometry><mesh filename="hand.stl"/></geometry></collision>'
    joint = '<parent link="foot"/><child link="hand"/><limit lower="-1" upper="1"/>'
    links = f'<link name="foot"/><link name="hand">{shape}</link>'
    urdf = tmp_path / "arm.urdf"
    urdf.write_text(f'<robot>{links}<joint name="j" type="revolute">{joint}</joint></robot>')
    with pytest.raises(KinselfError, match=r"hand\.stl"):
        checks.shape(SETTINGS.model_copy(update={"urdf": urdf}))


def test_no_broker_is_no_fault_where_none_is_named():
    assert checks.broker(SETTINGS, probes.BrokerProbe(failure="refused")).state == "ok"


@pytest.mark.parametrize(
    ("views", "state", "words"),
    [
        ([{"7": 0, "0": 0}] * 3, "ok", "0.50 m"),
        ([{"7": 0, "3": 0}], "failed", "In view: 3, 7"),
        ([{"7": 0, "0": 0}, {"0": 0}], "warning", "1 of 2"),
        ([{"7": 0, "0": 0}, {"7": 0.02, "0": 0}], "warning", "10.0 mm"),
    ],
)
def test_markers(views, state, words):
    finding = checks.marker(SETTINGS, camera_probe(*views))
    assert finding.state == state and words in finding.found


@pytest.mark.parametrize(
    ("age", "round_trip", "state"),
    [
        (0.1, 0.01, "ok"),
        (None, 0, "warning"),
        (1, 0, "warning"),
        (3, 0, "failed"),
        (0, 1, "warning"),
    ],
)
def test_delay(age, round_trip, state):
    assert checks.delay(SETTINGS, camera_probe({}, age=age), round_trip).state == state


@pytest.mark.parametrize(("free", "state"), [(1e9, "ok"), (1e8, "warning"), (1e6, "failed")])
def test_disk(monkeypatch, tmp_path, free, state):
    monkeypatch.setattr(shutil, "disk_usage", lambda _path: SimpleNamespace(free=free))
    assert checks.disk(tmp_path / "new" / "arm", try_writing=True).state == state


def test_a_state_folder_under_a_file_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert checks.disk(tmp_path / "file" / "arm", try_writing=True).state == "failed"


def test_a_clock_in_the_past(monkeypatch, tmp_path):
    monkeypatch.setattr(time, "time", lambda: 86400.0)
    assert "timedatectl" in checks.clock(tmp_path).remedy
