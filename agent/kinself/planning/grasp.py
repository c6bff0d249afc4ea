"""Chooses how the hand comes down on an object, or on the spot for it, and plans those lines.

`grasps.py` and `releases.py` offer poses of the hand in groups, the better ones first. This takes
the first group with one that the arm reaches with room around it, and can rise straight up from.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import Array, cross, norm, normalize, transform
from kinself.planning import reachability
from kinself.planning.collision.checker import FREE, SOLIDS, TABLE, CollisionChecker
from kinself.planning.exploration.visibility import VisibilityModel
from kinself.planning.grasps import UP, Candidate, grasps
from kinself.planning.jaws import Jaws
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.releases import releases
from kinself.planning.results import LIFT, Grasp
from kinself.planning.tasks import GraspTarget, PoseTask, ReleaseTarget
from kinself.scene.scene import DROP_MESSAGE

SUPPORT_CLEARANCE = 0.003  # metres between the fingers and another object that this one rests on
MARKER_PLANE_MARGIN = 0.0015  # kept from the base marker's plane, as the margin is from the table
ALLOWANCE = 0.003  # within the margins, as the model may have changed since the choice
STEP = 0.016  # between the waypoints of a vertical line
SPEED = 0.12  # metres a second along it
LINE_TOLERANCE = 0.0015  # metres from it
LINE_SLOPE = 0.05  # metres more for each metre of height
SLACK = 2  # times that tolerance for a line that was chosen, as the camera may have shifted it
IK_TOLERANCES = 0.001, 0.05  # metres and radians
GRASP_ANGLE_TOLERANCE = 0.07  # radians, of the hand at the grasp
APPROACH_ANGLE_TOLERANCE = 0.3  # radians, on the way to it
MAX_JOINT_STEP = 0.3  # radians between waypoints: more is a jump to another IK branch
SURELY_SEEN = 0.8  # a probability beyond which grasps count as equally visible
VISIBILITY_WORTH = 4  # radians of travel, for a probability of one
AMPLE_ROOM = 0.01  # metres beyond the margins
ROOM_WORTH = 100  # radians of travel, for a metre of that


class GraspPlanner:
    """Plans top-down grasps and releases, for one state of the model and of the scene."""

    def __init__(
        self, planner: MotionPlanner, tools: dict[str, Tool], visibility: VisibilityModel
    ) -> None:
        self.jaws = Jaws.of(planner.model, tools)
        self._planner = planner
        self._learner = planner.learner
        self._visibility = visibility
        self._checkers: dict[tuple[float, float], CollisionChecker] = {}

    def choose_grasp(self, target: GraspTarget, present: Array) -> Grasp:
        """The most vertical feasible grasp. The fixed jaw comes down just beside the object."""
        planner = self._planner
        reachability.require_outside(planner.boxes, target.top)
        outwards = self._outwards(target.top)
        groups = grasps(target, self.jaws, planner.model.hand, planner.scene, outwards)
        return self._best(groups, present, target.top)

    def choose_release(self, target: ReleaseTarget, present: Array) -> Grasp:
        """The object is set down as upright as it was taken, and turned as need be."""
        scene = self._planner.scene
        if (held := scene.held) is None:
            raise Refusal("dropped", DROP_MESSAGE)
        # An object that was grasped askew may have settled in the jaws since.
        held = self.jaws.holding(held, scene.opening or held.opening) or held
        reachability.require_outside(self._planner.boxes, target.spot + held.height / 2 * UP)
        rotations = self._learner.predict(present[None]).rotations
        assert rotations is not None
        outwards = self._outwards(target.spot)
        groups = releases(target, self.jaws, replace(scene, held=held), outwards, rotations[0])
        return self._best(groups, present, target.spot)

    def _outwards(self, point: Array) -> Array:
        """Horizontal, from the first joint's axis. That axis passes through p + ω x v."""
        motion = self._learner.motion(self._learner.arm.home[None])
        linear, angular = motion.jacobians[0, :, 0].reshape(2, 3)
        foot = motion.positions[0] + cross(angular, linear)
        away = (point - foot) * [1, 1, 0]
        return normalize(away) if norm(away) > 1e-6 else np.array([1.0, 0.0, 0.0])

    def _checker(self, grasp: Grasp) -> CollisionChecker:
        """With the jaws open and closed, and without what the hand and the object may touch."""
        if (openings := (grasp.opening, grasp.held.opening)) not in self._checkers:
            scene = self._planner.scene.allowing_contact(grasp.target, grasp.supports)
            self._checkers[openings] = self._planner.checkers_for(scene, list(openings)).bare
        return self._checkers[openings]

    def _best(self, groups: Iterable[list[Candidate]], present: Array, place: Array) -> Grasp:
        """Of the first group with a feasible grasp, the one that is best visible and nearest."""
        refusals = []
        for candidates in filter(None, groups):
            for candidate, joints in self._ranked(candidates, present):
                try:
                    if grasp := self._with_approach(candidate, joints):
                        return grasp
                except Refusal as refusal:
                    refusals.append(refusal)
        if refusals:
            raise min(refusals, key=lambda refusal: refusal.reason != "crowded")
        raise Refusal(
            "unreachable",
            f"The hand cannot come down at {np.round(place, 3).tolist()}, even at a slant. "
            "Move the object, or choose a spot within the arm's reach.",
        )

    def _ranked(self, candidates: list[Candidate], present: Array) -> list[tuple[Candidate, Array]]:
        """Those within reach, each with its configurations at the lower end."""
        found = []
        rooms = []
        tasks = [self._task(candidate.grasp, 0.0) for candidate in candidates]
        minima = self._planner.solver.nearly(PoseTask.stack(tasks), present)
        for candidate, task, solutions in zip(candidates, tasks, minima, strict=True):
            markers = self._learner.motion(solutions)
            distances, angles = task.errors(markers.positions, markers.rotations)
            distinct = np.unique(solutions.round(1), axis=0, return_index=True)[1]
            reached = (distances <= LINE_TOLERANCE) & (angles <= GRASP_ANGLE_TOLERANCE)
            if len(good := solutions[distinct[reached[distinct]]]):
                found += [(candidate, joints) for joints in good]
                gaps = self._checker(candidate.grasp).clearances(good, AMPLE_ROOM, itself=False)
                rooms += gaps[:, SOLIDS].min(axis=1, initial=AMPLE_ROOM).tolist()
        if not found:
            return []
        ends = np.array([joints for _, joints in found])
        seen = np.minimum(self._visibility.probability(ends), SURELY_SEEN)
        costs = np.abs(ends - present).max(axis=1) + [candidate.cost for candidate, _ in found]
        order = np.argsort(costs - VISIBILITY_WORTH * seen - ROOM_WORTH * np.array(rooms))
        # The best of those without room is tried too, for its refusal.
        return [found[i] for i in order if rooms[i] > -ALLOWANCE or i == order[0]]

    def _task(self, grasp: Grasp, height: float) -> PoseTask:
        pose = grasp.base_from_marker @ self.jaws.marker_from_jaws
        position = pose[:3, 3] + height * UP
        return PoseTask(position, pose[:3, :3], *IK_TOLERANCES, tool=self.jaws.marker_from_jaws)

    def _with_approach(self, candidate: Candidate, joints: Array) -> Grasp | None:
        """Raised clear of the table, and with its upper configuration, if a line leads there."""
        grasp = candidate.grasp
        checker = self._checker(grasp)
        task = self._task(grasp, 0.0)
        reachability.require_confidence(reachability.assess(self._learner, task, joints), task)
        rise = self._rise(checker, candidate, joints)
        raised = replace(
            grasp,
            base_from_marker=transform(rise * UP, np.eye(3)) @ grasp.base_from_marker,
            held=replace(grasp.held, centre=grasp.held.centre - rise * grasp.held.up),
        )
        top = max(grasp.rise, LIFT)
        if (line := self._line(raised, joints, 0.0, top)) is None:
            return None
        floor = np.zeros(len(checker.solids) + 2)
        floor[TABLE] = min(0.0, candidate.clearance - LINE_TOLERANCE / 2)
        if (obstacle := checker.obstacle_on(line, floor)) != FREE:
            refusal = checker.refusal(obstacle, "Coming down there, the arm would be too near {}.")
            if "object" in refusal.details:
                message = f"It is too crowded. {refusal.message} Move that away first."
                raise Refusal("crowded", message, **refusal.details)
            raise refusal
        return replace(raised, above=line[round((len(line) - 1) * grasp.rise / top)])

    def _rise(self, checker: CollisionChecker, candidate: Candidate, joints: Array) -> float:
        """How much higher than offered the hand must stay, as far as the candidate allows that.

        A description has the table under its foot, and the base marker lies on it. The higher of
        the two counts, since either may be a millimetre or two off.
        """
        grasp = candidate.grasp
        model = checker.model
        segments = model.segments(joints[None])
        heights = (segments.middles[2] - np.abs(segments.halves[2]))[:, 0, 0] - model.radii
        lowest = float(heights[np.array(model.parts) == "hand"].min(initial=np.inf))
        needed = candidate.clearance - checker.clearances(joints[None], itself=False)[0, TABLE]
        if grasp.supports:
            needed = max(needed, grasp.level + SUPPORT_CLEARANCE - lowest)
        elif self._planner.model.on_table:
            needed = max(needed, MARKER_PLANE_MARGIN + candidate.clearance - lowest)
        return float(np.clip(needed, 0, max(candidate.max_rise, candidate.grips_below - lowest)))

    def _line(
        self, grasp: Grasp, start: Array, begin: float, end: float, slack: float = 1.0
    ) -> Array | None:
        """Configurations between two heights above the grasp. The wrist may give way higher up."""
        path = [start]
        for height in np.linspace(begin, end, 2 + int(abs(end - begin) / STEP)):
            task = self._task(grasp, height)
            joints = self._planner.solver.refine(task, path[-1][None])[0][0]
            solution = reachability.assess(self._learner, task, joints)
            off_line = solution.error > slack * LINE_TOLERANCE + LINE_SLOPE * height
            jumps = np.abs(joints - path[-1]).max() > MAX_JOINT_STEP
            if off_line or jumps or solution.angle_error > APPROACH_ANGLE_TOLERANCE:
                return None
            path.append(joints)
        return np.array(path[1:])

    def vertical(self, grasp: Grasp, present: Array, height: float) -> tuple[Array, Array]:
        """From `present` to `height` above the grasp, with the least time for each waypoint."""
        task = self._task(grasp, 0.0)
        begin = float(
            reachability.assess(self._learner, task, present).position[2] - task.position[2]
        )
        line = self._line(grasp, present, begin, height, SLACK)
        if line is None:
            raise Refusal("unreachable", "The hand cannot move straight up or down from here.")
        # A tiny first segment would end in a sharp bend, at which the arm all but stops.
        off_line = reachability.assess(self._learner, self._task(grasp, begin), present).error
        path = np.vstack([present, line if off_line > 2 * LINE_TOLERANCE else line[1:]])
        checker = self._checker(grasp)
        floor = checker.floor_from(present)
        floor[:-1] = np.minimum(floor[:-1], -ALLOWANCE)
        floor[TABLE] = min(floor[TABLE], -ALLOWANCE - grasp.tip_excess)
        if (obstacle := checker.obstacle_on(path, floor)) != FREE:
            raise checker.refusal(obstacle, "The arm would come too near {}.")
        return path, np.linspace(0, abs(height - begin), len(path)) / SPEED
