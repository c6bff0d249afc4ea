"""What the agent keeps. Every method that writes has committed when it returns."""

from __future__ import annotations

import contextlib
import json
import math
import os
import sqlite3
from pathlib import Path
from typing import Any

from kinself.description.joints import JointLayout
from kinself.errors import KinselfError
from kinself.geometry import Indices
from kinself.learning import Samples
from kinself.perception.base_frame import BaseFrameState
from kinself.perception.corners import CameraCalibration, superseding
from kinself.perception.frames import CornerRow, FrameResolver
from kinself.protocol.devices import ArmInfo
from kinself.protocol.values import CAMERA
from kinself.store import database, measurements, reframing, replacement
from kinself.store.bodies import BodyHistory
from kinself.store.goal_log import GoalLog

RESERVE_BYTES = 256 << 10  # held back, so that the store still opens on a full disk
MIN_AVERAGED = 10  # samples in the RMS shift of a calibration, so that a few count for little


class ArmMismatch(KinselfError):
    """The store belongs to an arm with other joints."""


class Store:
    """A state folder. Opening it to write takes the folder's lock, and salvages a damaged store."""

    def __init__(self, folder: Path, *, write: bool = True) -> None:
        self.folder = folder
        self.revision = 0  # counts the changes of samples and bodies that a worker must take in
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
            replacement.make_usable(self.folder)
            self._connect()
        except (sqlite3.Error, OSError):
            self._reserve.unlink(missing_ok=True)
            replacement.make_usable(self.folder)
            self._connect()
        else:
            with contextlib.suppress(OSError):
                self._keep_reserve()

    def _connect(self) -> None:
        self._db = database.connect(self.folder, write=self._lock is not None)
        self._goals = GoalLog(self._db, self.folder)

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
        self._goals.save()

    def take_staged(self) -> None:
        """Completes a restore, if one is waiting."""
        if (self.folder / replacement.STAGED).exists():
            self._db.close()
            try:
                replacement.take_staged(self.folder)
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

    def bind_frames(self, tip: str, base: str, camera: str | None) -> FrameResolver:
        """Derives the stored samples' poses again if they were stored under other frames."""
        saved = self.fact("frames")
        frames = FrameResolver(
            tip, base, camera or (saved and saved["camera"]), self.calibrations()
        )
        fact = _frames_fact(frames)
        moved = saved and describe_base_frame(saved) != describe_base_frame(fact)
        if moved and (boxes := self.named("box")):
            raise KinselfError(
                f"The keep-out boxes ({', '.join(boxes)}) are given in the frame of "
                f"{describe_base_frame(saved)}, and would be wrong in another. "
                "Start as before and remove them."
            )
        try:
            with self._db:
                if saved != fact:
                    reframing.reframe(self._db, frames)
                else:
                    reframing.restore_base_average(self._db, frames)
                self._write_fact("frames", fact)
        except sqlite3.Error as error:
            raise KinselfError(
                f"Cannot save the new --tip and --base in {self.folder}: {error}. "
                "Free some space. What was saved is unharmed."
            ) from None
        return frames

    def frames(self) -> FrameResolver:
        """As last bound, with the calibrations and without any average of the base marker."""
        saved = self.fact("frames") or {"tip": "", "base": CAMERA, "camera": None}
        return FrameResolver(saved["tip"], saved["base"], saved["camera"], self.calibrations())

    def base_frame(self) -> BaseFrameState | None:
        saved = self.fact("base_frame")
        return None if saved is None else BaseFrameState.model_validate(saved)

    def calibrations(self) -> list[CameraCalibration]:
        return [CameraCalibration.model_validate(each) for each in self.fact("cameras") or []]

    def set_calibration(self, calibration: CameraCalibration, first_sample: int | None) -> float:
        """Saves it and derives the poses from `first_sample` on again, all or nothing.

        Returns how far that has moved the samples before the newest, as an RMS in metres.
        """
        calibrations = superseding(calibration, self.calibrations())
        with self._db:
            self._write_fact("cameras", [each.model_dump(mode="json") for each in calibrations])
            if first_sample is None:
                return 0.0
            shifts = reframing.reframe(self._db, self.frames(), first_sample)[:-1]
        return math.sqrt(shifts @ shifts / max(len(shifts), MIN_AVERAGED))

    def read_corners(self, layout: JointLayout, after: int) -> list[CornerRow]:
        return measurements.read_corners(self._db, layout.learned, after)

    def has_bare_poses(self, first: int, end: int) -> bool:
        return measurements.has_bare_poses(self._db, first, end)

    def add_sample(
        self, sample: measurements.Measurement, frames: FrameResolver, base_frame: Any = None
    ) -> None:
        """`base_frame` is the fact of that name, as it stands after this sample."""
        with self._db:
            measurements.insert(self._db, sample)
            self._write_fact("frames", _frames_fact(frames))
            self._write_fact("base_frame", base_frame)
        self.revision += 1

    def count(self) -> int:
        return measurements.count(self._db)

    def last_sample(self) -> int:
        """The newest sample's id, or 0."""
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM stops").fetchone()[0])

    def sample_ids(self, ranges: list[tuple[int, int]]) -> Indices:
        return measurements.ids_in(self._db, ranges)

    def read_samples(
        self, layout: JointLayout, ids: Indices, *, markers: bool = False
    ) -> measurements.SampleBatch:
        return measurements.read(self._db, layout.learned, ids, markers=markers)

    def samples(self, layout: JointLayout, *, markers: bool = False) -> Samples:
        """The present body's samples at which the tip was seen."""
        history = self.history()
        ids = self.sample_ids(history.ranges(history.current.id))
        return self.read_samples(layout, ids, markers=markers).with_tip().samples

    def thin(self) -> int:
        """Drops some of the older samples. Returns how many are left."""
        with self._db:
            measurements.thin(self._db, [first for first, _ in self.history().spans])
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

    def extend_curve(self, samples: int, expected_error: float) -> None:
        """The learning curve, with a point for every 5% of growth."""
        curve = self.fact("curve") or []
        if not curve or samples >= 1.05 * curve[-1][0]:
            self.set_fact("curve", [*curve, [samples, expected_error]])

    @property
    def goals(self) -> GoalLog:
        """The goals that were seen."""
        return self._goals

    def named(self, kind: str) -> dict[str, Any]:
        """The JSON values of one kind, such as "box", "pose" or "contact", by name."""
        rows = self._db.execute("SELECT name, value FROM named WHERE kind = ? ORDER BY 1", (kind,))
        return {name: json.loads(value) for name, value in rows}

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


def _frames_fact(frames: FrameResolver) -> dict[str, str | None]:
    return {"tip": frames.tip, "base": frames.base, "camera": frames.camera}
