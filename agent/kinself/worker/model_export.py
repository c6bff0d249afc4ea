"""The model in charge as a model file that fits into one message."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.learning import Blueprint
from kinself.protocol.camera import KnownCamera
from kinself.protocol.values import MAX_PAYLOAD_BYTES
from kinself.worker.model_loader import ModelLoader
from kinself.worker.trainer import State
from kinself.worker.training import TrainedModel

if TYPE_CHECKING:
    from kinself.worker.config import LearnerSpec

MAX_BYTES = MAX_PAYLOAD_BYTES - 4096  # the rest is for the response's other fields


def model_text(
    choice: LearnerSpec,
    model: TrainedModel,
    loader: ModelLoader,
    blueprint: Blueprint | None,
    tools: dict[str, Tool],
    cameras: list[dict[str, Any]],
) -> tuple[str, str | None]:
    """The file's text, and a sentence for each thing that it leaves out."""
    from kinself import model_file  # not at the worker's start, which goals wait for

    if model.state is State.RECOVERING:
        raise Refusal(
            "untrained", "The arm has changed, and is not learned again yet. Run: kinself learn"
        )
    samples = loader.read(np.array(model.sample_ids, dtype=np.intp)).with_tip().samples
    poses = {name: tool.marker_from_tool for name, tool in tools.items() if not tool.problem}
    file = model_file.compose(choice.name, model.learner, samples, choice.options, blueprint, poses)
    file.cameras = [KnownCamera.model_validate(camera | {"markers": None}) for camera in cameras]
    notes = [
        f"The tool {name!r} is left out. {tool.problem}"
        for name, tool in tools.items()
        if tool.problem
    ]
    if loader.kind.uses_markers:
        notes.append("A model file has the hand's marker alone, so it may predict less well.")
    while len(json.dumps(text := file.model_dump_json())) > MAX_BYTES:
        if file.fit is None and len(file.samples) == 1:
            raise Refusal("invalid", "The learner's options are too large for a model file.")
        file.samples = file.samples[::2] if file.fit is None else file.samples
        file.fit = None
    if len(file.samples) < len(samples):
        notes.append(f"It keeps {len(file.samples):,} of the {len(samples):,} samples.")
    return text, " ".join(notes) or None
