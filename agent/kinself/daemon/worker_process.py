"""The daemon's handle on one worker process."""

from __future__ import annotations

import asyncio
import contextlib
import os
import signal
import sys
from functools import partial
from typing import Any, Self

from kinself.errors import Refusal
from kinself.worker import ipc
from kinself.worker.api import WorkerClient

# The matrices are small: more threads only cost time and memory.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class WorkerFault(Exception):
    """The learner raised, hung, exited or broke its contract. The worker is of no further use."""

    def __init__(self, message: str, *, killed: bool = False, bad_option: bool = False) -> None:
        super().__init__(message)
        self.killed = killed
        self.bad_option = bad_option


class WorkerProcess:
    """A child process that is called through its standard input and output."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    @classmethod
    async def spawn(cls) -> Self:
        pipe = asyncio.subprocess.PIPE
        # -P keeps the working directory, and any numpy.py in it, off the module path.
        command = sys.executable, "-P", "-m", "kinself.worker"
        environment = _ONE_THREAD | dict(os.environ)
        # In a group of its own, so that Ctrl-C does not reach it before it can ignore that.
        process = await asyncio.create_subprocess_exec(
            *command, stdin=pipe, stdout=pipe, env=environment, process_group=0
        )
        return cls(process)

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.returncode is None

    def api(self, seconds: float) -> WorkerClient:
        """Its methods. One that takes longer than `seconds` raises a `WorkerFault`."""
        return WorkerClient(partial(self.call, seconds=seconds))

    async def call(self, method: str, arguments: tuple[Any, ...], seconds: float) -> Any:
        """One at a time, and never cancelled half way, or answers would go to the wrong caller."""
        stdin = self._process.stdin
        stdout = self._process.stdout
        assert stdin
        assert stdout
        try:
            async with asyncio.timeout(seconds):
                stdin.write(ipc.pack([method, arguments]))
                await stdin.drain()
                (size,) = ipc.HEADER.unpack(await stdout.readexactly(ipc.HEADER.size))
                kind, value = ipc.unpack(await stdout.readexactly(size))
        except TimeoutError:
            raise WorkerFault(f"it gave no answer in {seconds:g} s") from None
        except (asyncio.IncompleteReadError, ConnectionError):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2):
                    await self._process.wait()
            code = self._process.returncode
            killed = code == -signal.SIGKILL
            raise WorkerFault(f"its process ended with the code {code}", killed=killed) from None
        if kind == "refusal":
            raise Refusal(value[0], value[1], **value[2])
        if kind != "value":
            raise WorkerFault(value, bad_option=kind == "bad_option")
        return value

    async def close(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()
