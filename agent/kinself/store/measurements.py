"""The table of samples, whose SQL name is `stops`.

The column `sightings` holds the detections as the cameras reported them, and never changes. `tip`,
`camera` and `markers` are the same in the base frame, as `recording` derives them. A pose is seven
numbers, x y z qx qy qz qw, or three in JSON for a bare point. Blobs are little-endian doubles.
"""

from __future__ import annotations

import contextlib
import json
import math
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kinself.description.joints import JointLayout
from kinself.geometry import Array, Indices, Mask, rotation_from_quaternion, transform
from kinself.learning import Samples

PoseColumns = tuple[bytes | None, bytes | None, str]  # `tip`, `camera` and `markers`

DOUBLES = np.dtype("<f8")
MAX_VALUE = 1e6  # of a joint or a position: beyond it, the bytes are garbled
DECODE_ERRORS = ValueError, TypeError, AttributeError, KeyError  # what a garbled row raises
MAX_MARKERS = 64  # given to a learner
_HAS_CORNERS = """instr(sightings, '"corners": {')"""
_UNSEEN = np.full(7, np.nan, DOUBLES).tobytes()
_WELL_FORMED = (
    "typeof(commanded) = 'blob' AND typeof(approach) = 'blob'"
    " AND length(approach) = length(commanded)"
    " AND (measured IS NULL OR typeof(measured) = 'blob' AND length(measured) = length(commanded))"
    " AND (tip IS NULL OR typeof(tip) = 'blob' AND length(tip) = 56)"
    " AND (camera IS NULL OR typeof(camera) = 'blob' AND length(camera) = 56)"
)


@dataclass(frozen=True, eq=False)
class SampleBatch:
    """Samples with their ids, and NaN where the tip was hidden."""

    ids: Indices
    samples: Samples

    def __getitem__(self, rows: slice | Mask) -> SampleBatch:
        return SampleBatch(self.ids[rows], self.samples[rows])

    @property
    def shows_tip(self) -> Mask:
        return np.asarray(np.isfinite(self.samples.positions[:, 0]))

    def with_tip(self) -> SampleBatch:
        return self[self.shows_tip]

    @staticmethod
    def join(*parts: SampleBatch) -> SampleBatch:
        return SampleBatch(
            np.concatenate([p.ids for p in parts]), Samples.join(*(p.samples for p in parts))
        )


