import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself import settings
from kinself.description.presets import load_preset
from kinself.devices.servos.bus import ServoFault
from kinself.devices.servos.joint_mapping import JointMapping
from kinself.devices.servos.lerobot_calibration import read_calibration
from kinself.devices.servos.options import PRESET_JOINTS, ServoOptions, named, preset_joints
from kinself.devices.servos.scan import EepromSettings
from kinself.errors import KinselfError
from tests.devices.servos.bench import PATIENT, TICK, driving, move

FACTORY = EepromSettings(0, 0, 4095, 1000, True)


def one_joint(stored=FACTORY, **fields):
    return JointMapping(
        ServoOptions(make="feetech", joint=[{"name": "j", "id": 1, **fields}]), [stored]
    )


def calibration(**changes):
    usual = {"drive_mode": 0, "homing_offset": 300, "range_min": 1000, "range_max": 3200}
    return {name: {"id": i} | usual | changes for i, name in enumerate(PRESET_JOINTS, 1)}


def test_readings_across_the_wrap_are_sixteen_ticks_of_travel():
    mapping = one_joint(min=1.0, max=3.0)
    values = [mapping.values(np.array([ticks]))[0] for ticks in (4090, 4095, 3, 10)]
    assert np.diff(values) / TICK == pytest.approx([5, 4, 7])


def test_a_servo_is_never_driven_across_the_wrap():
    mapping = one_joint(min=1.0, max=4.0, home=2.0)
    assert mapping.ticks(np.array([mapping.info.joints[0].max])) < 4090
    assert "wraps" in mapping.notes[0]
    with pytest.raises(ServoFault, match="long way round"):
        mapping.check(np.array([10]))


@given(st.floats(-1, 1), st.sampled_from([math.tau, -math.tau, 2.5]), st.integers(-300, 300))
def test_values_and_ticks_are_inverses(value, per_turn, offset):
    mapping = one_joint(min=-1, max=1, per_turn=per_turn, homing_offset=offset)
    assert mapping.values(mapping.ticks(np.array([value]))) == pytest.approx([value], abs=1e-9)


async def test_a_rewritten_zero_is_allowed_for_where_the_file_has_the_old_one(chain):
    chain[2]["offset"] = 400
    with driving(chain, each={"homing_offset": 0}) as arm:
        [note] = arm.mapping.notes
        assert "shoulder_lift" in note and "joint offset" in note
        await move(arm, shoulder_lift=1.2)
    assert (chain[2].shaft - 2048) * TICK == pytest.approx(1.2, abs=0.01)


@pytest.mark.parametrize("with_file", [True, False])
def test_lerobots_offset_lives_in_the_servo_and_is_not_applied_again(chain, tmp_path, with_file):
    file = tmp_path / "arm.json"
    file.write_text(json.dumps(calibration()))
    for servo in chain:
        servo["offset"], servo["low"], servo["high"] = 300, 1000, 3200
        servo.shaft += 2148 - servo.reading
    options = ServoOptions(
        preset={"feetech": "SO-101", "dynamixel": "koch"}[chain.make],
        port=str(chain.port),
        lerobot=file if with_file else None,
        timeout=PATIENT,
    )
    with driving(chain, options) as arm:
        assert arm.joints == pytest.approx([100 * TICK] * 6)
        first, *_, last = arm.info.joints
        assert (first.min, first.max) == pytest.approx((-1018 * TICK, 1122 * TICK), abs=1e-5)
        assert (first.kind, last.kind) == ("revolute", "gripper")
        assert first.swept == pytest.approx((-1048 * TICK, 1152 * TICK), abs=1e-5)
        assert arm.info.home[1:4] == pytest.approx([52 * TICK] * 3, abs=1e-5)


def swept_arm(askew, lying=None, **each):
    """An SO-101 whose middle pose was held off by these angles, and that was swept fully."""
    ends = 2048 + (load_preset("so101").travel + np.array(askew)[:, None]) / TICK
    ends = [*ends[:4].round().astype(int).tolist(), (0, 4095), (2030, 3480)]
    stored = [EepromSettings(7, low, high, 1000, True) for low, high in ends]
    joints = [joint.model_copy(update=each) for joint in preset_joints()]
    return JointMapping(ServoOptions(make="feetech", joint=joints), stored, lying)


