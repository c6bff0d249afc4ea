"""The vertical line along which the fingertips come down to a grasp or release, and rise again."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, cross, norm, normalize, so3_exp
from kinself.planning import reachability
from kinself.planning.blending import effort
from kinself.planning.collision.checker import FREE, TABLE, CollisionChecker
from kinself.planning.grasps import UP
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.results import LIFT, Grasp
from kinself.planning.tasks import PoseTask

ALLOWANCE = 0.003  # metres within the margins, as the model may have changed since the choice
FOOT_PLANE_ERROR = 0.004  # metres, of the plane under a description's foot at the fingers
STEP = 0.004  # metres between the waypoints
SPEED = 0.12  # metres a second, downwards
LINE_TOLERANCE = 0.0015  # metres from the line
LINE_SLOPE = 0.05  # metres more for each metre of height
SLACK = 2  # times that tolerance for a line that was chosen, as the camera may have shifted it
IK_TOLERANCES = 0.001, 0.05  # metres and radians
ANGLE_TOLERANCE = 0.3  # radians, of the hand above the grasp
MAX_JOINT_STEP = 0.15  # radians between waypoints: more is a jump to another IK branch
# To keep the hand upright, the wrist must undo what the other joints turn, and that sets the pace.
# So it may lean outwards as it rises, by one of these radians for a metre.
LEANS = 0.0, 1.5, 3.0, 4.5


class VerticalLines:
    """For one state of the model and of the scene. Heights are metres above the grasp."""

    def __init__(self, planner: MotionPlanner, marker_from_jaws: Array) -> None:
        self._planner = planner
        self._learner = planner.learner
        self._tool = marker_from_jaws
        # The checkers have a description's table. The base marker's plane is known far better.
        described = planner.model.description and planner.model.on_table
        self.table_allowance = FOOT_PLANE_ERROR if described else 0.0
        self._checkers: dict[tuple[float, float], CollisionChecker] = {}

    def checker(self, grasp: Grasp) -> CollisionChecker:
        """With the jaws open and closed, and without what the hand and the object may touch."""
        if (openings := (grasp.opening, grasp.held.opening)) not in self._checkers:
            scene = self._planner.scene.allowing_contact(grasp.target, grasp.supports)
            self._checkers[openings] = self._planner.checkers_for(scene, list(openings)).bare
        return self._checkers[openings]

    def task(self, grasp: Grasp, height: float | Array = 0.0) -> PoseTask:
        """A batch, for several heights."""
        pose = grasp.base_from_marker @ self._tool
        position = pose[:3, 3] + np.multiply.outer(height, UP)
        rotation = so3_exp(np.multiply.outer(height, grasp.lean)) @ pose[:3, :3]
        return PoseTask(position, rotation, *IK_TOLERANCES, tool=self._tool)

    def outwards(self, point: Array) -> Array:
        """Horizontal, from the first joint's axis. That axis passes through p + ω x v."""
        motion = self._learner.motion(self._learner.arm.home[None])
        linear, angular = motion.jacobians[0, :, 0].reshape(2, 3)
        foot = motion.positions[0] + cross(angular, linear)
        away = (point - foot) * [1, 1, 0]
        return normalize(away) if norm(away) > 1e-6 else np.array([1.0, 0.0, 0.0])

    def _leaning(self, grasp: Grasp, height: float, near: Array) -> list[tuple[Grasp, Array]]:
        """With each of LEANS, and its configuration at that height."""
        axis = cross(self.outwards(self.task(grasp).position), UP)
        options = [replace(grasp, lean=lean * axis) for lean in LEANS]
        tasks = PoseTask.stack([self.task(option, height) for option in options])
        ends = self._planner.solver.refine(tasks, np.tile(near, (len(options), 1)))[0]
        return list(zip(options, ends, strict=True))

    def approaches(
        self, grasp: Grasp, joints: Array, present: Array
    ) -> Iterator[tuple[Grasp, Array]]:
        """With each lean that has a line up from `joints`, and that line. The quickest comes first.

        Each has its `above`. That may lie in the room around objects only for an upright hand.
        """
        padded = self._planner.with_opening(grasp.opening).checkers.padded
        options = self._leaning(grasp, grasp.rise, joints)
        for option, above in sorted(options, key=lambda o: float(effort(present, o[1], joints))):
            if option.lean.any() and not padded.free(above[None])[0]:
                continue
            if (line := self._line(option, joints, 0.0, max(grasp.rise, LIFT))) is not None:
                yield replace(option, above=above), line

    def _line(
        self, grasp: Grasp, start: Array, begin: float, end: float, slack: float = 1.0
    ) -> Array | None:
        """Configurations between two heights, from near `start`. Higher up they may stray."""
        heights = np.linspace(begin, end, 2 + int(abs(end - begin) / STEP))
        tasks = self.task(grasp, heights)
        line = self._planner.solver.refine(tasks, np.tile(start, (len(heights), 1)))[0]
        markers = self._learner.motion(line)
        distances, angles = tasks.errors(markers.positions, markers.rotations)
        off_line = distances > slack * LINE_TOLERANCE + LINE_SLOPE * heights
        jumps = np.abs(np.diff(line, axis=0)).max() > MAX_JOINT_STEP
        return None if jumps or off_line.any() or angles.max() > ANGLE_TOLERANCE else line

    def path(self, grasp: Grasp, present: Array, height: float) -> tuple[Array, Array]:
        """From `present` to that height, with the least time by which each waypoint is reached."""
        options = self._leaning(grasp, height, present) if height > 0 else []
        for option, _ in sorted(options, key=lambda each: np.abs(each[1] - present).max()):
            with contextlib.suppress(Refusal):
                return self._path(option, present, height)
        return self._path(grasp, present, height)

    def _path(self, grasp: Grasp, present: Array, height: float) -> tuple[Array, Array]:
        task = self.task(grasp)
        tips = reachability.assess(self._learner, task, present).position
        begin = float(tips[2] - task.position[2])
        if (line := self._line(grasp, present, begin, height, SLACK)) is None:
            raise Refusal("unreachable", "The hand cannot move straight up or down from here.")
        shares = np.linspace(0, 1, len(line))
        # A step sideways onto the line would end in a sharp bend, at which the arm all but stops.
        beside = np.maximum(1 - 2 * shares, 0) ** 2
        arm = self._learner.arm
        line = (line + beside[:, None] * (present - line[0])).clip(arm.low, arm.high)
        path = np.vstack([present, line[1:]])
        checker = self.checker(grasp)
        floor = checker.floor_from(present)
        floor[:-1] = np.minimum(floor[:-1], -ALLOWANCE)
        floor[TABLE] = min(floor[TABLE], -ALLOWANCE - self.table_allowance)
        if (obstacle := checker.obstacle_on(path, floor)) != FREE:
            raise checker.refusal(obstacle, "The arm would come too near {}.")
        return path, shares * max(begin - height, 0) / SPEED
