"""Logs and URDFs as owners bring them: reversed and mimicking joints, wild readings, LeRobot."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from kinself import model_file
from kinself.description.directions import find_directions
from kinself.description.mimics import Mimic
from kinself.description.presets import load_preset
from kinself.description.urdf import read_urdf
from kinself.errors import KinselfError
from kinself.geometry import norm, so3_exp, transform
from kinself.kinematics import Chain
from kinself.lerobot import RobotKinematics
from tests.support.commands import app

CASES = Path(__file__).parents[1] / "cases"
REVERSED = CASES / "urdf-joint-reversed"
LEVEL = CASES / "urdf-level-hand"
LOGGED = CASES / "lerobot-urdf-from-a-log"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


def fit(log, *flags):
    return json.loads(run("fit", log, "--out", "arm.model", "--json", *flags))


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def rewritten(path, rows):
    np.savetxt("log.csv", rows, delimiter=",", header=path.read_text().split()[0], comments="")
    return "log.csv"


def tool_error(urdf, expected):
    chain = read_urdf(Path(urdf), "tool")
    rows = table(expected)
    tips = Chain(chain.blueprint, chain.slides).tip_poses(rows[:, :-3])
    return norm(tips[:, :3, 3] - rows[:, -3:]).max()


@pytest.mark.parametrize(("name", "joint"), [("first", "joint1"), ("last", "joint5")])
def test_a_reversed_end_joint_is_named_and_the_remedy_works(name, joint):
    (finding,) = fit(REVERSED / f"{name}.csv", "--urdf", REVERSED / "arm.urdf")["findings"]
    assert finding["warning"] and f"direction of {joint} seems" in finding["message"]
    with pytest.raises(KinselfError, match=f"direction of {joint} seems"):
        run("calibrate-urdf", "arm.model", REVERSED / "arm.urdf", "--out", "mine.urdf")
    text = (REVERSED / "arm.urdf").read_text()
    negated = re.sub(f'(?s)(name="{joint}".*?<axis xyz="[0 ]*)1', r"\1-1", text, count=1)
    Path("negated.urdf").write_text(negated)
    run("calibrate-urdf", "arm.model", "negated.urdf", "--out", "mine.urdf")
    assert tool_error("mine.urdf", REVERSED / f"{name}-tool.csv") < 0.002


@pytest.mark.parametrize("arm", ["so101", "urdf"])
@pytest.mark.parametrize("choice", [(), (0,), (1,), (2,), (3,), (4,), (0, 4), (1, 2, 3)])
def test_whichever_joints_are_reversed(rng, arm, choice):
    urdf = read_urdf(REVERSED / "arm.urdf", "tool").blueprint
    maker = Chain(load_preset("so101").chain if arm == "so101" else urdf, np.zeros(5, bool))
    joints = rng.uniform(-1, 1, (24, 5))
    zeros = rng.normal(0, 0.1, 5) if choice else np.radians([0, 89, -63, 88, 0])
    signs = np.where(np.isin(range(5), choice), -1, 1)
    foot, mount = transform(rng.normal(0, 0.03, (2, 3)), so3_exp(rng.normal(0, 1, (2, 3))))
    poses = foot @ maker.tip_poses(signs * joints + zeros) @ mount
    poses[:, :3, 3] += rng.normal(0, 0.001, (24, 3))
    assert find_directions(maker, joints, poses, np.zeros(5)).reversed == choice


def test_a_hand_that_mimicking_joints_keep_level():
    report = fit(LEVEL / "log.csv", "--urdf", LEVEL / "arm.urdf")
    assert report["cross_validated_error"]["mean"] < 0.0012
    assert not report["findings"] and not report["notices"]
    predicted = np.loadtxt(
        run("predict", "arm.model", LEVEL / "log.csv").split()[1:], delimiter=","
    )
    assert norm(predicted[:, :3] - table(LEVEL / "log.csv")[:, 4:7]).mean() < 0.0012
    Path("learned.urdf").write_text(run("export", "arm.model"))
    run("calibrate-urdf", "arm.model", LEVEL / "arm.urdf", "--out", "mine.urdf")
    for urdf in "learned.urdf", "mine.urdf":
        mimics = read_urdf(Path(urdf), mimics=True).mimics
        assert mimics == {"joint4": Mimic("joint2", -1), "joint5": Mimic("joint3", -1)}


def test_a_mimic_of_a_mimic_and_one_at_the_chains_end():
    text = (LEVEL / "arm.urdf").read_text()
    text = text.replace(
        'joint="joint3" multiplier="-1"', 'joint="joint4" multiplier="2" offset="1"'
    )
    Path("arm.urdf").write_text(text)
    chain = read_urdf(Path("arm.urdf"), joints=3, mimics=True)
    assert (chain.tip_link, chain.mimics["joint5"]) == ("link5", Mimic("joint2", -2, 1))
    Path("arm.urdf").write_text(text.replace('mimic joint="joint2"', 'mimic joint="joint5"'))
    with pytest.raises(KinselfError, match="driven joint"):
        read_urdf(Path("arm.urdf"), mimics=True)


@pytest.mark.parametrize(("reading", "unit"), [(41.3, 1), (-3e5, 1), (2.5, 1), (65535, 57.29578)])
def test_one_wild_reading_sets_neither_the_unit_nor_a_limit(reading, unit):
    path = CASES / "log-one-wild-reading/log.csv"
    rows = table(path)
    rows[:, : path.read_text().split(",x")[0].count("q")] *= unit
    rows[17, 1] = reading
    flags = ["--degrees"] * (unit > 1)
    said = run("fit", rewritten(path, rows), "--out", "arm.model", *flags)
    assert "line 19" in said and float(re.search(r"mean ([\d.]+) mm", said)[1]) < 1.5
    arm = model_file.read(Path("arm.model")).learner.arm
    assert max(-arm.low[1], arm.high[1]) < 1.1


@pytest.mark.parametrize("unit", ["--ticks=4096", "--degrees", f"--lerobot={LOGGED}/follower.json"])
def test_a_model_from_a_log_serves_lerobot(unit):
    follower = LOGGED / "follower.json"
    motors = json.loads(follower.read_text())
    low, high = np.array([(m["range_min"], m["range_max"]) for m in motors.values()])[:5].T
    rows = table(LOGGED / "log.csv")
    if unit != "--ticks=4096":
        per_tick = 360 / 4095 if unit == "--degrees" else 200 / (high - low)
        rows[:, :5] = (rows[:, :5] - (low + high) / 2) * per_tick
    fit(rewritten(LOGGED / "log.csv", rows), unit, "--urdf", LOGGED / "arm.urdf", "--urdf-tip=tool")
    words = "calibrate-urdf", "arm.model", LOGGED / "arm.urdf", "--out", "mine.urdf", "--lerobot"
    run(*words, follower)
    assert tool_error("mine.urdf", LOGGED / "tool.csv") < 0.002

    kinematics = RobotKinematics("arm.model", follower)
    for row in table(LOGGED / "tool.csv"):
        assert norm(kinematics.forward_kinematics(np.degrees(row[:5]))[:3, 3] - row[5:]) < 0.002
    beyond_the_log = kinematics.forward_kinematics([75, 10, 10, 10, 0])
    kinematics.inverse_kinematics(np.zeros(5), beyond_the_log)
    assert kinematics.last_solution.reached

    motors["elbow_flex"] |= {"homing_offset": 7, "range_min": 1900, "range_max": 2200}
    Path("other.json").write_text(json.dumps(motors))
    with pytest.raises(KinselfError, match="with which the log was recorded"):
        run(*words, "other.json")


def test_advice_on_a_poor_fit_does_not_repeat_a_flag_that_was_given(rng):
    rows = np.hstack([rng.uniform(-60, 60, (25, 2)), rng.uniform(-200, 200, (25, 3))])
    np.savetxt("log.csv", rows, delimiter=",", header="q1,q2,x,y,z", comments="")
    flags = "--degrees", "--millimetres", "--learner=screw"
    said = run("fit", "log.csv", "--out", "arm.model", *flags)
    assert "explains little" in said and not any(flag in said for flag in flags)
