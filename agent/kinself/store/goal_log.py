"""The ids of the goals that were seen, and whether each has had its final status.

When the disk is full, a goal's end is noted as an empty file, which needs no room. So no restart
can run that goal, or end it a second time.
"""

from __future__ import annotations

import contextlib
import hashlib
import sqlite3
from pathlib import Path

MAX_GOALS = 1_000_000  # ids
MAX_DETAILS = 10_000  # final statuses
MAX_NOTES = 2000
_DETAILS = "CREATE TABLE IF NOT EXISTS goal_details (id TEXT PRIMARY KEY, digest TEXT, status TEXT)"
_NOTE = "ended-"


def _note(goal: str) -> str:
    return _NOTE + hashlib.sha256(goal.encode()).hexdigest()[:24]


class GoalLog:
    """The tables `goals` and `goal_details`.

    The second is made when first needed, and may be missing or lose rows without harm. So it is no
    part of the store's format.
    """

    def __init__(self, connection: sqlite3.Connection, folder: Path) -> None:
        self._db = connection
        self._folder = folder
        self._notes = {file.name for file in folder.glob(_NOTE + "*")}

    def recall(self, goal: str) -> tuple[str | None, str | None] | None:
        """Its digest and its final status as JSON, if those are still kept. None for a new id.

        It writes nothing, so it works on a full disk.
        """
        query = "SELECT 1 FROM goals WHERE id IN (?, ?)"
        if not (
            _note(goal) in self._notes or self._db.execute(query, (goal, _note(goal))).fetchone()
        ):
            return None
        row = None
        if self._db.execute("SELECT 1 FROM sqlite_master WHERE name = 'goal_details'").fetchone():
            query = "SELECT CAST(digest AS TEXT), CAST(status AS TEXT) FROM goal_details"
            row = self._db.execute(f"{query} WHERE id = ?", (goal,)).fetchone()
        return row or (None, None)

    def start(self, goal: str, digest: str | None) -> None:
        self.save()  # so that no note of an earlier end is taken for this one's
        with self._db:
            self._db.execute("REPLACE INTO goals VALUES (?, 0)", (goal,))
            self._db.execute(_DETAILS)
            self._db.execute("REPLACE INTO goal_details VALUES (?, ?, NULL)", (goal, digest))

    def finish(self, goal: str, digest: str | None = None, status: str | None = None) -> None:
        """Without a `digest`, the one from its start is kept."""
        try:
            with self._db:
                self._mark_ended([goal])
                self._db.execute(_DETAILS)
                self._db.execute(
                    "INSERT INTO goal_details VALUES (?, ?, ?) ON CONFLICT (id) DO UPDATE "
                    "SET digest = coalesce(excluded.digest, digest), status = excluded.status",
                    (goal, digest, status),
                )
                for table, kept in (("goals", MAX_GOALS), ("goal_details", MAX_DETAILS)):
                    oldest = f"(SELECT max(rowid) FROM {table}) - ?"
                    self._db.execute(f"DELETE FROM {table} WHERE rowid <= {oldest}", (kept,))
            self.save()
        except sqlite3.Error:
            if len(self._notes) < MAX_NOTES or goal in self._open():
                self._notes.add(_note(goal))
                with contextlib.suppress(OSError):
                    (self._folder / _note(goal)).touch()
            raise

    def save(self) -> None:
        """Marks the goals as ended whose end could only be noted."""
        if not self._notes:
            return
        noted = [goal for goal in self._open() if _note(goal) in self._notes]
        with self._db:
            self._mark_ended([*noted, *self._notes])
        while self._notes:
            (self._folder / self._notes.pop()).unlink(missing_ok=True)

    def _mark_ended(self, goals: list[str]) -> None:
        self._db.executemany(
            "INSERT INTO goals VALUES (?, 1) ON CONFLICT (id) DO UPDATE SET finished = 1",
            [(goal,) for goal in goals],
        )

    def _open(self) -> list[str]:
        rows = self._db.execute("SELECT id FROM goals WHERE NOT finished")
        return [goal for (goal,) in rows if isinstance(goal, str)]

    def unfinished(self) -> list[str]:
        return [goal for goal in self._open() if _note(goal) not in self._notes]
