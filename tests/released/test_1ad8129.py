"""What owners made with the release 1ad8129 works unchanged. See `make_1ad8129.py`."""

import asyncio
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from kinself.devices.sim.faults import InjectedFault
from kinself.geometry import norm
from kinself.lerobot import RobotKinematics
from kinself.protocol.camera import Observation
from kinself.store.store import Store
from tests.released import test_released as first
from tests.released.test_released import install, kinself, printed_by, rows_of, table

DATA = Path(__file__).parent / "data-1ad8129"
MODELS = json.loads((DATA / "model-answers.json").read_text())
STATE = json.loads((DATA / "state-answers.json").read_text())


@pytest.mark.parametrize("name", MODELS["predict"])
def test_a_model_file_predicts_as_it_did(name):
    joints = first.DATA / "joints.csv"
    header, rows = table(kinself("predict", DATA / f"{name}.model", joints, "--plugins", DATA))
    old_header, old_rows = table(MODELS["predict"][name])
    assert header == old_header
    # The others keep no fit and learn again, so they may improve within the log's noise.
    exact = name in ("screw", "linear")
    assert rows[:, :3] == pytest.approx(old_rows[:, :3], abs=2e-6 if exact else 0.002)


@pytest.mark.parametrize("tool", ["fingertips", "pen"])
def test_a_saved_model_gives_lerobot_the_same_poses(tool):
    kinematics = RobotKinematics(DATA / "saved.model", DATA / "follower.json", tool=tool)
    degrees = np.array(MODELS["lerobot"]["degrees"])
    poses = np.array([kinematics.forward_kinematics(each) for each in degrees])
    assert poses == pytest.approx(np.array(MODELS["lerobot"][tool]), abs=5e-4)
    kinematics.inverse_kinematics(degrees[1] + 5, poses[1])
    assert kinematics.last_solution.reached


@pytest.mark.slow
def test_a_plugin_passes_its_check_and_fits_a_log(tmp_path):
    assert "failed" not in kinself("check-learner", DATA / "linear.py")
    flags = "--out", tmp_path / "model", "--learner", "linear", "--plugins", DATA, "--json"
    assert json.loads(kinself("fit", first.DATA / "log.csv", *flags)).keys() >= set(MODELS["fit"])


def test_samples_are_read_from_a_folder_that_no_newer_agent_has_opened(tmp_path):
    folder = shutil.copytree(DATA / "state", tmp_path / "state")
    assert kinself("samples", "--state-dir", folder) == STATE["samples"]


def test_the_upgrade_keeps_every_row_and_bars_the_release_that_would_misread_it(tmp_path):
    folder = shutil.copytree(DATA / "state", tmp_path / "state")
    file = folder / "kinself.db"
    queries = [f"SELECT * FROM {name}" for name in ("stops", "named")]
    queries.append("SELECT * FROM facts WHERE name != 'roll'")  # which the upgrade adds
    before = [rows_of(file, query) for query in queries]
    assert rows_of(file, "PRAGMA user_version") == [(1,)]
    Store(folder).close()
    assert rows_of(file, "PRAGMA user_version") > [(1,)]
    assert [rows_of(file, query) for query in queries] == before


def test_a_backup_is_restored_whole(tmp_path):
    kinself("restore", DATA / "arm.backup", "--state-dir", tmp_path)
    assert kinself("samples", "--state-dir", tmp_path) == STATE["samples"]
    original = shutil.copy(DATA / "arm.backup", tmp_path / "original")
    facts = "SELECT * FROM facts WHERE name IN ('bodies', 'cameras') ORDER BY name"
    for query in ("SELECT * FROM named", "SELECT sightings FROM stops", facts):
        assert rows_of(tmp_path / "kinself.db", query) == rows_of(original, query) != []


async def as_it_was_left(stage):
    """The simulator with its slipped elbow, a cube in its hand, and no lens in its frames."""
    simulator = await stage.simulator("so101", **STATE["simulator"])
    simulator.camera._observation = lambda: Observation(
        size=simulator.camera.lens.size, markers=simulator.camera.expose()
    )
    simulator.inject(InjectedFault(**STATE["fault"]))
    for path in map(np.array, STATE["pick"]):
        await simulator.arm.follow(path, np.linspace(0, 1, len(path)), asyncio.Event())
    assert simulator.arm.scene.held
    return simulator


@pytest.mark.slow
async def test_a_state_folder_serves_an_agent_a_client_program_and_a_plugin(stage):
    install(DATA / "state", stage.folder)
    red = (await as_it_was_left(stage)).arm.scene.held
    await stage.agent(preset="so101", table=True, plugins=DATA)
    await stage.tap.wait("state", arm_online=True, camera_online=True, holding=True)
    client = stage.client

    await first.assert_same_lists(client, STATE)
    for tool, old in zip(await client.tools(), STATE["tool/list"]["tools"], strict=True):
        assert (tool.name, tool.source, tool.problem) == (old["name"], old["source"], None)
        assert tool.position == pytest.approx(old["position"], abs=0.001)
    (camera,), (old,) = await client.cameras(), STATE["camera/list"]["cameras"]
    assert camera.lens.fx == pytest.approx(old["lens"]["fx"], rel=0.003)
    assert camera.position == pytest.approx(old["position"], abs=0.003)
    poses = await client.predict(STATE["configurations"], tool="pen")
    positions = np.array([pose.position for pose in poses])
    assert positions == pytest.approx(np.array(STATE["positions"]), abs=0.001)

    assert await printed_by(DATA / "client_program.py", stage) == STATE["client_program"]
    assert norm(red.underside - [0.13, 0.12, 0]) < 0.005
    assert not stage.tap.all("event", type="body_changed")

    assert (await client.request("learner/use", name="linear"))["active"] == "linear"
    assert len(await client.predict(STATE["configurations"])) == 3
