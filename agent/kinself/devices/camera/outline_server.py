"""Adds outlines to a camera's observations: on request, and coarsely while a goal runs."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import structlog

from kinself.devices.camera.detector import Detection
from kinself.devices.camera.frame_rate import AgentActivity
from kinself.devices.camera.images import Image, decode_image
from kinself.devices.camera.outliner import Outliner
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.change_detector import CELLS
from kinself.devices.camera.source import Frame
from kinself.errors import KinselfError
from kinself.protocol.camera import Look, Outline
from kinself.protocol.codec import decode

log = structlog.get_logger()

REQUEST_SECONDS = 5.0  # an older look has nobody waiting for it
SAVE_SECONDS = 60.0  # the least between two writes, to spare an SD card


class OutlineServer:
    """Answers `camera/<name>/look`, and keeps the bare table in `file`, if there is one."""

    def __init__(
        self, name: str, agent: AgentActivity, file: Path | None = None, *, answers: bool = True
    ) -> None:
        self.look_topic = f"camera/{name}/look"
        self._agent = agent
        self._file = file
        self._answers = answers
        self._outliner: Outliner | None = None  # made at the first look
        self._asked: tuple[Look, float] | None = None
        self._answered: tuple[Look, float] | None = None
        self._previous: Image | None = None
        self._saved_at = -SAVE_SECONDS
        self._unsaved = False
        self._problem: str | None = None

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self.look_topic and not retained:
            try:
                self._asked = decode(Look, payload), time.monotonic()
            except KinselfError as error:
                self._warn(f"Ignored a look. {error}")

    def examine(self, frame: Frame, markers: Sequence[Detection]) -> dict[str, Any]:
        """Further fields for this frame's observation. Call it with each frame, in a thread."""
        fields: dict[str, Any] = {"looks": True}
        if (look := self._take_look(frame)) is not None:
            self._outliner = self._outliner or Outliner(self._load())
            outlines = self._outliner.look(_bgr(frame.in_colour()), look, markers)
            self._unsaved = True
            if outlines is None:
                self._warn("The picture is too dark to see objects. Turn on a light.")
            elif self._answers:
                fields["outlines"] = _dumped(outlines)
        if self._agent.busy and self._outliner:
            size = frame.image.shape[1], frame.image.shape[0]
            if (changes := self._outliner.changes(_small(frame), size)) is not None:
                fields["changes"] = _dumped(changes)
            sample = frame.image[::8, ::8].copy()
            if self._previous is not None and np.array_equal(sample, self._previous):
                fields["frozen"] = True
            self._previous = sample
        elif self._outliner:
            self._outliner.rest()
        return fields

    def _take_look(self, frame: Frame) -> Look | None:
        asked = self._asked  # the event loop may replace it meanwhile
        if asked is None or asked is self._answered:
            return None
        look, arrived = asked
        if not arrived - look.still <= frame.exposed < arrived + REQUEST_SECONDS:
            return None
        self._answered = asked
        return look if look.size == (frame.image.shape[1], frame.image.shape[0]) else None

    def _load(self) -> Background | None:
        try:
            return Background.load(self._file) if self._file and self._file.exists() else None
        except (KinselfError, OSError) as error:
            self._warn(f"{error} The bare table is learned anew.")
            return None

    async def save(self, *, now: bool = False) -> None:
        """Call it between frames. It writes only after a look, and never while the arm moves."""
        due = now or (not self._agent.busy and time.monotonic() - self._saved_at >= SAVE_SECONDS)
        background = self._outliner.background if self._outliner else None
        if not (due and self._unsaved and self._file and background):
            return
        self._unsaved = False
        self._saved_at = time.monotonic()
        try:
            self._file.parent.mkdir(0o700, parents=True, exist_ok=True)
            await asyncio.to_thread(background.save, self._file)
        except (KinselfError, OSError):
            self._warn(
                f"Cannot write {self._file}, so the bare table is forgotten at a restart. "
                "Set state_dir to a folder that the camera may write to."
            )

    def _warn(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            log.warning(problem)


def _small(frame: Frame) -> Image:
    """In colour. A JPEG is decoded fastest at an eighth of its size."""
    shrink = max(n for n in (1, 2, 4, 8) if n == 1 or frame.image.size >= CELLS * n * n)
    small = decode_image(frame.jpeg, colour=True, shrink=shrink) if frame.jpeg else None
    return _bgr(frame.image if small is None else small)


def _bgr(image: Image) -> Image:
    return image if image.ndim == 3 else np.asarray(cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))


def _dumped(outlines: list[Outline]) -> list[dict[str, Any]]:
    return [outline.model_dump(exclude_defaults=True) for outline in outlines]
