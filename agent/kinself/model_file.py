"""A model file: JSON with the samples, which are the truth, and the fit, which is a cache.

One that was saved from an agent also has its tools and its cameras.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from kinself.description.mimics import Mimic
from kinself.errors import KinselfError, suggest
from kinself.files import read_text, write_text
from kinself.geometry import (
    Array,
    norm,
    quaternion_from_rotation,
    rotation_from_quaternion,
    transform,
)
from kinself.learning import Arm, Blueprint, Learner, Samples, discovery
from kinself.learning.cross_validation import train
from kinself.learning.validation import ValidatedLearner
from kinself.protocol.camera import KnownCamera
from kinself.protocol.codec import explain
from kinself.protocol.values import MAX_JOINTS

FORMAT = 1
MAX_MIB = 256
LARGEST = 1e9

_Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]


class _Part(BaseModel):
    """A part of the file. Unknown fields are passed over, so later versions may add some."""

    model_config = ConfigDict(allow_inf_nan=False)


class _Joint(_Part):
    """One joint of an `Arm`."""

    name: str
    slides: bool
    min: float
    max: float
    home: float


class _Blueprint(_Part):
    """The maker's chain, as a `Blueprint`."""

    origins: list[list[list[float]]]
    axes: list[list[float]]
    tip: list[list[float]]


class _Tool(_Part):
    """A tool's pose in the marker's frame."""

    position: tuple[_Number, _Number, _Number]
    quaternion: tuple[_Number, _Number, _Number, _Number]


class ServoZero(_Part):
    """How a servo's reading became a joint's value: (ticks - zero) · per_tick."""

    id: int | str  # or the name that a log gave its column
    homing_offset: int | None  # that the servo holds while this is true; a log does not say
    zero: _Number | None  # None: the middle of LeRobot's range
    per_tick: _Number


class ModelFile(_Part):
    """The file's fields."""

    kind: Literal["kinself model"]
    format: int
    learner: str
    options: dict[str, Any] = {}
    blueprint: _Blueprint | None = None
    joints: Annotated[list[_Joint], Field(min_length=1, max_length=MAX_JOINTS)]
    tools: dict[str, _Tool] = {}
    cameras: list[KnownCamera] = []
    servos: list[ServoZero] = []  # one for each joint, or none
    mimics: dict[str, Mimic] = {}  # the joints that follow another
    fit: dict[str, Any] | None
    samples: Annotated[list[list[float]], Field(min_length=1, fail_fast=True)]  # rows of a log

    @property
    def arm(self) -> Arm:
        low, high, home = np.array([(joint.min, joint.max, joint.home) for joint in self.joints]).T
        slides = np.array([joint.slides for joint in self.joints])
        return Arm(tuple(joint.name for joint in self.joints), slides, low, high, home)

    def write(self, path: Path) -> None:
        write_text(path, self.model_dump_json() + "\n")


@dataclass(frozen=True, eq=False)
class SavedModel:
    """What a model file holds, ready for use."""

    learner: ValidatedLearner
    samples: Samples
    blueprint: Blueprint | None
    tools: dict[str, Array]  # marker_from_tool
    servos: list[ServoZero]
    mimics: dict[str, Mimic]


class _DamagedError(Exception):
    """What is wrong with a file. The reader adds the path and the remedy."""


def compose(
    name: str,
    learner: ValidatedLearner,
    samples: Samples,
    options: Mapping[str, Any] | None = None,
    blueprint: Blueprint | None = None,
    tools: Mapping[str, Array] | None = None,
) -> ModelFile:
    """`options` and `blueprint` are what the learner was started with."""
    arm = learner.arm
    rows = np.hstack(
        [samples.joints, samples.positions, quaternion_from_rotation(samples.rotations)]
    )
    return ModelFile(
        kind="kinself model",
        format=FORMAT,
        learner=name,
        options=dict(options or {}),
        blueprint=blueprint and _Blueprint(**{k: v.tolist() for k, v in vars(blueprint).items()}),
        joints=[
            _Joint(name=name, slides=bool(slides), min=low, max=high, home=home)
            for name, slides, low, high, home in zip(
                arm.names, arm.slides, arm.low, arm.high, arm.home, strict=True
            )
        ],
        tools={
            tool: _Tool(
                position=pose[:3, 3].tolist(),
                quaternion=quaternion_from_rotation(pose[:3, :3]).tolist(),
            )
            for tool, pose in (tools or {}).items()
        },
        fit=learner.save(),
        samples=[row[np.isfinite(row)].tolist() for row in rows],
    )


