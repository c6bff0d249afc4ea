"""Renders what a webcam in the scene would see. Use one from a single thread, as OpenGL needs."""

from __future__ import annotations

import cv2
import mujoco
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.mujoco import cannot_draw
from kinself.devices.mujoco.options import MujocoOptions
from kinself.devices.mujoco.world import World
from kinself.geometry import Array
from kinself.perception.intrinsics import CameraIntrinsics

BLUR_PIXELS = 0.7
REDRAW_THRESHOLD = 2e-5  # radians or metres, of any joint
NOISE_MARGIN = 64  # pixels by which the stored noise is larger than a frame


def lens_of(world: World, resolution: tuple[int, int]) -> CameraIntrinsics:
    """The pinhole camera that MuJoCo renders with: f = height / (2 tan(fovy / 2))."""
    width, height = resolution
    focal = height / 2 / np.tan(np.radians(world.model.cam_fovy[world.camera]) / 2)
    matrix = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
    return CameraIntrinsics(matrix, np.zeros(5), resolution)


class Webcam:
    """The scene's camera, with blur and sensor noise."""

    def __init__(self, world: World, options: MujocoOptions) -> None:
        model = world.model
        width, height = options.resolution
        self._world = world
        self._data = mujoco.MjData(model)
        self._picture: Image | None = None
        self._rng = np.random.default_rng(options.seed)
        # Each frame takes another window of this, which is far cheaper than new noise.
        shape = height + NOISE_MARGIN, width + NOISE_MARGIN, 1
        noise = options.noise * self._rng.standard_normal(shape)
        self._noise = noise.round().astype(np.int16).repeat(3, axis=2)
        model.cam_sensorsize[world.camera] = 0  # so that fovy alone sets the projection
        self.lens = lens_of(world, options.resolution)
        model.vis.global_.offwidth = width
        model.vis.global_.offheight = height
        model.vis.quality.shadowsize = 0
        self._visual_options = mujoco.MjvOption()
        self._visual_options.sitegroup[:] = 0
        try:
            self._renderer = mujoco.Renderer(model, height, width)
        except Exception as error:  # each OpenGL backend fails in its own way
            raise cannot_draw(error) from None
        self._renderer.scene.flags[mujoco.mjtRndFlag.mjRND_REFLECTION] = False

    def expose(self, qpos: Array) -> Image:
        """A BGR frame of the model at `qpos`. It is rendered again only if something has moved."""
        if self._picture is None or np.abs(qpos - self._data.qpos).max() > REDRAW_THRESHOLD:
            self._data.qpos[:] = qpos
            mujoco.mj_fwdPosition(self._world.model, self._data)
            self._renderer.update_scene(self._data, self._world.camera, self._visual_options)
            sharp = cv2.cvtColor(self._renderer.render(), cv2.COLOR_RGB2BGR)
            self._picture = np.asarray(cv2.GaussianBlur(sharp, (5, 5), BLUR_PIXELS))
        height, width, _ = self._picture.shape
        top, left = self._rng.integers(NOISE_MARGIN, size=2)
        noise = self._noise[top : top + height, left : left + width]
        return np.asarray(cv2.add(self._picture, noise, dtype=cv2.CV_8U))

    def close(self) -> None:
        """Releases the OpenGL context."""
        self._renderer.close()
