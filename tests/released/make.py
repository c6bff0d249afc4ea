"""Made the files in data/. It runs only with release 0.1.0, the commit 75bcfc5:

    git worktree add ../released 75bcfc5
    PYTHONPATH=../released/agent:../released/plugins:../released python tests/released/make.py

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
from kinself.devices.sim.changes import Change
from kinself.logs.log import format_log
from tests.support.flawed import FlawedArm

from kinself.cli.app import app
from tests.support.live import Mosquitto, Stage

DATA = Path(__file__).parent / "data"
LEARNERS = "screw", "gp", "lwpr", "decomposition", "neighbors"
CONFIGURATIONS = [[0, 0, 0, 0, 0], [0.5, 0.3, -0.4, 0.2, 1], [-0.8, 0.1, 0.5, -0.6, -1]]


def kinself(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app([str(word) for word in words], standalone_mode=False)
    return printed.getvalue()


def model_files():
    arm = FlawedArm.random(np.random.default_rng(5), 2)
    log = DATA / "log.csv"
    log.write_text(format_log(arm.log(40, np.random.default_rng(6))))
    (DATA / "joints.csv").write_text("q1,q2\n0,0\n0.4,-0.3\n-0.5,0.6\n")
    answers = {}
    for name in (*LEARNERS, "trig", "screw-urdf"):
        model = DATA / f"{name}.model"
        flags = ["--learner", name, "--plugins", DATA]
        if name == "screw-urdf":
            (DATA / "arm.urdf").write_text(exported(DATA / "screw.model"))
            flags = ["--urdf", DATA / "arm.urdf"]
        report = kinself("fit", log, "--out", model, "--json", *flags)
        answers[name] = kinself("predict", model, DATA / "joints.csv", "--plugins", DATA)
    return {"predict": answers, "fit": sorted(json.loads(report))}


def exported(model):
    return subprocess.check_output([sys.executable, "-m", "kinself", "export", model], text=True)


async def state_folder(scratch):
    broker = Mosquitto(scratch)
    broker.start()
    try:
        async with Stage(broker, scratch / "state") as stage:
            answers = await furnish(stage)
            await stage.end("agent")
            shutil.copytree(stage.folder, DATA / "state", ignore=lambda *_: {"lock", "reserve"})
            since = len(stage.tap.heard)
            await stage.agent()
            await stage.tap.wait("state", since, arm_online=True, camera_online=True)
            program = [sys.executable, DATA / "client_program.py", broker.url]
            printed = await asyncio.to_thread(subprocess.check_output, program, text=True)
            return answers | {"client_program": printed}
    finally:
        broker.kill()


async def furnish(stage):
    simulator = await stage.simulator()
    await stage.agent()
    await stage.tap.wait("state", arm_online=True, camera_online=True)
    client = stage.client
    await client.learn(moves=25)
    simulator.suffer(Change(cause="tool"))
    await client.learn(moves=20)
    await client.reach([0.24, 0.16, 0.1])
    await client.request("pose/save", name="parked")
    simulator.arm.obstacles = [np.array([[0.2, -0.03, 0], [0.45, 0.03, 0.16]])]
    await client.reach([0.24, -0.16, 0.1])
    simulator.arm.obstacles = []
    await client.request("keepout/set", name="Tür", min=[-0.5, -0.5, 0], max=[-0.4, -0.4, 0.3])
    (stage.folder / "plugins").mkdir(exist_ok=True)
    shutil.copy(DATA / "trig.py", stage.folder / "plugins")
    verbs = "keepout/list", "pose/list", "contact/list", "body/list"
    answers = {verb: await client.request(verb) for verb in verbs}
    assert answers["contact/list"]["contacts"]
    assert len(answers["body/list"]["bodies"]) == 2
    poses = await client.predict(CONFIGURATIONS)
    kinself("backup", DATA / "arm.backup", "--state-dir", stage.folder)
    return answers | {
        "configurations": CONFIGURATIONS,
        "positions": [pose.position for pose in poses],
        "samples": kinself("samples", "--state-dir", stage.folder),
    }


def write(name, value):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(part)}" for key, part in value.items())
    (DATA / name).write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write("model-answers.json", model_files())
    with tempfile.TemporaryDirectory() as folder:
        write("state-answers.json", asyncio.run(state_folder(Path(folder))))
