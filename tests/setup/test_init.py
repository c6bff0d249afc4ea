import contextlib
import json
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself import settings
from kinself.devices.camera.options import CameraOptions
from kinself.devices.servos import scan
from kinself.devices.servos.options import PRESET_JOINTS, ServoOptions
from kinself.errors import KinselfError
from kinself.setup import camera_finder, config_writer, wizard
from kinself.setup.camera_finder import CameraHints
from kinself.setup.prompts import Prompter
from kinself.setup.teach_limits import RangeRecorder
from tests.devices.servos.bench import PATIENT, TICK, driving
from tests.devices.servos.emulator import Chain
from tests.support.live import PATIENCE, run_kinself

pytestmark = pytest.mark.slow

OUT = Path("kinself.toml")
CASES = Path(__file__).parents[1] / "cases"
SO101 = json.loads((CASES / "lerobot-sweep-across-wrap" / "follower.json").read_text())
SO101["shoulder_lift"] |= {"range_min": 850, "range_max": 3190}


class Hands(Prompter):
    """Types the answers in turn. One that is a list is poses to put the arm through first."""

    def __init__(self, chain, *answers):
        super().__init__(interactive=True)
        self.chain = chain
        self.answers = list(answers)

    def _read(self, prompt):
        self.say(prompt)
        answer = self.answers.pop(0)
        for shafts in answer if isinstance(answer, list) else []:
            for servo, shaft in zip(self.chain, shafts, strict=True):
                assert not servo["torque"]
                servo.shaft = shaft
            seen = self.chain.replies + 3
            deadline = time.monotonic() + PATIENCE
            while self.chain.replies < seen and time.monotonic() < deadline:
                time.sleep(0.005)
        return "" if isinstance(answer, list) else answer


def set_up(owner, chosen=None, **hints):
    chosen = chosen or settings.Settings(tip="7", base="0")
    wizard.set_up(OUT, chosen, wizard.ArmHints(**hints), CameraHints(), owner)
    return settings.section(OUT, "servos", ServoOptions, timeout=PATIENT)


@pytest.mark.parametrize("make", ["feetech", "dynamixel"])
def test_the_owner_shows_limits_and_home_and_the_arm_then_holds(
    make, tmp_path, monkeypatch, capsys
):
    with Chain(make, tmp_path / "port") as chain:
        chain[1]["torque"] = 1
        monkeypatch.setattr(scan, "find_ports", lambda: ["/nowhere", str(chain.port)])
        monkeypatch.setattr(camera_finder, "find_cameras", lambda: ["/dev/v4l/by-id/the-camera"])
        sweep = [[1500, 1500, 2048, 1500, 1500, 1300], [2700, 2700, 2048, 2700, 2700, 2048]]
        elbow = [[2048, 2048, 2600, 2048, 2048, 2048]]
        home = [[2100, 2200, 2300, 2048, 2048, 2048]]
        owner = Hands(chain, "3", "2", "", "70", "0.04", "39,5 mm", "", sweep, elbow, home)
        options = set_up(owner)
        assert "Not yet moved: elbow_flex." in capsys.readouterr().out
        assert [(s["torque"], s["goal"]) for s in chain] == [(1, at) for at in home[0]]
        with driving(chain, options) as arm:
            pan, *_, gripper = arm.info.joints
            assert (pan.min, pan.max) == pytest.approx((-518 * TICK, 622 * TICK), abs=1e-3)
            assert arm.info.home == pytest.approx(arm.joints, abs=1e-3)
            assert arm.mapping.notes == []
            assert arm.mapping.ticks(np.full(6, gripper.min))[5] == pytest.approx(2048, abs=1)
    webcam = settings.section(OUT, "webcam", CameraOptions)
    assert (webcam.marker_size, webcam.device) == (0.0395, "/dev/v4l/by-id/the-camera")
    assert webcam.rest_fps == 0.5
    assert not config_writer.names_a_broker(settings.load(OUT))


def test_travel_across_the_wrap_is_sixteen_ticks():
    travel = RangeRecorder(np.array([4090.0]))
    for ticks in (4095, 3, 10):
        travel.update(np.array([ticks]))
    assert travel.spans == [16]


def test_a_home_made_arm_whose_range_crosses_the_wrap_keeps_the_side_of_home(tmp_path, capsys):
    with Chain("feetech", tmp_path / "port", count=2) as chain:
        chain[1].shaft = 3500
        sweep = [[3500, 1500], [4700, 2500]]
        owner = Hands(chain, "yes", "no", "", "", sweep, [[4400, 2000]])
        first, second = set_up(owner, port=str(chain.port)).joint
    assert "joint1 is kept within" in capsys.readouterr().out
    assert [round(2048 + at / TICK) for at in (first.min, first.home, first.max)] == [40, 304, 574]
    assert second.kind == "revolute"


def test_a_missing_servo_of_a_preset_is_named(chain):
    chain[4].silent = True
    with pytest.raises(KinselfError, match=r"wrist_flex \(servo 4\)"):
        set_up(Prompter(interactive=False), port=str(chain.port), preset="so101")
    assert not OUT.exists()


