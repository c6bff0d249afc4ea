"""Gathers the commands."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.main import get_command_name

from kinself.cli.commands import (
    camera,
    check_learner,
    compare,
    goals,
    learner,
    offline,
    picture,
    routine,
    saving,
    scene,
    services,
    setup,
    simulators,
    state_folder,
    status,
    tool,
)
from kinself.cli.common import NUMBERS
from kinself.cli.help import use_plain_help
from kinself.errors import KinselfError

# By their headings in the help, and in the order that a newcomer needs.
PANELS: dict[str, list[Any]] = {
    "Set up a robot": [setup.init, setup.doctor, setup.up],
    "Set up a camera": [camera.markers, camera.calibrate, camera.detect],
    "Run": [services.run, services.arm, camera.camera],
    "Simulate": [simulators.demo, simulators.sim, simulators.mujoco],
    "Connect other programs": [services.view, services.home_assistant, services.mcp],
    "Move the arm": [*goals.COMMANDS, status.stop, status.resume, status.unpause],
    "Move it by hand": [routine.teach, routine.limp],
    "Ask the agent": [
        status.status,
        status.watch,
        status.cancel,
        picture.objects,
        picture.snapshot,
        picture.locate,
    ],
    "Work with the state folder": [state_folder.backup, state_folder.restore, state_folder.samples],
    "Work with models": [
        offline.fit,
        offline.predict,
        offline.export,
        saving.save,
        saving.calibrate_urdf,
    ],
    "Develop": [compare.compare, check_learner.check_learner, services.schema],
}
# They fork, lock files or drive devices in ways that Windows lacks.
POSIX_ONLY = {"init", "up", "run", "arm", "camera", "demo", "backup", "restore"}
POSIX_ONLY |= {"check-learner", "compare"}
GROUPS = (
    routine.routine,
    learner.learner,
    learner.body,
    scene.pose,
    scene.keepout,
    scene.contact,
    tool.tool,
)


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

    Typer builds the parser of every command that it has, which costs time and memory.
    """
    if POSIX_ONLY.intersection(arguments[:1]) and "--help" not in arguments:
        _need_posix(arguments[0])
    app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_kinself)
    every = [(panel, command) for panel, commands in PANELS.items() for command in commands]
    named = [each for each in every if [get_command_name(each[1].__name__)] == arguments[:1]]
    for panel, command in named or every:
        context = NUMBERS if command in (*goals.WITH_NUMBERS, picture.locate) else None
        app.command(rich_help_panel=panel, context_settings=context)(command)
    for group in () if named else GROUPS:
        app.add_typer(group, no_args_is_help=True, rich_help_panel="Ask the agent")
    use_plain_help(app)
    return app


app = app_for([])
