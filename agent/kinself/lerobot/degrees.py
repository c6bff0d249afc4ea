"""Between LeRobot's degrees and the model's joint values. Both come from a servo's reading:

    degrees = (ticks - (range_min + range_max) / 2) · 360 / 4095
    value   = (ticks - zero) · per_tick

The first is `MotorsBus._normalize` of LeRobot, which ignores `drive_mode` for degrees. The second
is the servo bridge's. A reading includes the homing offset, so both hold for one calibration only.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinself.devices.servos.lerobot_calibration import (
    USUAL_PLACE,
    MotorCalibration,
    read_calibration,
)
from kinself.devices.servos.options import ServoOptions, named
from kinself.devices.servos.vendors import FEETECH, MIDDLE, TURN, shortest
from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.learning import Arm
from kinself.model_file import ServoZero
from kinself.offline.dataset import Dataset
from kinself.offline.units import DEGREE

TICKS_PER_DEGREE = (TURN - 1) / 360
END_MARGIN = 30  # ticks kept from an end of LeRobot's range, which is a hard stop
RANGE_SLACK = 80  # ticks by which a limit that was shown by hand may exceed LeRobot's range


@dataclass(frozen=True, eq=False)
class DegreeMapping:
    """value = middle + per_degree · degrees, for each joint."""

    middle: Array
    per_degree: Array
    low: Array  # the limits of the values
    high: Array

    @staticmethod
    def of(arm: Arm, servos: list[ServoZero], calibration: Path) -> DegreeMapping:
        """Refuses a calibration under which the servos' zeros were not taken."""
        if not servos:
            raise KinselfError(
                "The model file does not say where its servos' zeros are. From an agent, make it "
                f"with `kinself save MODEL --lerobot {calibration}`. From a log, `kinself fit` "
                "needs a servo for each joint, in ticks or in LeRobot's degrees or -100 to 100."
            )
        middles = []
        motors = _motors_for([servo.id for servo in servos], calibration)
        for index, (name, servo, motor) in enumerate(zip(arm.names, servos, motors, strict=True)):
            if motor is None:
                raise _mismatch(calibration, f"it has no motor {servo.id}, for {name}", servo)
            if servo.homing_offset not in (None, motor.homing_offset):
                offsets = f"{motor.homing_offset} there, and {servo.homing_offset} in the model"
                raise _mismatch(calibration, f"{name} has the homing offset {offsets}", servo)
            middle = (motor.range_min + motor.range_max) / 2
            zero = middle if servo.zero is None else servo.zero
            ticks = zero + np.array([arm.low[index], arm.high[index]]) / servo.per_tick
            if servo.homing_offset is None and _outside(motor, ticks):
                raise _mismatch(calibration, f"the log's {name} leaves its range", servo)
            middles.append((middle - zero) * servo.per_tick)
        per_tick = np.array([servo.per_tick for servo in servos])
        centres = np.array(middles)
        low, high = arm.low, arm.high
        if isinstance(servos[0].id, str):  # a log covers only a part of the travel
            halves = np.abs(per_tick) * [(m.range_max - m.range_min) / 2 for m in motors if m]
            halves -= END_MARGIN * np.abs(per_tick)
            low, high = np.minimum(low, centres - halves), np.maximum(high, centres + halves)
        return DegreeMapping(centres, per_tick * TICKS_PER_DEGREE, low, high)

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
            if _outside(motor, ends):
                raise _mismatch(calibration, f"the arm's limits for {name} lie outside its range")
        zeros.append(ServoZero(id=joint.id, homing_offset=offset, zero=zero, per_tick=per_tick))
    return zeros


def logged_zeros(log: Dataset, calibration: Path | None) -> list[ServoZero]:
    """As the log's unit gives them; radians give none. `calibration` is the one it was read by."""
    units, joints = log.units, log.joints
    if calibration and units.lerobot:
        motors = zip(joints.names, _motors_for(joints.names, calibration), strict=True)
        return [
            ServoZero(
                id=name,
                homing_offset=motor.homing_offset,
                zero=None,
                per_tick=math.tau / TURN * (-1 if motor.drive_mode else 1),
            )
            for name, motor in motors
            if motor
        ]
    unstated = np.isnan(joints.scales)
    if units.ticks == TURN and unstated.all():
        zero, per_tick = float(MIDDLE), math.tau / TURN
    elif (np.where(unstated, units.angle, joints.scales) == DEGREE).all():
        zero, per_tick = None, DEGREE / TICKS_PER_DEGREE
    else:
        return []
    return [ServoZero(id=n, homing_offset=None, zero=zero, per_tick=per_tick) for n in joints.names]


def _motors_for(ids: Sequence[int | str], calibration: Path) -> list[MotorCalibration | None]:
    """By their ids or names. Columns with other names are the motors in the order of their ids."""
    by_name = read_calibration(calibration)
    known: dict[int | str, MotorCalibration] = {m.id: m for m in by_name.values()}
    known |= by_name.items()
    if all(isinstance(each, str) and each not in known for each in ids):
        known = dict(zip(ids, sorted(by_name.values(), key=lambda m: m.id), strict=False))
    return [known.get(each) for each in ids]


def _outside(motor: MotorCalibration, ticks: Array) -> bool:
    return bool(max(motor.range_min - ticks.min(), ticks.max() - motor.range_max) > RANGE_SLACK)


def _mismatch(calibration: Path, why: str, servo: ServoZero | None = None) -> KinselfError:
    remedy = (
        f"Give the file with which the log was recorded, from {USUAL_PLACE}"
        if servo and isinstance(servo.id, str)
        else f"Look for this arm's file in {USUAL_PLACE}. If you have calibrated it again, restart "
        "the arm's bridge, and then run: kinself save MODEL --lerobot FILE"
    )
    return KinselfError(f"{calibration} does not belong to this model: {why}. {remedy}")