def test_without_questions_it_takes_lerobots_limits_touches_no_servo_and_loses_no_file(chain):
    ranges = {"homing_offset": 0, "range_min": 1000, "range_max": 3000}
    motors = {name: {"id": i} | ranges for i, name in enumerate(PRESET_JOINTS, 1)}
    Path("arm.json").write_text(json.dumps(motors, sort_keys=True))
    OUT.write_text("# mine")
    words = "init", "--yes", "--port", chain.port, "--lerobot", "arm.json", "--device", "v.avi"
    code, _, errors = run_kinself(*words)
    assert code == 2 and "--force" in errors
    code, output, _ = run_kinself(*words, "--force", "--robot", 'a"b')
    assert code == 0 and "ruler" in output
    assert Path("kinself.toml.1.old").read_text() == "# mine"
    assert settings.load(OUT).robot == 'a"b'
    joints = settings.section(OUT, "servos", ServoOptions).joint
    assert tuple(joint.name for joint in joints) == PRESET_JOINTS
    assert joints[0].max == pytest.approx(922 * TICK, abs=1e-3)
    assert not any(servo.writes for servo in chain)


@contextlib.contextmanager
def calibrated(motors):
    """Servos as `lerobot-calibrate` leaves them. Gives them, and the hints that name them."""
    Path("arm.json").write_text(json.dumps(motors))
    with Chain("feetech", Path("port").absolute(), len(motors)) as chain:
        for name, motor in motors.items():
            servo = chain[motor["id"]]
            servo["offset"] = motor["homing_offset"]
            servo["mode"] = int("wheel" in name)
            servo["low"] = motor["range_min"]
            servo["high"] = motor["range_max"]
            servo.shaft += motor["homing_offset"]
        yield chain, {"port": str(chain.port), "lerobot": Path("arm.json")}


@pytest.mark.parametrize(
    ("named", "answers", "preset", "hand_radius"),
    [
        ("SO-101", None, "so101", None),
        (None, None, None, 0.085),
        ("so100", None, None, 0.085),
        (None, ["1", ""], "so101", None),
        (None, ["2", "7 cm", "72", "", "no"], None, 0.072),
    ],
)
def test_only_an_owner_who_names_the_so101_gets_its_description(
    named, answers, preset, hand_radius, capsys
):
    with calibrated(SO101) as (chain, hints):
        set_up(Hands(chain, *answers) if answers else Prompter(False), preset=named, **hints)
    written = settings.load(OUT)
    assert (written.preset, written.hand_radius, written.table) == (preset, hand_radius, True)
    assert ("85 mm are assumed" in capsys.readouterr().out) == (hand_radius == 0.085)
    assert "calibration" not in tomllib.loads(OUT.read_text())["webcam"]
    assert not any(servo.writes for servo in chain)


def test_an_so101_needs_no_file_if_its_servos_were_calibrated():
    with calibrated(SO101) as (chain, hints):
        joints = set_up(Hands(chain, "1", ""), port=hints["port"]).joint
    assert settings.load(OUT).preset == "so101"
    assert joints[1].min == pytest.approx((880 - 2048) * TICK, abs=1e-3)


def test_an_so101_with_unknown_zeros_gets_no_description(tmp_path, capsys):
    with Chain("feetech", tmp_path / "port") as chain:
        owner = Hands(chain, "", "", [[1500] * 6, [2500] * 6], [[2000] * 6])
        set_up(owner, port=str(chain.port), preset="so101")
    assert settings.load(OUT).preset is None and "lerobot-calibrate" in capsys.readouterr().out


def test_a_given_hand_radius_and_a_lens_file_are_kept_and_a_table_is_assumed_under_a_camera_too():
    Path("camera.yaml").touch()
    with calibrated(SO101) as (_, hints):
        set_up(
            Prompter(False), settings.Settings(tip="7", base="camera", hand_radius=0.05), **hints
        )
    assert (settings.load(OUT).hand_radius, settings.load(OUT).table) == (0.05, True)
    assert tomllib.loads(OUT.read_text())["webcam"]["calibration"] == "camera.yaml"


@pytest.mark.parametrize(
    ("shoulder", "torque", "rest"), [(850, 0, (880 - 2048) * TICK), (850, 1, None), (2000, 0, None)]
)
def test_rest_is_where_the_limp_arm_lies(shoulder, torque, rest):
    with calibrated(SO101) as (chain, hints):
        chain[2].shaft += shoulder - 2048
        chain[2]["torque"] = torque
        assert set_up(Prompter(False), **hints).joint[1].rest == pytest.approx(rest, abs=1e-3)


def test_the_wheels_under_an_arm_are_left_out():
    motors = json.loads((CASES / "lerobot-arm-on-wheels" / "follower.json").read_text())
    with calibrated(motors) as (_, hints):
        assert [joint.id for joint in set_up(Prompter(False), **hints).joint] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("name", "ends", "span"),
    [
        ("shoulder_lift", (4, 4091), None),
        ("elbow_flex", (120, 3990), None),
        ("wrist_roll", (4, 4091), 2048),
        ("wrist_roll", (110, 3980), 3810),
    ],
)
def test_a_sweep_across_the_wrap_is_not_taken_for_a_range(name, ends, span):
    motors = SO101 | {name: SO101[name] | {"range_min": ends[0], "range_max": ends[1]}}
    with calibrated(motors) as (_, hints):
        if span is None:
            with pytest.raises(KinselfError, match=f"{name} .*lerobot-calibrate"):
                set_up(Prompter(False), **hints)
        else:
            roll = set_up(Prompter(False), **hints).joint[4]
            assert roll.max - roll.min == pytest.approx(span * TICK, abs=1e-3)


@given(st.text([*map(chr, range(128)), "é", "\u2028", "🦾"], min_size=1))
def test_any_text_stays_text_in_the_file(port):
    text = config_writer.render(
        settings.Settings(tip="7"),
        ServoOptions(preset="koch", port=port),
        [CameraOptions(calibration="camera.yaml")],
    )
    assert tomllib.loads(text)["servos"]["port"] == port
