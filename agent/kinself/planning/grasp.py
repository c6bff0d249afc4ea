"""Chooses how the hand comes down on an object, or on the spot for it.

`grasps.py` and `releases.py` offer poses of the hand in groups, the better ones first. This takes
the first group with one that the arm reaches with room around it, and can rise straight up from.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import Array, transform
from kinself.planning import reachability
from kinself.planning.collision.checker import FREE, SOLIDS, TABLE, CollisionChecker
from kinself.planning.exploration.visibility import VisibilityModel
from kinself.planning.grasps import UP, Candidate, grasps
from kinself.planning.jaws import Jaws
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.releases import releases
from kinself.planning.results import Grasp
from kinself.planning.tasks import GraspTarget, PoseTask, ReleaseTarget, tool_motion
from kinself.planning.vertical import ALLOWANCE, LINE_TOLERANCE, VerticalLines
from kinself.scene.scene import DROP_MESSAGE

SUPPORT_CLEARANCE = 0.003  # metres between the fingers and another object that this one rests on
MARKER_PLANE_MARGIN = 0.0015  # kept from the base marker's plane, as the margin is from the table
TIP_EXCESS = 0.0015  # by which a description's capsules outreach tapered fingers
GRASP_ANGLE_TOLERANCE = 0.07  # radians, of the hand at the grasp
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
        self.lines = VerticalLines(planner, self.jaws.marker_from_jaws)
        self._planner = planner
        self._learner = planner.learner
        self._visibility = visibility

    def choose_grasp(self, target: GraspTarget, present: Array) -> Grasp:
        """The most vertical feasible grasp. The fixed jaw comes down just beside the object."""
        planner = self._planner
        reachability.require_outside(planner.boxes, target.top)
        outwards = self.lines.outwards(target.top)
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
        outwards = self.lines.outwards(target.spot)
        groups = releases(target, self.jaws, replace(scene, held=held), outwards, rotations[0])
        return self._best(groups, present, target.spot)

    def _best(self, groups: Iterable[list[Candidate]], present: Array, place: Array) -> Grasp:
        """Of the first group with a feasible grasp, the one that is best visible and nearest."""
        refusals = []
        for candidates in filter(None, groups):
            for candidate, joints in self._ranked(candidates, present):
                try:
                    if grasp := self._with_approach(candidate, joints, present):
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
        tasks = [self.lines.task(candidate.grasp) for candidate in candidates]
        minima = self._planner.solver.nearly(PoseTask.stack(tasks), present)
        for candidate, task, solutions in zip(candidates, tasks, minima, strict=True):
            markers = self._learner.motion(solutions)
            distances, angles = task.errors(markers.positions, markers.rotations)
            distinct = np.unique(solutions.round(1), axis=0, return_index=True)[1]
            reached = (distances <= LINE_TOLERANCE) & (angles <= GRASP_ANGLE_TOLERANCE)
            if len(good := solutions[distinct[reached[distinct]]]):
                found += [(candidate, joints) for joints in good]
                checker = self.lines.checker(candidate.grasp)
                gaps = checker.clearances(good, AMPLE_ROOM, itself=False)
                rooms += gaps[:, SOLIDS].min(axis=1, initial=AMPLE_ROOM).tolist()
        if not found:
            return []
        ends = np.array([joints for _, joints in found])
        seen = np.minimum(self._visibility.probability(ends), SURELY_SEEN)
        costs = np.abs(ends - present).max(axis=1) + [candidate.cost for candidate, _ in found]
        order = np.argsort(costs - VISIBILITY_WORTH * seen - ROOM_WORTH * np.array(rooms))
        # The best of those without room is tried too, for its refusal.
        return [found[i] for i in order if rooms[i] > -ALLOWANCE or i == order[0]]

    def _with_approach(self, candidate: Candidate, joints: Array, present: Array) -> Grasp | None:
        """Raised clear of the table, and with its upper configuration, if a line leads there."""
        grasp = candidate.grasp
        checker = self.lines.checker(grasp)
        task = self.lines.task(grasp)
        reachability.require_confidence(reachability.assess(self._learner, task, joints), task)
        rise = self._rise(checker, candidate, joints)
        raised = replace(
            grasp,
            base_from_marker=transform(rise * UP, np.eye(3)) @ grasp.base_from_marker,
            held=replace(grasp.held, centre=grasp.held.centre - rise * grasp.held.up),
        )
        floor = np.zeros(len(checker.solids) + 2)
        floor[TABLE] = min(0.0, candidate.clearance - LINE_TOLERANCE / 2)
        floor[TABLE] -= self.lines.table_allowance
        obstacle = FREE
        for option, line in self.lines.approaches(raised, joints, present):
            if (obstacle := checker.obstacle_on(line, floor)) == FREE:
                return option
        if obstacle == FREE:
            return None
        refusal = checker.refusal(obstacle, "Coming down there, the arm would be too near {}.")
        if "object" in refusal.details:
            message = f"It is too crowded. {refusal.message} Move that away first."
            raise Refusal("crowded", message, **refusal.details)
        raise refusal

    def _rise(self, checker: CollisionChecker, candidate: Candidate, joints: Array) -> float:
        """How much higher than offered the hand must stay, as far as the candidate allows that."""
        grasp = candidate.grasp
        lowest = self._lowest(checker, joints)
        room = checker.clearances(joints[None], itself=False)[0, TABLE] + self.lines.table_allowance
        needed = candidate.clearance - room
        if grasp.supports:
            needed = max(needed, grasp.level + SUPPORT_CLEARANCE - lowest)
        elif self._planner.model.on_table:
            margin = MARKER_PLANE_MARGIN + self._planner.margin / 2
            needed = max(needed, margin + candidate.clearance - lowest)
        return float(np.clip(needed, 0, max(candidate.max_rise, candidate.grips_below - lowest)))

    def _lowest(self, checker: CollisionChecker, joints: Array) -> float:
        """The height of the hand's lowest point, by the learner, which beats a description."""
        model = checker.model
        segments = model.segments(joints[None])
        heights = (segments.middles[2] - np.abs(segments.halves[2]))[:, 0, 0] - model.radii
        lowest = heights[np.array(model.parts) == "hand"].min(initial=np.inf)
        if placed := self._planner.model.registration:
            tool = self.jaws.marker_from_jaws
            described = placed.base_from_links(joints[None])[0, -1] @ placed.hand_from_marker @ tool
            learned = tool_motion(self._learner.motion(joints[None]), tool).positions[0]
            lowest += learned[2] - described[2, 3] + TIP_EXCESS
        return float(lowest)