@given(st.lists(st.floats(-1.1, 1.1), min_size=4, max_size=4))
def test_home_is_the_middle_of_the_sweeps_however_the_arm_was_held(askew):
    assert swept_arm([*askew, 0]).info.home[:4] == pytest.approx(askew, abs=2 * TICK)


def test_given_limits_and_home_keep_their_meaning_and_the_sweep_is_still_told():
    mapping = swept_arm([0, 0.9, 0, 0, 0], min=-0.5, max=0.5, home=0.0)
    lift = mapping.info.joints[1]
    assert (lift.min, lift.max, mapping.info.home[1]) == (-0.5, 0.5, 0)
    assert mapping.values(np.full(6, 2048)) == pytest.approx(np.zeros(6))
    assert np.mean(lift.swept) == pytest.approx(0.9, abs=TICK)


@pytest.mark.parametrize("lies_at", [-2.4, 0.0, 1.2])
def test_init_gives_the_roll_its_range_around_where_it_lies(lies_at):
    info = swept_arm([0] * 5, np.full(6, 2048 + lies_at / TICK)).info
    roll = info.joints[4]
    assert info.home[4] == pytest.approx(lies_at, abs=1e-5)
    assert roll.max == pytest.approx(lies_at + math.pi / 2, abs=1e-5)
    assert -math.pi < roll.min < lies_at - 0.6


def test_an_exact_zero_is_not_looked_for():
    assert not any(joint.swept for joint in swept_arm([0] * 5, exact_zero=True).info.joints)


@pytest.mark.parametrize("name", ["elbow_flex", "gripper"])
@pytest.mark.parametrize("ticks", [2, 100])
def test_a_joint_that_was_never_swept_is_sent_back_to_lerobot(name, ticks):
    options = ServoOptions(make="feetech", joint=[named(name, 1)])
    with pytest.raises(KinselfError, match=f"{name}.*hardly moved.*lerobot-calibrate"):
        JointMapping(options, [EepromSettings(7, 2040, 2040 + ticks, 1000, True)])


def test_the_file_of_another_arm_is_refused(tmp_path):
    (tmp_path / "leader.json").write_text(json.dumps(calibration()))
    with pytest.raises(KinselfError, match="another arm"):
        JointMapping(ServoOptions(preset="so101", lerobot=tmp_path / "leader.json"), [FACTORY] * 6)


def test_a_joint_that_lerobot_lets_turn_freely_gets_half_a_turn(tmp_path):
    file = tmp_path / "arm.json"
    file.write_text(json.dumps(calibration(homing_offset=0, range_min=0, range_max=4095)))
    info = JointMapping(ServoOptions(preset="koch", lerobot=file), [FACTORY] * 6).info
    assert info.joints[0].max == pytest.approx(math.pi / 2)


def test_a_preset_alone_does_not_guess_the_limits_of_new_servos():
    with pytest.raises(KinselfError, match="kinself init"):
        JointMapping(ServoOptions(preset="so100"), [FACTORY] * 6)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ({"motor_names": ["a"], "start_pos": [1], "homing_offset": [2]}, "lerobot-calibrate"),
        ([1, 2], "no calibration"),
        (calibration(range_max=1000), "range is empty"),
        (calibration(id=1), "two motors"),
        ({"a": {"id": 1}}, "homing_offset"),
    ],
)
def test_a_file_that_cannot_be_used_says_what_to_do(tmp_path, content, advice):
    (tmp_path / "arm.json").write_text(json.dumps(content))
    with pytest.raises(KinselfError, match=advice):
        read_calibration(tmp_path / "arm.json")


JOINT = 'make = "feetech"\n[[servos.joint]]\nname = "a"\nid = 1\n'


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("", "kinself init"),
        ('preset = "so102"', "Did you mean"),
        (JOINT + "min = -90\nmax = 90", "degrees"),
        (JOINT + "min = -1", "both min and max"),
        (JOINT + "maximum = 1", "unknown"),
        (JOINT + 'kind = "prismatic"', "per_turn"),
        (JOINT + '[[servos.joint]]\nname = "b"\nid = 1', "joints have the id 1"),
    ],
)
def test_a_slip_in_the_settings_is_named(tmp_path, text, advice):
    (tmp_path / "k.toml").write_text(f"[servos]\n{text}\n")
    with pytest.raises(KinselfError, match=advice):
        settings.section(tmp_path / "k.toml", "servos", ServoOptions)
