"""The store, on a thread of its own, so that a slow disk never holds up the event loop."""

from __future__ import annotations

import asyncio
import contextlib
import shutil
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Concatenate, ParamSpec, TypeVar

from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import KinselfError, Refusal
from kinself.store import database, integrity, replacement
from kinself.store.store import Store

P = ParamSpec("P")
R = TypeVar("R")

POLL_SECONDS = 0.5
MIN_FREE_BYTES = 1 << 20


class AsyncStore:
    """Runs calls on the store, and shows in `state` when the disk fails them."""

    def __init__(self, store: Store, publisher: StatusPublisher) -> None:
        self._store = store
        self._publisher = publisher
        self._folder = store.folder
        self._thread = ThreadPoolExecutor(1, "store")
        self._failing = False

    @property
    def revision(self) -> int:
        return self._store.revision

    async def do(
        self, method: Callable[Concatenate[Store, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """Calls run in order, and to their end even if the caller is cancelled."""
        work = self._thread.submit(partial(method, self._store, *args, **kwargs))
        outcome = asyncio.wrap_future(work)
        outcome.add_done_callback(self._note_failure)
        try:
            return await asyncio.shield(outcome)
        except (sqlite3.Error, OSError) as error:
            raise Refusal("storage", self._explain(error)) from None

    def _note_failure(self, outcome: asyncio.Future[R]) -> None:
        error = None if outcome.cancelled() else outcome.exception()
        if isinstance(error, sqlite3.Error | OSError):
            self._failing = True
            integrity.request_check(self._folder, error)
            self._publisher.problem("storage_failed", self._explain(error))

    def _explain(self, error: Exception) -> str:
        if integrity.indicates_damage(error):
            return f"The store in {self._folder} seems damaged ({error}). It is being checked."
        return (
            f"Cannot write to {self._folder} ({error}). The disk may be full: free some "
            "space. What was saved is unharmed."
        )

    async def watch(self, writable_again: Callable[[], None]) -> str:
        """Returns when the store must be opened anew, with the reason."""
        origin = await self._announce_origin()
        while True:
            staged, suspect, free, damaged_copy_kept = await asyncio.to_thread(
                self._inspect_folder, origin
            )
            if staged:
                return "A backup is being restored."
            if suspect and await asyncio.to_thread(self._damaged):
                return "The store is damaged, and is being salvaged."
            low = f"The disk of {self._folder} is full, or nearly. Free some space."
            self._publisher.problem("disk_low", low if free < MIN_FREE_BYTES else None)
            self._publisher.problem(
                "store_damaged", origin["message"] if origin and damaged_copy_kept else None
            )
            if self._failing:
                with contextlib.suppress(Refusal):
                    await self.do(Store.try_writing)
                    self._failing = False
                    self._publisher.problem("storage_failed", None)
                    writable_again()
            await asyncio.sleep(POLL_SECONDS)

    async def _announce_origin(self) -> dict[str, str] | None:
        """Announces a restore once. Returns the report of a salvage, which lasts."""
        with contextlib.suppress(Refusal):
            origin: dict[str, str] | None = await self.do(Store.fact, replacement.ORIGIN)
            if not origin or origin["type"] == "store_damaged":
                return origin
            self._publisher.emit(origin["type"], origin["message"])
            await self.do(Store.set_fact, replacement.ORIGIN, None)
        return None

    def _inspect_folder(self, origin: dict[str, str] | None) -> tuple[bool, bool, int, bool]:
        folder = self._folder
        try:
            names = {file.name for file in folder.iterdir()}
            free = shutil.disk_usage(folder).free
        except OSError:  # the next write reports it
            names = set()
            free = MIN_FREE_BYTES
        damaged_copy_kept = origin is not None and origin["aside"] in names
        return replacement.STAGED in names, integrity.SUSPECT in names, free, damaged_copy_kept

    def _damaged(self) -> bool:
        with contextlib.suppress(sqlite3.Error, OSError, KinselfError):
            (self._folder / integrity.SUSPECT).unlink()
            return (
                integrity.find_damage(self._folder / database.FILE, self._store.shapes) is not None
            )
        return False

    def close(self) -> None:
        self._thread.shutdown()
