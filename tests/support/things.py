"""Objects as the tracker would report them, an arm among them, and its true distance from them."""

from dataclasses import replace

import numpy as np

from kinself.geometry import invert, norm, so3_exp, transform
from kinself.scene.objects import TableObject
from kinself.scene.solids import Solids, depth_in, solids_of
from tests.support.arms import finely
from tests.support.fake_robot import FakeRobot

SIGMAS = np.array([0.001, 0.001, 0.0015, 0.05])


def thing(number, at, size, shape="box", bottom=0.0, **fields):
    """`size` is in millimetres: length, width and height."""
    size = np.array(size) / 1000
    fields.setdefault("sigmas", SIGMAS)
    return TableObject(number, shape, np.array([*at, bottom + size[2]]), size, **fields)


def least_gap(robot, *things):
    """Between the arm's true links, on all its paths so far, and the objects' bare shapes."""
    exact = [replace(each, sigmas=np.zeros(4)) for each in things]
    solids = Solids([solid for each in exact for solid in solids_of(each, cavity=True)])
    ends, radii = robot.body.capsule_ends(np.vstack([finely(path, 0.02) for path in robot.paths]))
    return (solids.to_segments(ends[:, :, 0], ends[:, :, 1]) - radii).min()


class SeeingRobot(FakeRobot):
    """Its jaws move the objects of `truth`, by id. A look shows them as they are.

    A pixel is the x and y of the place that it shows. `on_move()` is called after each command.
    """

    def lay(self, *things):
        self.truth = {each.id: each for each in things}
        self.carried, self.grasps, self.looks = None, [], 0
        self.grasped, self.on_move = SeeingRobot._close, lambda: None
        self.change(objects=list(things), opening=0.0)

    objects = property(lambda self: self.scene.objects)
    viewpoint = property(lambda self: self.camera[:3, 3])

    def locate(self, pixel, height, camera=None):
        return np.array([*pixel, height])

    def object_at(self, pixel, camera=None):
        shown = [each for each in self.objects if depth_in(each, np.array(pixel)) > 0]
        return max(shown, key=lambda each: each.level, default=None)

    async def look_for_objects(self):
        self.looks += 1
        self.change(objects=list(self.truth.values()))
        return self.objects

    def take_object(self, number):
        self.change(objects=[each for each in self.objects if each.id != number])

    def expect_object(self, thing):
        self.change(objects=[*self.objects, replace(thing, id=thing.id or 99, hidden=True)])
        return thing.id or 99

    def _close(self):
        """The opening at which the jaws meet an object, which they push to the fixed one."""
        tips = self.body.fingertips(self.present)
        self.grasps.append(tips)
        closing = -tips[:3, 0]
        gripper = self.body.description.gripper
        gap = np.interp(1.9 * self.opening, gripper.travels, gripper.gaps)
        for each in self.truth.values():
            along = (each.footprint - tips[:2, 3]) @ closing[:2]
            middle = tips[:3, 3] + closing * along.mean()
            between = 0 < along.min() < along.max() < gap and depth_in(each, middle) > 0
            if between and each.bottom < tips[2, 3] < each.top + 0.003:
                turn = so3_exp(np.array([0, 0, each.yaw]))
                pose = transform(each.position - closing * along.min(), turn)
                self.carried = self.truth.pop(each.id), invert(tips) @ pose
                return np.interp(np.ptp(along), gripper.gaps, gripper.travels) / 1.9
        return 0.0

    async def execute(self, plan, *arguments, **keywords):
        start = self.present
        result = await super().execute(plan, *arguments, **keywords)
        if self.carried and not self.holding:
            (each, tips_from_top), self.carried = self.carried, None
            pose = self.body.fingertips(start if plan.after_jaws else self.present) @ tips_from_top
            under = [other for other in self.truth.values() if depth_in(other, pose[:3, 3]) > 0]
            support = max(under, key=lambda other: other.level, default=None)
            level = support.level if support else 0.0
            self.drop = pose[2, 3] - each.size[2] - level
            self.truth[each.id] = replace(
                each,
                position=np.append(pose[:2, 3], level + each.size[2]),
                yaw=np.arctan2(pose[1, 0], pose[0, 0]),
                support=support and support.id,
            )
        self.on_move()
        return result

    def shift(self, number, by):
        each = self.truth[number]
        self.truth[number] = replace(each, position=each.position + np.append(by, 0))

    def distance(self, number, spot):
        return norm(self.truth[number].position[:2] - spot[:2])
