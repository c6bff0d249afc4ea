"""A `Robot` with no broker and no processes: the real worker service, on a made-up arm."""

import time
from dataclasses import replace

import numpy as np

from kinself.description.joints import JointLayout
from kinself.description.presets import load_preset
from kinself.errors import Refusal
from kinself.geometry import normalize, so3_exp, transform
from kinself.goals import execute
from kinself.goals.grip_offset import GripOffset
from kinself.goals.grip_state import GripState
from kinself.goals.robot import MoveResult
from kinself.goals.step_context import StepContext
from kinself.goals.trail import Trail
from kinself.perception.frames import BaseFramePoses
from kinself.planning.api import PlanningClient
from kinself.protocol.codec import validate_goal
from kinself.protocol.devices import ArmInfo
from kinself.protocol.steps import read_steps
from kinself.recording.poses import bind_frames
from kinself.recording.samples import Measurement, add_sample
from kinself.scene.scene import Contact, Scene
from kinself.scene.shapes import Aabb
from kinself.store.store import Store
from kinself.worker import ipc
from kinself.worker.config import LearnerSpec, WorkerConfig
from kinself.worker.service import WorkerService
from tests.support.arms import finely

CAMERA = transform(np.array([0.4, 0.3, 0.45]), np.eye(3))
RANGES = {"pan": 1.9, "lift": 1.7, "elbow": 1.65, "flex": 1.62, "roll": 1.55}


class MisbuiltArm:
    """The preset's arm with wrong zeros and slightly bent links, beside the base marker."""

    def __init__(self, rng, stretch=1.0):
        drawn = load_preset("so101")
        bends = transform(rng.normal(0, 3e-4, (5, 3)), so3_exp(rng.normal(0, 4e-3, (5, 3))))
        origins = drawn.chain.origins @ bends
        origins[2:4, :3, 3] *= stretch
        self.description = replace(drawn, chain=replace(drawn.chain, origins=origins))
        self.zeros = rng.normal(0, 0.03, 5)
        yaw = so3_exp(np.array([0, 0, 0.2]))
        self.foot = transform(np.array([-0.06, -0.16, -drawn.table_height]), yaw)
        sideways = so3_exp(np.array([-np.pi / 2, 0, 0]) + rng.normal(0, 0.05, 3))
        self.mount = transform(np.array([-0.005, 0.033, -0.028]), sideways)
        joints = [{"name": n, "kind": "revolute", "min": -r, "max": r} for n, r in RANGES.items()]
        joints.append({"name": "gripper", "kind": "gripper", "min": 0.0, "max": 1.9})
        self.info = ArmInfo(joints=[j | {"max_velocity": 1.5} for j in joints], home=[0.0] * 6)

    def links(self, joints):
        return self.foot @ self.description.link_poses(np.atleast_2d(joints) + self.zeros)

    def marker(self, joints):
        return self.links(joints)[0, -1] @ self.mount

    def fingertips(self, joints):
        return self.links(joints)[0, -1] @ self.description.tools["fingertips"]

    def jaws(self, joints):
        """The same, with x the way that the jaws open."""
        return self.fingertips(joints) @ np.diag([-1, -1, 1, 1])

    def capsule_ends(self, joints):
        """Of the moving links beyond the shoulder: (k, c, 2, 3), and their radii."""
        capsules = self.description.capsules
        poses = self.links(joints)[:, capsules.links]
        ends = capsules.ends @ poses[..., :3, :3].swapaxes(-1, -2) + poses[..., None, :3, 3]
        return ends[:, capsules.links > 1], capsules.radii[capsules.links > 1]

    def lowest(self, path):
        ends, radii = self.capsule_ends(finely(path, 0.02))
        return float((ends[..., 2].min(axis=2) - radii).min())


class RoutineBook(dict):
    """The written steps, by name."""

    def require(self, name):
        if name not in self:
            raise Refusal("invalid", f"There is no routine {name!r}.")

    def require_room(self, name):
        pass

    async def load(self, name):
        return read_steps(self[name])

    async def save(self, name, steps):
        self[name] = steps


