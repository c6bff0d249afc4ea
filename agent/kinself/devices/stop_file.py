"""A bridge's stop on disk, for a power cut while the agent is away."""

from __future__ import annotations

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import structlog

from kinself.store.database import fsync

log = structlog.get_logger()


class StopFile:
    """An empty file that exists while the arm is stopped. A slow disk never delays the halt."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer = ThreadPoolExecutor(1)  # one thread keeps the order
        self.stopped = os.path.exists(path)  # noqa: PTH110 - pathlib raises for a closed folder

    def save(self, stopped: bool) -> None:
        if stopped != self.stopped:
            self.stopped = stopped
            self._writer.submit(self._write, stopped)

    async def close(self) -> None:
        """Waits for the last save."""
        await asyncio.to_thread(self._writer.shutdown)

    def _write(self, stopped: bool) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if stopped:
                self._path.touch()
            else:
                self._path.unlink(missing_ok=True)
            fsync(self._path.parent)
        except OSError as error:
            log.error("the stop is not saved; set state_dir to a writable folder", why=str(error))
