"""Puts a new, a salvaged or a restored store in the present one's place. The caller has the lock.

The successor is finished under another name, and only then called `next.db`. From there on the
exchange is completed by whoever opens the folder next, whatever happened in between. The present
store is moved to a folder of its own, never removed.
"""

from __future__ import annotations

import contextlib
import json
import shutil
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from kinself.errors import KinselfError
from kinself.store import database, integrity
from kinself.store.database import FILE
from kinself.store.integrity import Shapes
from kinself.store.salvage import salvage

NEXT = "next.db"
STAGED = "restore.db"  # a checked backup, which waits for the agent
DRAFTS = ".kinself-"  # how the names of scratch folders begin
STALE_SECONDS = 3600
ORIGIN = "origin"  # the fact {"type", "message", "aside"}: how this store came to be in use
_OF_THE_HAND = "name IN ('gripper', 'held')"


class RestoreFailed(KinselfError):
    """A staged backup could not take the store's place."""


@contextlib.contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=folder, prefix=DRAFTS) as scratch:
        yield Path(scratch)


def aside_name(why: str) -> str:
    return f"{why}-{time.strftime('%Y-%m-%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"


def write_fact(connection: sqlite3.Connection, name: str, value: object) -> None:
    connection.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))


def make_usable(folder: Path, shapes: Shapes) -> None:
    """Leaves a sound store in the folder."""
    _drop_stale_drafts(folder)
    _exchange(folder)
    path = folder / FILE
    if not path.exists():
        _create(folder)
    elif why := integrity.find_damage(path, shapes):
        _salvage(folder, why, shapes)
    (folder / integrity.SUSPECT).unlink(missing_ok=True)


def _drop_stale_drafts(folder: Path) -> None:
    for draft in folder.glob(DRAFTS + "*"):
        with contextlib.suppress(OSError):
            if abs(time.time() - draft.stat().st_mtime) > STALE_SECONDS:
                shutil.rmtree(draft)


@contextlib.contextmanager
def _successor(folder: Path) -> Iterator[tuple[sqlite3.Connection, Path]]:
    with scratch_in(folder) as scratch:
        with contextlib.closing(database.open_file(scratch / FILE, "rwc")) as new:
            database.migrate(new)
            yield new, scratch
            new.commit()
        database.replace_atomically(scratch / FILE, folder / NEXT)
    _exchange(folder)


def _create(folder: Path) -> None:
    """Whole or not at all, so that an empty file is always a damaged one."""
    with _successor(folder):
        pass


def _salvage(folder: Path, why: str, shapes: Shapes) -> None:
    aside = aside_name("damaged")
    with _successor(folder) as (new, scratch):
        saved = salvage(folder / FILE, new, scratch, shapes)
        message = f"The store was damaged ({why}), and is set aside in {folder / aside}. {saved} "
        if saved.unsafe:
            write_fact(new, "stopped", True)
            message += "The arm is stopped: check `kinself keepout list`, then `kinself resume`. "
        message += "Check the disk. Moving that folder away clears this notice."
        write_fact(new, ORIGIN, {"type": "store_damaged", "message": message, "aside": aside})


def take_staged(folder: Path, shapes: Shapes) -> None:
    """Completes a restore. If that fails, the present store stays and the staged one is dropped."""
    staged = folder / STAGED
    if not staged.exists():
        return
    try:
        if why := integrity.find_damage(staged, shapes):
            raise KinselfError(f"it is damaged ({why})")
        with contextlib.closing(database.open_file(staged, "rw")) as new:
            database.migrate(new)
            present = f"{(folder / FILE).resolve().as_uri()}?mode=ro"
            new.execute("ATTACH ? AS present", (present,))
            with new:
                # The backup's open goals have ended since, and no seen goal may run again.
                new.execute("UPDATE goals SET finished = 1 WHERE NOT finished")
                new.execute("REPLACE INTO goals SELECT * FROM present.goals ORDER BY rowid")
                # A restore does not change what the hand holds.
                new.execute(f"DELETE FROM main.facts WHERE {_OF_THE_HAND}")
                new.execute(f"INSERT INTO facts SELECT * FROM present.facts WHERE {_OF_THE_HAND}")
                write_fact(new, "stopped", True)
        database.replace_atomically(staged, folder / NEXT)
    except (KinselfError, sqlite3.Error, OSError) as error:
        for file in (staged, Path(f"{staged}-journal")):
            file.unlink(missing_ok=True)
        raise RestoreFailed(
            f"The backup was not restored: {error}. The present store stays in use. "
            f"Check the free space in {folder}, and restore again."
        ) from None
    _exchange(folder)


def _exchange(folder: Path) -> None:
    successor = folder / NEXT
    if not successor.exists():
        return
    with contextlib.closing(database.open_file(successor, "ro")) as new:
        origin = new.execute("SELECT value FROM facts WHERE name = ?", (ORIGIN,)).fetchone()
    aside = folder / Path(json.loads(origin[0])["aside"] if origin else aside_name("left")).name
    for name in (FILE, f"{FILE}-wal"):  # a log left behind would be applied to the successor
        if (folder / name).exists():
            aside.mkdir(exist_ok=True)
            database.match_owner(aside, folder)
            (folder / name).rename(aside / name)
            database.fsync(aside)
    (folder / f"{FILE}-shm").unlink(missing_ok=True)
    database.match_owner(successor, folder)
    database.fsync(folder)
    database.replace_atomically(successor, folder / FILE)
