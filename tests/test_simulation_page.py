"""The commands of the simple simulator's manual work as written, and raise no false alarm.

SIMULATION_SEEDS=20 runs them on so many seeds.
"""

import asyncio
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from tests.support.live import KINSELF, need_program

PAGE = Path(__file__).parents[1] / "docs" / "simulation.md"
SEEDS = range(int(os.environ.get("SIMULATION_SEEDS", 1)))
SPEEDUP = 100


def commands():
    """The words of each, but for installing kinself and starting the broker."""
    section = PAGE.read_text(encoding="utf-8").split("## The simple simulator")[1].split("\n## ")[0]
    lines = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)).splitlines()
    split = [shlex.split(line, comments=True) for line in lines]
    return [words for words in split if words[0] not in ("pip", "mosquitto")]


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_commands_run_as_written(stage, seed, request):
    tap = stage.tap
    outside = {"KINSELF_BROKER": stage.broker.url, "KINSELF_STATE_DIR": str(stage.folder)}
    options = {"env": os.environ | outside, "text": True}
    damaged = False
    for program, *words in commands():
        if words[-1] == "&":
            extra = ["--seed", str(seed), "--speedup", str(SPEEDUP)] * (words[0] == "sim")
            service = subprocess.Popen([*KINSELF, *words[:-1], *extra], **options)
            request.addfinalizer(service.wait)
            request.addfinalizer(service.kill)
            await tap.wait("arm/status" if words[0] == "sim" else "status", online=True)
            continue
        command = [*KINSELF, *words]
        if program == "mosquitto_pub":
            assert [event["message"] for event in tap.all("event")] == []
            assert not any(state.get("problem") for state in tap.all("state"))
            command = [need_program(program), "-h", "127.0.0.1", "-p", str(stage.broker.port)]
            command, damaged = command + words, True
        done = await asyncio.to_thread(subprocess.run, command, capture_output=True, **options)
        assert done.returncode == 0, (words, done.stderr)
    assert damaged
    events = tap.all("event")
    events = [event for event in events if event["type"] != "contact"]  # as a slipped arm may have
    assert {event["type"] for event in events} <= {"body_changed", "body_recovered"}, events
    assert (events[-1]["cause"], events[-1]["joint"]) == ("joint_offset", "elbow_flex")