def read(
    path: Path, plugins: Path | None = None, options: Mapping[str, Any] | None = None
) -> SavedModel:
    """`options` override the saved ones. The file never says where code is loaded from."""
    try:
        file = _parse(path)
        if file.learner not in (names := discovery.available(plugins)):
            searched = plugins and plugins.is_dir()
            remedy = f"put it in {plugins}" if searched else "name its folder with --plugins"
            raise KinselfError(
                f"{path} needs the learner {file.learner[:60]!r}. {suggest(file.learner, names)} "
                f"If it is a file, {remedy}."
            )
        samples = _samples(file)
        blueprint = _blueprint(file)
        learner = _learner(file, samples, blueprint, plugins, file.options | dict(options or {}))
    except _DamagedError as why:
        raise KinselfError(
            f"{path} is not a whole model file: {why} "
            "Make one with `kinself fit` or `kinself save`."
        ) from None
    tools = {
        name: transform(
            np.array(tool.position), rotation_from_quaternion(np.array(tool.quaternion))
        )
        for name, tool in file.tools.items()
    }
    return SavedModel(learner, samples, blueprint, tools, file.servos, file.mimics)


def _parse(path: Path) -> ModelFile:
    try:
        fields = json.loads(read_text(path, MAX_MIB))
        found = fields.get("format") if isinstance(fields, dict) else None
        if isinstance(found, int) and found > FORMAT:
            raise KinselfError(
                f"{path} has format {found}, but this one reads up to {FORMAT}. Upgrade kinself."
            )
        file = ModelFile.model_validate(fields)
    except ValidationError as error:
        raise _DamagedError(explain(error, ModelFile)) from None
    except (ValueError, RecursionError):
        raise _DamagedError("it is not JSON.") from None
    joints = file.joints
    if not all(-LARGEST <= j.min <= j.home <= j.max <= LARGEST and j.min < j.max for j in joints):
        raise _DamagedError("a joint's limits are out of order.")
    if len({joint.name for joint in joints}) < len(joints):
        raise _DamagedError("two joints share a name.")
    if len(file.servos) not in (0, len(joints)) or not all(s.per_tick for s in file.servos):
        raise _DamagedError("its servos do not suit its joints.")
    if any(mimic.leader in file.mimics for mimic in file.mimics.values()):
        raise _DamagedError("a joint mimics one that is not driven.")
    return file


def _samples(file: ModelFile) -> Samples:
    n = len(file.joints)
    if any(len(row) not in (n + 3, n + 7) for row in file.samples):
        raise _DamagedError("a sample has the wrong length.")
    rows = np.array([row + [np.nan] * (n + 7 - len(row)) for row in file.samples])
    if np.nanmax(np.abs(rows)) > LARGEST or (np.abs(norm(rows[:, -4:]) - 1) > 0.02).any():
        raise _DamagedError("a sample is out of range.")
    return Samples(rows[:, :n], rows[:, n : n + 3], rotation_from_quaternion(rows[:, n + 3 :]))


def _blueprint(file: ModelFile) -> Blueprint | None:
    if file.blueprint is None:
        return None
    n = len(file.joints)
    try:
        return Blueprint(
            np.reshape(file.blueprint.origins, (n, 4, 4)),
            np.reshape(file.blueprint.axes, (n, 3)),
            np.reshape(file.blueprint.tip, (4, 4)),
        )
    except ValueError:
        raise _DamagedError("its URDF chain does not suit its joints.") from None


def _learner(
    file: ModelFile,
    samples: Samples,
    blueprint: Blueprint | None,
    plugins: Path | None,
    options: dict[str, Any],
) -> ValidatedLearner:
    plain = discovery.with_options(discovery.load(file.learner, plugins), options)

    def make(arm: Arm) -> Learner:
        learner = plain(arm)
        if blueprint:
            ValidatedLearner(learner).start_from(blueprint)
        return learner

    if file.fit is not None and options == file.options:
        learner = ValidatedLearner(make(file.arm))
        # Only a cache, perhaps from another version of the learner.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            learner.restore(file.fit, samples)
            learner.predict(samples.joints[:1])
            return learner
    learner = train(make, file.arm, samples)
    if not learner.trained:
        raise _DamagedError("it has too few samples.")
    return learner
