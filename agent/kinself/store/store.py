"""What the agent keeps. Outside a `transaction`, a write has committed when it returns."""

from __future__ import annotations

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kinself.description.joints import JointLayout
from kinself.errors import KinselfError
from kinself.learning import Samples
from kinself.protocol.devices import ArmInfo
from kinself.protocol.values import CAMERA
from kinself.store import database, replacement
from kinself.store.bodies import END, BodyHistory
from kinself.store.goal_log import GoalLog
from kinself.store.integrity import SHAPES, Shapes
from kinself.store.measurements import SampleTable

RESERVE_BYTES = 256 << 10  # held back, so that the store still opens on a full disk
KEPT_PER_BODY = 300  # a body's first samples, which are never dropped


class ArmMismatch(KinselfError):
    """The store belongs to an arm with other joints."""


class Store(SampleTable):
    """A state folder. Opening it to write takes the folder's lock, and salvages a damaged store."""

    def __init__(self, folder: Path, *, write: bool = True, shapes: Shapes = SHAPES) -> None:
        self.folder = folder
        self.shapes = shapes
        self._lock = database.lock(folder) if write else None
        self._latch_file = folder / "stopped"
        self._reserve = folder / "reserve"
        try:
            if write:
                self._open()
            else:
                self._connect()
        except BaseException as error:
            self._unlock()
            if not isinstance(error, sqlite3.Error | OSError):
                raise
            raise KinselfError(
                f"Cannot open the store in {folder}: {error}. Check the free space and the "
                "permissions. If it is damaged, `kinself run` salvages it."
            ) from None

    def _open(self) -> None:
        try:
            replacement.make_usable(self.folder, self.shapes)
            self._connect()
        except (sqlite3.Error, OSError):
            self._reserve.unlink(missing_ok=True)
            replacement.make_usable(self.folder, self.shapes)
            self._connect()
        else:
            with contextlib.suppress(OSError):
                self._keep_reserve()

    def _connect(self) -> None:
        self._db = database.connect(self.folder, write=self._lock is not None)
        self.goals = GoalLog(self._db, self.folder)

    def _keep_reserve(self) -> None:
        if not self._reserve.exists() or self._reserve.stat().st_size < RESERVE_BYTES:
            self._reserve.write_bytes(os.urandom(RESERVE_BYTES))  # zeros might be compressed
            database.match_owner(self._reserve, self.folder)

    def try_writing(self) -> None:
        """Raises while the disk is full. Afterwards, saves what could only be noted meanwhile."""
        self._keep_reserve()
        self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        self.set_fact("probe", os.urandom(16_000).hex())  # more than any one sample
        self.set_fact("probe", None)
        self.goals.save()

    def take_staged(self) -> None:
        """Completes a restore, if one is waiting."""
        if (self.folder / replacement.STAGED).exists():
            self._db.close()
            try:
                replacement.take_staged(self.folder, self.shapes)
            finally:
                self._open()

    def close(self) -> None:
        self._db.close()
        self._unlock()

    def _unlock(self) -> None:
        if self._lock:
            self._lock.close()

    def fact(self, name: str) -> Any:
        """A JSON value of the table `facts`, or None."""
        row = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return json.loads(row[0]) if row else None

    def set_fact(self, name: str, value: Any) -> None:
        with self._db:
            self._write_fact(name, value)

    def _write_fact(self, name: str, value: Any) -> None:
        if self.fact(name) != value:
            replacement.write_fact(self._db, name, value)

    @contextlib.contextmanager
    def transaction(self, **facts: Any) -> Iterator[None]:
        """Saves these facts and what is written within, all or nothing."""
        with self._db:
            for name, value in facts.items():
                self._write_fact(name, value)
            yield

    def arm(self) -> ArmInfo | None:
        saved = self.fact("arm")
        return None if saved is None else ArmInfo.model_validate(saved)

    def bind_arm(self, info: ArmInfo) -> None:
        """Limits, speeds and `home` may change. Names, kinds and order may not."""
        known = self.arm()
        in_use = self.count() or self.named("pose")
        if known and in_use and describe_joints(known) != describe_joints(info):
            raise ArmMismatch(
                f"The store in {self.folder} belongs to an arm with other joints: "
                f"{describe_joints(known)}. This arm has {describe_joints(info)}. "
                "Give each arm its own --state-dir."
            )
        self.set_fact("arm", info.model_dump(mode="json"))

    def samples(self, layout: JointLayout, *, markers: bool = False) -> Samples:
        """The present body's samples at which the tip was seen."""
        history = self.history()
        ids = self.sample_ids(history.ranges(history.current.id))
        return self.read_samples(layout, ids, markers=markers).with_tip().samples

    def thin(self) -> int:
        """Drops every second sample of the older half. Returns how many are left."""
        ids = self.sample_ids([(0, END)])
        older = ids[: len(ids) // 2]
        firsts = np.array([first for first, _ in self.history().spans])
        starts = firsts[np.searchsorted(firsts, older, side="right") - 1]
        dropped = older[older - starts >= KEPT_PER_BODY][::2]
        with self._db:
            self._db.executemany("DELETE FROM stops WHERE id = ?", dropped[:, None].tolist())
        return self.count()

    def history(self) -> BodyHistory:
        return BodyHistory.model_validate(self.fact("bodies") or {})

    def save_history(self, history: BodyHistory) -> None:
        self.set_fact("bodies", history.model_dump(mode="json"))

    def start_afresh(self) -> None:
        """Begins a body that inherits nothing. No earlier one returns, and no sample is lost."""
        history = self.history()
        history.forgotten_before = history.begin(self.last_sample() + 1, parent=None).id
        self.save_history(history)
        self.revision += 1

    def save_roll(self, roll: dict[str, Any]) -> None:
        """How the hand is turned about the last joint, which no sample shows."""
        self.set_fact("roll", roll)
        self.revision += 1

    def extend_curve(self, samples: int, expected_error: float) -> None:
        """The learning curve, with a point for every 5% of growth."""
        curve = self.fact("curve") or []
        if not curve or samples >= 1.05 * curve[-1][0]:
            self.set_fact("curve", [*curve, [samples, expected_error]])

    def named(self, kind: str) -> dict[str, Any]:
        """The JSON values of one kind, such as "box", "pose" or "contact", by name."""
        rows = self._db.execute("SELECT name, value FROM named WHERE kind = ? ORDER BY 1", (kind,))
        return {name: json.loads(value) for name, value in rows}

    def one_named(self, kind: str, name: str) -> Any:
        query = "SELECT value FROM named WHERE kind = ? AND name = ?"
        row = self._db.execute(query, (kind, name)).fetchone()
        return row and json.loads(row[0])

    def lengths(self, kind: str, key: str) -> dict[str, int]:
        """Of the list `key` in each value of one kind, by name. No value is kept in memory."""
        query = "SELECT name, json_array_length(value, ?) FROM named WHERE kind = ?"
        return dict(self._db.execute(query, (f"$.{key}", kind)))

    def set_named(self, kind: str, name: str, value: Any) -> None:
        with self._db:
            self._db.execute("REPLACE INTO named VALUES (?, ?, ?)", (kind, name, json.dumps(value)))

    def remove_named(self, kind: str, name: str) -> None:
        with self._db:
            self._db.execute("DELETE FROM named WHERE kind = ? AND name = ?", (kind, name))

    def replace_named(self, kind: str, values: dict[str, Any]) -> None:
        with self._db:
            self._db.execute("DELETE FROM named WHERE kind = ?", (kind,))
            rows = [(kind, name, json.dumps(value)) for name, value in values.items()]
            self._db.executemany("INSERT INTO named VALUES (?, ?, ?)", rows)

    def stopped(self) -> bool:
        return bool(self.fact("stopped")) or self._latch_file.exists()

    def set_stopped(self, stopped: bool) -> None:
        """A stop is kept twice: an empty file fits on a full disk, and outlasts a damaged store."""
        if stopped:
            with contextlib.suppress(OSError):
                self._latch_file.touch()
                database.fsync(self.folder)
        self.set_fact("stopped", stopped)
        if not stopped:
            self._latch_file.unlink(missing_ok=True)


def describe_joints(info: ArmInfo) -> str:
    """Equal for two arms that may share a store."""
    return ", ".join(f"{joint.name} ({joint.kind})" for joint in info.joints)


def describe_base_frame(frames: dict[str, str | None]) -> str:
    """Equal for two values of the fact `frames` under which a box is in the same place."""
    return f"the camera {frames['camera']!r}" if frames["base"] == CAMERA else repr(frames["base"])
