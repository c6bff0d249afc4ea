"""Finds out whether a store is damaged, without writing to it."""

from __future__ import annotations

import contextlib
import json
import sqlite3
from pathlib import Path
from typing import Any, Literal

from pydantic import FiniteFloat, TypeAdapter

from kinself.protocol.devices import ArmInfo
from kinself.store import database
from kinself.store.bodies import BodyHistory

SUSPECT = "suspect"  # an empty file, by which any reader asks the agent for a check

_DAMAGE_CODES = (
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_TOOBIG,
)
_Corner = tuple[FiniteFloat, FiniteFloat, FiniteFloat]
# By a fact's name, or by the kind of a named entry: its type, and the keys that it must have.
Shapes = dict[str, tuple[Any, set[str]]]
SHAPES: Shapes = {
    "arm": (ArmInfo, set()),
    "bodies": (BodyHistory, {"bodies", "spans"}),
    "frames": (dict[str, str | None], {"tip", "base", "camera"}),
    "learner": (dict[str, Any], {"name", "options", "setting"}),
    "gripper": (dict[str, Any], {"phase", "setpoint", "contact", "load"}),
    "curve": (list[tuple[int, float]], set()),
    "errors": (list[tuple[FiniteFloat, float]], set()),
    "box": (dict[Literal["min", "max"], _Corner], {"min", "max"}),
    "pose": (list[FiniteFloat], set()),
    "routine": (dict[str, list[Any]], {"steps", "base"}),
    "base_moves": (int, set()),
    "contact": (dict[str, Any], {"time", "joints", "heading"}),
}


def indicates_damage(error: BaseException) -> bool:
    """Whether the error is a sign of damage, as opposed to a full disk or a missing permission."""
    if isinstance(error, UnicodeDecodeError):  # SQLite's message quotes a garbled schema
        return True
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE_CODES


def request_check(folder: Path, error: BaseException) -> None:
    """Asks the agent to check the store, if this error indicates damage."""
    if indicates_damage(error):
        with contextlib.suppress(OSError):
            (folder / SUSPECT).touch()


def is_readable(kind: object, text: object, shapes: Shapes) -> bool:
    """Whether a fact or a named entry can be read."""
    if not (isinstance(kind, str) and isinstance(text, str)) or "\ufffd" in kind + text:
        return False
    try:
        value = json.loads(text)
        if kind not in shapes:
            return True
        shape, keys = shapes[kind]
        TypeAdapter(shape).validate_python(value)
    except (ValueError, RecursionError):
        return False
    return all(key in value for key in keys)


def has_our_tables(connection: sqlite3.Connection) -> bool:
    query = "SELECT name, sql FROM sqlite_master WHERE name NOT LIKE 'sqlite_stat%'"
    found = connection.execute("PRAGMA user_version").fetchone()[0]
    if not 1 <= found <= database.FORMAT:
        return False
    with contextlib.closing(sqlite3.connect(":memory:")) as fresh:
        database.migrate(fresh, found)
        return set(fresh.execute(query)) <= set(connection.execute(query))


def find_damage(path: Path, shapes: Shapes = SHAPES) -> str | None:
    """What is wrong with the file, if anything. It reads every page."""
    if not path.stat().st_size:  # SQLite would take it for a new store, and drop its log
        return "the file is empty"
    try:
        with contextlib.closing(database.open_file(path, "ro")) as connection:
            database.format_of(connection, path)
            if not has_our_tables(connection):
                return "its tables are missing"
            if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                return "some of its pages are garbled"
            query = "SELECT name, value FROM facts UNION ALL SELECT kind, value FROM named"
            if not all(is_readable(kind, text, shapes) for kind, text in connection.execute(query)):
                return "some of its entries are garbled"
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if not indicates_damage(error):
            raise
        return str(error)[:100] if isinstance(error, sqlite3.Error) else "its tables are garbled"
    return None
