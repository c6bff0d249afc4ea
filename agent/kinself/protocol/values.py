"""The values that messages are made of, and the limits on them."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictStr,
    model_validator,
)

VERSION = 1
MAX_PAYLOAD_BYTES = 1 << 20
MAX_TEXT = 200
MAX_JOINTS = 12  # that are learned; grippers come on top
MAX_PREDICT_POSES = 2000
MAX_WAITING_GOALS = 100
MAX_WAYPOINTS = 10_000
MAX_MOVES = 10_000
FARTHEST_METRES = 20.0  # a length beyond this is taken for millimetres
CAMERA = "camera"  # as a tip or a base, in place of a marker id


def _number_as_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if isinstance(value, float) and not math.isfinite(value):
        return value
    return str(int(value)) if value == int(value) else str(value)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("must be three numbers, [x, y, z], in metres")
    return value


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be two numbers, [u, v], in pixels from the picture's top left")
    return value


def _printable(text: str) -> str:
    if any(character < " " for character in text):
        raise ValueError("must not contain control characters")
    return text


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e6, le=1e6)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=1e6)]
Count = Annotated[int, Field(strict=True, ge=1, le=MAX_MOVES), BeforeValidator(_whole)]
ObjectId = Annotated[int, Field(strict=True, ge=1, le=1 << 53), BeforeValidator(_whole)]
Flag = StrictBool
_Text = Annotated[StrictStr, Field(min_length=1, max_length=MAX_TEXT)]
Id = Annotated[_Text, BeforeValidator(_number_as_text, json_schema_input_type=_Text | float)]
Name = Annotated[Id, AfterValidator(_printable)]
Position = Annotated[tuple[Number, Number, Number], BeforeValidator(_three)]
Pixel = Annotated[tuple[Number, Number], BeforeValidator(_two)]
Joints = Annotated[list[Number], Field(min_length=1, max_length=2 * MAX_JOINTS, fail_fast=True)]


class LenientMessage(BaseModel):
    """From an arm, a camera or the agent: unknown fields are ignored."""

    model_config = ConfigDict(extra="ignore", frozen=True, defer_build=True)


class StrictMessage(BaseModel):
    """From an owner: an unknown field is a typing mistake, and is refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Orientation(LenientMessage):
    """A unit quaternion."""

    x: Number
    y: Number
    z: Number
    w: Number

    @model_validator(mode="before")
    @classmethod
    def _named_parts(cls, value: Any) -> Any:
        if not isinstance(value, dict | Orientation):
            raise ValueError(
                'must be a quaternion with named parts, such as {"x": 0, "y": 0, "z": 0, "w": 1}, '
                "because programs disagree on the order"
            )
        return value

    @model_validator(mode="after")
    def _unit_length(self) -> Self:
        size = math.hypot(*self.xyzw)
        if abs(size - 1) > 0.02:
            raise ValueError(f"must be a unit quaternion, but its length is {size:.3g}")
        return self

    @property
    def xyzw(self) -> tuple[float, float, float, float]:
        return self.x, self.y, self.z, self.w

    @classmethod
    def of(cls, xyzw: Any) -> Self:
        x, y, z, w = map(float, xyzw)
        return cls(x=x, y=y, z=z, w=w)


class OrderedOrientation(Orientation):
    """A unit quaternion."""

    model_config = ConfigDict(extra="forbid")
