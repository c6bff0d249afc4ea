"""The flags that several commands take, and how a command is given them."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Concatenate, TypeVar, get_args, get_origin, get_type_hints

from typer import Option

from kinself import settings
from kinself.errors import KinselfError
from kinself.settings import DEFAULT_BROKER, DEFAULT_ROBOT

T = TypeVar("T")
Command = Callable[Concatenate[T, ...], None]

Broker = Annotated[str | None, Option(help="The MQTT broker.", show_default=DEFAULT_BROKER)]
RobotName = Annotated[str | None, Option(help="The robot's name.", show_default=DEFAULT_ROBOT)]
Config = Annotated[Path | None, Option(help="A TOML file of settings.")]
StateDir = Annotated[
    Path | None, Option(help="The state folder.", show_default="~/.local/state/kinself/ROBOT")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Options = Annotated[
    list[str] | None,
    Option("--option", metavar="NAME=VALUE", help="An option of the learner. May be repeated."),
]
Plugins = Annotated[Path | None, Option(help="A folder of learners, each a .py file.")]

ADDRESS_FLAGS = {"broker": Broker, "robot": RobotName, "config": Config}
FOLDER_FLAGS = {"state_dir": StateDir, "robot": RobotName, "config": Config}
_SHOWN_DEFAULTS = {  # of the settings whose own says nothing to a person
    "learner": settings.DEFAULT_LEARNER,
    "plugins": "STATE-DIR/plugins",
    "table": "table",
    "hand_radius": f"{settings.USUAL_HAND_RADIUS} on a table",
    "urdf_shapes": "yes",
}


def with_flags(
    make: Callable[..., T], shared: dict[str, Any], **fields: Any
) -> Callable[[Command[T]], Callable[..., None]]:
    """Gives a command the `shared` flags, from whose values `make` makes its first argument.

    The flags in `fields` reach the command as keywords. Typer reads flags from a signature, so
    this makes one with them all appended.
    """

    def decorate(command: Command[T]) -> Callable[..., None]:
        hints = get_type_hints(command, include_extras=True)
        _, *declared = inspect.signature(command).parameters.values()
        own = [p.replace(annotation=hints[p.name]) for p in declared if p.kind is not p.VAR_KEYWORD]
        added = [_keyword(name, hint) for name, hint in (fields | shared).items()]

        def run(**given: Any) -> None:
            command(make(**{name: given.pop(name) for name in shared}), **given)

        run.__name__ = command.__name__
        run.__doc__ = command.__doc__
        run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        return run

    return decorate


def _keyword(name: str, hint: Any) -> inspect.Parameter:
    default = False if get_args(hint)[0] is bool else None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)


def inner_type(annotation: Any) -> Any:
    """What a model's field takes, without its `Annotated` and `Optional`. A choice is text."""
    while get_origin(annotation) not in (None, tuple):
        annotation = get_args(annotation)[0]
    return str if isinstance(annotation, str) else annotation


def with_settings(
    shared: dict[str, Any], **helps: str
) -> Callable[[Command[settings.Settings]], Callable[..., None]]:
    """Gives a command its `Settings`, with a flag for each setting that `helps` describes."""
    flags = {}
    for name, text in helps.items():
        field = settings.Settings.model_fields[name]
        default = _SHOWN_DEFAULTS.get(name, field.default is not None and str(field.default))
        option = Option(help=text, show_default=default)
        flags[name] = Annotated[inner_type(field.annotation) | None, option]
    return with_flags(settings.load, flags | shared)


def learner_options(pairs: list[str] | None) -> dict[str, Any]:
    """From `--option NAME=VALUE`. A value is read as JSON if it can be, and is text if not."""
    options = {}
    for pair in pairs or []:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not name or not equals:
            raise KinselfError(f"--option takes NAME=VALUE, not {pair[:60]!r}.")
        try:
            options[name] = json.loads(text, parse_constant=str)
        except (ValueError, RecursionError):
            options[name] = text
    return options


def plugin_folder(plugins: Path | None) -> Path | None:
    """From --plugins."""
    if plugins and not plugins.is_dir():
        raise KinselfError(
            f"--plugins: {plugins} is not a folder. Name the one with the .py files."
        )
    return plugins
