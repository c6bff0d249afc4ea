"""What a command prints and returns, with an agent that gives canned answers."""

import json
import sys

import pytest

from kinself.client import Client, NoAnswer
from tests.support.canned import CannedAgent, announce


@pytest.fixture
async def canned(stage):
    return (await CannedAgent(stage).start()).answers


@pytest.mark.slow
async def test_a_refusal_and_its_warnings_are_printed(stage, canned):
    canned["goal"] = {
        "state": "failed",
        "reason": "unreachable",
        "message": "Choose a nearer target, or set or_closest.",
        "warnings": ["The learner 'gp' took over."],
    }
    code, printed, errors = await stage.command("reach", 1, 0, 0, "--json")
    assert code == 1
    assert errors.splitlines() == [
        "kinself: warning: The learner 'gp' took over.",
        "kinself: Choose a nearer target, or set or_closest.",
    ]
    assert json.loads(printed)["message"].endswith("or_closest.")


@pytest.mark.slow
async def test_follow_takes_a_tolerance_and_an_unseen_end_is_not_called_measured(stage):
    answer = {"state": "succeeded", "moves": 1, "error": 0.0, "verified": False}
    agent = await CannedAgent(stage, goal=answer | {"warnings": ["It touched."]}).start()
    _, printed, errors = await stage.command("follow", 0.2, 0, 0.1, "--tolerance", 0.003)
    assert agent.received["goal"]["tolerance"] == 0.003
    assert "did not see" in printed
    assert errors == "kinself: warning: It touched.\n"


@pytest.mark.slow
async def test_the_status_tells_the_present_bodys_samples_from_the_rest(stage, canned):
    bodies = [{"id": 1, "samples": 7}, {"id": 2, "samples": 2}]
    canned["body/list"] = {"current": 2, "bodies": bodies}
    assert "9, of which 2 are of the present body" in (await stage.command("status"))[1]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["stop", "status"])
async def test_stop_and_status_import_only_what_they_need(stage, monkeypatch, command):
    await stage.simulator()
    await stage.agent()
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    _, printed, errors = await stage.command(command, "--json")
    imported = {line.split()[-1] for line in errors.splitlines()}
    assert json.loads(printed)
    assert "paho.mqtt.client" in imported
    assert not imported & {"numpy", "rich", "structlog", "kinself.protocol.goals"}


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
async def test_a_goals_progress_shows_only_on_a_terminal(robot, monkeypatch, terminal):
    monkeypatch.setenv("TERM", "xterm")
    script = f"import sys, kinself.cli; sys.stderr.isatty = lambda: {terminal}; kinself.cli.main()"
    monkeypatch.setattr("tests.support.live.KINSELF", [sys.executable, "-c", script])
    code, _, errors = await robot.command("grip", 1)
    assert (code, "grip" in errors) == (0, terminal)


async def test_an_agent_that_only_a_retained_message_vouches_for_gets_no_goal(stage, monkeypatch):
    monkeypatch.setattr("kinself.client.core._ECHO_SECONDS", 0.2)
    announce(stage)
    await stage.tap.wait("status", online=True)
    async with Client(stage.address) as client:
        with pytest.raises(NoAnswer, match="No agent is online"):
            await client.go("home")
        with pytest.raises(NoAnswer):
            await client.state()
