"""Commands for tools: named points on the hand, such as the fingertips."""

from __future__ import annotations

import json
from functools import partial
from operator import itemgetter
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from kinself.cli.by_hand import ask, by_hand, show
from kinself.cli.common import FAILED, NUMBERS
from kinself.cli.goal_flags import Orientation, Triple, quaternion
from kinself.cli.session import AgentSession, agent_command, millimetres, numbers
from kinself.client import Client, Refusal
from kinself.protocol.codec import Fields

_GUIDE = """\
Choose one small spot that cannot move, such as a dot on the table. The arm goes limp. Rest the
tool's point on the spot several times, with the hand tilted and turned as differently as you can.

  Enter   says that the point now rests on the spot
  q       ends, and the arm holds where it is
"""

tool = Typer(name="tool", help="Set, find, list and remove points on the hand.")
Name = Annotated[str, Argument(help="The tool's name. `pick` works with fingertips.")]


@tool.command("set", context_settings=NUMBERS)
@agent_command
def set_tool(
    session: AgentSession,
    name: Name,
    position: Annotated[
        Triple, Argument(metavar="X Y Z", help="Metres, in the frame of the hand's marker.")
    ],
    orientation: Orientation = None,
) -> None:
    """Define a tool by measurement. Its z axis runs along the fingers."""
    session.request(
        "tool/set",
        lambda answer: answer.get("message", "Set."),
        name=name,
        position=position,
        orientation=quaternion(orientation),
    )


@tool.command("list")
@agent_command
def list_tools(session: AgentSession) -> None:
    """List the tools, in the frame of the hand's marker."""

    empty = "There are no tools. Find one: kinself tool touch fingertips"
    session.listing("tool/list", "tools", _describe, empty)


@tool.command("remove")
@agent_command
def remove_tool(session: AgentSession, name: Name) -> None:
    """Forget a tool."""
    session.request("tool/remove", lambda answer: answer.get("message", "Removed."), name=name)


@tool.command("touch")
@agent_command
def touch(
    session: AgentSession,
    name: Name,
    position: Annotated[
        Triple | None, Option(metavar="X Y Z", help="Where the spot is, if you know: metres.")
    ] = None,
    once: Annotated[
        bool, Option("--once", help="Ask nothing, and add one touch where the arm stands.")
    ] = False,
) -> None:
    """Find a tool by touching one spot with it a few times, by hand."""
    if once:
        session.request("tool/touch", itemgetter("message"), name=name, position=position)
        return
    found = session.call(partial(_guide, name, position))
    if found is None:
        show(f"Too few touches: {name!r} is as it was.")
        raise Exit(FAILED)
    if name == "fingertips":
        show("If one jaw swings, open it fully and find its tip too: kinself tool touch jaw")
    print(json.dumps(found) if session.as_json else _describe(found["tool"]))


async def _guide(name: str, position: Triple | None, client: Client) -> Fields | None:
    """Takes touches until the owner ends. Returns the last answer that had a tool."""
    found = None

    async def dialogue() -> None:
        nonlocal found
        touches = 0
        while (line := await ask(f"\nTouch {touches + 1}> ")) not in ("q", "quit"):
            if line:
                show("Move the arm by hand. Then press only Enter, or q to end.")
                continue
            fields: Fields = {"name": name, "position": position, "restart": touches == 0}
            try:
                answer = await client.request("tool/touch", **fields)
            except Refusal as refusal:
                show(refusal.message)
                continue
            touches = answer["touches"]
            show(answer["message"])
            if "tool" in answer:
                found = answer
                show("It is saved. End with q, or touch again.")

    await client.predict([(await client.request("scene"))["joints"]])  # it needs a model
    show(_GUIDE)
    await by_hand(client, dialogue)
    return found


def _describe(known: Fields) -> str:
    source = {"preset": "from the preset", "touch": "by touch"}.get(known["source"], "as set")
    text = f"{known['name']}: {numbers(known['position'], decimals=4)}, {source}"
    if "sigma" in known:
        text += f", good to {millimetres(known['sigma'])}"
    return f"{text}. {known.get('problem', '')}".strip()
