"""Opens the state folder: its lock, its SQLite file and that file's format."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from pathlib import Path
from typing import IO

from kinself.errors import KinselfError

FILE = "kinself.db"
APPLICATION_ID = 0x6B696E73  # "kins"
LOG_BYTES = 8 << 20  # what SQLite's log is cut back to after a large write
CACHE_KIB = 256  # of pages: the operating system caches the file too

# Entry i takes format i to format i + 1. A released entry never changes.
MIGRATIONS = [
    """
    CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE stops (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time REAL NOT NULL,
        outcome TEXT NOT NULL,
        commanded BLOB NOT NULL,
        measured BLOB,
        approach BLOB NOT NULL,
        tip BLOB,
        camera BLOB,
        markers TEXT NOT NULL,
        sightings TEXT NOT NULL
    );
    CREATE TABLE goals (id TEXT PRIMARY KEY, finished INTEGER NOT NULL DEFAULT 0);
    CREATE INDEX unfinished_goals ON goals (finished) WHERE NOT finished;
    CREATE TABLE named (
        kind TEXT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (kind, name)
    );
    """,
    # A reader of format 1 would miss the facts gripper and base_frame. Its models took the roll's
    # zero on trust, which holds until a camera has looked.
    """
    INSERT OR IGNORE INTO facts
    SELECT 'roll', json_object('angle', 0, 'body', coalesce((
        SELECT json_extract(value, '$.forgotten_before')
        FROM facts WHERE name = 'bodies' AND json_valid(value)
    ), 0))
    WHERE EXISTS (SELECT 1 FROM stops WHERE tip IS NOT NULL);
    """,
]
FORMAT = len(MIGRATIONS)
OLDEST_READABLE = 1  # without an upgrade


class StoreLocked(KinselfError):
    """Another agent holds the state folder's lock."""


def lock(folder: Path) -> IO[bytes]:
    """Held until the returned file is closed, or the process dies."""
    import fcntl  # Windows has none, but can read a store

    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / "lock").open("ab")
    except OSError as error:
        raise KinselfError(
            f"Cannot use {folder} for the state: {error.strerror}. Choose another --state-dir."
        ) from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        raise StoreLocked(
            f"Another agent is already using {folder}. End it, or choose another --state-dir."
        ) from None
    match_owner(folder / "lock", folder)
    return file


def match_owner(path: Path, folder: Path) -> None:
    """What root leaves in a service's state folder must belong to the service."""
    with contextlib.suppress(OSError):
        if os.geteuid() == 0:
            owner = folder.stat()
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def open_file(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
    connection.text_factory = lambda raw: raw.decode(errors="replace")  # as on a damaged page
    return connection


def connect(folder: Path, *, write: bool) -> sqlite3.Connection:
    path = folder / FILE
    if not path.exists():
        raise KinselfError(f"There is no store in {folder}. Check --state-dir and --robot.")
    connection = open_file(path, "rw" if write else "ro")
    try:
        found = format_of(connection, path)
        connection.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        if write:
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")  # a commit survives a power cut
            connection.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
            migrate(connection)
        elif found < OLDEST_READABLE:
            raise KinselfError(f"{path} has an older format. Run the agent once to upgrade it.")
    except BaseException:
        connection.close()
        raise
    return connection


def format_of(connection: sqlite3.Connection, path: Path) -> int:
    """Refuses a file that this kinself must leave alone."""

    def number(query: str) -> int:
        return int(connection.execute(query).fetchone()[0])

    found = number("PRAGMA user_version")
    if (
        number("SELECT count(*) FROM sqlite_master")
        and number("PRAGMA application_id") != APPLICATION_ID
    ):
        raise KinselfError(f"{path} is another program's database. Choose another place.")
    if found > FORMAT:
        raise KinselfError(
            f"{path} has format {found}, and this kinself reads up to {FORMAT}. Upgrade kinself."
        )
    return found


def migrate(connection: sqlite3.Connection, up_to: int | None = None) -> None:
    found = connection.execute("PRAGMA user_version").fetchone()[0]
    for version in range(found, FORMAT if up_to is None else up_to):
        connection.executescript(
            f"BEGIN; {MIGRATIONS[version]} PRAGMA application_id = {APPLICATION_ID}; "
            f"PRAGMA user_version = {version + 1}; COMMIT;"
        )


def replace_atomically(draft: Path, path: Path) -> None:
    """After a power cut, `path` is the whole new file or the whole old one."""
    fsync(draft)
    draft.replace(path)
    fsync(path.parent)


def fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError) if path.is_dir() else contextlib.nullcontext():
            os.fsync(descriptor)  # some file systems refuse it for a folder
    finally:
        os.close(descriptor)
