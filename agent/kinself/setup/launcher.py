"""`kinself up`: agent, bridge and camera, each a process, so that none can delay the arm's stop."""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import queue
import shlex
import signal
import socket
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial
from pathlib import Path

from kinself.errors import KinselfError
from kinself.settings import DEFAULT_BROKER, DEFAULT_ROBOT, Settings
from kinself.setup.child_process import create_children
from kinself.setup.config_writer import has_table, names_a_broker

HOST = "127.0.0.1"
MAX_WAITING_LINES = 10_000
# Imported once, ahead of the fork. numpy would load `ma` in each program at its first move.
SHARED_MODULES = "kinself.daemon.agent", "kinself.devices.bridge", "numpy.ma"


def commands(config: Path) -> dict[str, str]:
    """Each program's command. Without its table, a device is somebody else's program.

    They are ended in the reverse order, so the arm halts first.
    """
    tables = {"camera": "webcam", "arm": "servos"}
    return {"agent": "run"} | {name: name for name in tables if has_table(config, tables[name])}


class Console:
    """Prints each program's lines under its name, on a thread.

    A terminal can block, as after Ctrl-S or behind a pager. That must not hold up the event loop,
    where the embedded broker carries the stops. Lines over the limit are dropped.
    """

    def __init__(self) -> None:
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def print(self, name: str, line: str) -> None:
        """Never waits."""
        if self._lines.qsize() < MAX_WAITING_LINES:
            self._lines.put(f"{name:<6} | {line}")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Leaving the block waits until the last line is out."""
        thread = threading.Thread(target=self._write_lines, name="console")
        thread.start()
        try:
            yield
        finally:
            self._lines.put(None)
            thread.join()

    def _write_lines(self) -> None:
        for line in iter(self._lines.get, None):
            with contextlib.suppress(OSError, UnicodeError):  # closed, or unable to show it
                print(line, flush=True)


class Launcher:
    """The programs that a settings file names, and a broker on `port` if it names none.

    Making one creates the processes, so no event loop may run yet. In each of them, `serve` has
    `run_command(arguments)` called with the arguments of a `kinself` command.
    """

    def __init__(
        self, settings: Settings, config: Path, port: int, run_command: Callable[[list[str]], None]
    ) -> None:
        self._settings = settings
        self._config = config
        self._port = port
        self._console = Console()
        self._broker = settings.broker if names_a_broker(settings) else f"mqtt://{HOST}:{port}"
        flags = ["--config", str(config), "--broker", self._broker]
        for module in SHARED_MODULES:
            importlib.import_module(module)
        self._children = create_children(
            {
                name: partial(run_command, [command, *flags])
                for name, command in commands(config).items()
            }
        )

    async def serve(self, shutdown: asyncio.Event) -> None:
        """Runs until `shutdown`, or until one of the programs ends. The broker outlives them."""
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # it is ignored under nohup
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, shutdown.set)
        async with contextlib.AsyncExitStack() as running:
            running.enter_context(self._console.running())
            await running.enter_async_context(self._running_broker())
            endings = {}
            for child in self._children:
                on_line = partial(self._console.print, child.name)
                ended = await running.enter_async_context(child.running(on_line))
                endings[asyncio.create_task(ended.wait())] = child.name
            self._say(f"In another terminal: kinself learn{self._address_flags()}")
            self._say(f"To halt the arm: Ctrl-C here, or kinself stop{self._address_flags()}")
            signalled = asyncio.create_task(shutdown.wait())
            await asyncio.wait([signalled, *endings], return_when=asyncio.FIRST_COMPLETED)
            signalled.cancel()
            if shutdown.is_set():
                return
            first = next(name for ending, name in endings.items() if ending.done())
        raise KinselfError(
            f"The {first} has ended, so the rest was ended too. Its last lines above say why, "
            "and `kinself doctor` checks everything."
        )

    def _say(self, line: str) -> None:
        self._console.print("up", line)

    def _address_flags(self) -> str:
        """What another command needs to reach this robot."""
        if self._settings.username or self._settings.encrypted:
            return f" --config {shlex.quote(str(self._config))}"
        flags = ""
        if self._broker != DEFAULT_BROKER:
            flags += f" --broker {shlex.quote(self._broker)}"
        if self._settings.robot != DEFAULT_ROBOT:
            flags += f" --robot {shlex.quote(self._settings.robot)}"
        return flags

    @contextlib.asynccontextmanager
    async def _running_broker(self) -> AsyncIterator[None]:
        if names_a_broker(self._settings):
            yield
        elif _is_taken(self._port):
            self._say(f"Port {self._port} is taken, so the broker that is there will be used.")
            yield
        else:
            from kinself.mqtt.embedded_broker import embedded_broker

            async with embedded_broker(self._port) as address:
                self._say(f"A broker runs at {address}, for this computer alone.")
                yield


def _is_taken(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return True
    return False
