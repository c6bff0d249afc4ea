"""What owners made with release 0.1.0 works unchanged. `make.py` says how data/ was made."""

import asyncio
import contextlib
import functools
import io
import json
import runpy
import shutil
import sqlite3
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support.commands import app
from tests.support.live import until

DATA = Path(__file__).parent / "data"
LEARNERS = "screw", "gp", "lwpr", "decomposition", "neighbors"
MODELS = json.loads((DATA / "model-answers.json").read_text())
STATE = json.loads((DATA / "state-answers.json").read_text())


def kinself(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert not app([str(word) for word in words], standalone_mode=False)
    return printed.getvalue()


def table(text):
    header, *rows = text.splitlines()
    return header, np.array([row.split(",") for row in rows], float)


async def assert_same_lists(client, recorded):
    for verb, key in (("keepout/list", "boxes"), ("pose/list", "poses"), ("body/list", "bodies")):
        assert includes((await client.request(verb))[key], recorded[verb][key]), verb
    contacts = (await client.request("contact/list"))["contacts"]
    assert sorted(contact["joints"] for contact in contacts) == sorted(
        contact["joints"] for contact in recorded["contact/list"]["contacts"]
    )


def includes(now, then):
    """Answers may gain fields."""
    if isinstance(then, dict):
        return all(key in now and includes(now[key], part) for key, part in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(includes, now, then))
    return now == then


@pytest.mark.parametrize("name", [*LEARNERS, "screw-urdf", "trig"])
def test_a_model_file_predicts_as_it_did(name):
    printed = kinself("predict", DATA / f"{name}.model", DATA / "joints.csv", "--plugins", DATA)
    header, rows = table(printed)
    old_header, old_rows = table(MODELS["predict"][name])
    assert header == old_header
    # The others keep no fit and learn again, so they may improve within the log's noise.
    exact = name.startswith(("screw", "trig"))
    assert rows[:, :3] == pytest.approx(old_rows[:, :3], abs=2e-6 if exact else 0.002)


@pytest.mark.slow
def test_a_plugin_passes_its_check_and_fits_a_log(tmp_path):
    assert "failed" not in kinself("check-learner", DATA / "trig.py")
    flags = "--learner", "trig", "--plugins", DATA, "--json"
    report = json.loads(kinself("fit", DATA / "log.csv", "--out", tmp_path / "model", *flags))
    assert report.keys() >= set(MODELS["fit"])


def test_samples_are_read_from_a_folder_that_no_newer_agent_has_opened(tmp_path):
    folder = shutil.copytree(DATA / "state", tmp_path / "state")
    assert kinself("samples", "--state-dir", folder) == STATE["samples"]


def test_a_backup_is_restored_whole(tmp_path):
    printed = kinself("restore", DATA / "arm.backup", "--state-dir", tmp_path)
    assert "keep-out boxes: 1, saved poses: 1" in printed
    assert kinself("samples", "--state-dir", tmp_path) == STATE["samples"]
    original = shutil.copy(DATA / "arm.backup", tmp_path / "original")
    for query in ("SELECT * FROM named", "SELECT value FROM facts WHERE name = 'bodies'"):
        assert rows_of(tmp_path / "kinself.db", query) == rows_of(original, query) != []


def rows_of(database, query, *values):
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(query, values).fetchall()


def install(state, folder):
    shutil.copytree(state, folder)
    fresh = "UPDATE named SET value = json_set(value, '$.time', ?) WHERE kind = 'contact'"
    rows_of(folder / "kinself.db", fresh, time.time())  # a contact fades within an hour


async def printed_by(program, stage):
    printed = io.StringIO()
    own_print = {"print": functools.partial(print, file=printed)}  # apart from the agent's log
    main = runpy.run_path(str(program), own_print)["main"]
    await asyncio.wait_for(main(stage.broker.url), 120)
    return printed.getvalue()


@pytest.mark.slow
async def test_a_state_folder_serves_an_agent_a_client_program_and_a_plugin(stage):
    install(DATA / "state", stage.folder)
    simulator = await stage.simulator()
    stage.tap.send("sim/change", {"cause": "tool"})
    intact = simulator.arm.body
    await until(lambda: simulator.arm.body is not intact)
    await stage.agent()
    await stage.tap.wait("state", arm_online=True, camera_online=True)
    client = stage.client

    await assert_same_lists(client, STATE)
    poses = await client.predict(STATE["configurations"])
    positions = np.array([pose.position for pose in poses])
    assert positions == pytest.approx(np.array(STATE["positions"]), abs=0.002)

    assert await printed_by(DATA / "client_program.py", stage) == STATE["client_program"]
    assert not stage.tap.all("event", type="body_changed")

    assert (await client.request("learner/use", name="trig"))["active"] == "trig"
    assert len(await client.predict(STATE["configurations"])) == 3
