"""The table `[servos]` of the settings file, and the presets."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from kinself.devices.servos.vendors import MAKES, MakeName, Vendor
from kinself.errors import suggest
from kinself.protocol.values import MAX_JOINTS, Name

PRESETS: dict[str, MakeName] = {"so100": "feetech", "so101": "feetech", "koch": "dynamixel"}
PRESET_JOINTS = "shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper"
GRIPPER_STRENGTH = 0.35
TOP_SPEED = 1.5  # radians of the servo's shaft a second

Ticks = Annotated[int, Field(ge=-(2**20), le=2**20)]
Share = Annotated[float, Field(ge=0.05, le=1)]


class _Table(BaseModel):
    """A table of the settings file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class JointOptions(_Table):
    """A joint's value is zero where its servo reads 2048."""

    name: Name
    id: Annotated[int, Field(ge=0, le=252)]
    kind: Literal["revolute", "prismatic", "gripper"] = "revolute"
    min: float | None = None  # None: as calibrated by LeRobot
    max: float | None = None
    home: float | None = None
    rest: float | None = None  # in a pose in which the arm lies by itself
    max_velocity: Annotated[float, Field(gt=0)] | None = None
    per_turn: float | None = None  # the joint's travel for one turn of the servo
    strength: Share | None = None
    exact_zero: bool = False  # at 0 it stands as its description has it, so no zero is looked for
    homing_offset: Ticks | None = None  # when the limits were set

    @property
    def rolls(self) -> bool:
        return "roll" in self.name

    @property
    def travel(self) -> float:
        return self.per_turn or math.tau

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.per_turn == 0 or (self.kind == "prismatic" and self.per_turn is None):
            raise ValueError(f"{self.name}: per_turn must be its travel for one turn of the servo")
        if (self.min is None) != (self.max is None):
            raise ValueError(f"{self.name}: give both min and max")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"{self.name}: min must be below max")
        turn = abs(self.travel)
        for value in (self.min, self.max, self.home, self.rest):
            if value is not None and abs(value) > turn:
                unit = "millimetres" if self.kind == "prismatic" else "degrees or ticks"
                raise ValueError(f"{self.name}: {value:g} is more than a turn. Is it in {unit}?")
        if self.max_velocity and self.max_velocity > 2 * turn:
            raise ValueError(f"{self.name}: max_velocity is at most {2 * turn:.3g} a second")
        return self


class ServoOptions(_Table):
    """The table `[servos]`."""

    port: Annotated[str, Field(min_length=1)] | None = None  # None: the only USB serial port
    preset: str | None = None
    make: MakeName | None = None
    baud: Annotated[int, Field(ge=9600, le=4_500_000)] = 1_000_000
    lerobot: Path | None = None
    on_exit: Literal["hold", "release"] = "hold"
    stall_effort: Share = 0.7
    stall_lag: Annotated[float, Field(ge=0.02, le=0.5)] = 0.2
    timeout: Annotated[float, Field(ge=0.005, le=5)] = 0.05
    joint: Annotated[list[JointOptions], Field(max_length=MAX_JOINTS)] = []

    @field_validator("preset")
    @classmethod
    def _known(cls, given: str | None) -> str | None:
        return None if given is None else preset_named(given)

    @field_validator("lerobot")
    @classmethod
    def _beside_the_file(cls, path: Path | None, info: ValidationInfo) -> Path | None:
        folder = (info.context or {}).get("folder") or Path()
        return path and folder / path.expanduser()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.preset and not (self.make and (self.joint or self.lerobot)):
            raise ValueError(
                f"Which arm is it? Run `kinself init`, or give --preset ({', '.join(PRESETS)})"
            )
        if self.preset and self.make not in (None, PRESETS[self.preset]):
            raise ValueError(
                f"the {self.preset} has {PRESETS[self.preset]} servos, not {self.make}"
            )
        for field in ("id", "name"):
            values = [getattr(joint, field) for joint in self.joint]
            for value in values:
                if values.count(value) > 1:
                    raise ValueError(f"two joints have the {field} {value!r}")
        return self

    @property
    def maker(self) -> Vendor:
        return MAKES[self.make or PRESETS[str(self.preset)]]


def preset_named(given: str) -> str:
    name = given.strip().lower().replace("-", "").replace("_", "")
    if name not in PRESETS:
        raise ValueError(f"there is no preset {given[:40]!r}. {suggest(name, PRESETS)}")
    return name


def named(name: str, servo: int) -> JointOptions:
    """A joint of which nothing else is known."""
    return JointOptions(name=name, id=servo, kind="gripper" if "gripper" in name else "revolute")


def preset_joints() -> list[JointOptions]:
    """The three presets name and number their joints alike."""
    return [named(name, servo) for servo, name in enumerate(PRESET_JOINTS, 1)]
