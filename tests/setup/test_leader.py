"""A kit's two arms are plugged in at once."""

import json
from pathlib import Path

import pytest

from kinself import settings
from kinself.devices.servos import follower, scan
from kinself.devices.servos.options import PRESET_JOINTS, ServoOptions
from kinself.errors import KinselfError
from kinself.setup import wizard
from kinself.setup.camera_finder import CameraHints
from kinself.setup.prompts import Prompter
from tests.devices.servos.bench import PATIENT
from tests.devices.servos.emulator import Chain

pytestmark = pytest.mark.slow
FOLLOWER = Path("calibration/robots/so_follower/mine.json")
LEADER = Path("calibration/teleoperators/so_leader/mine.json")


def calibrate(chain, file, step):
    motors = {}
    for name, servo in zip(PRESET_JOINTS, chain, strict=True):
        servo["offset"], servo["low"], servo["high"] = step * servo.id, 1000, 3096
        motors[name] = {"id": servo.id, "homing_offset": servo["offset"]}
        motors[name] |= {"range_min": 1000, "range_max": 3096}
    file.parent.mkdir(parents=True)
    file.write_text(json.dumps(motors))


@pytest.fixture
def leader(chain, tmp_path, monkeypatch):
    with Chain("feetech", tmp_path / "first") as leader:
        calibrate(leader, LEADER, -7)
        calibrate(chain, FOLLOWER, 11)
        monkeypatch.setattr(scan, "find_ports", lambda: [str(leader.port), str(chain.port)])
        monkeypatch.setattr(follower, "REPLY_SECONDS", PATIENT)
        yield leader


def test_init_takes_the_follower_unasked(leader, chain):
    out, chosen = Path("kinself.toml"), settings.Settings(tip="7", base="0")
    hints = wizard.ArmHints(preset="so101")
    wizard.set_up(out, chosen, hints, CameraHints(), Prompter(interactive=False))
    assert settings.section(out, "servos", ServoOptions).port == str(chain.port)
    assert not any(servo.writes for servo in leader)


def test_either_file_is_enough_wherever_it_is(leader, chain):
    copy = FOLLOWER.rename("copy.json")
    assert scan.only_port() == str(chain.port)
    LEADER.unlink()
    assert scan.only_port(copy) == str(chain.port)
    with pytest.raises(KinselfError, match="Choose the arm's port"):
        scan.only_port()


def test_a_leader_alone_is_not_taken_for_the_arm(leader, monkeypatch):
    monkeypatch.setattr(scan, "find_ports", lambda: [str(leader.port)])
    with pytest.raises(KinselfError, match=r"is a leader.*Plug the follower in"):
        scan.only_port(FOLLOWER)
