"""On a Python that lacks what Windows lacks, clients work, and the rest says what it needs."""

import asyncio
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import kinself
from kinself.cli.app import POSIX_ONLY, app_for
from kinself.errors import KinselfError

ROOT = Path(__file__).parents[2]
IMITATE = "from tests.support.windows import imitate_windows; imitate_windows()\n"
PROGRAM = """
import asyncio, sys
from kinself.client import Client

async def main():
    async with Client(sys.argv[1]) as client:
        assert await client.snapshot()
        assert (await client.stop()).confirmed

asyncio.run(main())
"""


async def python(*words):
    command = [sys.executable, *map(str, words)]
    return await asyncio.to_thread(
        subprocess.run, command, cwd=ROOT, text=True, capture_output=True
    )


async def test_commands_and_programs_steer_an_agent_elsewhere(stage):
    await stage.simulator("so101")
    await stage.agent()
    await stage.tap.wait("state", arm_online=True, camera_online=True)
    for words in ["go", "home"], ["stop"], ["resume"], ["doctor", "--json"]:
        done = await python("-m", "tests.support.windows", *words, "--broker", stage.broker.url)
        assert not done.stderr and (done.returncode == 0 or "doctor" in words)
    assert json.loads(done.stdout)["arm"]["state"] == "ok"
    done = await python("-c", IMITATE + PROGRAM, stage.broker.url)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
async def test_what_the_other_commands_use_can_be_imported():
    """pyserial and MuJoCo have their own ways on Windows."""
    apart = "setup", "daemon", "worker", "devices.servos", "devices.mujoco", "cli.demo", "__main__"
    modules = pkgutil.walk_packages(kinself.__path__, "kinself.")
    names = [each.name for each in modules if not each.name.startswith(apart, len("kinself."))]
    done = await python(
        "-c", f"import mcp, trimesh, websockets.asyncio.server\n{IMITATE}import {', '.join(names)}"
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("command", sorted(POSIX_ONLY))
def test_the_rest_says_what_it_needs(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with pytest.raises(KinselfError, match="needs Linux or macOS"):
        app_for([command])
