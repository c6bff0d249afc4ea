"""The MuJoCo arm as a driver for the bridge. Its physics keeps pace with the clock."""

from __future__ import annotations

import asyncio
import time
from dataclasses import dataclass

import mujoco
import numpy as np

from kinself.condition import until_set
from kinself.devices.mujoco.world import SLIDE, World
from kinself.devices.sim.owner_hand import OwnerHand
from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.protocol.devices import Outcome

TICK_SECONDS = 0.01  # between two setpoints for the servos
MAX_TICKS = 50  # at a time: a slow computer gets a slow arm, and still hears a stop
# Each is for a hinge joint, in radians, and for a slide joint, in metres.
ENCODER_STEP = 2 * np.pi / 4096, 1e-4
STALL_ERROR = 0.1, 0.015
REST_SPEED = 0.01, 0.002  # per second

STALL_SECONDS = 0.1
MAX_SETTLING_SECONDS = 1.0


@dataclass(eq=False)
class _Motion:
    """The trajectory that is being followed."""

    path: Array
    times: Array  # on the simulation's clock
    halt: asyncio.Event
    end: asyncio.Future[tuple[Outcome, str]]
    stalled_for: float = 0.0


class MujocoArm:
    """Feeds a trajectory to position servos as it is, so they lag and sag as their gains allow.

    It stands for the plainest bridge: it compensates nothing, and reports no tracking error.
    """

    has_encoders = True
    temperatures = warning = tracking_error = gripping = None

    def __init__(self, world: World, speedup: float = 1) -> None:
        self.info = world.info
        self.model = world.model
        self.data = mujoco.MjData(world.model)
        self.hand = OwnerHand(world.info)
        self.moves = 0
        self.seconds_moving = 0.0
        self._speedup = speedup
        self._servos = world.actuators
        self._qpos = world.model.jnt_qposadr[world.joints]
        self._dofs = world.model.jnt_dofadr[world.joints]
        slides = (world.model.jnt_type[world.joints] == SLIDE).astype(int)
        self._encoder_step = np.array(ENCODER_STEP)[slides]
        self._stall_error = np.array(STALL_ERROR)[slides]
        self._rest_speed = np.array(REST_SPEED)[slides]
        self._grippers = np.array([joint.kind == "gripper" for joint in world.info.joints])
        self._motion: _Motion | None = None
        self._guided: tuple[Array, Array] | None = None  # the hand's path, and its monotonic times
        self.data.qpos[:] = world.start
        self.data.ctrl[self._servos] = world.info.home
        mujoco.mj_step(self.model, self.data, nstep=round(1 / self.model.opt.timestep))

    @property
    def joints(self) -> Array:
        """The encoders' readings, which are quantised."""
        ticks = np.round(self.data.qpos[self._qpos] / self._encoder_step)
        return np.asarray(ticks * self._encoder_step)

    async def follow(self, path: Array, times: Array, halt: asyncio.Event) -> tuple[Outcome, str]:
        """Follows a path (k, n) at its times (k,), in seconds. It needs `run` to be running."""
        # From the servos' setpoints, not their readings, or the arm would first drop by its sag.
        path = np.vstack([self.data.ctrl[self._servos], path[1:]])
        began = self.data.time
        end = asyncio.get_running_loop().create_future()
        self._motion = _Motion(path, began + times, halt, end)
        try:
            outcome: tuple[Outcome, str] = await end
            return outcome
        finally:
            self._motion = None
            self.moves += 1
            self.seconds_moving += self.data.time - began

    @property
    def is_limp(self) -> bool:
        return self.hand.holds

    async def go_limp(self, halt: asyncio.Event) -> tuple[Outcome, str]:
        """`hand` carries the arm's weight until `halt` is set. Then it sags as its gains allow."""
        self._guided = self.joints[None], np.zeros(1)
        try:
            async for joints, seconds in self.hand.moves(halt):
                times = time.monotonic() + np.array([0, seconds])
                self._guided = np.array([self.joints, joints]), times
                await until_set(halt, seconds + TICK_SECONDS)
        finally:
            self._guided = None
        return "done", ""

    async def run(self) -> None:
        """Steps the physics until cancelled."""
        steps = max(1, round(TICK_SECONDS / self.model.opt.timestep))
        tick = steps * self.model.opt.timestep
        ticks_due = 0.0
        before = time.monotonic()
        try:
            while True:
                now = time.monotonic()
                speedup = self._speedup if self._motion else 1
                ticks_due = min(ticks_due + (now - before) * speedup / tick, MAX_TICKS)
                before = now
                while ticks_due >= 1:
                    ticks_due -= 1
                    if self._motion and (outcome := self._control(self._motion, tick)):
                        self._finish(outcome)
                        ticks_due = 0
                    self.advance(steps)
                    if self._guided:
                        self._carry(*self._guided)
                await asyncio.sleep(TICK_SECONDS)
        finally:
            self._finish(("stopped", "The simulation ended."))

    def advance(self, steps: int) -> None:
        """Steps the physics, and raises if it has become unstable."""
        mujoco.mj_step(self.model, self.data, nstep=steps)
        if self.data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number:
            raise KinselfError("The physics blew up. Give the model a smaller timestep.")

    def _carry(self, path: Array, times: Array) -> None:
        """Puts the arm where the hand is. Its servos follow, and so exert nothing."""
        joints = [np.interp(time.monotonic(), times, column) for column in path.T]
        self.data.qpos[self._qpos] = self.data.ctrl[self._servos] = joints
        self.data.qvel[self._dofs] = 0

    def _finish(self, outcome: tuple[Outcome, str]) -> None:
        if self._motion and not self._motion.end.done():
            self._motion.end.set_result(outcome)
        self._motion = None

    def _control(self, motion: _Motion, tick: float) -> tuple[Outcome, str] | None:
        """Sets the next setpoints, or returns the outcome."""
        if motion.halt.is_set():
            return "stopped", ""
        data = self.data
        setpoints = data.ctrl[self._servos]
        positions = data.qpos[self._qpos]
        speeds = np.abs(data.qvel[self._dofs])
        errors = np.where(self._grippers, 0, np.abs(setpoints - positions) / self._stall_error)
        stalled = ((errors > 1) & (speeds < self._stall_error)).any()  # lagging is not stalling
        motion.stalled_for = motion.stalled_for + tick if stalled else 0.0
        seconds_past_end = data.time - motion.times[-1]
        overdue = seconds_past_end > MAX_SETTLING_SECONDS
        if motion.stalled_for >= STALL_SECONDS or (overdue and errors.max() > 1):
            data.ctrl[self._servos] = np.where(self._grippers, setpoints, positions)
            return "blocked", f"{self.info.joints[errors.argmax()].name} does not follow."
        at_rest = (speeds < self._rest_speed).all() and not stalled
        if overdue or (seconds_past_end > tick and at_rest):
            return "done", ""
        data.ctrl[self._servos] = [np.interp(data.time, motion.times, q) for q in motion.path.T]
        return None
