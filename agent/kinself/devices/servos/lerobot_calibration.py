"""LeRobot's calibration file.

Its ranges are readings of the servo, in which the homing offset is already counted: LeRobot wrote
that into the servo. So the offset is never applied here, only compared.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from kinself.devices.servos.options import Ticks
from kinself.errors import KinselfError
from kinself.files import read_text
from kinself.protocol.codec import explain
from kinself.protocol.values import MAX_JOINTS

USUAL_PLACE = "~/.cache/huggingface/lerobot/calibration/robots/"


class MotorCalibration(BaseModel):
    """One motor's entry in the file, in ticks."""

    id: Annotated[int, Field(ge=0, le=252)]
    drive_mode: Literal[0, 1] = 0
    homing_offset: Ticks
    range_min: Ticks
    range_max: Ticks

    @model_validator(mode="after")
    def _moved(self) -> Self:
        if self.range_min >= self.range_max:
            raise ValueError("its range is empty. Calibrate again, and move this joint too")
        return self


def read_calibration(path: Path) -> dict[str, MotorCalibration]:
    try:
        motors = json.loads(read_text(path, limit_mib=1))
    except (ValueError, RecursionError) as error:
        raise KinselfError(
            f"{path} is not JSON: {error}. LeRobot keeps its files in {USUAL_PLACE}"
        ) from None
    if isinstance(motors, dict) and {"motor_names", "start_pos"} <= motors.keys():
        raise KinselfError(
            f"{path} is in LeRobot's earlier format, which holds no joint limits. To convert it, "
            "run `lerobot-calibrate` from a present LeRobot and use the file that it writes. "
            "Or leave it out: `kinself init` lets you show the limits by hand."
        )
    if not (
        isinstance(motors, dict)
        and 0 < len(motors) <= MAX_JOINTS
        and all(isinstance(motor, dict) for motor in motors.values())
        and all(name.isprintable() and 0 < len(name) <= 64 for name in motors)
    ):
        raise KinselfError(f"{path} is no calibration of an arm. Look in {USUAL_PLACE}")
    found: dict[str, MotorCalibration] = {}
    for name, fields in motors.items():
        try:
            motor = MotorCalibration.model_validate(fields)
        except ValidationError as error:
            raise KinselfError(f"{path}, {name}: {explain(error, MotorCalibration)}") from None
        if any(motor.id == other.id for other in found.values()):
            raise KinselfError(f"{path}: two motors have the id {motor.id}. Calibrate again.")
        found[name] = motor
    return found
