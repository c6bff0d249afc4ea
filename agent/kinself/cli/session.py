"""Talks to a running agent for a command, and prints the result for people or as JSON."""

from __future__ import annotations

import asyncio
import contextlib
import json
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from typer import Exit

from kinself import settings
from kinself.cli.common import on_signal, run_async
from kinself.cli.flags import ADDRESS_FLAGS, Json, with_flags
from kinself.client.accuracy import accuracy
from kinself.client.core import AgentConnection, NoAnswer
from kinself.errors import KinselfError, Refusal
from kinself.mqtt.stop_sender import CUT_POWER
from kinself.protocol.agent import GoalStatus
from kinself.protocol.codec import Fields

if TYPE_CHECKING:
    from kinself.client import Client

INTERRUPTED = 130
T = TypeVar("T")
C = TypeVar("C", bound=AgentConnection)

AGENT_FLAGS = ADDRESS_FLAGS | {"as_json": Json}


@dataclass(frozen=True)
class AgentSession:
    """One command's connection to the agent, as the shared flags describe it."""

    broker: str | None
    robot: str | None
    config: Path | None
    as_json: bool
    urgent: bool = False  # for a stop, which no mistake in the settings may hold up
    preempt: bool = False
    warned: set[str] = field(default_factory=set)

    def _address(self) -> settings.Address:
        flags = {"broker": self.broker, "robot": self.robot}
        try:
            return settings.load(self.config, **flags)
        except KinselfError as error:
            if not self.urgent:
                raise
            address = settings.salvage_address(self.config, **flags)
            where = f"the robot {address.robot!r} at {address.broker}"
            print(f"kinself: {error}\nSending it all the same, to {where}.", file=sys.stderr)
            return address

    def run(
        self, work: Callable[[Client], Awaitable[Fields]], say: Callable[[Fields], str]
    ) -> None:
        """Connects, awaits `work`, and prints its result as JSON or through `say`."""
        self.show(self.call(work), say)

    def show(self, fields: Fields, say: Callable[[Fields], str]) -> None:
        """Prints a result as JSON or through `say`."""
        self._warn(fields)
        print(json.dumps(fields) if self.as_json else say(fields))

    def call(self, work: Callable[[Client], Awaitable[T]]) -> T:
        """Connects and awaits `work`. Ctrl-C and SIGTERM cancel it, and with it its goal."""
        from kinself.client import Client

        return self.call_with(Client, work)

    def call_with(self, kind: type[C], work: Callable[[C], Awaitable[T]]) -> T:
        """As `call`, through that kind of connection."""
        address = self._address()
        connected = False

        async def main() -> T:
            nonlocal connected
            task = asyncio.current_task()
            assert task
            on_signal(signal.SIGTERM, task.cancel)
            async with kind(address) as client:
                connected = True
                return await work(client)

        try:
            return run_async(main())
        except (KeyboardInterrupt, asyncio.CancelledError):
            raise Exit(INTERRUPTED) from None
        except NoAnswer as error:
            message = str(error)
            if self.urgent and not connected:  # a stop's receipt says this by itself
                message += f" No stop was sent. {CUT_POWER}"
            if self.as_json:
                print(json.dumps({"reason": "no_answer", "message": message}))
            raise NoAnswer(message) from None
        except Refusal as error:
            if self.as_json:
                print(json.dumps({**error.details, "reason": error.reason, "message": str(error)}))
            self._warn(error.details)
            raise

    def _warn(self, fields: Fields) -> None:
        for warning in fields.get("warnings") or []:
            if warning not in self.warned:  # each status of a goal repeats them
                self.warned.add(warning)
                print(f"kinself: warning: {warning}", file=sys.stderr)

    def request(self, verb: str, say: Callable[[Fields], str], **fields: Any) -> None:
        """Sends one request, and prints its answer."""
        self.run(lambda client: client.request(verb, **fields), say)

    def listing(self, verb: str, key: str, line: Callable[[Fields], str], empty: str) -> None:
        """Prints a line for each item of the answer's list `key`, or `empty` if there is none."""
        self.request(verb, lambda answer: "\n".join(map(line, answer[key])) or empty)

    def goal(self, kind: str, **fields: Any) -> None:
        """Sends one goal, shows its progress, and prints how it ended."""

        async def work(client: Client) -> Fields:
            with contextlib.ExitStack() as stack:
                bar = cache(lambda: stack.enter_context(_progress_bar(kind)))
                paused = False

                def show(status: GoalStatus) -> None:
                    nonlocal paused
                    if paused != bool(status.paused):
                        paused = not paused
                        print(f"kinself: {status.message or 'It goes on.'}", file=sys.stderr)
                    if sys.stderr.isatty() and not self.as_json:
                        bar()(status.progress or 0)
                    self._warn({"warnings": status.warnings})

                status = await client.goal(kind, show, **{"preempt": self.preempt} | fields)
                return status.model_dump(exclude_none=True)

        self.run(work, _success)


@contextlib.contextmanager
def _progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """It is made once the goal has been sent, since rich takes long to import."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=1)
        yield lambda done: bar.update(task, completed=done)


agent_command = with_flags(AgentSession, AGENT_FLAGS)


def millimetres(metres: float | None) -> str:
    """A length, for people."""
    return "unknown" if metres is None else f"{metres * 1000:.1f} mm"


def numbers(values: list[float], decimals: int = 3) -> str:
    """Rounded values, as a command would take them."""
    return " ".join(f"{round(value, decimals) + 0:g}" for value in values)


def _success(status: Fields) -> str:
    text = f"Done in {status['moves']} move{'' if status['moves'] == 1 else 's'}."
    if sentence := accuracy(status):
        text += f" {sentence}"
    if "expected_error" in status:
        text += f" The expected error is {millimetres(status['expected_error'])}."
    return f"{text} {status.get('message', '')}".strip()
