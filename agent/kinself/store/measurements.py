"""The table of samples, whose SQL name is `stops`. `sample_codec` has the format of a row."""

from __future__ import annotations

import contextlib
import json
import sqlite3
import time
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from kinself.geometry import Array, Indices, Mask
from kinself.learning import Samples
from kinself.perception.frames import BaseFramePoses, CornerRow, Detections, Images
from kinself.store.bodies import END
from kinself.store.sample_codec import (
    DECODE_ERRORS,
    DOUBLES,
    MAX_VALUE,
    are_valid_poses,
    base_frame_columns,
    decode_detections,
    encode_detections,
    poses_from,
    to_blob,
)

KEPT_PER_BODY = 300  # a body's first samples, which are never dropped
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
class Measurement:
    """What was measured at the end of one move. Joint lists include the grippers."""

    outcome: str
    commanded: Array
    measured: Array | None
    approach: Array  # each joint's last travel in one direction, with its sign
    detections: Detections
    view: BaseFramePoses
    images: Images = field(default_factory=dict)
    why_unseen: str = ""  # if the view has no tip; this and the next are not stored
    measures_lens: bool = False  # the tip was seen, but through a lens that is not known yet

    @property
    def joints(self) -> Array:
        return self.commanded if self.measured is None else self.measured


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


def insert(connection: sqlite3.Connection, sample: Measurement) -> None:
    detections = encode_detections(sample.detections, sample.images)
    joints = to_blob(sample.commanded), to_blob(sample.measured), to_blob(sample.approach)
    connection.execute(
        "INSERT INTO stops (time, outcome, commanded, measured, approach, tip, camera, markers,"
        " sightings) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (time.time(), sample.outcome, *joints, *base_frame_columns(sample.view), detections),
    )


def count(connection: sqlite3.Connection) -> int:
    return int(connection.execute("SELECT count(*) FROM stops").fetchone()[0])


def ids_in(connection: sqlite3.Connection, ranges: list[tuple[int, int]]) -> Indices:
    query = "SELECT id FROM stops WHERE id >= ? AND id < ? ORDER BY id"
    return np.fromiter(
        (row[0] for span in ranges for row in connection.execute(query, span)), np.intp
    )


def drop_garbled(connection: sqlite3.Connection) -> int:
    readable = f"{_WELL_FORMED} AND json_valid(markers) AND json_valid(sightings)"
    return connection.execute(f"DELETE FROM stops WHERE NOT ({readable})").rowcount


def read(
    connection: sqlite3.Connection, learned: Mask, ids: Indices, *, markers: bool
) -> SampleBatch:
    """The samples with these ids, with the `learned` joints alone.

    It leaves out garbled ones, and those against an obstacle, where the arm is strained.
    """
    given = {"none": _UNSEEN, "markers": markers, "bytes": 8 * len(learned)}
    rows = connection.execute(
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
    valid &= are_valid_poses(pose_columns[0]) & are_valid_poses(pose_columns[1])
    rows = [row for row, keep in zip(rows, valid, strict=True) if keep]
    joints, commanded, approach = (values[valid][:, learned] for values in joint_columns)
    tips, cameras = (poses_from(numbers[valid]) for numbers in pose_columns)
    placed = _marker_poses([row[6] for row in rows]) if markers else {}
    samples = Samples(joints, tips[:, :3, 3], tips[:, :3, :3], approach, commanded, cameras, placed)
    return SampleBatch(np.array([row[0] for row in rows], np.intp), samples)


def _marker_poses(texts: list[str]) -> dict[str, Array]:
    """(k, 4, 4) by marker id, from k values of the column `markers`. NaN where one is not seen."""
    found: dict[str, Array] = defaultdict(lambda: np.full((len(texts), 7), np.nan))
    for row, text in enumerate(texts):
        with contextlib.suppress(*DECODE_ERRORS):
            for name, numbers in json.loads(text).items():
                if name in found or len(found) < MAX_MARKERS:
                    found[name][row, : len(numbers)] = numbers
    return {name: poses_from(numbers) for name, numbers in found.items()}


def thin(connection: sqlite3.Connection, first_samples: list[int]) -> None:
    """Drops every second sample of the older half, but never the first ones of a body."""
    ids = ids_in(connection, [(0, END)])
    older = ids[: len(ids) // 2]
    starts = np.array(first_samples)[np.searchsorted(first_samples, older, side="right") - 1]
    dropped = older[older - starts >= KEPT_PER_BODY][::2]
    connection.executemany("DELETE FROM stops WHERE id = ?", [(i,) for i in dropped.tolist()])


def read_corners(connection: sqlite3.Connection, learned: Mask, after: int) -> list[CornerRow]:
    """The samples after that id in which a camera sent corners, but not the blocked or garbled."""
    rows = connection.execute(
        "SELECT id, coalesce(measured, commanded), approach, sightings FROM stops WHERE id > ?"
        f" AND outcome != 'blocked' AND length(commanded) = ? AND {_WELL_FORMED} AND {_HAS_CORNERS}"
        " ORDER BY id",
        (after, 8 * len(learned)),
    )
    found = []
    for sample, *blobs, text in rows:
        values = np.frombuffer(b"".join(blobs), DOUBLES).reshape(2, -1)
        with contextlib.suppress(*DECODE_ERRORS):
            detections, images = decode_detections(text)
            if (np.abs(values) < MAX_VALUE).all():
                joints, approach = values[:, learned]
                found.append(CornerRow(sample, joints, approach, detections, images))
    return found


def has_bare_poses(connection: sqlite3.Connection, first: int, end: int) -> bool:
    """Whether the tip was seen without corners in any of these samples."""
    query = f"SELECT 1 FROM stops WHERE id >= ? AND id < ? AND tip NOTNULL AND NOT {_HAS_CORNERS}"
    return connection.execute(query, (first, end)).fetchone() is not None
