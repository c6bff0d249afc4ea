"""The dialogue at the terminal while the owner moves the arm by hand."""

from __future__ import annotations

import asyncio
import contextlib
import os
import sys
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future

from kinself.client import Client, Refusal
from kinself.protocol.agent import GoalStatus


async def by_hand(
    client: Client, dialogue: Callable[[], Awaitable[object]], name: str | None = None
) -> GoalStatus:
    """Has the arm limp for the length of `dialogue`. With a `name`, that teaches a routine."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            goal = await stack.enter_async_context(client.by_hand(name))
        except Refusal as refusal:
            if refusal.reason != "not_at_rest":
                raise
            await ask("The arm is not at rest, and will go limp. Hold it, and then press Enter. ")
            goal = await stack.enter_async_context(client.by_hand(name, held=True))
        talking = asyncio.ensure_future(dialogue())
        stack.callback(talking.cancel)
        await asyncio.wait([goal, talking], return_when=asyncio.FIRST_COMPLETED)
        if talking.done():
            talking.result()
    show("The arm holds, so you can let go.")
    return goal.result()


def show(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


async def ask(prompt: str) -> str:
    """The next line. One that was typed before the question is no answer to it."""
    if sys.stdin.isatty():
        _discard_typing()
    print(prompt, end="", file=sys.stderr, flush=True)
    answer: Future[bytes] = Future()
    answer.set_running_or_notify_cancel()
    # asyncio's own threads would keep the command from ending until Enter is pressed.
    threading.Thread(target=lambda: answer.set_result(_read_line()), daemon=True).start()
    if not (line := await asyncio.wrap_future(answer)):
        show("")
        raise Refusal("cancelled", "Nobody answers. Run this in a terminal.")
    return line.decode(errors="replace").strip().lower()


def _read_line() -> bytes:
    """Empty at the end of the input. It is unbuffered, since a held buffer aborts Python's exit."""
    line = b""
    with contextlib.suppress(OSError):
        while not line.endswith(b"\n") and (typed := os.read(sys.stdin.fileno(), 1)):
            line += typed
    return line


def _discard_typing() -> None:
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)