class FakeRobot:
    """`obstacle(joints)` may block a move, and `grasped(robot)` gives the opening at which the
    jaws meet something. Every call to the worker passes through the pipe's encoding.
    """

    def __init__(self, folder, body, rng, learner="screw", noise=0.0004, **settings):
        self.body, self.rng, self.noise, self._settings = body, rng, noise, settings
        self.layout = JointLayout(body.info)
        self.store = Store(folder)
        self.store.bind_arm(body.info)
        self._frames = bind_frames(self.store, "7", "0", None)
        self.planner = PlanningClient(self._call)
        self.present, self.opening = self.layout.arm.home, 0.0
        self.poses, self.markers, self.scene = {}, {}, Scene()
        self.grip, self.trail, self.lowered = GripState(), Trail(), None
        self.grip_offset = GripOffset()
        self.sent, self.paths, self.events = 0, [], []
        self.routines, self.context, self.ahead = RoutineBook(), StepContext(), 0.0
        self.shown = None  # the times and the whole readings of the next limp spell
        self.obstacle = lambda _joints: False
        self.grasped = lambda _robot: 0.0
        self.camera = CAMERA
        self.use(learner)

    def use(self, learner):
        places = {"folder": self.store.folder, "plugins": self.store.folder / "plugins"}
        choice = LearnerSpec(name=learner)
        config = WorkerConfig(
            **places, arm=self.body.info, choice=choice, link_radius=0.02, **self._settings
        )
        self.service, self._status = WorkerService(config), None

    async def run(self, kind, **fields):
        self.sent = 0
        return await execute(validate_goal({"kind": kind, **fields}), self)

    def change(self, **changes):
        self.scene, self._status = replace(self.scene, **changes), None

    def keep_out(self, name, low, high):
        self.change(boxes=self.scene.boxes | {name: Aabb(name, np.array(low), np.array(high))})

    async def _call(self, method, arguments):
        await self.status()
        return _piped(getattr(self.service.planning, method)(*_piped(arguments)))

    async def status(self):
        if self._status is None:
            self._status = _piped(self.service.sync(_piped(self.scene)))
            self.events += self._status.notices
            if history := _piped(self.service.unsaved_bodies()):
                self.store.save_history(history)
        return self._status

    async def prepare(self, goal):
        pass

    async def go_limp(self, held, seconds):
        times, readings = self.shown
        readings = readings[: 1 + times.searchsorted(seconds)]
        self.present = self.layout.clip(readings[-1])[self.layout.learned]
        return times[: len(readings)], readings

    moves = property(lambda self: self.sent - self.context.earlier_moves)
    held = property(lambda self: self.scene.held)
    remembers_contacts = property(lambda self: bool(self.scene.contacts))
    base_in_doubt = camera_is_tip = aimed_by_model = False

    holding = property(lambda self: self.grip.holding)

    async def set_load(self, load):
        self.set_grip(replace(self.grip, load=load))

    def set_grip(self, grip):
        self.grip = grip
        self.change(held=grip.load, opening=self.opening)

    def standing_hand(self):
        tip = self.body.marker(self.present)
        return tip if self.sees(tip) else None

    objects = viewpoint = watched_look = None

    async def look_for_objects(self):
        return self.objects

    def object_at(self, pixel, camera=None):
        return None

    def take_object(self, number):
        pass

    def expect_object(self, thing):
        return thing.id

    async def need_camera(self):
        pass

    def report(self, progress):
        assert 0 <= progress <= 1.5

    def base_from(self, marker, height=None):
        if marker is not None and marker not in self.markers:
            raise Refusal("unseen", f"No camera has seen the marker {marker!r}.")
        return np.eye(4) if marker is None else self.markers[marker]

    async def execute(self, plan, grippers=None, *, look=True, expected=None):
        assert np.abs(plan.path[0] - self.present).max() < 0.02, (
            "it does not start where the arm is"
        )
        assert np.array_equal(
            plan.path, np.clip(plan.path, self.layout.arm.low, self.layout.arm.high)
        )
        self.sent += 1
        path = finely(plan.path, 0.04)
        free = next((i for i, joints in enumerate(path) if self.obstacle(joints)), None)
        executed = path[: max(1, free - 1)] if free is not None else path
        executed = np.vstack([executed[:1], executed])
        self.paths.append(executed)
        self.present = executed[-1]
        if free is not None:  # a soft arm that has met something rests beside its path
            aside = self.present + self.rng.normal(0, 0.03, len(self.present))
            self.present = np.clip(aside, self.layout.arm.low, self.layout.arm.high)
            self.present = executed[-1] if self.obstacle(self.present) else self.present
            contact = Contact(executed[-1], path[free] - executed[-1], time.time())
            self.change(contacts=[*self.scene.contacts, contact])
        if grippers is not None and len(grippers):
            wanted = self.layout.opening_of(grippers)
            grip = self.grip.commanded(self.opening, wanted, expected)
            self.opening = max(wanted, self.grasped(self)) if wanted < self.opening else wanted
            self.set_grip(grip.measured(self.opening, None, completed=True))
        outcome = "done" if free is None else "blocked"
        tip = self._sample(outcome, path, plan.for_sample) if look else None
        return MoveResult(free is not None, executed, self.present, "", tip, {}, "It faces away.")

    makes_up_for_lag = True

    async def arrival(self):
        """A move takes no time."""

    def sees(self, marker):
        return normalize(self.camera[:3, 3] - marker[:3, 3]) @ marker[:3, 2] > 0.2

    def _sample(self, outcome, path, for_sample):
        tip = self.body.marker(self.present)
        errors = self.rng.normal(0, [[self.noise], [15 * self.noise]], (2, 3))
        seen = transform(tip[:3, 3] + errors[0], so3_exp(errors[1]) @ tip[:3, :3])
        seen = seen if self.sees(tip) else None
        if for_sample or not self.held:
            whole, travel = self.layout.complete(
                np.array([self.present, path[-1] - path[0]]), self.layout.low
            )
            view = BaseFramePoses(seen, self.camera)
            add_sample(
                self.store,
                Measurement(outcome, whole, whole, travel, {"sim": {}}, view),
                self._frames,
            )
            self._status = None
        return seen


def _piped(value):
    return ipc.unpack(ipc.pack(value)[ipc.HEADER.size :])
