"""A simulated arm with a solid shape, among the things on its table."""

from __future__ import annotations

import asyncio
import time
from collections import deque

import numpy as np

from kinself.condition import until_set
from kinself.devices.sim.arm import SimArm, resample
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.shape import ArmShape
from kinself.devices.sim.table import TableScene
from kinself.devices.sim.things import Thing
from kinself.geometry import Array
from kinself.protocol.devices import Outcome

MAX_CARRIED = 2000
TICK_SECONDS = 0.01  # between two updates of the scene


class TableArm(SimArm):
    """Moves in small steps, each of which may push, grasp or release a thing, or be blocked."""

    def __init__(self, body: GroundTruthArm, shape: ArmShape, options: SimOptions) -> None:
        super().__init__(body, options)
        self.shape = shape
        self.carried: deque[Array] = deque(maxlen=MAX_CARRIED)  # the fingertips' places with a load
        things = [*map(Thing.of, options.cubes), *map(Thing.of, options.things)]
        self.scene = TableScene(shape, {thing.name: thing for thing in things})

    @property
    def joints(self) -> Array:
        """The encoders' readings. A gripper that holds a thing reads its width."""
        joints = super().joints.copy()
        if self.scene.held:
            joints[self.shape.gripper.joint] = self.shape.gripper.reading(self.scene.held_width)
        return joints

    @property
    def gripping(self) -> bool:
        return self.scene.held is not None

    @property
    def gap(self) -> float:
        """Between the fingers, in metres."""
        return float(self.shape.gripper.gap(self.joints[self.shape.gripper.joint]))

    def fingertips(self) -> Array:
        """The true `world_from_fingertips`, whose x axis points to the moving finger."""
        return np.asarray(self.shape.fingertips(self.body.links(self.joints[None]))[0])

    async def _play(
        self, path: Array, times: Array, halt: asyncio.Event
    ) -> tuple[Outcome, str] | None:
        gripper = self.shape.gripper
        steps, step_times = resample(np.vstack([self._resting, path[1:]]), times)
        began = time.monotonic()
        done = 0
        while done < len(steps) - 1:
            remaining = (step_times[-1] - step_times[done]) / self.speedup
            if await until_set(halt, min(TICK_SECONDS, remaining)):
                return "stopped", ""
            elapsed = (time.monotonic() - began) * self.speedup
            due = steps[done : step_times.searchsorted(elapsed) + 1]
            gaps = gripper.gap(due[:, gripper.joint])
            links = self.body.links(due)
            reached, obstacle = self.scene.sweep(links, gaps)
            if self.scene.held:
                self.carried.extend(self.shape.fingertips(links[:reached])[:, :3, 3])
            done += reached
            self._resting = steps[done]
            if obstacle:
                self.contacts += 1
                return "blocked", f"The arm touches {obstacle}."
        return None
