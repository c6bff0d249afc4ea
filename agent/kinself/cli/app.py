"""Gathers the commands."""

from __future__ import annotations

from importlib import import_module
from typing import Annotated

from typer import Exit, Option, Typer

from kinself.cli.common import NUMBERS
from kinself.cli.help import use_plain_help
from kinself.errors import KinselfError

# By their headings in the help, and in the order that a newcomer needs: the modules of
# `cli.commands`, each with its functions.
PANELS = {
    "Set up a robot": ["setup init doctor up"],
    "Set up a camera": ["camera markers calibrate detect"],
    "Run": ["services run arm", "camera camera"],
    "Simulate": ["simulators demo sim mujoco"],
    "Connect other programs": ["services view home_assistant mcp"],
    "Move the arm": [
        "goals learn go grip reach look_at follow move_joints pick place",
        "status stop resume unpause",
    ],
    "Move it by hand": ["routine teach limp"],
    "Ask the agent": ["status status watch cancel", "picture objects snapshot locate"],
    "Work with the state folder": ["state_folder backup restore samples"],
    "Work with models": ["offline fit predict export", "saving save calibrate_urdf"],
    "Develop": ["compare compare", "check_learner check_learner", "services schema"],
}
GROUPS = ["routine routine", "learner learner body", "scene pose keepout contact", "tool tool"]
WITH_NUMBERS = {"reach", "look_at", "follow", "move_joints", "pick", "place", "locate"}
# They fork, lock files or drive devices in ways that Windows lacks.
POSIX_ONLY = {"init", "up", "run", "arm", "camera", "demo", "backup", "restore"}
POSIX_ONLY |= {"check-learner", "compare"}


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"kinself {version('kinself')}")
        raise Exit


def _kinself(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Learns a robot arm by watching it move, and reaches goals sent over MQTT.

    New here? Try `kinself demo`. With an arm on the desk, start with `kinself init`.
    """


def _need_posix(command: str) -> None:
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise KinselfError(
            f"`kinself {command}` needs Linux or macOS. Run it on the computer that the arm is "
            "plugged into, such as a Raspberry Pi, and steer that from here with --broker."
        ) from None


def app_for(arguments: list[str]) -> Typer:
    """With only the command that the arguments begin with, or with all if there is none.

    Importing a command and building its parser cost time and memory.
    """
    if POSIX_ONLY.intersection(arguments[:1]) and "--help" not in arguments:
        _need_posix(arguments[0])
    app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_kinself)
    every = [
        (panel, module, name)
        for panel, lines in [*PANELS.items(), (None, GROUPS)]
        for module, *names in map(str.split, lines)
        for name in names
    ]
    named = [each for each in every if [each[2].replace("_", "-")] == arguments[:1]]
    for panel, module, name in named or every:
        command = getattr(import_module(f"kinself.cli.commands.{module}"), name)
        if panel is None:
            app.add_typer(command, no_args_is_help=True, rich_help_panel="Ask the agent")
        else:
            context = NUMBERS if name in WITH_NUMBERS else None
            app.command(rich_help_panel=panel, context_settings=context)(command)
    use_plain_help(app)
    return app
