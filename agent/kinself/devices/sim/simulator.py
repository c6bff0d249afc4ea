"""The simulated arm and camera, on the broker."""

from __future__ import annotations

import asyncio

import numpy as np
import structlog

from kinself.condition import alongside
from kinself.devices.bridge import ArmBridge
from kinself.devices.camera.snapshots import SnapshotServer
from kinself.devices.sim import owner_hand
from kinself.devices.sim.arm import SimArm
from kinself.devices.sim.camera import SimCamera
from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.table_arm import TableArm
from kinself.devices.sim.table_camera import LOOK_TOPIC, VISITOR, TableCamera
from kinself.errors import Refusal
from kinself.mqtt.connection import Connection
from kinself.protocol.codec import decode
from kinself.settings import Address

log = structlog.get_logger()


class Simulator:
    """An arm bridge and a camera in one, which also obeys `sim/change` and `sim/guide`."""

    def __init__(self, address: Address, body: GroundTruthArm, options: SimOptions) -> None:
        self.arm: SimArm
        self.camera: SimCamera
        self._snapshots: SnapshotServer | None = None
        topics = ["sim/change", owner_hand.TOPIC]
        if body.shape is None:
            self.arm = SimArm(body, options)
            self.camera = SimCamera(self.arm, options)
        else:
            self.arm = TableArm(body, body.shape, options)
            self.camera = TableCamera(self.arm, options)
            self._snapshots = self.camera.snapshots
            topics += [self._snapshots.request_topic, LOOK_TOPIC]
        self._bridge = ArmBridge(address, self.arm)
        self._requests = Connection(address, topics, self._on_message)
        self._intact = body, self.camera.world_from_camera

    def inject(self, fault: InjectedFault) -> None:
        """Applies a fault to the arm, the camera, the base marker or the load, or shows a hand."""
        markers, base = self.camera.objects, self.camera.options.base
        if fault.cause == "repaired":
            self.arm.body, self.camera.world_from_camera = self._intact
            markers[base] = np.eye(4)
            if isinstance(self.camera, TableCamera):
                self.camera.visitor = None
        elif fault.cause == "marker_moved":
            markers[base] = markers[base] @ fault.marker_displacement()
        elif fault.cause == "camera_moved":
            displacement = fault.camera_displacement()
            self.camera.world_from_camera = self.camera.world_from_camera @ displacement
        elif fault.cause not in ("dropped", "visitor"):
            self.arm.body = fault.of_body(self.arm.body, self.arm.joints)
        elif not (isinstance(self.arm, TableArm) and isinstance(self.camera, TableCamera)):
            raise Refusal("invalid", "This arm has no table. Simulate the arm so101.")
        elif fault.cause == "dropped":
            self.arm.scene.drop()
        else:
            self.camera.visitor, self.camera.watches = VISITOR, True

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._snapshots:
            self._snapshots.on_message(topic, payload, retained)
        if topic == LOOK_TOPIC and isinstance(self.camera, TableCamera):
            self.camera.asked = True
        self.arm.hand.on_message(topic, payload, retained)
        try:
            if topic == "sim/change" and not retained:
                fault = decode(InjectedFault, payload)
                self.inject(fault)
                log.info("changed", **fault.model_dump(exclude_none=True))
        except Refusal as refusal:
            log.warning("ignored a message on sim/change", why=refusal.message)

    async def run(self, shutdown: asyncio.Event) -> None:
        """Serves the arm and the camera until `shutdown` is set."""
        async with alongside(self.camera.run(self._bridge.connection), self._requests.run()):
            await self._bridge.run(shutdown)