class SampleTable:
    """The part of `Store` that reads and writes samples."""

    _db: sqlite3.Connection
    revision = 0  # counts the changes of samples and bodies that a worker must take in

    def insert(
        self, outcome: str, joints: list[Array | None], poses: PoseColumns, sightings: str
    ) -> None:
        """Within `Store.transaction`. `joints` are the commanded, the measured and the approach."""
        self._db.execute(
            "INSERT INTO stops (time, outcome, commanded, measured, approach, tip, camera,"
            " markers, sightings) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (time.time(), outcome, *map(to_blob, joints), *poses, sightings),
        )
        self.revision += 1

    def count(self) -> int:
        return count(self._db)

    def last_sample(self) -> int:
        """The newest sample's id, or 0."""
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM stops").fetchone()[0])

    def sample_ids(self, ranges: list[tuple[int, int]]) -> Indices:
        query = "SELECT id FROM stops WHERE id >= ? AND id < ? ORDER BY id"
        return np.fromiter(
            (row[0] for span in ranges for row in self._db.execute(query, span)), np.intp
        )

    def count_in(self, ranges: list[tuple[int, int]], total: int) -> int:
        """`total` is the `count`. It shows whether ids are missing, without reading every page."""
        if total == self.last_sample():
            return sum(len(range(max(first, 1), min(end, total + 1))) for first, end in ranges)
        query = "SELECT count(*) FROM stops WHERE id >= ? AND id < ?"
        return sum(self._db.execute(query, span).fetchone()[0] for span in ranges)

    def read_samples(
        self, layout: JointLayout, ids: Indices, *, markers: bool = False
    ) -> SampleBatch:
        """The samples with these ids, with the learned joints alone.

        It leaves out garbled ones, and those against an obstacle, where the arm is strained.
        """
        learned = layout.learned
        given = {"none": _UNSEEN, "markers": markers, "bytes": 8 * len(learned)}
        rows = self._db.execute(
            "SELECT id, coalesce(measured, commanded), commanded, approach, coalesce(tip, :none),"
            " coalesce(camera, :none), iif(:markers, markers, '{}') FROM stops"
            " WHERE id IN (SELECT value FROM json_each(:ids)) AND outcome != 'blocked'"
            f" AND length(commanded) = :bytes AND {_WELL_FORMED} ORDER BY id",
            given | {"ids": json.dumps(ids.tolist())},
        ).fetchall()

        def column(index: int, width: int) -> Array:
            return np.frombuffer(b"".join(row[index] for row in rows), DOUBLES).reshape(-1, width)

        joint_columns = [column(i, len(learned)) for i in (1, 2, 3)]
        pose_columns = [column(i, 7) for i in (4, 5)]
        valid = (np.abs(np.hstack(joint_columns)) < MAX_VALUE).all(axis=1)
        valid &= _are_valid_poses(pose_columns[0]) & _are_valid_poses(pose_columns[1])
        rows = [row for row, keep in zip(rows, valid, strict=True) if keep]
        joints, commanded, approach = (values[valid][:, learned] for values in joint_columns)
        tips, cameras = (poses_from(numbers[valid]) for numbers in pose_columns)
        placed = _marker_poses([row[6] for row in rows]) if markers else {}
        samples = Samples(
            joints, tips[:, :3, 3], tips[:, :3, :3], approach, commanded, cameras, placed
        )
        return SampleBatch(np.array([row[0] for row in rows], np.intp), samples)

    def with_corners(self, layout: JointLayout, after: int) -> Iterator[tuple[int, Array, str]]:
        """The id, the learned joints with their approach (2, n), and `sightings`.

        Of the samples after that id in which a camera sent corners, but not the blocked or garbled.
        """
        rows = self._db.execute(
            "SELECT id, coalesce(measured, commanded), approach, sightings FROM stops WHERE id > ?"
            f" AND outcome != 'blocked' AND length(commanded) = ? AND {_WELL_FORMED}"
            f" AND {_HAS_CORNERS} ORDER BY id",
            (after, 8 * len(layout.learned)),
        )
        for sample, *blobs, text in rows:
            values = np.frombuffer(b"".join(blobs), DOUBLES).reshape(2, -1)
            if (np.abs(values) < MAX_VALUE).all():
                yield sample, values[:, layout.learned], text

    def has_bare_poses(self, first: int, end: int) -> bool:
        """Whether the tip was seen without corners in any of these samples."""
        query = "SELECT 1 FROM stops WHERE id >= ? AND id < ? AND tip NOTNULL AND NOT "
        return self._db.execute(query + _HAS_CORNERS, (first, end)).fetchone() is not None

    def commanded_before(self, end: int, limit: int) -> Iterator[tuple[int, bytes]]:
        """Ids and the column `commanded`, the newest first."""
        query = "SELECT id, commanded FROM stops WHERE id < ? ORDER BY id DESC LIMIT ?"
        return self._db.execute(query, (end, limit))

    def sightings(self, sample: int) -> str:
        query = "SELECT sightings FROM stops WHERE id = ?"
        return str(self._db.execute(query, (sample,)).fetchone()[0])

    def replace_poses(self, first: int, derive: Callable[[int, str], PoseColumns]) -> Array:
        """Within `Store.transaction`: sets the poses from the id `first` on to `derive(id,
        sightings)`. Returns how far each tip has moved, in metres.
        """
        shifts = []
        last = first - 1
        query = "SELECT id, sightings, tip FROM stops WHERE id > ? ORDER BY id LIMIT 1000"
        update = "UPDATE stops SET tip = ?, camera = ?, markers = ? WHERE id = ?"
        while rows := self._db.execute(query, (last,)).fetchall():
            for last, text, tip in rows:
                columns = derive(last, text)
                self._db.execute(update, (*columns, last))
                shifts.append(_shift(tip, columns[0]))
        return np.array(shifts)


def count(connection: sqlite3.Connection) -> int:
    return int(connection.execute("SELECT count(*) FROM stops").fetchone()[0])


def drop_garbled(connection: sqlite3.Connection) -> int:
    readable = f"{_WELL_FORMED} AND json_valid(markers) AND json_valid(sightings)"
    return connection.execute(f"DELETE FROM stops WHERE NOT ({readable})").rowcount


def _marker_poses(texts: list[str]) -> dict[str, Array]:
    """(k, 4, 4) by marker id, from k values of the column `markers`. NaN where one is not seen."""
    found: dict[str, Array] = defaultdict(lambda: np.full((len(texts), 7), np.nan))
    for row, text in enumerate(texts):
        with contextlib.suppress(*DECODE_ERRORS):
            for name, numbers in json.loads(text).items():
                if name in found or len(found) < MAX_MARKERS:
                    found[name][row, : len(numbers)] = numbers
    return {name: poses_from(numbers) for name, numbers in found.items()}


def _shift(before: object, after: bytes | None) -> float:
    """Between two stored poses, in metres. One that came or went counts as a metre."""
    if not (isinstance(before, bytes) and after and len(before) == len(after)):
        return float(before != after)
    distance = math.dist(np.frombuffer(before, DOUBLES)[:3], np.frombuffer(after, DOUBLES)[:3])
    return distance if distance < 1 else 1.0


def to_blob(values: Array | None) -> bytes | None:
    return None if values is None else values.astype(DOUBLES).tobytes()


def poses_from(numbers: Array) -> Array:
    """(..., 4, 4), from (..., 7)."""
    return transform(numbers[..., :3], rotation_from_quaternion(numbers[..., 3:]))


def _are_valid_poses(poses: Array) -> Mask:
    """SQLite has no checksums, but garbled bytes seldom make a quaternion of length one."""
    with np.errstate(all="ignore"):
        missing = np.isnan(poses)
        placed = (np.abs(poses[:, :3]) < MAX_VALUE).all(axis=1)
        unit = np.abs((poses[:, 3:] ** 2).sum(axis=1) - 1) < 1e-6
    return np.asarray(missing.all(axis=1) | placed & (unit | missing[:, 3:].all(axis=1)))
