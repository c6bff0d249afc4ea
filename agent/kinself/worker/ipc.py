"""The pipe's format: a length, then JSON. No pickle: neither end runs the other's code."""

from __future__ import annotations

import dataclasses
import json
import struct
from typing import Any

import numpy as np

from kinself.description.hand import Hand
from kinself.description.tool import Tool
from kinself.learning import Notice, Prediction
from kinself.perception.corners import CalibrationUpdate
from kinself.planning import results, shown_path, tasks
from kinself.scene.arm_shape import ArmShape
from kinself.scene.objects import TableObject
from kinself.scene.scene import Contact, HeldObject, Scene
from kinself.scene.shapes import Aabb
from kinself.store.bodies import BodyHistory

_TAG = "\0kind"  # no name that a user or a plugin would choose
HEADER = struct.Struct("<I")
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Aabb, Contact, Notice, Prediction, Tool, Hand, HeldObject, Scene, TableObject),
        *(tasks.Approach, tasks.LookAtTask, tasks.PoseTask, tasks.GraspTarget, tasks.ReleaseTarget),
        *(results.Grasp, results.IkSolution, results.ModelStatus, results.MotionPlan),
        *(shown_path.Carrying, shown_path.Recording, shown_path.ShownPath),
        *(results.ModelView, results.Workspace, BodyHistory, CalibrationUpdate),
        ArmShape,
    )
}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {_TAG: "array", "shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, BodyHistory | CalibrationUpdate):
        return {_TAG: type(value).__name__, **value.model_dump(mode="json")}
    if _RECORDS.get(type(value).__name__) is type(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {_TAG: type(value).__name__, **fields}
    raise TypeError(f"a {type(value).__name__} cannot be sent between daemon and worker")


def _decode(fields: dict[str, Any]) -> Any:
    kind = fields.pop(_TAG, None)
    if kind == "array":
        return np.array(fields["values"], dtype=float).reshape(fields["shape"])
    return fields if kind is None else _RECORDS[kind](**fields)


def pack(value: Any) -> bytes:
    body = json.dumps(value, default=_encode).encode()
    return HEADER.pack(len(body)) + body


def unpack(body: bytes) -> Any:
    return json.loads(body, object_hook=_decode)
