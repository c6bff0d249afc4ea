"""Waits for a condition on state that plain callbacks change."""

from __future__ import annotations

import asyncio
from collections.abc import Callable


class Condition:
    """Like `asyncio.Condition`, but without a lock, so that a callback can notify it."""

    def __init__(self) -> None:
        self._changed = asyncio.Event()

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def until(self, predicate: Callable[[], object], seconds: float | None) -> bool:
        try:
            async with asyncio.timeout(seconds):
                while not predicate():
                    await self._changed.wait()
        except TimeoutError:
            return bool(predicate())
        return True
