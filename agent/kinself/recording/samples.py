"""Stores a sample, and reads the markers' corners back for a calibration."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from kinself.description.joints import JointLayout
from kinself.geometry import Array
from kinself.perception.frames import BaseFramePoses, CornerRow, Detections, FrameResolver, Images
from kinself.recording.codec import base_frame_columns, decode_detections, encode_detections
from kinself.recording.poses import frames_fact
from kinself.store.measurements import DECODE_ERRORS
from kinself.store.store import Store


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


def add_sample(
    store: Store, sample: Measurement, frames: FrameResolver, base_frame: Any = None
) -> None:
    """`base_frame` is the fact of that name, as it stands after this sample."""
    joints = [sample.commanded, sample.measured, sample.approach]
    sightings = encode_detections(sample.detections, sample.images)
    facts = {"frames": frames_fact(frames), "arm_cameras": sorted(frames.on_arm)}
    with store.transaction(**facts, base_frame=base_frame):
        store.insert(sample.outcome, joints, base_frame_columns(sample.view), sightings)


def read_corners(store: Store, layout: JointLayout, after: int) -> Iterator[CornerRow]:
    for sample, (joints, approach), sightings in store.with_corners(layout, after):
        with contextlib.suppress(*DECODE_ERRORS):
            yield CornerRow(sample, joints, approach, *decode_detections(sightings))
