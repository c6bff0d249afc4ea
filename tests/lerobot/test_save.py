import json

import numpy as np
import pytest
from typer.testing import CliRunner

from kinself import model_file
from kinself.devices.sim.so101 import FOOT
from kinself.errors import KinselfError, Refusal
from kinself.geometry import norm
from kinself.lerobot import RobotKinematics
from tests.support.commands import app
from tests.support.lerobot_arm import NAMES

pytestmark = pytest.mark.slow


async def test_the_saved_model_is_the_agents_and_serves_lerobot(table, tmp_path):
    motor = {"homing_offset": 12, "range_min": 100, "range_max": 3996}
    calibration = tmp_path / "follower.json"
    calibration.write_text(json.dumps({name: motor | {"id": i} for i, name in enumerate(NAMES)}))
    await table.client.request("tool/set", name="pen", position=[0.01, 0.02, 0.03])
    path = tmp_path / "arm.model"
    code, printed, _ = await table.stage.command("save", path, "--lerobot", calibration, "--json")
    assert code == 0
    assert json.loads(printed)["tools"] == ["fingertips", "pen"]

    saved = model_file.read(path)
    joints = saved.samples.joints[:5] + 0.05
    live = np.array([pose.position for pose in await table.client.predict(joints)])
    assert saved.learner.predict(joints).positions == pytest.approx(live, abs=1e-9)
    assert saved.tools["pen"][:3, 3] == pytest.approx([0.01, 0.02, 0.03])
    (camera,) = (await table.client.request("camera/list"))["cameras"]
    assert json.loads(path.read_text())["cameras"][0]["lens"] == camera["lens"]

    ours = RobotKinematics(path, calibration).forward_kinematics(np.degrees(table.arm.joints))
    truth = table.arm.fingertips()[:3, 3] - FOOT
    # The first joint's zero cannot be learned, so the bearing is left out.
    assert norm(ours[:2, 3]) == pytest.approx(norm(truth[:2]), abs=0.003)
    assert ours[2, 3] == pytest.approx(truth[2], abs=0.005)


async def test_an_untrained_agent_has_no_model_to_save(robot):
    with pytest.raises(Refusal, match="kinself learn"):
        await robot.client.request("export", format="model")


def test_only_a_model_file_is_overwritten(so101, mosquitto):
    words = ["save", str(so101.calibration), "--broker", mosquitto.url]
    with pytest.raises(KinselfError, match="is no model file"):
        CliRunner().invoke(app, words, catch_exceptions=False)
    assert json.loads(so101.calibration.read_text()) == so101.motors
