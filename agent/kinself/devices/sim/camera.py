"""The simulated camera: marker poses with noise, delay and blind spots."""

from __future__ import annotations

import asyncio
import time
from collections import deque

import numpy as np

from kinself.devices.sim.arm import SimArm
from kinself.devices.sim.options import SimOptions
from kinself.geometry import (
    Array,
    invert,
    norm,
    normalize,
    quaternion_from_rotation,
    rotation_with_z,
    so3_exp,
    transform,
)
from kinself.mqtt.connection import Connection
from kinself.protocol.camera import Marker, Observation
from kinself.protocol.values import Orientation

NAME = "sim"
LINK_FROM_MARKER = transform(np.array([0.03, 0.01, 0.03]), np.eye(3))


def view_angle(camera_from_marker: Array) -> float:
    """Degrees between a marker's normal and its direction to the camera."""
    cosine = -normalize(camera_from_marker[:3, 3]) @ camera_from_marker[:3, 2]
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


class SimCamera:
    """Reports the true poses of the markers, with Gaussian noise."""

    def __init__(self, arm: SimArm, options: SimOptions) -> None:
        self.options = options
        self._arm = arm
        # The number of frames in a move depends on the computer's speed. They have their own
        # stream of noise, so that a seed gives the same samples in every run.
        self._resting_rng, self._moving_rng = np.random.default_rng(options.seed).spawn(2)
        self.objects = {
            name: transform(np.array(position), np.eye(3))
            for name, position in options.objects.items()
        }
        self.objects[options.base] = np.eye(4)
        self.hidden: set[str] = set()  # markers that something covers
        tip = arm.tip()[:3, 3]
        eye = tip + max(0.3, float(norm(tip))) * np.array([0.7, -0.4, 1.5])
        self.world_from_camera = transform(eye, rotation_with_z(tip / 2 - eye))
        self._camera_from_markers: dict[str, Array] = {}
        self._markers: list[Marker] = []

    def _pose(self) -> Array:
        """`world_from_camera`, also for a camera on the hand."""
        return self._arm.tip() if self.options.camera_on == "hand" else self.world_from_camera

    def _markers_in_world(self) -> dict[str, Array]:
        if self.options.camera_on == "hand":
            return self.objects
        links = self._arm.body.links(self._arm.joints[None])[0]
        poses = {**self.objects, self.options.tip: links[-1]}
        if self.options.link_markers:
            poses |= {f"link{i + 1}": link @ LINK_FROM_MARKER for i, link in enumerate(links[:-2])}
        return poses

    def expose(self) -> list[Marker]:
        """One frame's markers. As in a real camera, their errors repeat while nothing moves."""
        camera_from_world = invert(self._pose())
        poses = {
            name: camera_from_world @ pose
            for name, pose in self._markers_in_world().items()
            if name not in self.hidden
        }
        if self._arm.moving:
            return self._detect(poses, self._moving_rng)
        previous = self._camera_from_markers
        same_markers = poses.keys() == previous.keys()
        if not (same_markers and all((poses[name] == previous[name]).all() for name in poses)):
            self._camera_from_markers = poses
            self._markers = self._detect(poses, self._resting_rng)
        return self._markers

    def _detect(self, poses: dict[str, Array], rng: np.random.Generator) -> list[Marker]:
        detections = (
            self._marker(name, self._with_noise(pose, rng))
            for name, pose in poses.items()
            if self._is_visible(name, pose, rng)
        )
        return [marker for marker in detections if marker]

    def _is_visible(self, name: str, pose: Array, rng: np.random.Generator) -> bool:
        """Only the marker that locates the hand can be hidden, by its angle or at random."""
        options = self.options
        if name != (options.base if options.camera_on == "hand" else options.tip):
            return True
        return view_angle(pose) <= options.view_angle and rng.random() >= options.hidden

    def _with_noise(self, pose: Array, rng: np.random.Generator) -> Array:
        position = pose[:3, 3] + rng.normal(0, self.options.noise, 3)
        rotation_noise = so3_exp(rng.normal(0, self.options.turn_noise, 3))
        return transform(position, pose[:3, :3] @ rotation_noise)

    def _marker(self, name: str, pose: Array) -> Marker | None:
        """As it is reported, from its noisy pose. None if it cannot be read."""
        orientation = None
        if not self.options.points_only:
            orientation = Orientation.of(quaternion_from_rotation(pose[:3, :3]))
        return Marker(id=name, position=pose[:3, 3].tolist(), orientation=orientation)

    def _observation(self) -> Observation:
        """Of this moment."""
        return Observation(markers=self.expose())

    async def run(self, connection: Connection) -> None:
        """Publishes frames until cancelled."""
        exposed: deque[tuple[float, Observation]] = deque()
        while True:
            exposed.append((time.monotonic(), self._observation()))
            while exposed and (age := time.monotonic() - exposed[0][0]) >= self.options.delay:
                taken, frame = exposed.popleft()
                frame = frame.model_copy(update={"age": age, "clock": taken + age})
                connection.send(f"camera/{NAME}/observation", frame, qos=0)
            await asyncio.sleep(1 / self.options.fps)
