"""Between encoder ticks and joint values, with the limits that follow from file and servos."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kinself.description.presets import load_preset
from kinself.description.zeros import WIDEST_HINGE, zero_from_sweep
from kinself.devices.servos.bus import ServoFault
from kinself.devices.servos.lerobot_calibration import MotorCalibration, read_calibration
from kinself.devices.servos.options import (
    GRIPPER_STRENGTH,
    PRESET_JOINTS,
    TOP_SPEED,
    JointOptions,
    ServoOptions,
)
from kinself.devices.servos.scan import EepromSettings, joints_of
from kinself.devices.servos.vendors import FEETECH, MIDDLE, TURN, Vendor, shortest
from kinself.errors import KinselfError, Refusal
from kinself.geometry import Array
from kinself.protocol.codec import validate
from kinself.protocol.devices import ArmInfo

TICKS_PER_RADIAN = TURN / math.tau
WRAP_MARGIN = 40  # ticks kept from the encoder's wrap, across which a servo goes the long way
END_MARGIN = 30  # ticks kept from an end of the range, which was found by pushing against it
UNMEASURED = TURN // 4  # each way, for a joint that LeRobot lets turn freely: it has a cable
MIN_SWEEP = 170  # ticks, 15 degrees: a joint that moved less was forgotten
MAX_SWEEP = TURN - 150  # ticks. A wider range was recorded across the encoder's wrap
MAX_HINGE_SWEEP = 3400  # the same for a preset's joints that cannot turn right round
LARGEST_JUMP = 65  # ticks, from outside a servo's own limits to the nearest goal that it accepts


@dataclass(frozen=True)
class ServoJoint:
    """One joint. `zero`, `low`, `high` and `sweep` are in ticks."""

    joint: JointOptions
    make: Vendor
    stored: EepromSettings
    zero: float
    per_tick: float
    low: float
    high: float
    sweep: tuple[int, int] | None  # the range that LeRobot recorded
    lies_at: float | None  # where `init` has found it

    def value(self, ticks: float) -> float:
        middle = (self.low + self.high) / 2
        return (middle + shortest(ticks - middle) - self.zero) * self.per_tick

    @property
    def effort_cap(self) -> int:
        usual = GRIPPER_STRENGTH if self.joint.kind == "gripper" else 1.0
        wanted = round((self.joint.strength or usual) * self.make.full_effort)
        return min(wanted, self.stored.effort_limit)

    @property
    def limits(self) -> list[float]:
        return sorted(round(self.value(end), 6) for end in (self.low, self.high))

    @property
    def swept(self) -> list[float] | None:
        """Its values at the ends of the sweep. A hinge whose sweep tells nothing has its limits."""
        if self.sweep is None or self.joint.kind != "revolute" or self.joint.exact_zero:
            return None
        low, high = sorted(round((end - self.zero) * self.per_tick, 6) for end in self.sweep)
        return [low, high] if self.joint.rolls or high - low <= WIDEST_HINGE else self.limits

    @property
    def home(self) -> float:
        """Unless given, the pose in which the owner was to hold the arm for LeRobot.

        Nothing tells that pose for a roll. It stays as it lies, with the marker facing the camera.
        """
        joint = self.joint
        if joint.home is not None or joint.min is not None:
            return _given_home(joint)
        if joint.rolls and self.lies_at is not None:
            return round(self.value(self.lies_at), 6)
        travels = dict(zip(PRESET_JOINTS, load_preset("so101").travel, strict=False))
        travel = next((ends for name, ends in travels.items() if joint.name.endswith(name)), None)
        return zero_from_sweep(self.swept, travel)[0] if self.swept and travel is not None else 0.0

    @property
    def top_speed(self) -> float:
        return self.joint.max_velocity or round(
            TOP_SPEED * TICKS_PER_RADIAN * abs(self.per_tick), 6
        )

    def objection(self, ticks: float) -> str | None:
        """Why the servo must not be driven from this reading."""
        reads = f"{self.joint.name} (servo {self.joint.id}) reads {ticks:.0f}"
        if not 0 <= ticks < TURN and self.make.multi_turn_modes:
            return (
                f"{reads}, outside 0 to {TURN - 1}: it lies across its encoder's zero. Set its "
                f"operating mode to {self.make.multi_turn_modes[0]} (extended position) with the "
                "maker's tool, as LeRobot does for a Koch arm."
            )
        if not 0 <= ticks < TURN:
            return (
                f"{reads}, outside 0 to {TURN - 1}: it counts whole turns. Support the arm, cut "
                "its power, turn the joint to the middle of its range, and switch on again."
            )
        if abs(ticks - (self.low + self.high) / 2) > MIDDLE:
            return (
                f"{reads}, across the encoder's wrap, and would return the long way round. "
                "Turn it back by hand."
            )
        if not self.stored.low - LARGEST_JUMP <= ticks <= self.stored.high + LARGEST_JUMP:
            return (
                f"{reads}, outside the servo's own limits of {self.stored.low} to "
                f"{self.stored.high}, and would jump. Turn it back by hand."
            )
        return None


class JointMapping:
    """The arm's joints, and what the bridge announces about them.

    `init` gives `lying`, the present readings, around which a roll gets its range and its home.
    """

    def __init__(
        self, options: ServoOptions, stored: list[EepromSettings], lying: Array | None = None
    ) -> None:
        self.notes: list[str] = []  # where the servos overruled the file
        motors = read_calibration(options.lerobot).values() if options.lerobot else []
        by_id = {motor.id: motor for motor in motors}
        self._calibrated = any(eeprom.calibrated for eeprom in stored)
        readings = [None] * len(stored) if lying is None else lying.tolist()
        self.each = [
            self._servo_joint(options.maker, joint, eeprom, by_id.get(joint.id), ticks)
            for joint, eeprom, ticks in zip(joints_of(options), stored, readings, strict=True)
        ]
        self.grippers = np.array([servo.joint.kind == "gripper" for servo in self.each])
        self.info = self._describe()

    def values(self, ticks: Array) -> Array:
        return np.array([servo.value(at) for servo, at in zip(self.each, ticks, strict=True)])

    def ticks(self, values: Array) -> Array:
        zeros, per_tick = np.array([(servo.zero, servo.per_tick) for servo in self.each]).T
        return np.asarray(zeros + values / per_tick)

    def accepted(self, goals: Array) -> list[int]:
        """The nearest goals that the servos take. A Dynamixel would ignore any other."""
        pairs = zip(self.each, goals, strict=True)
        return [min(max(round(goal), servo.stored.low), servo.stored.high) for servo, goal in pairs]

    def check(self, ticks: Array) -> None:
        for servo, at in zip(self.each, ticks, strict=True):
            if objection := servo.objection(at):
                raise ServoFault(objection)

    def _servo_joint(
        self,
        make: Vendor,
        joint: JointOptions,
        stored: EepromSettings,
        motor: MotorCalibration | None,
        lies_at: float | None,
    ) -> ServoJoint:
        per_tick = joint.travel / TURN
        zero = float(MIDDLE)
        if motor and motor.homing_offset != stored.homing_offset:
            raise KinselfError(
                f"{joint.name}: the servo's homing offset is {stored.homing_offset}, and the "
                f"LeRobot file says {motor.homing_offset}. The file is from another arm, or from "
                "an earlier calibration. Use the right one, or run `lerobot-calibrate`."
            )
        if motor and motor.drive_mode and make is FEETECH and joint.per_turn is None:
            per_tick = -per_tick  # a Dynamixel reverses by itself
        if joint.homing_offset not in (None, stored.homing_offset):
            shift = shortest(make.offset_sign * (stored.homing_offset - (joint.homing_offset or 0)))
            zero += shift
            self.notes.append(
                f"{joint.name}: its zero was rewritten, a joint offset of {shift * per_tick:.3f}. "
                "This is allowed for, so limits, poses and the model stay true."
            )
        sweep = (motor.range_min, motor.range_max) if motor else (stored.low, stored.high)
        if joint.min is None or joint.max is None:
            if not (motor or stored.calibrated):
                raise KinselfError(
                    f"The limits of {joint.name} are unknown. Show them by hand with `kinself "
                    "init`, or give LeRobot's calibration with --lerobot FILE."
                )
            low, high = self._calibrated_range(joint, sweep, lies_at)
        else:
            low, high = sorted(zero + end / per_tick for end in (joint.min, joint.max))
            turns = TURN * math.floor((zero + _given_home(joint) / per_tick) / TURN)
            zero -= turns
            low -= turns
            high -= turns
        floor = max(stored.low, WRAP_MARGIN)
        ceiling = min(stored.high, TURN - 1 - WRAP_MARGIN)
        if min(high, ceiling) - max(low, floor) < END_MARGIN:
            raise KinselfError(f"{joint.name} has no room to move. Run `kinself init` again.")
        limits = max(low, floor), min(high, ceiling)
        recorded = sweep if motor or self._calibrated else None
        servo = ServoJoint(joint, make, stored, zero, per_tick, *limits, recorded, lies_at)
        if low < floor - 1 or high > ceiling + 1:
            self.notes.append(
                f"{joint.name} is kept within {servo.limits[0]:.2f} to {servo.limits[1]:.2f}: its "
                "servo has limits of its own, or its encoder wraps there. `lerobot-calibrate` "
                "centres a servo on its range."
            )
        return servo

    def _calibrated_range(
        self, joint: JointOptions, sweep: tuple[int, int], lies_at: float | None
    ) -> tuple[float, float]:
        low, high = sweep
        if high - low < MIN_SWEEP:
            raise KinselfError(
                f"{joint.name} was calibrated from {low} to {high}: it was hardly moved. Run "
                "`lerobot-calibrate` again, and move this joint from end to end too."
            )
        hinged = not joint.rolls and joint.name.endswith(PRESET_JOINTS)
        if high - low <= (MAX_HINGE_SWEEP if hinged else MAX_SWEEP):
            return low + end_margin(joint), high - end_margin(joint)
        if (low, high) != (0, TURN - 1):  # which is how LeRobot says that it turns freely
            swept = f"{joint.name} was calibrated from {low} to {high}, nearly a whole turn"
            if not joint.rolls:
                raise KinselfError(
                    f"{swept}: it crossed the encoder's wrap, so its limits are unknown. Run "
                    "`lerobot-calibrate` again, starting with this joint in mid-range."
                )
            self.notes.append(f"{swept}. It is kept within a quarter turn each way, for its cable.")
        middle = lies_at % TURN if joint.rolls and lies_at is not None else MIDDLE
        return middle - UNMEASURED, middle + UNMEASURED

    def _rest(self) -> list[float] | None:
        """A limp arm lies against its end stops, a little outside the limits."""
        if any(a.joint.rest is None and a.joint.kind != "gripper" for a in self.each):
            return None
        configuration = []
        for servo in self.each:
            low, high = servo.limits
            rest = low if servo.joint.rest is None else servo.joint.rest
            configuration.append(min(max(rest, low), high))
            if abs(configuration[-1] - rest) > LARGEST_JUMP * abs(servo.per_tick):
                self.notes.append(
                    f"There is no rest pose, because the rest of {servo.joint.name} lies outside "
                    "its limits. Correct it, or delete it."
                )
                return None
        return configuration

    def _describe(self) -> ArmInfo:
        joints = []
        home = []
        for servo in self.each:
            joint = servo.joint
            low, high = servo.limits
            named = {"name": joint.name, "kind": joint.kind, "swept": servo.swept}
            joints.append(named | {"min": low, "max": high, "max_velocity": servo.top_speed})
            inside = min(max(servo.home, low), high)
            near = abs(inside - servo.home) <= 2 * WRAP_MARGIN * abs(servo.per_tick)
            home.append(inside if near or joint.home is None else joint.home)
        try:
            return validate(ArmInfo, {"joints": joints, "home": home, "rest": self._rest()})
        except Refusal as refusal:
            raise KinselfError(f"Bad setting for [servos]. {refusal}") from None


def end_margin(joint: JointOptions) -> int:
    """A gripper must close fully, and is too weak to harm itself."""
    return 0 if joint.kind == "gripper" else END_MARGIN


def _given_home(joint: JointOptions) -> float:
    """Within limits that the settings give, the nearest to 0 unless they name it."""
    if joint.home is not None:
        return joint.home
    return 0.0 if joint.min is None or joint.max is None else min(max(0, joint.min), joint.max)
