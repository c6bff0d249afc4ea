"""A simulated SO-101 with any cameras, fixed or on its wrist, each of which a test may unplug.

They report corners with noise. As in a real camera, a marker's error stays while nothing moves.
"""

import asyncio
import zlib
from dataclasses import dataclass, field

import numpy as np

from kinself.condition import until_set
from kinself.devices.bridge import ArmBridge
from kinself.devices.sim.camera import view_angle
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.table_arm import TableArm
from kinself.geometry import invert, quaternion_from_rotation, so3_exp, transform
from kinself.mqtt.connection import Connection
from kinself.perception.corners import CameraCalibration
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.protocol.camera import Marker, Observation
from kinself.protocol.values import Orientation
from tests.support.corners import LENS, SIDE, SIZE, corners_of, looking
from tests.support.live import FAST

WIDE_LENS = CameraIntrinsics(
    np.array([[620, 0, 632], [0, 620, 369], [0, 0, 1.0]]), np.array([-0.1, 0.01, 0, 0, 0]), SIZE
)
FRONT = looking([0.5, -0.26, 0.52], [0.09, 0.13, 0.12])
SIDEWAYS = looking([-0.15, -0.42, 0.45], [0.12, 0.12, 0.12])
# As the kit's: beside the hand, and tilted towards the fingers.
FINGERTIPS_FROM_CAMERA = transform(np.array([0, -0.065, -0.08]), so3_exp(np.array([-0.43, 0, 0])))
PIXEL_NOISE = 0.15


@dataclass
class Webcam:
    """`pose` is world_from_camera, or fingertips_from_camera if it is on the arm."""

    name: str
    pose: np.ndarray
    mount: str | None = "room"
    on_arm: bool = False
    lens: CameraIntrinsics = LENS
    calibrated: bool = True
    plugged_in: bool = True
    extra: dict = field(default_factory=dict)  # further fields of its observations

    def observe(self, camera_from_markers, seed):
        reported = self.lens.message if self.calibrated else None
        own = CameraCalibration(camera=self.name, size=SIZE, reported=reported, lens=reported)
        markers = []
        for key, pose in camera_from_markers.items():
            corners = corners_of(pose, self.lens)
            if view_angle(pose) > 72 or not ((corners > 0) & (corners < SIZE)).all():
                continue
            rng = np.random.default_rng([seed, zlib.crc32(pose.round(7).tobytes())])
            corners = rng.normal(corners, PIXEL_NOISE)
            found = own.poses(corners[None], np.array([SIDE]), pose[None])[0]
            orientation = Orientation.of(quaternion_from_rotation(found[:3, :3]))
            place = {"position": found[:3, 3].tolist(), "orientation": orientation}
            markers.append(Marker(id=key, **place, corners=corners.tolist(), side=SIDE))
        return Observation(
            age=0.0, mount=self.mount, size=SIZE, lens=reported, markers=markers, **self.extra
        )


def wrist_camera(**changes):
    usual = {"mount": "arm", "on_arm": True, "lens": WIDE_LENS}
    return Webcam("wrist", FINGERTIPS_FROM_CAMERA, **usual | changes)


class FilmedTable:
    """Positions are in the frame of marker 0, which lies at `base` in the simulator's world."""

    def __init__(self, stage, *cameras, base=(0, 0), seed=0, **options):
        body = GroundTruthArm.load("so101")
        self.stage, self.client, self.seed = stage, stage.client, seed
        self.arm = TableArm(body, body.shape, SimOptions(**FAST | {"cubes": []} | options))
        self.cameras = {camera.name: camera for camera in cameras}
        self.origin = np.array([*base, 0.0])
        self.markers = {"0": transform(self.origin, np.eye(3))}  # in the world
        self._frames = {}

    async def start(self, **settings):
        since = len(self.stage.tap.received)
        self.stage.start("arm", ArmBridge(self.stage.address, self.arm).run)
        self.stage.start("cameras", self._film)
        await self.stage.agent(**{"preset": "so101", "table": True} | settings)
        await self.stage.tap.wait("state", since, arm_online=True, camera_online=True)
        return self

    def _world_from(self, camera):
        return self.arm.fingertips() @ camera.pose if camera.on_arm else camera.pose

    def pixel(self, camera, position):
        """Where a position truly is in that camera's picture."""
        camera = self.cameras[camera]
        point = invert(self._world_from(camera)) @ np.append(position + self.origin, 1)
        return camera.lens.project(point[:3]).tolist()

    @property
    def fingertips(self):
        return self.arm.fingertips()[:3, 3] - self.origin

    @property
    def tip(self):
        return self.arm.tip()[:3, 3] - self.origin

    def _frame(self, camera):
        camera_from_world = invert(self._world_from(camera))
        markers = self.markers if camera.on_arm else self.markers | {"7": self.arm.tip()}
        poses = {key: camera_from_world @ pose for key, pose in markers.items()}
        key = repr(camera.extra), camera.mount, np.array([*poses.values()]).tobytes()
        if self._frames.get(camera.name, [None])[0] != key:
            self._frames[camera.name] = key, camera.observe(poses, self.seed)
        return self._frames[camera.name][1]

    async def _film(self, shutdown):
        connection = Connection(self.stage.address, [], lambda *_: None)
        async with connection.running():
            while not await until_set(shutdown, 0.015):
                for camera in self.cameras.values():
                    if camera.plugged_in:
                        topic = f"camera/{camera.name}/observation"
                        connection.send(topic, self._frame(camera), qos=0)

    async def unplug_at_next_move(self, camera):
        moves = self.arm.moves
        while self.arm.moves == moves:
            await asyncio.sleep(0.001)
        self.cameras[camera].plugged_in = False
