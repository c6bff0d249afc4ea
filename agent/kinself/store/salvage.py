"""Copies every row that can still be read from a damaged store into a new one."""

from __future__ import annotations

import contextlib
import json
import shutil
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kinself.store import database, integrity, measurements
from kinself.store.integrity import Shapes

TABLES = "facts", "named", "goals", "stops"
PAGE = 4096
LAST_ROW = 2**62
MAX_GAP = 1000  # a row number further ahead may be garbled, so the rows before it are sought
STRIDE_GROWTH = 1.02
_MEANING = {
    "facts": "the stop, the choice of learner or the history of bodies",
    "named": "keep-out boxes, saved poses or routines",
    "goals": "the ids of past goals",
    "stops": "samples",
}


@dataclass(frozen=True)
class Salvaged:
    """What could be read from a damaged store."""

    samples: int
    incomplete: list[str]  # tables

    @property
    def unsafe(self) -> bool:
        """The stop or a box may be among what was lost."""
        return bool({"facts", "named"} & set(self.incomplete))

    def __str__(self) -> str:
        lost = "; ".join(_MEANING[table] for table in self.incomplete)
        return f"{self.samples:,} samples were saved from it. " + (
            f"These may be lost: {lost}." if lost else "Nothing seems to be lost."
        )


def salvage(damaged: Path, new: sqlite3.Connection, scratch: Path, shapes: Shapes) -> Salvaged:
    """Works on a copy in `scratch`, so that the damaged file stays as it is."""
    with contextlib.closing(_readable_copy(damaged, scratch / "copy.db")) as old, new:
        incomplete = [table for table in TABLES if not _copy_table(old, new, table, shapes)]
        if measurements.drop_garbled(new) and "stops" not in incomplete:
            incomplete.append("stops")
        # New samples must belong to the present body, even if all of its own are lost.
        bodies = new.execute("SELECT value FROM facts WHERE name = 'bodies'").fetchone()
        last = new.execute("SELECT coalesce(max(id), 0) FROM stops").fetchone()[0]
        first = json.loads(bodies[0])["spans"][-1][0] if bodies else 0
        new.execute("DELETE FROM sqlite_sequence")
        new.execute("INSERT INTO sqlite_sequence VALUES ('stops', ?)", (max(first, last),))
        return Salvaged(measurements.count(new), incomplete)


def _readable_copy(damaged: Path, copy: Path) -> sqlite3.Connection:
    def make() -> None:
        shutil.copyfile(damaged, copy)
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(f"{damaged}-wal", f"{copy}-wal")

    make()
    connection = database.open_file(copy, "ro")
    try:
        if database.format_of(connection, damaged) and integrity.has_our_tables(connection):
            return connection
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if not integrity.indicates_damage(error):
            connection.close()
            raise
    connection.close()
    make()
    _renew_first_page(copy)
    return database.open_file(copy, "ro")


def _renew_first_page(copy: Path) -> None:
    """It says where the tables begin, which is the same in every store, and how long it is."""
    with contextlib.closing(sqlite3.connect(":memory:")) as fresh:
        database.migrate(fresh)
        image = fresh.serialize()
    pages = -(-max(len(image), copy.stat().st_size) // PAGE)
    page = bytearray(image[:PAGE])
    page[18:20] = b"\2\2"  # it has a log beside it
    page[28:32] = pages.to_bytes(4)
    with copy.open("r+b") as file:
        file.write(page)
        file.truncate(pages * PAGE)


def _copy_table(
    old: sqlite3.Connection, new: sqlite3.Connection, table: str, shapes: Shapes
) -> bool:
    """True if the table was whole."""
    try:
        whole = bool(old.execute(f"PRAGMA integrity_check({table})").fetchone()[0] == "ok")
    except (sqlite3.DatabaseError, UnicodeDecodeError):
        whole = False
    for row in _rows(old, table):
        if row is None or (
            table in ("facts", "named") and not integrity.is_readable(row[0], row[-1], shapes)
        ):
            whole = False
        else:
            query = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})"
            whole &= new.execute(query, row).rowcount == 1
    return whole


def _rows(old: sqlite3.Connection, table: str) -> Iterator[tuple[Any, ...] | None]:
    """Seeks each row by its number, in growing strides past what is unreadable: None for those."""
    query = f"SELECT rowid, * FROM {table} WHERE rowid >= ? ORDER BY rowid LIMIT 1"
    number = 0
    stride = 1.0
    seen = set()
    while number < LAST_ROW:
        try:
            if (row := old.execute(query, (number,)).fetchone()) is None:
                return
        except (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError):
            row = None
        if row is None or not number <= row[0] < LAST_ROW:
            yield None
            number += int(stride)
            stride *= STRIDE_GROWTH
        elif row[0] in seen:
            number = min(number + int(stride), row[0] + 1)
            stride *= STRIDE_GROWTH
        else:
            seen.add(row[0])
            yield row[1:]
            number = min(number + MAX_GAP, row[0] + 1)
            stride = 1.0
