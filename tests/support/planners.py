"""Motion planners on a learner alone, with no worker."""

from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.contacts import TraversedPaths
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.planner import PathPlanner
from kinself.planning.path.roadmap import Roadmap
from kinself.scene.scene import Scene


def planner_for(learner, boxes=(), contacts=(), radius=0.02, roadmap=None, **model):
    scene = Scene(boxes=dict(enumerate(boxes)), contacts=list(contacts))
    arm = ArmModel(learner, link_radius=radius, **model)
    return MotionPlanner(arm, scene, PathPlanner(roadmap or Roadmap(learner.arm)), TraversedPaths())
