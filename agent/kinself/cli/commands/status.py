"""Commands that show what the agent is doing, and end or allow its goals."""

from __future__ import annotations

import asyncio
import contextlib
import json
import time
from dataclasses import replace
from typing import Annotated

from typer import Argument

from kinself.cli.session import AgentSession, agent_command, millimetres
from kinself.client import NoAnswer, Refusal
from kinself.client.core import AgentConnection
from kinself.protocol.codec import Fields

_BODIES_SECONDS = 2.0  # a busy learner must not hold up the status


@agent_command
def stop(session: AgentSession) -> None:
    """Halt the arm, and refuse goals until `resume`."""

    async def work(client: AgentConnection) -> Fields:
        receipt = await client.stop()
        if not receipt.confirmed:
            raise NoAnswer(receipt.message)
        return {"ok": True, "confirmed_by": receipt.confirmed_by, "message": receipt.message}

    stopped = replace(session, urgent=True).call_with(AgentConnection, work)
    session.show(stopped, lambda fields: f"{fields['message']} To go on: kinself resume")


@agent_command
def resume(session: AgentSession) -> None:
    """Lift a stop."""
    session.request("resume", lambda _: "Goals are taken again.")


@agent_command
def unpause(session: AgentSession) -> None:
    """End a pause that nobody causes: for a thing, or for a camera that is gone."""
    session.request("unpause", lambda answer: answer["message"])


@agent_command
def cancel(
    session: AgentSession,
    goal: Annotated[str | None, Argument(help="A goal's id.", show_default="all")] = None,
) -> None:
    """Cancel running and waiting goals."""
    session.request(
        "cancel",
        lambda answer: f"Cancelled: {', '.join(answer['cancelled']) or 'nothing'}",
        goal=goal,
    )


@agent_command
def status(session: AgentSession) -> None:
    """Show what the agent is doing and how well it knows the arm."""

    async def work(client: AgentConnection) -> Fields:
        state = {"online": True, **(await client.state()).model_dump()}
        if not session.as_json:
            state["samples"] = await _samples(client, state["samples"])
        return state

    def say(state: Fields) -> str:
        state = state | {"expected_error": millimetres(state["expected_error"]), "problems": None}
        words = {True: "yes", False: "no"}
        return "\n".join(
            f"{name.replace('_', ' '):15} {words[value] if isinstance(value, bool) else value}"
            for name, value in state.items()
            if value is not None
        )

    session.show(session.call_with(AgentConnection, work), say)


async def _samples(client: AgentConnection, stored: int) -> str:
    """The store also keeps the samples from before a change of the body, or a reset."""
    with contextlib.suppress(Refusal, TimeoutError):
        async with asyncio.timeout(_BODIES_SECONDS):
            answer = await client.request("body/list")
        counts = {body["id"]: body["samples"] for body in answer["bodies"]}
        if len(counts) > 1:
            return f"{stored}, of which {counts[answer['current']]} are of the present body"
    return str(stored)


@agent_command
def watch(session: AgentSession) -> None:
    """Print the agent's state, events and goals as they happen."""

    async def work(client: AgentConnection) -> Fields:
        async for topic, fields in client.watch():
            if session.as_json:
                print(json.dumps({"topic": topic, **fields}), flush=True)
            elif not topic.startswith(("response/", "health")):
                text = " ".join(f"{name}={_short(value)}" for name, value in fields.items())
                print(f"{time.strftime('%H:%M:%S')} {topic:12} {text}", flush=True)
        return {}

    session.run(work, str)


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
