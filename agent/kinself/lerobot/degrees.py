"""Between LeRobot's degrees and the model's joint values. Both come from a servo's reading:

    degrees = (ticks - (range_min + range_max) / 2) · 360 / 4095
    value   = (ticks - zero) · per_tick

The first is `MotorsBus._normalize` of LeRobot, which ignores `drive_mode` for degrees. The second
is the servo bridge's. A reading includes the homing offset, so both hold for one calibration only.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinself.devices.servos.lerobot_calibration import USUAL_PLACE, read_calibration
from kinself.devices.servos.options import ServoOptions, named
from kinself.devices.servos.vendors import FEETECH, MIDDLE, TURN, shortest
from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.learning import Arm
from kinself.model_file import ServoZero

TICKS_PER_DEGREE = (TURN - 1) / 360
RANGE_SLACK = 80  # ticks by which a limit that was shown by hand may exceed LeRobot's range


@dataclass(frozen=True, eq=False)
class DegreeMapping:
    """value = middle + per_degree · degrees, for each joint."""

    middle: Array
    per_degree: Array

    @staticmethod
    def of(arm: Arm, servos: list[ServoZero], calibration: Path) -> DegreeMapping:
        """Refuses a calibration under which the servos' zeros were not taken."""
        if not servos:
            raise KinselfError(
                "The model file does not say where its servos' zeros are. Make it with: "
                f"kinself save MODEL --lerobot {calibration}"
            )
        motors = {motor.id: motor for motor in read_calibration(calibration).values()}
        middles = []
        for name, servo in zip(arm.names, servos, strict=True):
            motor = motors.get(servo.id)
            if motor is None:
                raise _mismatch(calibration, f"it has no motor {servo.id}, for {name}")
            if motor.homing_offset != servo.homing_offset:
                raise _mismatch(
                    calibration,
                    f"{name} has the homing offset {motor.homing_offset} there, and "
                    f"{servo.homing_offset} in the model",
                )
            middles.append(((motor.range_min + motor.range_max) / 2 - servo.zero) * servo.per_tick)
        per_tick = np.array([servo.per_tick for servo in servos])
        return DegreeMapping(np.array(middles), per_tick * TICKS_PER_DEGREE)

    def values(self, degrees: Array) -> Array:
        """The model's joint values for LeRobot's degrees."""
        return self.middle + self.per_degree * degrees

    def degrees(self, values: Array) -> Array:
        """The inverse of `values`."""
        return (values - self.middle) / self.per_degree


def servo_zeros(
    arm: Arm, options: ServoOptions | None, calibration: Path | None
) -> list[ServoZero]:
    """As the bridge has them with these settings, while the servos hold that calibration.

    Without `calibration`, the settings' own is taken. Empty if no homing offsets are known.
    """
    bridge_motors = read_calibration(options.lerobot) if options and options.lerobot else {}
    motors = read_calibration(calibration) if calibration else bridge_motors
    listed = options.joint if options else []
    joints = listed or [named(name, motor.id) for name, motor in motors.items()]
    vendor = options.maker if options else FEETECH
    zeros = []
    for index, name in enumerate(arm.names):
        joint = next((joint for joint in joints if joint.name == name), None)
        motor = next((m for m in motors.values() if joint and m.id == joint.id), None)
        if calibration and motor is None:
            raise _mismatch(calibration, f"it has no motor for {name}")
        if joint is None:
            return []
        offset = motor.homing_offset if motor else joint.homing_offset  # in the servo now
        if offset is None:
            return []
        bridge_motor = next((m for m in bridge_motors.values() if m.id == joint.id), None)
        per_tick = joint.travel / TURN
        reversed_by_lerobot = bridge_motor and bridge_motor.drive_mode and vendor is FEETECH
        if reversed_by_lerobot and joint.per_turn is None:
            per_tick = -per_tick
        bridge_offset = joint.homing_offset  # under which the joint values were defined
        if bridge_offset is None:
            bridge_offset = bridge_motor.homing_offset if bridge_motor else offset
        zero = MIDDLE + shortest(vendor.offset_sign * (offset - bridge_offset))
        zero -= TURN * math.floor((zero + arm.home[index] / per_tick) / TURN)  # home within a turn
        if calibration and motor:
            ends = zero + np.array([arm.low[index], arm.high[index]]) / per_tick
            if max(motor.range_min - ends.min(), ends.max() - motor.range_max) > RANGE_SLACK:
                raise _mismatch(calibration, f"the arm's limits for {name} lie outside its range")
        zeros.append(ServoZero(id=joint.id, homing_offset=offset, zero=zero, per_tick=per_tick))
    return zeros


def _mismatch(calibration: Path, why: str) -> KinselfError:
    return KinselfError(
        f"{calibration} does not belong to this model: {why}. Look for this arm's file in "
        f"{USUAL_PLACE}. If you have calibrated it again, restart the arm's bridge, and then run: "
        "kinself save MODEL --lerobot FILE"
    )
