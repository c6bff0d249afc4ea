"""A fake robot whose middle pose was held wrong, before a camera that draws its hand."""

import asyncio
from types import SimpleNamespace

import cv2
import numpy as np
import shapely

from kinself.daemon.jaw_watch import LiveJawWatch
from kinself.description.arm import Capsules
from kinself.devices.camera.difference import MotionServer
from kinself.devices.camera.source import Frame
from kinself.geometry import cross, normalize, quaternion_from_rotation, transform
from kinself.objects.silhouette import capsule_silhouette
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.placed_camera import PlacedCamera
from kinself.protocol.camera import KnownCamera, Lens
from kinself.protocol.codec import encode
from kinself.protocol.devices import ArmInfo
from kinself.protocol.values import Orientation
from kinself.worker.api import WorkerApi, WorkerClient
from tests.support.fake_robot import CAMERA, FakeRobot, MisbuiltArm, _piped

SIZE = 640, 360
LENS = Lens(fx=400, fy=400, cx=320, cy=180)


def askew_arm(rng, askew, share=1.0, home=None):
    """Its joints read `askew` at the true zeros. Only the lower `share` of each was swept."""
    body = MisbuiltArm(rng)
    body.zeros = body.zeros - askew
    swept = body.description.travel - body.zeros[:, None]
    swept[1:, 1] -= (1 - share) * np.ptp(swept[1:], axis=1)
    limits = swept + np.array([0.05, -0.05])
    swept[4], limits[4] = (-np.pi, np.pi), askew[4] + np.array([-1.5, 1.5])
    joints = body.info.model_dump()["joints"]
    for joint, ends, (low, high) in zip(joints, swept.tolist(), limits.tolist(), strict=False):
        joint |= {"swept": ends, "min": low, "max": high}
    home = np.clip(askew if home is None else home, *limits.T)
    body.info = ArmInfo(joints=joints, home=[*home.tolist(), 0.0])
    return body


def looking_at(eye, point):
    forward = normalize(point - eye)
    right = normalize(cross(forward, np.array([0.0, 0.0, 1.0])))
    pose = transform(eye, np.column_stack([right, cross(forward, right), forward]))
    return PlacedCamera(CameraIntrinsics.from_message(LENS, SIZE), pose)


def drawn(camera, capsules):
    """Light parts on a dark ground. Each is thinner than the capsule that holds it."""
    picture = np.full((SIZE[1], SIZE[0], 3), 60, np.uint8)
    rows = np.column_stack([capsules.ends.reshape(-1, 6), 0.75 * capsules.radii])
    for part in shapely.get_parts(capsule_silhouette(camera, rows)):
        pixels = camera.distort(shapely.get_coordinates(part.exterior))
        cv2.fillPoly(picture, [pixels.round().astype(np.int32)], (40, 200, 230))
    return picture


class AskewRobot(FakeRobot):
    """With the daemon's own jaw watch, and the camera's own answer to it."""

    def __init__(self, folder, body, rng):
        super().__init__(folder, body, rng, preset="so101", table=True)
        self.eye = looking_at(CAMERA[:3, 3], np.array([0.12, -0.1, 0.17]))
        self.picture = self.draw_hand
        self.openings, self.said = [], []
        self._motions = MotionServer("top")
        self.jaw_watch = LiveJawWatch(
            SimpleNamespace(send=self._ask_camera),
            SimpleNamespace(known_cameras=self._known_cameras),
            self._frames,
            SimpleNamespace(api=WorkerClient(self._call)),
            SimpleNamespace(do=self._write),
            SimpleNamespace(emit=lambda kind, message: self.said.append((kind, message))),
            lambda _camera: 0.0,
        )

    def draw_hand(self):
        described = self.body.description
        jaw = described.gripper.capsules_at(1.9 * self.opening)
        hand = Capsules.join(described.capsules[described.capsules.links == 5], jaw)
        return drawn(self.eye, hand.moved(self.body.links(self.present)[0, -1]))

    def _known_cameras(self):
        turn = Orientation.of(quaternion_from_rotation(self.eye.base_from_camera[:3, :3]))
        place = {"position": self.eye.eye.tolist(), "orientation": turn}
        return [
            KnownCamera(name="top", online=True, size=SIZE, lens=LENS, lens_source="given", **place)
        ]

    def _ask_camera(self, topic, request):
        if (picture := self.picture()) is not None:
            self._motions.on_message(topic, encode(request), False)
            back = SimpleNamespace(send=lambda _, answer: self.jaw_watch.on_motion(encode(answer)))
            self._answer = asyncio.create_task(self._motions.answer(back, Frame(picture, np.inf)))

    async def _write(self, method, *arguments):
        method(self.store, *arguments)
        self._status = None

    async def _call(self, method, arguments):
        if method not in vars(WorkerApi):
            return await super()._call(method, arguments)
        await self.status()
        return _piped(getattr(self.service, method)(*_piped(arguments)))

    async def execute(self, plan, grippers=None, **how):
        result = await super().execute(plan, grippers, **how)
        self.openings.append(self.opening)
        return result
