"""The commands for tools, pixels and picking, on the simulated SO-101."""

import asyncio
import json

import numpy as np
import pytest
from scipy.optimize import least_squares
from typer.testing import CliRunner

from tests.support.commands import app
from tests.support.live import KINSELF
from tests.support.showing import guide_to

pytestmark = pytest.mark.slow


async def test_a_cube_is_found_picked_and_placed(table, tmp_path):
    command = table.stage.command
    red = table.cubes["red"]
    pixel = table.pixel(red.top)
    file = tmp_path / "now.jpg"
    assert (await command("snapshot", file))[:2] == (0, f"Wrote {file}.\n")
    assert (file.read_bytes()[:2], file.stat().st_mode & 0o077) == (b"\xff\xd8", 0)
    _, printed, _ = await command("locate", *pixel, "--height", red.size)
    assert [float(word) for word in printed.split()] == pytest.approx(red.top, abs=0.003)

    over = "--pixel", *table.pixel(red.top + np.array([0, 0, 0.03])), "--height", red.size + 0.03
    assert (await command("reach", *over, "--tool", "fingertips", "--down"))[0] == 0
    assert table.arm.fingertips()[:3, 3] - red.top == pytest.approx([0, 0, 0.03], abs=0.01)
    assert table.arm.fingertips()[2, 2] < -0.99

    assert (await command("pick", "--pixel", *pixel, "--height", red.size))[0] == 0
    assert table.held is red
    assert (await command("place", 0.12, 0.1, 0))[0] == 0
    assert red.underside == pytest.approx([0.12, 0.1, 0], abs=0.005)


async def test_the_guide_lets_the_arm_go_and_finds_a_tool_by_touch(table):
    guide = await asyncio.create_subprocess_exec(
        *[*KINSELF, "tool", "touch", "pen", "--json", "--broker", table.stage.broker.url],
        **dict.fromkeys(["stdin", "stdout", "stderr"], asyncio.subprocess.PIPE),
    )

    async def answer(line):
        guide.stdin.write(f"{line}\n".encode())
        return (await guide.stderr.readuntil(b"> ")).decode()

    await guide.stderr.readuntil(b"Hold it")
    assert not table.arm.is_limp
    await answer("")
    assert table.arm.is_limp
    assert "by hand" in await answer("z -5")

    spot = np.array([0.16, 0.11, 0.06])
    for pitch, roll in (0, 0), (0.6, 1), (0.4, -1), (0.1, -1.4), (0.7, -0.4):
        await rest_on(table, spot, pitch, roll)
        said = await answer("")
    assert "It is saved" in said
    printed, _ = await guide.communicate(b"q\n")
    assert (guide.returncode, json.loads(printed)["touches"]) == (0, 5)
    assert not (table.arm.is_limp or table.arm.moves)
    tools = {tool.name: tool.position for tool in await table.client.tools()}
    assert tools["pen"] == pytest.approx(tools["fingertips"], abs=0.004)

    assert (await table.stage.command("tool", "set", "probe", -0.01, 0, 0.05))[0] == 0
    await table.client.remove_tool("pen")
    _, printed, _ = await table.stage.command("tool", "list")
    assert printed.splitlines()[1:] == ["probe: -0.01 0 0.05, as set."]


async def rest_on(table, spot, pitch, roll):
    """Puts the fingertips on the spot, slanted outwards by `pitch`, with the wrist at `roll`."""
    arm = table.arm

    def residual(free):
        joints = np.array([*free, roll, arm.joints[-1]])
        pose = arm.shape.fingertips(arm.body.links(joints[None]))[0]
        return [*(pose[:3, 3] - spot), 0.1 * (np.arctan2(pose[0, 2], -pose[2, 2]) - pitch)]

    solution = least_squares(residual, arm.joints[:4])
    assert solution.cost < 1e-9
    await guide_to(table.stage, [*solution.x, roll, arm.joints[-1]], seconds=0.05)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("reach --down", "X Y Z in metres, or as --pixel"),
        ("reach 0.1 0 0.1 --down --direction 1 0 0", "only one"),
        ("snapshot notes.txt", "must end in .jpg"),
    ],
)
def test_a_mistake_is_refused_before_anything_connects(words, said):
    assert said in str(CliRunner().invoke(app, words.split()).exception)
