"""One command: feed-forward control along its path, then trimming, under watch for contact.

Each goal is the point of the path plus the lag that the joint needs there. A servo runs to its goal
whether or not anybody still watches, so whatever becomes of this program, the arm ends a short step
further along the path, and holds. Units are ticks and seconds.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from kinself.devices.servos import health
from kinself.devices.servos.contact import ContactDetector
from kinself.devices.servos.gripper import Grippers
from kinself.devices.servos.lag_model import LagModel
from kinself.devices.servos.motion_filter import WINDOW, Motion, MotionFilter
from kinself.devices.servos.stepper import STEP_SECONDS, Stepper
from kinself.devices.servos.trajectory import DIFFERENCE_SECONDS, Trajectory, nearest
from kinself.devices.servos.trimmer import Trimmer
from kinself.geometry import Array, Mask

MAX_STEP_SECONDS = 0.04  # of the path's own time: a late step slows the move, and never jumps
MAX_LAG_SECONDS = 0.5  # how far back along the path the arm is looked for
MIN_SPEED = 2.0  # from which a joint's friction is fed forward
GENTLE_START = 40.0  # the most speed around the first moment of a path that begins with a ramp
UNMOVED_TICKS = 4  # a path that spans no more asks for no motion
ALARM_READINGS = 3
LONG_PAUSE_READINGS = 3  # of stale ones, after which the velocities are wrong for a while

# How close a joint must come to the end of its path.
ARRIVED_TICKS = 2.0
CARRIED_TICKS = 4.0  # with an object in the hand, which may be standing on the table
ROUGH_TICKS = 8.0  # where the agent asks for no more, or after a move that was cut short
LANDING_TICKS = 65.0  # from the rest pose, where the arm may already lie on something
SINKING_TICKS = 1.0  # in each step, by which a servo gives way to the arm's weight

STILL_READINGS = 4
STILL_TICKS = 1
ONWARD_TICKS = 12  # over those readings: an arm that is no faster will not overshoot
STILL_GRIPPER_TICKS = 3
MAX_TRIMMING_READINGS = 40
MAX_UNWATCHED_TRIMMING_READINGS = 20  # two pushes, as somebody may be holding the arm
MAX_SETTLING_READINGS = 150


class Halted(Exception):
    """A halt was asked for."""


class Alarm(Exception):
    """A servo reports a fault, which the message names."""


class Contact(Exception):
    """The arm's `joints` have met resistance."""

    def __init__(self, joints: Mask) -> None:
        self.joints = joints


