"""The MuJoCo arm and its webcam, on the broker."""

from __future__ import annotations

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from kinself.condition import alongside
from kinself.devices.bridge import ArmBridge
from kinself.devices.camera.detector import FrameDetections, MarkerDetector
from kinself.devices.camera.frame_rate import AGENT_TOPICS, AgentActivity
from kinself.devices.camera.images import Image, encode_jpeg
from kinself.devices.camera.outline_server import OutlineServer
from kinself.devices.camera.overlay import draw_scene
from kinself.devices.camera.service import ObservationPublisher
from kinself.devices.camera.snapshots import SnapshotServer
from kinself.devices.camera.source import Frame
from kinself.devices.mujoco.arm import MujocoArm
from kinself.devices.mujoco.options import MujocoOptions
from kinself.devices.mujoco.webcam import Webcam
from kinself.devices.mujoco.world import load_world
from kinself.devices.sim import owner_hand
from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.mqtt.connection import Connection
from kinself.settings import Address

CAMERA = "mujoco"


class Simulation:
    """An arm bridge and a camera in one. A thread of its own renders, and detects the markers."""

    def __init__(self, options: MujocoOptions) -> None:
        self.world = load_world(options)
        self.arm = MujocoArm(self.world, options.speedup)
        self._fps = options.fps
        self._render_thread = ThreadPoolExecutor(1, "mujoco")
        self._webcam = self._render_thread.submit(Webcam, self.world, options).result()
        self._detector = MarkerDetector(self._webcam.lens, self.world.markers)

    def snapshot(self) -> Image:
        """What the camera sees now, with what the detector makes of it."""
        qpos = self.arm.data.qpos.copy()
        rendering = self._render_thread.submit(self._render_and_detect, qpos, time.monotonic())
        return draw_scene(*rendering.result())

    def close(self) -> None:
        """Releases the renderer and its thread."""
        self._render_thread.submit(self._webcam.close)
        self._render_thread.shutdown()

    async def run(self, address: Address, shutdown: asyncio.Event) -> None:
        """Serves the arm and the camera until `shutdown` is set."""
        bridge = ArmBridge(address, self.arm)
        snapshots = SnapshotServer(CAMERA)
        agent = AgentActivity()
        outlines = OutlineServer(CAMERA, agent)

        def on_message(topic: str, payload: bytes, retained: bool) -> None:
            for listener in snapshots, agent, outlines:
                listener.on_message(topic, payload, retained)

        topics = snapshots.request_topic, outlines.look_topic, *AGENT_TOPICS
        requests = Connection(address, topics, on_message)
        guiding = Connection(address, [owner_hand.TOPIC], self.arm.hand.on_message)
        frames = self._publish_frames(bridge.connection, snapshots, outlines)
        try:
            async with alongside(self.arm.run(), frames, requests.run(), guiding.run()):
                await bridge.run(shutdown)
        except* KinselfError as errors:
            raise errors.exceptions[0] from None

    async def _publish_frames(
        self, connection: Connection, snapshots: SnapshotServer, outlines: OutlineServer
    ) -> None:
        loop = asyncio.get_running_loop()
        publisher = ObservationPublisher(connection, CAMERA)
        while True:
            exposed = time.monotonic()
            render = partial(self._render_and_detect, self.arm.data.qpos.copy(), exposed)
            image, detections = await loop.run_in_executor(self._render_thread, render)
            fields = await asyncio.to_thread(
                outlines.examine, Frame(image, exposed), detections.markers
            )
            publisher.send(detections, exposed, **fields)
            await snapshots.answer(connection, partial(encode_jpeg, image))
            await asyncio.sleep(exposed + 1 / self._fps - time.monotonic())

    def _render_and_detect(self, qpos: Array, exposed: float) -> tuple[Image, FrameDetections]:
        image = self._webcam.expose(qpos)
        return image, self._detector.detect(image, exposed)
