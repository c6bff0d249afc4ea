"""Made the files in data-1ad8129/. It runs only with that commit:

    git worktree add ../released 1ad8129
    export PYTHONPATH=../released/agent:../released/plugins:../released
    python tests/released/make_1ad8129.py

Never make them again to get a test to pass: owners have files like these.
"""

import asyncio
import contextlib
import io
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from kinself.cli.app import app
from kinself.client import Refusal
from kinself.devices.sim.faults import InjectedFault
from kinself.lerobot import RobotKinematics
from kinself.protocol.camera import Observation
from tests.support.lerobot_arm import NAMES
from tests.support.live import Mosquitto, Stage
from tests.support.table import SETTINGS

DATA = Path(__file__).parent / "data-1ad8129"
FIRST = DATA.with_name("data")
LEARNERS = "screw", "gp", "lwpr", "decomposition", "neighbors", "linear"
CONFIGURATIONS = [[0, 0, 0, 0, 0], [0.5, 0.3, -0.4, 0.2, 1], [-0.6, 0.1, 0.5, 0.6, -0.5]]
CAMERA = {"noise": 0.0003, "turn_noise": 0.002}
FAULT = {"cause": "joint_offset", "joint": "elbow_flex", "size": 0.1}
VERBS = "keepout/list", "pose/list", "contact/list", "body/list", "tool/list", "camera/list"


def kinself(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app([str(word) for word in words], standalone_mode=False)
    return printed.getvalue()


def model_files():
    answers = {}
    for name in LEARNERS:
        model = DATA / f"{name}.model"
        flags = "--learner", name, "--plugins", DATA, "--json"
        report = kinself("fit", FIRST / "log.csv", "--out", model, *flags)
        answers[name] = kinself("predict", model, FIRST / "joints.csv", "--plugins", DATA)
    return {"predict": answers, "fit": sorted(json.loads(report))}


def lerobot_answers():
    degrees = np.degrees(CONFIGURATIONS)
    answers = {"degrees": degrees.tolist()}
    for tool in ("fingertips", "pen"):
        kinematics = RobotKinematics(DATA / "saved.model", DATA / "follower.json", tool=tool)
        answers[tool] = [kinematics.forward_kinematics(each).tolist() for each in degrees]
    return answers


async def state_folder(scratch):
    broker = Mosquitto(scratch)
    broker.start()
    try:
        async with Stage(broker, scratch / "state") as stage:
            answers = await furnish(stage)
            await stage.end("agent")
            shutil.copytree(stage.folder, DATA / "state", ignore=lambda *_: {"lock", "reserve"})
            await start_agent(stage)
            program = [sys.executable, DATA / "client_program.py", broker.url]
            printed = await asyncio.to_thread(subprocess.check_output, program, text=True)
            return answers | {"client_program": printed}
    finally:
        broker.kill()


async def start_agent(stage):
    since = len(stage.tap.received)
    await stage.agent(**SETTINGS)
    await stage.tap.wait("state", since, arm_online=True, camera_online=True)


async def furnish(stage):
    simulator = await stage.simulator("so101", **CAMERA)
    arm, client = simulator.arm, stage.client
    # This camera does not know its lens, so the agent must learn it.
    simulator.camera._observation = lambda age, markers: Observation(
        age=age, size=simulator.camera.lens.size, markers=markers
    )
    await start_agent(stage)
    await client.learn(moves=26)
    simulator.inject(InjectedFault(**FAULT))
    await client.learn(moves=20)
    await client.reach([0.2, 0.3, 0.2])
    await client.request("pose/save", name="parked")
    await client.go("home")
    await client.move_joints([1.2, 0, 0, 0, 0, 0])
    wall = arm.body.tips(np.array([[1.7, 0, 0, 0, 0, 0]]))[0, :3, 3]
    arm.obstacles = [wall + np.array([[-0.03] * 3, [0.03] * 3])]
    with contextlib.suppress(Refusal):
        await client.move_joints([1.8, 0, 0, 0, 0, 0])
    arm.obstacles = []
    await client.request("keepout/set", name="Tür", min=[-0.5, -0.5, 0], max=[-0.4, -0.4, 0.3])
    await client.set_tool("pen", [0.01, 0.02, 0.03])
    await save_for_lerobot(stage)
    await client.go("home")
    moves, red = arm.moves, arm.scene.cubes["red"]
    await client.pick(red.top.tolist(), height=red.size)
    assert arm.scene.held is red
    answers = {verb: await client.request(verb) for verb in VERBS}
    assert answers["contact/list"]["contacts"]
    assert len(answers["body/list"]["bodies"]) == 2
    assert answers["camera/list"]["cameras"][0]["lens_source"] == "learned"
    poses = await client.predict(CONFIGURATIONS, tool="pen")
    kinself("backup", DATA / "arm.backup", "--state-dir", stage.folder)
    return answers | {
        "simulator": CAMERA,
        "fault": FAULT,
        "pick": [path.round(5).tolist() for path in arm.executed_paths[moves - arm.moves :]],
        "configurations": CONFIGURATIONS,
        "positions": [pose.position for pose in poses],
        "samples": kinself("samples", "--state-dir", stage.folder),
    }


async def save_for_lerobot(stage):
    motor = {"homing_offset": 12, "range_min": 100, "range_max": 3996}
    calibration = DATA / "follower.json"
    calibration.write_text(json.dumps({name: motor | {"id": i} for i, name in enumerate(NAMES)}))
    code, _, errors = await stage.command("save", DATA / "saved.model", "--lerobot", calibration)
    assert code == 0, errors


def write(name, value):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(part)}" for key, part in value.items())
    (DATA / name).write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write("state-answers.json", asyncio.run(state_folder(Path(folder))))
    write("model-answers.json", model_files() | {"lerobot": lerobot_answers()})
