"""Derives the stored samples' poses from their detections, under the frames and calibrations."""

from __future__ import annotations

import contextlib
import math
import sqlite3

import numpy as np

from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.perception.base_filter import AVERAGED_SAMPLES, configuration_key
from kinself.perception.base_frame import BaseFrameState
from kinself.perception.corners import CameraCalibration, superseding
from kinself.perception.frames import BaseFramePoses, FrameResolver
from kinself.protocol.values import CAMERA
from kinself.recording.codec import base_frame_columns, decode_detections
from kinself.store import integrity
from kinself.store.bodies import END
from kinself.store.measurements import DECODE_ERRORS, DOUBLES
from kinself.store.store import Store, describe_base_frame

MAX_SEARCHED = 20_000  # samples, in which a start looks for different views of the base marker
MIN_AVERAGED = 10  # samples in the RMS shift of a calibration, so that a few count for little
# For whoever checks a store: its own entries, and the facts whose types `perception` declares.
SHAPES: integrity.Shapes = integrity.SHAPES | {
    "cameras": (list[CameraCalibration], set()),
    "arm_cameras": (list[str], set()),
    "base_frame": (BaseFrameState | None, set()),
}


def bind_frames(store: Store, tip: str, base: str, camera: str | None) -> FrameResolver:
    """Derives the stored samples' poses again if they were stored under other frames."""
    saved = store.fact("frames")
    camera = camera or (saved and saved["camera"])
    frames = _with_saved_cameras(store, tip, base, camera)
    fact = frames_fact(frames)
    moved = saved and describe_base_frame(saved) != describe_base_frame(fact)
    if moved and (boxes := store.named("box")):
        raise KinselfError(
            f"The keep-out boxes ({', '.join(boxes)}) are given in the frame of "
            f"{describe_base_frame(saved)}, and would be wrong in another. "
            "Start as before and remove them."
        )
    try:
        with store.transaction(frames=fact):
            if saved != fact:
                _derive_poses(store, frames, 0)
            else:
                _restore_base_average(store, frames, END)
    except sqlite3.Error as error:
        raise KinselfError(
            f"Cannot save the new --tip and --base in {store.folder}: {error}. "
            "Free some space. What was saved is unharmed."
        ) from None
    return frames


def frames_fact(frames: FrameResolver) -> dict[str, str | None]:
    return {"tip": frames.tip, "base": frames.base, "camera": frames.camera}


def saved_frames(store: Store) -> FrameResolver:
    """As last bound, with the calibrations and without any average of the base marker."""
    saved = store.fact("frames") or {"tip": "", "base": CAMERA, "camera": None}
    return _with_saved_cameras(store, saved["tip"], saved["base"], saved["camera"])


def _with_saved_cameras(store: Store, tip: str, base: str, camera: str | None) -> FrameResolver:
    on_arm = store.fact("arm_cameras") or ()
    return FrameResolver(tip, base, camera, saved_calibrations(store), on_arm)


def saved_calibrations(store: Store) -> list[CameraCalibration]:
    return [CameraCalibration.model_validate(each) for each in store.fact("cameras") or []]


def set_calibration(
    store: Store, calibration: CameraCalibration, first_sample: int | None
) -> float:
    """Saves it and derives the poses from `first_sample` on again, all or nothing.

    Returns how far that has moved the samples before the newest, as an RMS in metres.
    """
    calibrations = superseding(calibration, saved_calibrations(store))
    with store.transaction(cameras=[each.model_dump(mode="json") for each in calibrations]):
        if first_sample is None:
            return 0.0
        shifts = _derive_poses(store, saved_frames(store), first_sample)[:-1]
    return math.sqrt(shifts @ shifts / max(len(shifts), MIN_AVERAGED))


def _derive_poses(store: Store, frames: FrameResolver, first: int) -> Array:
    _restore_base_average(store, frames, first)
    return store.replace_poses(
        first, lambda sample, text: base_frame_columns(_resolve(text, frames, sample))
    )


def _resolve(text: str, frames: FrameResolver, sample: int | None = None) -> BaseFramePoses:
    try:
        return frames.resolve(*decode_detections(text), sample)
    except DECODE_ERRORS:
        return BaseFramePoses()


def _restore_base_average(store: Store, frames: FrameResolver, before: int) -> None:
    """Gives `frames` the average of the base marker that it had before that sample.

    From one view, that marker's angle is so rough that a restart would look like a moved camera.
    """
    chosen: list[int] = []
    visited: set[bytes] = set()
    for sample, commanded in store.commanded_before(before, MAX_SEARCHED):
        with contextlib.suppress(*DECODE_ERRORS), np.errstate(all="ignore"):
            cell = configuration_key(np.frombuffer(commanded, DOUBLES))
            # The newest may all be repeats, so other configurations are sought further back.
            if len(chosen) < 2 * AVERAGED_SAMPLES or cell not in visited:
                chosen.append(sample)
            visited.add(cell)
        if len(visited) == 2 * AVERAGED_SAMPLES:
            break
    for sample in reversed(chosen):
        _resolve(store.sightings(sample), frames)
