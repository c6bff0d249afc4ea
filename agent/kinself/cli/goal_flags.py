"""Makes a command's flags from its goal's fields, and reads those that name a target."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, get_args

from pydantic.fields import FieldInfo
from typer import Argument, Option

from kinself.cli.flags import Command, inner_type, with_flags
from kinself.cli.session import AGENT_FLAGS, AgentSession
from kinself.errors import KinselfError
from kinself.protocol.goals import Goal

DOWN = 0.0, 0.0, -1.0
Triple = tuple[float, float, float]

Xyz = Annotated[Triple, Argument(metavar="X Y Z", help="Metres.")]
OptionalXyz = Annotated[Triple | None, Argument(metavar="X Y Z", help="Metres.")]
Orientation = Annotated[str | None, Option(help="A quaternion with named parts: x=0,y=0,z=0,w=1")]
Down = Annotated[bool, Option("--down", help="Short for --direction 0 0 -1.")]
Preempt = Annotated[bool, Option("--preempt", help="Cancel the running and waiting goals first.")]


def goal_command(model: type[Goal]) -> Callable[[Command[AgentSession]], Callable[..., None]]:
    """As `agent_command`, with --preempt, and a flag for each optional field but `position`.

    The command declares its arguments, and takes the flags as `**fields`.
    """
    shared = {"preempt": Preempt} | AGENT_FLAGS
    flags = {}
    for name, field in model.own_fields().items():
        if not field.is_required() and name != "position":
            flags[name] = Orientation if name == "orientation" else _flag(name, field)
        if name == "direction":
            flags["down"] = Down

    def decorate(command: Command[AgentSession]) -> Callable[..., None]:
        def run(session: AgentSession, **given: Any) -> None:
            if "orientation" in given:
                given["orientation"] = quaternion(given["orientation"])
            if "direction" in given:
                given["direction"] = _pointing(given["direction"], given.pop("down"))
            command(session, **given)

        return with_flags(AgentSession, shared, **flags)(wraps(command)(run))

    return decorate


def _flag(name: str, field: FieldInfo) -> Any:
    kind = inner_type(field.annotation)
    if kind is bool:
        return Annotated[bool, Option(f"--{name.replace('_', '-')}", help=field.description)]
    default = field.default is not None and str(field.default)
    metavar = {2: "U V", 3: "X Y Z"}.get(len(get_args(kind)))
    if metavar:
        kind = Triple if metavar == "X Y Z" else tuple[float, float]
    option = Option(help=field.description, metavar=metavar, show_default=default)
    return Annotated[kind | None, option]


def quaternion(text: str | None) -> dict[str, float] | None:
    """From --orientation."""
    if not text:
        return None
    try:
        parts = (part.split("=") for part in text.split(","))
        return {name.strip(): float(value) for name, value in parts}
    except ValueError:
        raise KinselfError(
            "Name the quaternion's parts, as programs disagree on their order: "
            "--orientation x=0,y=0,z=0,w=1"
        ) from None


def _pointing(direction: Triple | None, down: bool) -> Triple | None:
    if direction and down:
        raise KinselfError("--down is a --direction. Give only one of them.")
    return DOWN if down else direction
