import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from tests.support.commands import app


def paths(command, *words):
    yield words
    for name, inner in getattr(command, "commands", {}).items():
        yield from paths(inner, *words, name)


def help_of(*words):
    result = CliRunner().invoke(app, [*words, "--help"], env={"COLUMNS": "200"})
    assert result.exit_code == 0
    return result.output


@pytest.mark.slow
def test_no_help_shows_a_programmers_notation():
    every = list(paths(get_command(app)))
    assert ("keepout", "set") in every
    for words in every:
        assert not re.search(r"<bool>|default: \(|Usage: .*\{", help_of(*words)), words


def test_a_command_shows_its_own_flags_and_the_shared_ones():
    text = help_of("reach")
    assert "[default: 0.01]" in text
    for flag in ("--tolerance", "--preempt", "--broker", "--robot", "--config", "--json"):
        assert flag in text
    assert "--preempt" not in help_of("status")


def test_setting_up_comes_first():
    assert re.findall(r"╭─ (.*?) ─", help_of())[:2] == ["Options", "Set up a robot"]
