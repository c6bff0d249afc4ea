"""One cycle of the control loop: write the goals, wait one period, and read the servos."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from kinself.devices.servos.bus import Bus, Reading
from kinself.devices.servos.gripper import GENTLE_DEPTH, HOLDING_TICKS, RELEASE_TICKS, holding
from kinself.devices.servos.joint_mapping import WRAP_MARGIN, JointMapping
from kinself.devices.servos.vendors import TURN
from kinself.geometry import Array, Mask

STEP_SECONDS = 0.02
MIN_GOAL_TRAVEL = 2  # a goal that moves so far changes the effort
MIN_GOAL_TRAVEL_AT_REST = 25  # the same for an arm that has yet to start
MAX_STALE_READINGS = 25


class Clock(Protocol):
    """The module `time`, or an emulator's stand-in for it."""

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


class Stepper:
    """The servos' latest goals and reading, in ticks. `arm` marks the joints that are no grippers.

    `max_efforts` has one entry for each of those: the effort at which the joint is straining.
    """

    def __init__(self, bus: Bus, mapping: JointMapping, clock: Clock, stall_effort: float) -> None:
        self.bus = bus
        self.clock = clock
        self.arm = ~mapping.grippers
        self.max_efforts = stall_effort * np.array([a.effort_cap for a in mapping.each])[self.arm]
        self._mapping = mapping
        self._stepped_at = clock.monotonic()
        self._moving = False
        self._goal_travel = 0.0  # how far the goals have gone since a reading last changed
        self.goals = self.sense().ticks

    @property
    def position(self) -> Array:
        return np.asarray(self.reading.ticks[self.arm])

    @property
    def lag(self) -> Array:
        return np.asarray(self.goals[self.arm] - self.position)

    @property
    def gripping(self) -> bool:
        """Whether a gripper is held open by something. One that is held shut grips nothing."""
        ticks = self.reading.ticks
        closes = self._mapping.values(self.goals) < self._mapping.values(ticks)
        return bool((holding(self.goals, ticks) & closes)[~self.arm].any())

    def squeezes_gently(self, end: Array, before: Mask) -> Mask:
        """Which grippers do during a command with that `end`. One that is left alone goes on."""
        ticks, goals = self.reading.ticks, self._mapping.ticks(end)
        closed, opened = self._mapping.ticks(np.array([a.limits for a in self._mapping.each]).T)
        depths = (goals - ticks) * np.sign(self.goals - ticks)
        shallow = depths < GENTLE_DEPTH * np.abs(opened - closed)
        shut = np.abs(goals - closed) <= RELEASE_TICKS  # it cannot be asked for more
        asked = np.where(depths > HOLDING_TICKS, shallow & ~shut, before)
        return np.asarray(asked & (depths >= -RELEASE_TICKS) & ~self.arm & self.gripping)

    def relax_idle_grippers(self) -> None:
        """Takes the last push out of grippers that hold nothing firmly."""
        ticks = self.reading.ticks
        self.goals = np.where(self.arm | holding(self.goals, ticks), self.goals, ticks)

    def sense(self) -> Reading:
        self.reading: Reading = self.bus.sense()
        self._mapping.check(self.reading.ticks)
        return self.reading

    def start(self) -> None:
        self._stepped_at = self.clock.monotonic()
        self._moving = False
        self._goal_travel = 0.0

    def send(self, arm_goals: Array, gripper_goals: Array) -> None:
        before = self.goals
        self.bus.send("goal_position", self._accept(arm_goals, gripper_goals))
        self._goal_travel += np.abs(self.goals - before)[self.arm].max()

    def finish(self, arm_goals: Array) -> None:
        """The last goals are confirmed, since no further step would make up for their loss."""
        self.bus.write("goal_position", self._accept(arm_goals, self.goals[~self.arm]))

    def wait(self, halted: Callable[[], bool]) -> int:
        """Takes the next reading, and returns how many stale ones came before it.

        When the goals advance, the positions change or else the efforts do. Servos that show
        neither are not being updated, as happens to a simulated arm on a busy computer.
        """
        before = self.reading
        straining = (before.efforts[self.arm] >= self.max_efforts).any()
        min_travel = MIN_GOAL_TRAVEL if self._moving else MIN_GOAL_TRAVEL_AT_REST
        must_change = self._goal_travel >= min_travel and not straining
        stale = 0
        while True:
            self.clock.sleep(max(0.0, self._stepped_at + STEP_SECONDS - self.clock.monotonic()))
            self._stepped_at = self.clock.monotonic()
            repeated = self.sense().repeats(before)
            if not (repeated and must_change) or stale == MAX_STALE_READINGS or halted():
                break
            stale += 1
        self._moving = not np.array_equal(self.reading.ticks, before.ticks)
        if stale or not repeated:
            self._goal_travel = 0.0
        return stale

    def _accept(self, arm_goals: Array, gripper_goals: Array) -> list[int]:
        wanted = np.empty(len(self.arm))
        # A goal that carries weight may lie beyond a limit, but never right at the encoder's wrap.
        wanted[self.arm] = np.clip(arm_goals, WRAP_MARGIN / 2, TURN - WRAP_MARGIN / 2)
        wanted[~self.arm] = gripper_goals
        accepted = self._mapping.accepted(wanted)
        self.goals = np.array(accepted, float)
        return accepted
