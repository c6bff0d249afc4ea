"""What the commands share: exit codes, logging and signals."""

from __future__ import annotations

import asyncio
import contextlib
import importlib.util
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from pydantic import ValidationError

from kinself.client import NoAnswer
from kinself.errors import KinselfError, Refusal
from kinself.protocol.codec import explain
from kinself.settings import PASSWORD_VARIABLE, M

T = TypeVar("T")

# Exit codes
FAILED = 1
BAD_INPUT = 2
NO_ANSWER = 3
STOPPED = 4

NUMBERS = {"ignore_unknown_options": True}  # so that -0.1 is a number and not a flag
_PRIORITIES = {"debug": 7, "info": 6, "warning": 4}


def exit_code(error: KinselfError) -> int:
    """As docs/commands.md lists them."""
    if isinstance(error, NoAnswer):
        return NO_ANSWER
    if isinstance(error, Refusal):
        return {"invalid": BAD_INPUT, "stopped": STOPPED}.get(error.reason, FAILED)
    return BAD_INPUT


def log_to_stderr(level: str, log_format: str | None = None) -> None:
    """Without a format, it is JSON under systemd's journal and text elsewhere."""
    import structlog

    journal = _under_journal()
    steps: list[structlog.typing.Processor] = [structlog.processors.add_log_level]
    if log_format == "json" or (journal and not log_format):
        steps += [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    else:
        steps += [
            structlog.processors.TimeStamper("%Y-%m-%d %H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(
                colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
            ),
        ]
    structlog.configure(
        processors=[*steps, _with_priority] if journal else steps,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _Stderr(),
    )


def _under_journal() -> bool:
    """The variable is inherited, so it counts only if it names this very stream."""
    with contextlib.suppress(OSError, ValueError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


def _with_priority(_logger: object, level: str, line: Any) -> str:
    """The journal takes the prefix off, and `journalctl --priority` filters by it."""
    return f"<{_PRIORITIES.get(level, 3)}>{line}"


class _Stderr:
    """A log that cannot be written, as on a full disk, must not end the program."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = exception = msg


def run_until_signal(serve: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """Runs a service that ends cleanly when its event is set, as SIGTERM and Ctrl-C do."""

    async def main() -> None:
        shutdown = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            on_signal(number, shutdown.set)
        await serve(shutdown)

    os.environ.pop(PASSWORD_VARIABLE, None)  # it has been read; no worker may inherit it
    run_async(main())


def run_async(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, on a loop that can watch paho's socket on Windows too."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def on_signal(number: int, handler: Callable[[], object]) -> None:
    """The running loop calls `handler`."""
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, handler)
    except NotImplementedError:  # on Windows
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(handler))


def need_extra(extra: str, *modules: str) -> None:
    """Says what to install if one of the modules is missing."""
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        raise KinselfError(
            f"This needs {' and '.join(missing)}, from the extra {extra!r}. "
            f"In kinself's folder, run: pip install '.[{extra}]'"
        )


def from_flags(model: type[M], /, **flags: Any) -> M:
    """The model of those flags that are its fields and were given, or one clear error."""
    given = {name: flags[name] for name in model.model_fields if flags.get(name) is not None}
    try:
        return model.model_validate(given)
    except ValidationError as error:
        raise KinselfError(explain(error, model)) from None