class Move:
    """After `run` has raised, call `hold` or `back_off`.

    `model` is updated on the way. `tracking_error` is each joint's largest distance from the path.
    """

    def __init__(
        self,
        stepper: Stepper,
        model: LagModel,
        trajectory: Trajectory,
        grippers: Grippers,
        max_lag: float,
        halted: Callable[[], bool],
    ) -> None:
        self.model = model
        self.tracking_error = np.zeros(stepper.arm.sum())
        self._stepper = stepper
        self._trajectory = trajectory
        self._grippers = grippers
        self._halted = halted
        self._only_grips = (
            grippers.move and np.ptp(trajectory.points, axis=0).max() <= UNMOVED_TICKS
        )
        # The feed-forward for an abrupt start is built up beforehand.
        abrupt = np.abs(trajectory.derivatives(0.0)[0]).max() > GENTLE_START
        lead_in = DIFFERENCE_SECONDS if abrupt else STEP_SECONDS
        self._path_time = 0.0 if self._only_grips else -lead_in
        self._ending = False
        self._alarms = 0
        self._unreliable_readings = 0
        self._recent: deque[Array] = deque(maxlen=STILL_READINGS)
        self._detector = ContactDetector(model, max_lag, stepper.max_efforts)
        now = stepper.clock.monotonic()
        self._filter = MotionFilter(now, stepper.position, self._goals, STEP_SECONDS)

    def run(self, tolerance: float, *, onward: bool = False) -> None:
        """The arm is not pushed over the last `tolerance` ticks, nor, if `onward`, waited for."""
        self._stepper.start()
        trimmer = self._grip() if self._only_grips else self._track(tolerance)
        self._settle(trimmer, MAX_TRIMMING_READINGS, ONWARD_TICKS if onward else STILL_TICKS)

    def lay_down(self) -> None:
        """Draws each goal slowly to its joint, until the servos carry nothing.

        An arm that was let go at once would drop through its backlash, and strike its support.
        """
        self._ending = True
        for _ in range(MAX_SETTLING_READINGS):
            lag = self._stepper.lag
            if np.abs(lag).max() <= SINKING_TICKS:
                return
            if self._halted():
                raise Halted
            self._step(self._goals - np.clip(lag, -SINKING_TICKS, SINKING_TICKS), 0 * lag)

    def hold(self) -> None:
        self._stepper.sense()
        self._end_at(self._stepper.position)

    def back_off(self) -> None:
        self.model = self._detector.before_contact()
        self._end_at(self.model.ticks)

    @property
    def _goals(self) -> Array:
        return np.asarray(self._stepper.goals[self._stepper.arm])

    def _grip(self) -> Trimmer:
        """Moves the grippers alone. The arm keeps its goals, and yields to the jaws' reaction."""
        goals = self._goals
        zeros = np.zeros_like(goals)
        elapsed = STEP_SECONDS
        while self._path_time < self._trajectory.times[-1]:
            self._path_time += min(elapsed, MAX_STEP_SECONDS)
            elapsed = self._step(goals, zeros)
        return Trimmer(self._stepper.position, np.inf, goals, zeros)

    def _track(self, tolerance: float) -> Trimmer:
        """Sends the goals along the path. Returns the trimmer for its end."""
        trajectory = self._trajectory
        tolerance = max(tolerance, CARRIED_TICKS * self._stepper.gripping)
        # Until a joint moves, it keeps the share of its friction that it rests against.
        resting = self._stepper.lag - self.model.load(self._stepper.position)
        direction = resting / np.maximum(self.model.friction, 1)
        moved = np.zeros(len(direction), bool)
        elapsed = STEP_SECONDS
        pace = 1.0
        while self._path_time < trajectory.times[-1] + DIFFERENCE_SECONDS:
            self._path_time += min(elapsed, MAX_STEP_SECONDS)
            pace += (MAX_STEP_SECONDS / max(elapsed, MAX_STEP_SECONDS) - pace) / 2
            velocity, acceleration = trajectory.derivatives(self._path_time)
            moving = np.abs(velocity) > MIN_SPEED
            moved |= moving
            direction = np.where(moving, np.sign(velocity), direction)
            ticks = trajectory.at(self._path_time)
            wanted = Motion(ticks, pace * velocity, pace**2 * acceleration, direction)
            elapsed = self._step(ticks + self.model.lag(wanted), wanted.acceleration)
        return Trimmer(trajectory.points[-1], tolerance, self._goals, moved * direction)

    def _end_at(self, target: Array) -> None:
        """Gives up the path. A gripper keeps its goal, so that nothing falls."""
        self._ending = True
        self._recent.clear()
        goals = target + self.model.load(target)
        trimmer = Trimmer(target, ROUGH_TICKS, goals, np.zeros_like(goals))
        self._settle(trimmer, MAX_UNWATCHED_TRIMMING_READINGS)

    def _settle(self, trimmer: Trimmer, trimming_readings: int, still: int = STILL_TICKS) -> None:
        """Waits until the arm rests on its target, and the grippers have stopped."""
        stepper = self._stepper
        for count in range(MAX_SETTLING_READINGS):
            self._step(trimmer.goals, np.zeros_like(trimmer.goals))
            clipped = np.abs(trimmer.goals - self._goals) > 1  # by the servo's own limits
            trimmable = ~clipped & (count < trimming_readings)
            arrived = not (trimmer.off_target(stepper.position) & trimmable).any()
            if arrived and self._at_rest(still) and (self._ending or not self._detector.suspicious):
                break
            trimmer.update(stepper.position, self.model, trimmable)
        trimmer.relax(self.model, ~clipped)
        if self._ending and self._grippers.move:  # or a light touch could lift what it has met
            stepper.relax_idle_grippers()
        stepper.finish(trimmer.goals)

    def _at_rest(self, still: int) -> bool:
        slack = np.where(self._stepper.arm, still, STILL_GRIPPER_TICKS)
        still = (np.ptp(self._recent, axis=0) <= slack).all()
        return bool(still and len(self._recent) == STILL_READINGS)

    def _step(self, goals: Array, acceleration: Array) -> float:
        """Sends the arm's goals, and reads the servos a step later. Returns the seconds taken."""
        stepper = self._stepper
        began = stepper.clock.monotonic()
        if self._ending:
            stepper.send(goals, stepper.goals[~stepper.arm])
            stepper.wait(self._halted)
        else:
            if self._halted():
                raise Halted
            jaws = stepper.reading.ticks[~stepper.arm]
            stepper.send(goals, self._grippers.goals(self._path_time, jaws))
            self._filter.add_command(stepper.clock.monotonic(), self._goals, acceleration)
            paused = stepper.wait(self._halted) >= LONG_PAUSE_READINGS
            self._unreliable_readings = WINDOW if paused else max(self._unreliable_readings - 1, 0)
            self._monitor()
        self._recent.append(stepper.reading.ticks)
        return stepper.clock.monotonic() - began

    def _monitor(self) -> None:
        """Learns from the latest reading, and raises if the move must end."""
        stepper = self._stepper
        reading = stepper.reading
        position = stepper.position
        self._alarms = self._alarms + 1 if any(reading.alarms) else 0
        if self._alarms >= ALARM_READINGS:
            raise Alarm(health.alarm(stepper.bus, reading))
        recent = self._trajectory.between(
            self._path_time - MAX_LAG_SECONDS, self._path_time + MAX_STEP_SECONDS
        )
        self.tracking_error = np.maximum(
            self.tracking_error, np.abs(nearest(recent, position) - position)
        )
        measured = self._filter.measure(stepper.clock.monotonic(), position)
        if self._unreliable_readings or self._only_grips:
            return
        touching = self._detector.touching(self.model, measured, reading.efforts[stepper.arm])
        if touching.any():
            raise Contact(touching)
        self.model = self.model.updated(measured)
