"""The simple simulator's table and outlines, with no broker and no agent."""

import numpy as np
import pytest

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions, ThingSpec
from kinself.devices.sim.outlines import outlines
from kinself.devices.sim.table_arm import TableArm
from kinself.devices.sim.table_camera import TableCamera
from kinself.devices.sim.things import Thing
from kinself.geometry import norm
from kinself.objects.arm_mask import read_picture
from kinself.objects.memory import ObjectMemory
from kinself.perception.placed_camera import PlacedCamera
from kinself.scene.arm_shape import ArmShape

BODY = GroundTruthArm.load("so101")
FOOT = np.array([-0.02, 0.14])
AWAY = 1.5, -0.6, -0.3, 0, 0, 0  # the arm hides nothing in front of its foot


class Desk:
    """`look` takes pictures as the daemon does, and counts the `changes` of the scene."""

    def __init__(self):
        options = SimOptions(cubes=[])
        self.arm = TableArm(BODY, BODY.shape, options)
        webcam = TableCamera(self.arm, options)
        self.camera = PlacedCamera(webcam.lens, webcam.world_from_camera)
        self.things = self.arm.scene.things
        self.memory, self.changes = ObjectMemory(), 0
        self.detector = lambda found: found
        self.move(AWAY)

    def move(self, joints):
        self.arm._resting = np.array(joints, float)

    def put(self, name, shape, at, millimetres, colour="red", yaw=0.0):
        """It falls onto what is there."""
        size = (np.array(millimetres) / 1000).tolist()
        spec = ThingSpec(name=name, shape=shape, colour=colour, at=at, size=size, yaw=yaw)
        self.things[name] = thing = Thing.of(spec)
        thing.pose[2, 3] += 0.3
        self.arm.scene.drop()
        return thing

    def outlines(self):
        return self.detector(outlines(self.camera, self.arm))

    def shape(self, wrong_by=0.0):
        """As a described arm's model has it."""
        shape = self.arm.shape
        links = BODY.links(self.arm.joints[None] + wrong_by)
        ends = shape.segments(links)[0].reshape(-1, 6)
        hand = shape.fingertips(links)[0] @ np.array([[0.01, 0, -0.09, 1], [0.01, 0, -0.015, 1]]).T
        capsules = np.vstack([np.column_stack([ends, shape.radii]), [*hand[:3].T.ravel(), 0.035]])
        parts = ["link"] * len(ends) + ["hand"]
        sigmas = np.full((1, len(parts)), 0.001)
        return ArmShape(capsules[None], sigmas, parts, True, True, FOOT, 0.5)

    def take_in(self, outlines, **known):
        picture = read_picture(outlines, self.camera, **known)
        self.memory.update(picture, 1.0, lambda thing: norm(thing.position[:2] - FOOT) < 0.5)

    def look(self, **known):
        before = [found.solid for found in self.memory.known]
        for _ in range(3):
            self.take_in(self.outlines(), **{"arm": self.shape()} | known)
            if self.memory.settled:
                break
        self.changes += before != [found.solid for found in self.memory.known]
        return self.memory.objects

    def object_of(self, name):
        return min(self.memory.objects, key=lambda o: norm(o.position - self.things[name].top))

    def error(self, name):
        """In millimetres."""
        return 1000 * norm(self.object_of(name).position - self.things[name].top)


@pytest.fixture
def desk():
    return Desk()
