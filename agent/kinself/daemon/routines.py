"""The saved routines. Their steps stay in the store until they are needed."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Any

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal, suggest
from kinself.protocol.steps import Step, flattened, read_steps
from kinself.store.store import Store, describe_base_frame

KIND = "routine"
BASE_MOVES = "base_moves"  # the fact that counts how often the base frame has moved in the room
MAX_ROUTINES = 100


class Routines:
    """`goals.robot.RoutineBook` in the store. Each routine notes the base frame that it is in."""

    def __init__(
        self,
        store: Store,
        storage: AsyncStore,
        publisher: StatusPublisher,
        background: BackgroundTasks,
    ) -> None:
        self._storage = storage
        self._publisher = publisher
        self._background = background
        self.lengths = store.lengths(KIND, "steps")  # by name

    def require(self, name: str) -> None:
        if name not in self.lengths:
            raise Refusal("invalid", f"There is no routine {name!r}. {suggest(name, self.lengths)}")

    def require_room(self, name: str) -> None:
        if len(self.lengths) >= MAX_ROUTINES and name not in self.lengths:
            raise Refusal("invalid", f"There are {MAX_ROUTINES} routines. Remove one first.")

    async def written(self, name: str) -> list[dict[str, Any]]:
        return list((await self._saved(name))["steps"])

    async def load(self, name: str) -> list[Step]:
        saved = await self._saved(name)
        steps = await asyncio.to_thread(read_steps, saved["steps"])
        if any(map(_names_a_place, flattened(steps))) and saved["base"] != await self._base():
            raise Refusal(
                "unseen",
                f"The base frame may have moved since the routine {name!r} was saved, and its "
                "places with it. Teach it again. If they are still right, show it and load it.",
            )
        return steps

    async def save(self, name: str, steps: list[dict[str, Any]]) -> None:
        self.require_room(name)
        saved = {"steps": steps, "base": await self._base()}
        await self._storage.do(Store.set_named, KIND, name, saved)
        self.lengths[name] = len(steps)
        self._publisher.emit("routines_changed", f"The routine {name!r} is saved.")

    async def remove(self, name: str) -> None:
        self.require(name)
        await self._storage.do(Store.remove_named, KIND, name)
        del self.lengths[name]
        self._publisher.emit("routines_changed", f"The routine {name!r} is removed.")

    def on_base_moved(self) -> None:
        async def count() -> None:
            with contextlib.suppress(Refusal):  # the store has shown its problem
                await self._storage.do(lambda s: s.set_fact(BASE_MOVES, _base(s)[1] + 1))

        self._background.start(count())

    async def _saved(self, name: str) -> dict[str, Any]:
        self.require(name)
        return dict(await self._storage.do(Store.one_named, KIND, name))

    async def _base(self) -> list[Any]:
        return await self._storage.do(_base)


def _base(store: Store) -> list[Any]:
    return [describe_base_frame(store.fact("frames")), store.fact(BASE_MOVES) or 0]


def _names_a_place(step: Step) -> bool:
    named = any(getattr(step.action, field, None) for field in ("points", "path", "position"))
    return named and not getattr(step.action, "frame", None)
