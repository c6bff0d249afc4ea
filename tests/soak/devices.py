"""The simulated arm or its camera as a process of its own: `arm|camera BROKER FOLDER`.

The joints are in a file that both map, so the arm stays where it is when its bridge is killed.
"""

import asyncio
import sys
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr, run_until_signal
from kinself.devices.bridge import ArmBridge
from kinself.devices.sim.arm import SimArm
from kinself.devices.sim.camera import SimCamera
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.mqtt.connection import Connection
from kinself.settings import Address

OPTIONS = SimOptions(delay=0, fps=150, speedup=300)


class SharedArm(SimArm):
    """Keeps its joints in the shared file."""

    def __init__(self, folder):
        self._shared = None
        super().__init__(GroundTruthArm.load("desk"), OPTIONS)
        self._shared = np.memmap(folder / "joints", float, "r+")

    @property
    def _resting(self):
        return np.array(self._shared)

    @_resting.setter
    def _resting(self, joints):
        if self._shared is not None:
            self._shared[:] = joints


class CachingCamera(SimCamera):
    """Computes the markers only when the arm has moved."""

    _joints = None

    def expose(self):
        if (joints := self._arm.joints.tolist()) != self._joints:
            self._joints = joints
            self._frame = super().expose()
        return self._frame


class LoggingBridge(ArmBridge):
    """Prints the id of each command that moves the arm."""

    async def _move(self, command, path, times):
        print(f"moved {command.id}", flush=True)
        await super()._move(command, path, times)


def main(role, broker, folder):
    address = Address(broker=broker)
    arm = SharedArm(Path(folder))

    async def film(_shutdown):
        connection = Connection(address, [], lambda *_: None, role="camera")
        await asyncio.gather(connection.run(), CachingCamera(arm, OPTIONS).run(connection))

    log_to_stderr("error", "json")
    run_until_signal(LoggingBridge(address, arm).run if role == "arm" else film)


if __name__ == "__main__":
    main(*sys.argv[1:])
