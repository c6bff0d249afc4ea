"""The commands and the file of the routines' manual work as written, on the simulated SO-101."""

import asyncio
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from kinself.devices.sim.options import BOWL, CUBES
from kinself.geometry import norm
from tests.support.live import KINSELF
from tests.support.showing import guide_to, moving_a_cube
from tests.support.table import trained_table

PAGE = (Path(__file__).parents[1] / "docs" / "routines.md").read_text(encoding="utf-8")
THERE = [0.12, 0.03]


async def show_it(table, command):
    """The owner holds the arm, and moves the red cube."""
    arm = table.arm

    def jaws(joints):
        return arm.shape.fingertips(arm.body.links(np.append(joints, 0)[None]))[0]

    here = table.cubes["red"].centre[:2].copy()
    await command.stderr.readuntil(b"press Enter")
    assert not arm.is_limp
    command.stdin.write(b"\n")
    await command.stderr.readuntil(b"is limp")
    for stop in moving_a_cube(jaws, lambda opening: [1.87 * opening - 0.17], here, THERE):
        await guide_to(table.stage, stop, seconds=0.4)
    command.stdin.write(b"\n")


@pytest.mark.slow
async def test_the_commands_run_as_written(stage, tmp_path, tmp_path_factory):
    table = await trained_table(stage, tmp_path_factory, cubes=CUBES[:1], things=[BOWL])
    (tmp_path / "tidy.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    red = table.cubes["red"]
    start = red.pose.copy()
    printed = {}
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines():
        words, _, file = line.partition(" > ")
        words = shlex.split(words, comments=True)[1:]
        command = await asyncio.create_subprocess_exec(
            *[*KINSELF, *words, "--broker", table.stage.broker.url],
            **dict.fromkeys(["stdin", "stdout", "stderr"], asyncio.subprocess.PIPE),
            cwd=tmp_path,
        )
        if words[0] == "teach":
            await show_it(table, command)
        output, errors = await command.communicate()
        assert command.returncode == 0, (line, errors)
        printed[words[1]] = output.decode()
        if file:
            (tmp_path / file.split()[0]).write_bytes(output)
        if words[0] == "teach":
            red.pose = start
        elif words[1:3] == ["run", "move the cube"]:
            assert norm(red.underside - [*THERE, 0]) < 0.004
    assert "1 grasp" in printed["move the cube"]
    assert "tidy the desk: 4 steps" in printed["list"]
    assert [each.name for each in await table.client.routines()] == ["tidy the desk"]
    assert norm(red.centre[:2] - BOWL.at) < BOWL.size[0] / 2
    assert not table.arm.contacts
