"""The simulated camera above a table: it has a lens, and gives corners, outlines and pictures."""

from __future__ import annotations

import asyncio
import io
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from kinself.condition import alongside
from kinself.devices.camera.snapshots import SnapshotServer
from kinself.devices.sim.camera import NAME, SimCamera, view_angle
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.outlines import outlines
from kinself.devices.sim.shape import apply
from kinself.devices.sim.table_arm import TableArm
from kinself.geometry import Array, cross, invert, normalize, transform
from kinself.mqtt.connection import Connection
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.placed_camera import PlacedCamera
from kinself.perception.square_pose import SQUARE
from kinself.protocol.camera import Marker, Observation

if TYPE_CHECKING:
    from PIL.Image import Image

LOOK_TOPIC = f"camera/{NAME}/look"
SIZE = 1280, 720
LENS = CameraIntrinsics(
    np.array([[950.0, 0, 639.5], [0, 950.0, 359.5], [0, 0, 1]]), np.zeros(5), SIZE
)
CAMERA_POSITION = np.array([0.5, -0.26, 0.52])
CAMERA_TARGET = np.array([0.09, 0.13, 0.12])
MAX_VIEW_ANGLE = 78  # degrees: no detector reads a marker that faces further away
TIP_SIDE = 0.035
BASE_SIDE = 0.06
CUBE_MARKER_SCALE = 0.8  # the side of a cube's marker, over that of the cube
SNAPSHOT_POLL_SECONDS = 0.02
# A hand and a forearm that reach in from the front, as capsules. The arm passes through them.
VISITOR = np.array(
    [[0.26, 0.12, 0.06, 0.38, 0.14, 0.07, 0.03], [0.4, 0.14, 0.07, 0.9, 0.2, 0.2, 0.04]]
)


class TableCamera(SimCamera):
    """A pinhole camera that projects the corners of each marker's noisy pose.

    There is no occlusion: a marker is lost only if it faces away or leaves the picture.
    """

    def __init__(self, arm: TableArm, options: SimOptions) -> None:
        super().__init__(arm, options)
        self.lens = LENS
        self.snapshots = SnapshotServer(NAME, enabled=find_spec("PIL") is not None)
        self.asked = False  # for outlines, by the agent's look
        self.watches = False  # it sends `changes`, which is costly, from the first visitor on
        self.visitor: Array | None = None
        self._table_arm = arm
        forward = normalize(CAMERA_TARGET - CAMERA_POSITION)
        right = normalize(cross(forward, np.array([0, 0, 1.0])))
        rotation = np.column_stack([right, cross(forward, right), forward])
        self.world_from_camera = transform(CAMERA_POSITION, rotation)

    def pixel(self, point: Array) -> Array:
        """Where a point of the world truly is in the picture."""
        return np.asarray(self.lens.project(apply(invert(self._pose()), point[None]))[0])

    def _markers_in_world(self) -> dict[str, Array]:
        on_cubes = {
            cube.marker: transform(cube.top, cube.pose[:3, :3])
            for cube in self._table_arm.scene.cubes.values()
            if cube.marker
        }
        return super()._markers_in_world() | on_cubes

    def _side(self, name: str) -> float:
        for cube in self._table_arm.scene.cubes.values():
            if cube.marker == name:
                return round(CUBE_MARKER_SCALE * cube.size, 6)
        return BASE_SIDE if name == self.options.base else TIP_SIDE

    def _marker(self, name: str, pose: Array) -> Marker | None:
        side = self._side(name)
        points = apply(pose, side * SQUARE)
        if view_angle(pose) > MAX_VIEW_ANGLE or (points[:, 2] <= 0).any():
            return None
        corners = self.lens.project(points)
        if (corners < 0).any() or (corners > np.subtract(SIZE, 1)).any():
            return None
        marker = super()._marker(name, pose)
        if marker is None or self.options.points_only:
            return marker
        return Marker(**dict(marker) | {"corners": corners.round(3).tolist(), "side": side})

    def _observation(self) -> Observation:
        answers = self.options.outlines and self.options.camera_on == "table"
        asked, self.asked = self.asked, False
        found = None
        if answers and (asked or self.watches):
            found = outlines(PlacedCamera(self.lens, self._pose()), self._table_arm, self.visitor)
        return Observation(
            size=SIZE,
            lens=self.lens.message,
            markers=self.expose(),
            looks=answers or None,
            outlines=found if asked else None,
            changes=found if self.watches else None,
        )

    def picture(self) -> Image:
        """What the camera sees now. It needs Pillow."""
        from kinself.devices.sim.drawing import Canvas, draw_scene

        markers = [(pose, self._side(name)) for name, pose in self._markers_in_world().items()]
        canvas = Canvas(self._pose(), self.lens.project, SIZE)
        return draw_scene(canvas, self._table_arm, markers, self.visitor)

    def jpeg(self) -> bytes:
        """`picture`, encoded."""
        file = io.BytesIO()
        self.picture().save(file, "JPEG", quality=85)
        return file.getvalue()

    async def run(self, connection: Connection) -> None:
        """Publishes frames and answers requests for snapshots, until cancelled."""
        async with alongside(super().run(connection)):
            while True:
                await self.snapshots.answer(connection, self.jpeg)
                await asyncio.sleep(SNAPSHOT_POLL_SECONDS)
