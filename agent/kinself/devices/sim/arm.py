"""The simulated arm as a driver for the bridge."""

from __future__ import annotations

import asyncio
import time

import numpy as np

from kinself.condition import until_set
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.owner_hand import OwnerHand
from kinself.geometry import Array
from kinself.protocol.devices import Outcome

CONTACT_STEP = 0.005  # radians or metres, of any joint, between two contact tests


def resample(path: Array, times: Array) -> tuple[Array, Array]:
    """The same trajectory in steps of at most `CONTACT_STEP`: configurations, and their times."""
    arc_length = np.append(0, np.cumsum(np.abs(np.diff(path, axis=0)).max(axis=1) + 1e-12))
    even_steps = np.arange(0, arc_length[-1] + CONTACT_STEP, CONTACT_STEP)
    step_times = np.interp(even_steps, arc_length, times)
    return np.column_stack([np.interp(step_times, times, column) for column in path.T]), step_times


class SimArm:
    """An arm without mass, which follows a trajectory exactly until it meets an obstacle."""

    temperatures = warning = tracking_error = None

    def __init__(self, body: GroundTruthArm, options: SimOptions) -> None:
        self.body = body
        self.info = body.info
        self.has_encoders = options.encoders
        self.speedup = options.speedup
        self.executed_paths: list[Array] = []  # the paths of the last 100 commands
        self.hand = OwnerHand(body.info)
        self.moves = 0
        self.moving = False
        self.contacts = 0
        self.obstacles = [(np.array(low), np.array(high)) for low, high in options.obstacles]
        self._resting = np.array(body.info.home)
        self._motion: tuple[Array, Array] | None = None  # a path, and its monotonic times

    @property
    def joints(self) -> Array:
        """The encoders' readings now."""
        if self._motion is None:
            return self.body.readings(self._resting)
        path, times = self._motion
        now = time.monotonic()
        return self.body.readings(np.array([np.interp(now, times, column) for column in path.T]))

    @property
    def gripping(self) -> bool | None:
        return None

    @property
    def is_limp(self) -> bool:
        return self.hand.holds

    def tip(self) -> Array:
        """The true `world_from_tip`."""
        return np.asarray(self.body.tips(self.joints[None])[0])

    async def follow(self, path: Array, times: Array, halt: asyncio.Event) -> tuple[Outcome, str]:
        """Follows a path (k, n) at its times (k,) in seconds. Returns the outcome and a message."""
        path, times, outcome = self._until_obstacle(self.body.readings(path), times)
        self.moves += 1
        self.contacts += outcome == "blocked"
        self.executed_paths = [*self.executed_paths[-99:], path]
        self.moving = True
        try:
            return await self._play(path, times, halt) or (outcome, "")
        finally:
            self.moving = False

    async def go_limp(self, halt: asyncio.Event) -> tuple[Outcome, str]:
        """Only `hand` moves the arm, until `halt` is set."""
        async for joints, seconds in self.hand.moves(halt):
            path = self.body.readings(np.array([self.joints, joints]))
            await self._play(path, np.array([0, seconds * self.speedup]), halt)
        return "done", ""

    async def _play(
        self, path: Array, times: Array, halt: asyncio.Event
    ) -> tuple[Outcome, str] | None:
        """Moves in step with the clock. Returns the outcome only if the move was cut short."""
        self._motion = path, time.monotonic() + times / self.speedup
        halted = await until_set(halt, times[-1] / self.speedup)
        self._resting = self.joints if halted else path[-1]
        self._motion = None
        return ("stopped", "") if halted else None

    def _until_obstacle(self, path: Array, times: Array) -> tuple[Array, Array, Outcome]:
        """Cuts a trajectory just before it enters an obstacle. Leaving one is allowed."""
        if not self.obstacles:
            return path, times, "done"
        steps, step_times = resample(path, times)
        touching = np.any([self.body.touches(steps, *box) for box in self.obstacles], axis=0)
        last_free_steps = np.flatnonzero(touching[1:] & ~touching[:-1])
        if not len(last_free_steps):
            return path, times, "done"
        end = last_free_steps[0]
        before = times < step_times[end]
        path = np.vstack([path[before], steps[end]])
        return path, np.append(times[before], step_times[end]), "blocked"
