"""The examples, one after another on the simulated SO-101."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from kinself.devices.sim.options import BOTTLE, BOWL, CUBES
from tests.support.table import trained_table

EXAMPLES = Path(__file__).parents[2] / "examples"


async def run(table, name):
    example = runpy.run_path(EXAMPLES / name)
    await example["main"](table.stage.broker.url)
    return example


@pytest.mark.slow
async def test_the_examples_do_what_they_say(table, capfd):

    await run(table, "reach.py")
    assert "mm from the target" in capfd.readouterr().out
    fingertips = table.arm.fingertips()
    assert fingertips[:3, 3] == pytest.approx([0.15, 0.12, 0.08], abs=0.005)
    assert fingertips[2, 2] < -0.99

    start = table.cubes["green"].underside
    await run(table, "mcp_client.py")
    assert table.cubes["green"].underside - start == pytest.approx([-0.05, 0, 0], abs=0.006)

    example = await run(table, "sort_cubes.py")
    for colour, (_, _, spot) in example["CUBES"].items():
        assert np.linalg.norm(table.cubes[colour].underside - spot) < 0.006, colour

    red = table.cubes["red"].underside
    del example["CUBES"]["blue"]
    example["CUBES"]["red"][2][:] = 0.5, 0.14, 0
    await example["main"](table.stage.broker.url)
    assert "red: not sorted" in capfd.readouterr().out
    assert not (await table.client.state()).holding
    assert np.linalg.norm(table.cubes["red"].underside - red) < 0.006


@pytest.mark.slow
async def test_the_routine_lines_the_cubes_up(table, capfd):
    example = await run(table, "routine.py")
    assert "Lined up" in capfd.readouterr().out
    for colour, spot in example["SPOTS"].items():
        assert np.linalg.norm(table.cubes[colour].underside - spot) < 0.006, colour


@pytest.mark.slow
async def test_the_table_is_tidied_and_the_bottle_stands(stage, tmp_path_factory):
    table = await trained_table(stage, tmp_path_factory, cubes=CUBES[:2], things=[BOWL, BOTTLE])
    await run(table, "tidy.py")
    things = table.arm.scene.things
    assert [name for name, each in things.items() if things["bowl"].level_under(each)] == [
        "red cube",
        "green cube",
        "bowl",
    ]
    assert not table.arm.contacts
    assert tuple(things["bottle"].centre[:2]) == BOTTLE.at
