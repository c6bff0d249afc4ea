"""Derives the samples' poses in the base frame again, when the frames or a lens have changed."""

from __future__ import annotations

import contextlib
import math
import sqlite3

import numpy as np

from kinself.geometry import Array
from kinself.perception.base_filter import AVERAGED_SAMPLES, configuration_key
from kinself.perception.frames import BaseFramePoses, FrameResolver
from kinself.store.bodies import END
from kinself.store.sample_codec import DECODE_ERRORS, DOUBLES, base_frame_columns, decode_detections

MAX_SEARCHED = 20_000  # samples, in which a start looks for different views of the base marker


def _resolve(text: str, frames: FrameResolver, sample: int | None = None) -> BaseFramePoses:
    try:
        return frames.resolve(*decode_detections(text), sample)
    except DECODE_ERRORS:
        return BaseFramePoses()


def restore_base_average(
    connection: sqlite3.Connection, frames: FrameResolver, before: int = END
) -> None:
    """Gives `frames` the average of the base marker that it had before that sample.

    From one view, that marker's angle is so rough that a restart would look like a moved camera.
    """
    query = "SELECT id, commanded FROM stops WHERE id < ? ORDER BY id DESC LIMIT ?"
    chosen: list[int] = []
    visited: set[bytes] = set()
    for sample, commanded in connection.execute(query, (before, MAX_SEARCHED)):
        with contextlib.suppress(*DECODE_ERRORS), np.errstate(all="ignore"):
            cell = configuration_key(np.frombuffer(commanded, DOUBLES))
            # The newest may all be repeats, so other configurations are sought further back.
            if len(chosen) < 2 * AVERAGED_SAMPLES or cell not in visited:
                chosen.append(sample)
            visited.add(cell)
        if len(visited) == 2 * AVERAGED_SAMPLES:
            break
    for sample in reversed(chosen):
        query = "SELECT sightings FROM stops WHERE id = ?"
        _resolve(connection.execute(query, (sample,)).fetchone()[0], frames)


def reframe(connection: sqlite3.Connection, frames: FrameResolver, first: int = 0) -> Array:
    """Rewrites the samples from the id `first` on. Returns how far each tip moved, in metres."""
    restore_base_average(connection, frames, first)
    shifts = []
    last = first - 1
    query = "SELECT id, sightings, tip FROM stops WHERE id > ? ORDER BY id LIMIT 1000"
    while rows := connection.execute(query, (last,)).fetchall():
        for last, text, tip in rows:
            columns = base_frame_columns(_resolve(text, frames, last))
            connection.execute(
                "UPDATE stops SET tip = ?, camera = ?, markers = ? WHERE id = ?", (*columns, last)
            )
            shifts.append(_shift(tip, columns[0]))
    return np.array(shifts)


def _shift(before: object, after: bytes | None) -> float:
    """Between two stored poses, in metres. One that came or went counts as a metre."""
    if not (isinstance(before, bytes) and after and len(before) == len(after)):
        return float(before != after)
    distance = math.dist(np.frombuffer(before, DOUBLES)[:3], np.frombuffer(after, DOUBLES)[:3])
    return distance if distance < 1 else 1.0
