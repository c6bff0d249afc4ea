"""Backups: one SQLite file each, made and restored whether or not the agent runs.

A restore goes through the file system alone. The backup is checked and copied into the state
folder, where a running agent finds it. No message names a file.
"""

from __future__ import annotations

import contextlib
import sqlite3
import time
from dataclasses import dataclass
from pathlib import Path

from kinself.errors import KinselfError
from kinself.store import database, integrity, measurements, replacement
from kinself.store.database import FILE
from kinself.store.integrity import SHAPES, Shapes
from kinself.store.store import ArmMismatch, Store, describe_base_frame, describe_joints

AGENT_SECONDS = 60.0


@dataclass(frozen=True)
class Contents:
    """What a backup holds, in numbers."""

    samples: int
    boxes: int
    poses: int
    routines: int = 0

    def __str__(self) -> str:
        text = f"samples: {self.samples:,}, keep-out boxes: {self.boxes}, saved poses: {self.poses}"
        return f"{text}, routines: {self.routines}" if self.routines else text


def back_up(folder: Path, target: Path, shapes: Shapes = SHAPES) -> Contents:
    if not (folder / FILE).exists():
        raise KinselfError(f"There is no store in {folder}. Check --state-dir and --robot.")
    try:
        target = target.resolve()
        if target.is_relative_to(folder.resolve()):
            raise KinselfError(f"{target} would be lost with the state folder. Write elsewhere.")
        if target.exists() and not _is_backup(target):
            raise KinselfError(f"{target} exists, and is no backup. Choose another file name.")
        with replacement.scratch_in(target.parent) as scratch:
            if why := _copy(folder / FILE, scratch / FILE, shapes):
                (folder / integrity.SUSPECT).touch()
                raise KinselfError(
                    f"The store in {folder} is damaged ({why}), so no backup was written. "
                    "The agent salvages it: start that, if it does not run, and try again."
                )
            contents = _contents(scratch / FILE)
            (scratch / FILE).chmod((folder / FILE).stat().st_mode & 0o666)
            database.replace_atomically(scratch / FILE, target)
    except (sqlite3.Error, OSError) as error:
        raise KinselfError(
            f"Cannot back {folder} up to {target}: {_cause(error)}. "
            "Check the path, the free space and the permissions."
        ) from None
    return contents


def restore(folder: Path, source: Path, shapes: Shapes = SHAPES) -> tuple[Contents, Path]:
    """Returns what was restored, and the folder that now holds the store from before."""
    try:
        if not source.is_file() or not _header(source):
            what = "is no kinself backup" if source.exists() else "does not exist"
            raise KinselfError(f"{source} {what}. Name a file that `kinself backup` wrote.")
        try:
            idle = Store(folder, shapes=shapes)
        except database.StoreLocked:
            idle = None
            if (folder / replacement.STAGED).exists():
                raise KinselfError("Another restore is under way. Wait for it.") from None
        with contextlib.closing(idle or Store(folder, write=False)) as present:
            contents, aside = _stage(present, source, shapes)
            if idle:
                idle.take_staged()
        _await_exchange(folder, aside)
    except (sqlite3.Error, OSError) as error:
        raise KinselfError(
            f"Cannot restore {source} to {folder}: {_cause(error)}. "
            "Check the free space and the permissions."
        ) from None
    return contents, folder / aside


def _stage(present: Store, source: Path, shapes: Shapes) -> tuple[Contents, str]:
    folder = present.folder
    aside = replacement.aside_name("replaced")
    with replacement.scratch_in(folder) as scratch:
        if why := _copy(source, scratch / FILE, shapes):
            raise KinselfError(f"{source} is damaged ({why}). Use another backup.")
        contents = _contents(scratch / FILE)
        with contextlib.closing(database.open_file(scratch / FILE, "rw")) as copy, copy:
            database.migrate(copy)
            message = (
                f"A backup is restored ({contents}). The store from before is in {folder / aside}. "
                "The arm is stopped: check `kinself keepout list`, then `kinself resume`."
            )
            origin = {"type": "restored", "message": message, "aside": aside}
            replacement.write_fact(copy, replacement.ORIGIN, origin)
        with contextlib.closing(Store(scratch, write=False)) as staged:
            _require_same_robot(staged, present, source)
        database.match_owner(scratch / FILE, folder)
        database.replace_atomically(scratch / FILE, folder / replacement.STAGED)
    return contents, aside


def _require_same_robot(backup: Store, present: Store, source: Path) -> None:
    """Refuses a backup that the present store's agent could not start with."""
    old = backup.arm()
    new = present.arm()
    if old and new and describe_joints(old) != describe_joints(new):
        raise ArmMismatch(
            f"{source} belongs to an arm with other joints: {describe_joints(old)}. This arm has "
            f"{describe_joints(new)}. Restore it to a new --state-dir."
        )
    before = backup.fact("frames")
    now = present.fact("frames")
    if before and now and backup.named("box"):
        now["camera"] = now["camera"] or before["camera"]
        if describe_base_frame(before) != describe_base_frame(now):
            raise KinselfError(
                f"The keep-out boxes in {source} are given in the frame of "
                f"{describe_base_frame(before)}, and this robot's is {describe_base_frame(now)}. "
                "Restore it to a new --state-dir."
            )


def _await_exchange(folder: Path, aside: str) -> None:
    deadline = time.monotonic() + AGENT_SECONDS
    while (folder / replacement.STAGED).exists() or (folder / replacement.NEXT).exists():
        if time.monotonic() > deadline:
            raise KinselfError(
                f"The agent has not taken the backup in {AGENT_SECONDS:g} s. Restart the agent to "
                f"complete the restore, or remove {folder / replacement.STAGED} to call it off."
            )
        time.sleep(0.05)
    if not (folder / aside).exists():
        raise KinselfError(
            "The agent could not restore the backup, and keeps its store. Its log says why."
        )


def _copy(source: Path, copy: Path, shapes: Shapes) -> str | None:
    """One moment of `source`, as a single file. Returns what is wrong with it, if anything."""
    try:
        with (
            contextlib.closing(database.open_file(source, "ro")) as old,
            contextlib.closing(database.open_file(copy, "rwc")) as new,
        ):
            database.format_of(old, source)
            old.backup(new)
            new.execute("PRAGMA journal_mode = DELETE")
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if not integrity.indicates_damage(error):
            raise
        return str(error)[:100]
    return integrity.find_damage(copy, shapes)


def _contents(path: Path) -> Contents:
    with contextlib.closing(database.open_file(path, "ro")) as connection:
        named = dict(connection.execute("SELECT kind, count(*) FROM named GROUP BY kind"))
        counts = (named.get(kind, 0) for kind in ("box", "pose", "routine"))
        return Contents(measurements.count(connection), *counts)


def _header(path: Path) -> bytes:
    """Of a kinself store. Empty for any other file."""
    with path.open("rb") as file:
        header = file.read(100)
    ours = header.startswith(b"SQLite") and header[68:72] == database.APPLICATION_ID.to_bytes(4)
    return header if ours else b""


def _is_backup(path: Path) -> bool:
    """A store that an agent has used is marked as having a log, and a backup is not."""
    return path.is_file() and (not path.stat().st_size or _header(path)[18:19] == b"\1")


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
