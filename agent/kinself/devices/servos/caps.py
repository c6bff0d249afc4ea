"""The caps on speed and effort, which are set while the bridge runs and put back when it ends.

They live in the servos' working memory, so writing them wears nothing.
"""

from __future__ import annotations

import numpy as np

from kinself.devices.servos.bus import Bus
from kinself.devices.servos.gripper import GENTLE_EFFORT, holding
from kinself.devices.servos.joint_mapping import JointMapping, ServoJoint
from kinself.devices.servos.stepper import Clock
from kinself.geometry import Mask

SPEED_HEADROOM = 2.5  # of the servo's cap over the joint's top speed. Less would prolong a push
NO_SPEED_CAP = 0
EASING = 0.9  # of a gripper's squeeze, kept from one step to the next
EASING_SECONDS = 0.06
MAX_EASING_STEPS = 25


class Caps:
    """Remembers what the registers held before the first `apply`."""

    def __init__(self, bus: Bus, mapping: JointMapping, clock: Clock) -> None:
        self._bus = bus
        self._mapping = mapping
        self._clock = clock
        make = bus.make
        self._own = {
            make.speed_cap: [_speed_cap(servo, make.speed_unit) for servo in mapping.each],
            make.effort_cap: [servo.effort_cap for servo in mapping.each],
        }
        self._at_power_on = {
            make.speed_cap: [NO_SPEED_CAP] * len(mapping.each),
            make.effort_cap: [servo.stored.effort_limit for servo in mapping.each],
        }
        self._found: dict[str, list[int]] = {}
        self.gentle = np.zeros(len(mapping.each), bool)  # the grippers whose effort is lowered

    def apply(self, gentle: Mask | None = None) -> None:
        self.gentle = self.gentle if gentle is None else gentle
        for register in self._own:
            found = self._bus.read(register)
            if register not in self._found:
                # These very values were left by a bridge that was killed.
                left = self._own[register], self._values(register, self._mapping.grippers)
                self._found[register] = self._at_power_on[register] if found in left else found
            if found != (own := self._values(register, self.gentle)):
                self._bus.write(register, own)

    def _values(self, register: str, gentle: Mask) -> list[int]:
        shares = np.where(gentle & (register == self._bus.make.effort_cap), GENTLE_EFFORT, 1)
        return [round(value) for value in shares * self._own[register]]

    def restore(self) -> None:
        if self._found:
            self._ease_grip()
        for register, found in self._found.items():
            self._bus.write(register, found)

    def _ease_grip(self) -> None:
        """Draws a squeezing gripper's goal back until its effort no longer depends on the cap."""
        bus = self._bus
        caps = np.array(self._own[bus.make.effort_cap])
        goals = np.array(bus.read("goal_position"), float)
        if not all(bus.read("torque_enable")):  # a goal would switch a Feetech's torque on
            return
        for _ in range(MAX_EASING_STEPS):
            reading = bus.sense()
            capped = reading.efforts >= 0.98 * caps
            squeezing = self._mapping.grippers & capped & holding(goals, reading.ticks)
            if not squeezing.any():
                return
            goals = np.where(squeezing, reading.ticks + EASING * (goals - reading.ticks), goals)
            bus.write("goal_position", self._mapping.accepted(goals))
            self._clock.sleep(EASING_SECONDS)


def _speed_cap(servo: ServoJoint, unit: float) -> int:
    ticks_a_second = SPEED_HEADROOM * servo.top_speed / abs(servo.per_tick)
    return max(1, round(ticks_a_second / unit)) if servo.stored.caps_speed else NO_SPEED_CAP
