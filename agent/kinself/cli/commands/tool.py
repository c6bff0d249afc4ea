"""Commands for tools: named points on the hand, such as the fingertips."""

from __future__ import annotations

import json
import math
import re
import sys
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from kinself.cli.common import FAILED, NUMBERS
from kinself.cli.goal_flags import Orientation, Triple, quaternion
from kinself.cli.session import AgentSession, agent_command, millimetres, numbers
from kinself.client import Client, Refusal
from kinself.protocol.codec import Fields

MAX_JOG_MILLIMETRES = 50
MAX_JOG_DEGREES = 45
JOG_TOLERANCE = 1e-4  # metres

_JOG = re.compile(r"([xyz]|j[1-9]\d?)(?:\s+|(?=[+-]))([+-]?(?:\d+\.?\d*|\.\d+))")
_GUIDE = """\
Choose one small spot that cannot move, such as a dot on the cap of a full bottle. It should be
10 cm or more above the table, which the hand may not come near yet. Rest the tool's point on it
several times, with the hand tilted and turned as differently as you can each time.

  z -5    moves the hand 5 mm down; likewise x and y
  j4 20   turns the fourth joint by 20 degrees
  Enter   says that the point now rests on the spot
  q       ends

The arm may also be moved from the view or another terminal."""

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
    """Find a tool by touching one spot with it a few times. This guides you."""
    if once:
        session.request("tool/touch", itemgetter("message"), name=name, position=position)
        return
    found = _guide(replace(session, as_json=False), name, position)
    if found is None:
        _show(f"Too few touches: {name!r} is as it was.")
        raise Exit(FAILED)
    if name == "fingertips":
        _show("If one jaw swings, open it fully and find its tip too: kinself tool touch jaw")
    print(json.dumps(found) if session.as_json else _describe(found["tool"]))


def _guide(session: AgentSession, name: str, position: Triple | None) -> Fields | None:
    """Takes jogs and touches until the owner ends. Returns the last answer that had a tool."""
    session.call(Client.state)  # fail before the owner has started
    _show(_GUIDE)
    touches = 0
    found = None
    while (line := _ask(f"\nTouch {touches + 1}> ")) not in ("q", "quit", None):
        try:
            if line:
                session.call(partial(_jog, line))
                continue
            fields: Fields = {"name": name, "position": position, "restart": touches == 0}
            answer = session.call(partial(Client.request, verb="tool/touch", **fields))
        except Refusal as refusal:
            _show(refusal.message)
            continue
        touches = answer["touches"]
        _show(answer["message"])
        if "tool" in answer:
            found = answer
            _show("It is saved. End with q, or touch again.")
    return found


async def _jog(line: str, client: Client) -> None:
    """By the model alone: a `reach` would add the camera's noise to a step of a millimetre."""
    if not (parts := _JOG.fullmatch(line.replace(",", "."))):
        raise Refusal("invalid", "Type a move such as z -5 or j4 20, or only Enter, or q.")
    axis = parts[1]
    amount = float(parts[2])
    joints = (await client.request("scene"))["joints"]
    if axis in "xyz":
        if abs(amount) > MAX_JOG_MILLIMETRES:
            raise Refusal("invalid", f"Move at most {MAX_JOG_MILLIMETRES} mm at a time.")
        target = list((await client.predict([joints]))[0].position)
        target["xyz".index(axis)] += amount / 1000
        joints = (await client.request("solve", position=target, tolerance=JOG_TOLERANCE))["joints"]
    else:
        index = int(axis[1:]) - 1
        if index >= len(joints):
            raise Refusal("invalid", f"This arm has the joints j1 to j{len(joints)}.")
        if abs(amount) > MAX_JOG_DEGREES:
            raise Refusal("invalid", f"Turn at most {MAX_JOG_DEGREES} degrees at a time.")
        if not await _is_revolute(client, joints, index):
            raise Refusal("invalid", f"{axis} does not turn the hand. Move by x, y or z.")
        joints[index] += math.radians(amount)
    await client.move_joints(joints)


async def _is_revolute(client: Client, joints: list[float], index: int) -> bool:
    """By the model. A prismatic joint would take the radians for metres."""
    step = 0.1
    moved = [value + step * (i == index) for i, value in enumerate(joints)]
    before, after = (pose.orientation for pose in await client.predict([joints, moved]))
    if not (before and after):
        return False
    cosine = abs(sum(a * b for a, b in zip(before.xyzw, after.xyzw, strict=True)))
    return 2 * math.acos(min(cosine, 1.0)) > step / 2


def _describe(known: Fields) -> str:
    source = {"preset": "from the preset", "touch": "by touch"}.get(known["source"], "as set")
    text = f"{known['name']}: {numbers(known['position'], decimals=4)}, {source}"
    if "sigma" in known:
        text += f", good to {millimetres(known['sigma'])}"
    return f"{text}. {known.get('problem', '')}".strip()


def _show(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _ask(prompt: str) -> str | None:
    """None at the end of the input."""
    print(prompt, end="", file=sys.stderr, flush=True)
    line = sys.stdin.readline()
    return line.strip().lower() if line else None
