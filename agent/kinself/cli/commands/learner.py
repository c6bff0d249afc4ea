"""Commands for a running agent's learner, and for the bodies that it remembers."""

from __future__ import annotations

import json
import time

from typer import Typer

from kinself.cli.flags import Options, learner_options
from kinself.cli.session import AgentSession, agent_command
from kinself.protocol.codec import Fields

learner = Typer(name="learner", help="List, swap and reload learners while the arm works.")
body = Typer(name="body", help="List the bodies that the arm has had, or start afresh.")


def _learners(answer: Fields) -> str:
    lines = [f"{'*' if name == answer['active'] else ' '} {name}" for name in answer["available"]]
    return "\n".join([*lines, *([answer["message"]] if "message" in answer else [])])


@learner.command("list")
@agent_command
def list_learners(session: AgentSession) -> None:
    """List the learners. A star marks the one in charge."""
    session.request("learner/list", _learners)


@learner.command()
@agent_command
def use(session: AgentSession, name: str, option: Options = None) -> None:
    """Put another learner in charge, once it has read the stored samples."""
    options = learner_options(option)
    session.request("learner/use", _learners, name=name, options=options)


@learner.command()
@agent_command
def reload(session: AgentSession) -> None:
    """Load new and edited plugins."""
    session.request("learner/reload", _learners)


@learner.command()
@agent_command
def describe(session: AgentSession) -> None:
    """Print what the learner has found out about the arm."""
    session.request(
        "learner/describe", lambda answer: json.dumps(answer["model"], indent=2, ensure_ascii=False)
    )


def _bodies(answer: Fields) -> str:
    def line(known: Fields) -> str:
        mark = "*" if known["id"] == answer["current"] else " "
        since = ""
        if "since" in known:
            since = time.strftime(", since %F %H:%M", time.localtime(known["since"]))
        message = known.get("message", "")
        return f"{mark} {known['id']}: {known['samples']} samples{since}. {message}"

    return "\n".join(line(known).rstrip() for known in answer["bodies"])


@body.command("list")
@agent_command
def list_bodies(session: AgentSession) -> None:
    """List the bodies. A star marks the present one."""
    session.request("body/list", _bodies)


@body.command()
@agent_command
def reset(session: AgentSession) -> None:
    """Start from no model, as after a rebuild. The old samples stay in the store, unused."""
    session.request("body/reset", _bodies)
