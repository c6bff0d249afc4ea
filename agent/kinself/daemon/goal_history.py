"""What is known of each goal id, so that no goal runs twice and a duplicate can be answered."""

from __future__ import annotations

import contextlib
import hashlib
from collections import OrderedDict
from dataclasses import dataclass

from kinself.daemon.async_store import AsyncStore
from kinself.errors import Refusal
from kinself.protocol import codec
from kinself.protocol.agent import GoalStatus
from kinself.protocol.goals import Goal

RECENT_GOALS = 1000


@dataclass
class PastGoal:
    """A goal that was seen. Of an old one, only the id may be left."""

    digest: str | None = None
    status: GoalStatus | None = None  # the latest

    @property
    def has_ended(self) -> bool:
        return self.status is not None and self.status.final

    def is_corrected_by(self, goal: Goal) -> bool:
        """A rejected goal gives up its id, but not to a copy of itself that the broker repeats."""
        rejected = self.status is not None and self.status.state == "rejected"
        return rejected and self.digest != digest(goal)


def digest(goal: Goal) -> str:
    """Equal for two goals that ask for the same, whoever sent them."""
    text = type(goal).__name__ + goal.model_dump_json(exclude={"client"}, exclude_defaults=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class GoalHistory:
    """The store's goal log, with the recent goals also in memory, for when the disk is full."""

    def __init__(self, storage: AsyncStore) -> None:
        self._storage = storage
        self._recent: OrderedDict[str, PastGoal] = OrderedDict()

    def recent(self, goal_id: str) -> PastGoal | None:
        return self._recent.get(goal_id)

    async def recall(self, goal_id: str) -> PastGoal | None:
        if goal_id in self._recent:
            return self._recent[goal_id]
        record = await self._storage.do(lambda store: store.goals.recall(goal_id))
        if record is None:
            return self._recent.get(goal_id)
        saved_digest, status = record
        past = PastGoal(saved_digest)
        with contextlib.suppress(Refusal):
            past.status = codec.decode(GoalStatus, (status or "").encode())
        return past

    def note_goal(self, goal_id: str, goal: Goal) -> None:
        self._recent[goal_id] = PastGoal(digest(goal))
        self._recent.move_to_end(goal_id)
        if len(self._recent) > RECENT_GOALS:
            # A flood of rejected goals must not displace one that waits or runs.
            ended = (key for key, past in self._recent.items() if past.has_ended)
            self._recent.pop(next(ended, ""), None)

    def note_status(self, status: GoalStatus) -> None:
        if status.id and status.id in self._recent:
            self._recent[status.id].status = status

    async def save_start(self, goal_id: str, goal: Goal) -> None:
        await self._storage.do(lambda store: store.goals.start(goal_id, digest(goal)))

    async def save_end(self, status: GoalStatus) -> None:
        """That it has ended holds across a restart even on a full disk."""
        goal_id = str(status.id)
        past = self._recent.get(goal_id, PastGoal())
        text = codec.encode(status).decode()
        with contextlib.suppress(Refusal):
            await self._storage.do(lambda store: store.goals.finish(goal_id, past.digest, text))

    async def unfinished(self) -> list[str]:
        return await self._storage.do(lambda store: store.goals.unfinished())
