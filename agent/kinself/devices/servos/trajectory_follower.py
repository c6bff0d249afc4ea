"""Carries out commands on the servos. Every call blocks, so all of them belong on one thread."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from kinself.devices.servos import health, torque
from kinself.devices.servos.bus import Bus
from kinself.devices.servos.gripper import Grippers
from kinself.devices.servos.joint_mapping import TICKS_PER_RADIAN, JointMapping
from kinself.devices.servos.lag_model import LagModel
from kinself.devices.servos.move import (
    ARRIVED_TICKS,
    LANDING_TICKS,
    ROUGH_TICKS,
    Alarm,
    Contact,
    Halted,
    Move,
)
from kinself.devices.servos.options import ServoOptions
from kinself.devices.servos.stepper import Clock, Stepper
from kinself.devices.servos.trajectory import TRIAL_TICKS, Trajectory
from kinself.geometry import Array
from kinself.protocol.devices import Outcome


class TrajectoryFollower:
    """Keeps what lasts from one command to the next, above all the lag model."""

    def __init__(
        self, bus: Bus, mapping: JointMapping, options: ServoOptions, clock: Clock = time
    ) -> None:
        self.stepper = Stepper(bus, mapping, clock, options.stall_effort)
        self.tracking_error = np.zeros(len(mapping.each))  # most ticks off the latest path
        self._bus = bus
        self._mapping = mapping
        self._max_lag = options.stall_lag * TICKS_PER_RADIAN
        self._model = LagModel.prior(self.stepper.position, self.stepper.lag)
        self.engaged = False
        self._verified = False  # whether the servos have shown that they follow
        self._was_gripping = False

    def engage(self) -> None:
        self.stepper.goals, was_on = torque.engage(self._bus, self._mapping)
        self.stepper.sense()  # a Dynamixel counts its turns afresh when the torque comes on
        self._verified &= was_on
        if not (was_on and self.engaged):
            self._model = LagModel.prior(self.stepper.position, self.stepper.lag)
        self.engaged = True

    def follow(
        self,
        path: Array,
        times: Array,
        halted: Callable[[], bool],
        *,
        landing: bool = False,
        rough: bool = False,
        onward: bool = False,
    ) -> tuple[Outcome, str]:
        """`path` is in joint values. Call `engage` first.

        When `landing`, the arm slows down early, and then lays its weight on what is under it.
        A `rough` move leaves a small error at its end. One that goes `onward` need not be still.
        """
        arm = self.stepper.arm
        trajectory = Trajectory(self._mapping.ticks(path), times)
        self.tracking_error = np.zeros(len(arm))
        if np.abs(trajectory.points[0, arm] - self.stepper.position).max() > self._max_lag:
            return "rejected", "The arm was moved as the command came. Send it again."
        trajectory = trajectory if self._verified else trajectory.cautious()
        move = self._prepare(trajectory.landing(arm) if landing else trajectory, halted)
        rest = trajectory.points[-1, arm] if landing else None
        outcome, message = self._execute(move, rest, rough=rough, onward=onward)
        self._model = move.model
        self.tracking_error[arm] = move.tracking_error
        travelled = np.ptp(trajectory.points[:, arm], axis=0).max()
        self._verified |= bool(outcome == "done" and travelled > TRIAL_TICKS / 2)
        return outcome, message

    def _prepare(self, trajectory: Trajectory, halted: Callable[[], bool]) -> Move:
        stepper = self.stepper
        arm = stepper.arm
        grippers = Grippers(trajectory.of(~arm), stepper.goals[~arm], stepper.reading.ticks[~arm])
        model = self._model.at_rest(stepper.position, stepper.lag)
        if grippers.releases or stepper.gripping != self._was_gripping:
            model = model.expecting_load_change()
        self._was_gripping = stepper.gripping
        return Move(stepper, model, trajectory.of(arm), grippers, self._max_lag, halted)

    def _execute(
        self, move: Move, rest: Array | None, *, rough: bool, onward: bool
    ) -> tuple[Outcome, str]:
        try:
            if rest is None:
                move.run(ROUGH_TICKS if rough else ARRIVED_TICKS, onward=onward)
            else:
                self._land(move, rest)
        except Halted:
            move.hold()
            return "stopped", ""
        except Alarm as alarm:
            move.hold()
            return "blocked", str(alarm)
        except Contact as contact:
            move.back_off()
            servos = np.array(self._bus.ids)[self.stepper.arm][contact.joints]
            names = ", ".join(map(self._bus.label, servos))
            held_back = f"Held back: {names}. The arm has backed off, and holds."
            return "blocked", health.alarm(self._bus, self.stepper.reading) or held_back
        return "done", ""

    def _land(self, move: Move, rest: Array) -> None:
        """Contact close to the end is the arm's arrival. One that grips something keeps holding."""
        try:
            move.run(LANDING_TICKS)
        except Contact:
            if np.abs(rest - self.stepper.position).max() >= LANDING_TICKS:
                raise
            if self.stepper.gripping:
                move.hold()
        if not self.stepper.gripping:
            move.lay_down()
