"""Commands for saved poses, keep-out boxes and remembered contacts."""

from __future__ import annotations

import time
from typing import Annotated

from typer import Option, Typer

from kinself.cli.by_hand import ask, by_hand
from kinself.cli.session import AgentSession, agent_command, numbers
from kinself.client import Client, Refusal
from kinself.protocol.codec import Fields

Corner = tuple[float, float, float]

pose = Typer(name="pose", help="Save, list and remove poses.")
keepout = Typer(name="keepout", help="Set, list and remove boxes that the arm stays out of.")
contact = Typer(name="contact", help="List and forget the places where the arm was blocked.")


@pose.command("save")
@agent_command
def save_pose(
    session: AgentSession,
    name: str,
    limp: Annotated[bool, Option("--by-hand", help="Go limp, so that you can pose it.")] = False,
) -> None:
    """Save where the arm stands, for `go`."""

    async def save(client: Client) -> Fields:
        answer: Fields = {}

        async def dialogue() -> None:
            if limp:
                await ask("The arm is limp. Put it in the pose, and then press Enter. ")
            answer.update(await client.request("pose/save", name=name))

        await (by_hand(client, dialogue) if limp else dialogue())
        if not answer:
            raise Refusal("cancelled", "The time ran out, so no pose is saved. Begin again.")
        return answer

    session.run(save, lambda answer: answer.get("message", "Saved."))


@pose.command("remove")
@agent_command
def remove_pose(session: AgentSession, name: str) -> None:
    """Forget a saved pose."""
    session.request("pose/remove", lambda _: "Removed.", name=name)


@pose.command("list")
@agent_command
def list_poses(session: AgentSession) -> None:
    """List the saved poses."""

    def line(saved: Fields) -> str:
        return f"{saved['name']}: {' '.join(f'{value:.3f}' for value in saved['joints'])}"

    session.listing("pose/list", "poses", line, "No poses are saved.")


@keepout.command("set")
@agent_command
def set_box(
    session: AgentSession,
    name: str,
    low: Annotated[Corner, Option("--min", metavar="X Y Z", help="The lowest corner, metres.")],
    high: Annotated[Corner, Option("--max", metavar="X Y Z", help="The highest corner, metres.")],
) -> None:
    """Keep the whole arm out of a box, given in the base frame."""
    session.request(
        "keepout/set", lambda answer: str(answer["message"]), name=name, min=low, max=high
    )


@keepout.command("remove")
@agent_command
def remove_box(session: AgentSession, name: str) -> None:
    """Remove a box."""
    session.request("keepout/remove", lambda _: "Removed.", name=name)


@keepout.command("list")
@agent_command
def list_boxes(session: AgentSession) -> None:
    """List the boxes."""

    def line(box: Fields) -> str:
        return f"{box['name']}: from {numbers(box['min'])} to {numbers(box['max'])}"

    session.listing("keepout/list", "boxes", line, "There are no boxes.")


@contact.command("list")
@agent_command
def list_contacts(session: AgentSession) -> None:
    """List the contacts that the arm still plans around."""

    def line(known: Fields) -> str:
        when = time.strftime("%T", time.localtime(known["time"]))
        tip = f", tip at {numbers(known['tip'])}" if "tip" in known else ""
        minutes = known["fades_in"] / 60
        return f"{when}  joints {numbers(known['joints'])}{tip}, gone in {minutes:.0f} min"

    session.listing("contact/list", "contacts", line, "No contacts are remembered.")


@contact.command("clear")
@agent_command
def clear_contacts(session: AgentSession) -> None:
    """Forget them, as when the obstacle is gone."""
    session.request("contact/clear", lambda _: "Forgotten.")
