"""Commands for teaching by hand, and for routines."""

from __future__ import annotations

import contextlib
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Typer

from kinself.cli.by_hand import ask, by_hand
from kinself.cli.goal_flags import goal_command
from kinself.cli.routine_file import RoutineFile, text_of
from kinself.cli.session import AgentSession, agent_command
from kinself.client import Client, Refusal
from kinself.protocol import goals
from kinself.protocol.codec import Fields

routine = Typer(name="routine", help="Run, show, list, load and remove routines.")
Name = Annotated[str, Argument(help="The routine's name.")]


@agent_command
def teach(session: AgentSession, name: Name) -> None:
    """Show the arm a routine, by moving it and its gripper by hand."""
    _guide(session, "Show it the task, and then press Enter. Ctrl-C saves nothing. ", name)


@agent_command
def limp(session: AgentSession) -> None:
    """Move the arm by hand. It then holds where you leave it."""
    _guide(session, "Press Enter to have it hold again. ")


def _guide(session: AgentSession, prompt: str, name: str | None = None) -> None:
    async def work(client: Client) -> Fields:
        if name is not None:
            with contextlib.suppress(Refusal):  # so that it knows what the arm is shown to touch
                await client.request("objects")
        status = await by_hand(client, partial(ask, f"The arm is limp. {prompt}"), name)
        return status.model_dump(exclude_none=True)

    session.run(work, lambda status: status.get("message", "Done."))


@routine.command("run")
@goal_command(goals.Run)
def run_routine(session: AgentSession, name: Name, **fields: Any) -> None:
    """Carry out a routine. It ends at the first step that fails."""
    session.goal("run", name=name, **fields)


@routine.command("show")
@agent_command
def show_routine(session: AgentSession, name: Name) -> None:
    """Print a routine as a file that you can edit and load."""
    session.request("routine/show", lambda answer: text_of(answer["steps"]).rstrip(), name=name)


@routine.command("load")
@agent_command
def load_routine(
    session: AgentSession,
    name: Name,
    file: Annotated[Path, Argument(help="TOML, with a table for each step.")],
) -> None:
    """Save a file's steps as a routine, in the place of any of that name."""
    written = RoutineFile(file)

    async def work(client: Client) -> Fields:
        with written.naming_lines():
            return await client.request("routine/set", name=name, steps=written.steps)

    session.run(work, lambda _: "Saved.")


@routine.command("list")
@agent_command
def list_routines(session: AgentSession) -> None:
    """List the routines."""

    def line(known: Fields) -> str:
        return f"{known['name']}: {known['steps']} step{'s' * (known['steps'] != 1)}"

    session.listing("routine/list", "routines", line, "No routines. Show one: kinself teach NAME")


@routine.command("remove")
@agent_command
def remove_routine(session: AgentSession, name: Name) -> None:
    """Forget a routine."""
    session.request("routine/remove", lambda _: "Removed.", name=name)
