"""Chooses how the hand comes down on an object, or on the spot for it.

The jaws close horizontally and square to the object. The hand points straight down if it can, and
otherwise tilts outwards, in the vertical plane through the arm's foot: five joints allow no more.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import Array, cross, invert, norm, normalize, so3_exp, transform
from kinself.planning import reachability
from kinself.planning.collision.checker import FREE, TABLE
from kinself.planning.exploration.visibility import VisibilityModel
from kinself.planning.jaws import Jaws
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.results import LIFT, Grasp
from kinself.planning.tasks import GraspTarget, PoseTask
from kinself.scene.scene import DROP_MESSAGE, HeldObject

UP = np.array([0.0, 0.0, 1.0])
TILTS = (0.0, 0.25, 0.5, 0.75, 1.0)  # radians from the vertical
RELEASE_TILTS = (0.0, 0.15, -0.15, 0.3, -0.3)  # an object that is let go so nearly upright settles
RADIAL = 0.8  # the cosine beyond which the jaws close along the line from the foot
JAW_CLEARANCE = 0.007  # metres between the fixed jaw and the object, as it comes down
GAP_MARGIN = 0.022  # between the open jaws, beyond the object's width
MAX_DEPTH = 0.02  # of the fingertips below the object's top
MIN_HEIGHT = 0.006  # of the fingertips above what it stands on
APPROACH_HEIGHT = 0.025  # of the fingertips, before they come down
RELEASE_HEIGHT = 0.003  # of an object that is let go, as it may sit askew in the jaws
MAX_RELEASE_RAISE = 0.006  # more, if the fingers would be too near the table
TABLE_CLEARANCE = 0.001  # beyond the table's margin, at the lower end
TABLE_ALLOWANCE = 0.003  # within that margin, as the model may have changed since the choice
STEP = 0.016  # between the waypoints of a vertical line
SPEED = 0.12  # metres a second along it
LINE_TOLERANCE = 0.0015  # metres from it
LINE_SLOPE = 0.05  # metres more for each metre of height
IK_TOLERANCES = 0.001, 0.05  # metres and radians
GRASP_ANGLE_TOLERANCE = 0.07  # radians, of the hand at the grasp
APPROACH_ANGLE_TOLERANCE = 0.3  # radians, on the way to it
MAX_JOINT_STEP = 0.3  # radians between waypoints: more is a jump to another IK branch
SURELY_SEEN = 0.8  # a probability beyond which grasps count as equally visible
VISIBILITY_WORTH = 4  # radians of travel, for a probability of one


class GraspPlanner:
    """Plans top-down grasps and releases, for one state of the model and of the scene."""

    def __init__(
        self, planner: MotionPlanner, tools: dict[str, Tool], visibility: VisibilityModel
    ) -> None:
        self.jaws = Jaws.of(planner.model, tools)
        self._planner = planner
        self._learner = planner.learner
        self._visibility = visibility

    def choose_grasp(self, target: GraspTarget, present: Array) -> Grasp:
        """The most vertical feasible grasp. The fixed jaw comes down just beside the object."""
        reachability.require_outside(self._planner.boxes, target.top)
        width = target.width or min(target.height, self.jaws.widest - 2 * JAW_CLEARANCE)
        if width + JAW_CLEARANCE > self.jaws.widest:
            raise Refusal(
                "invalid",
                f"The jaws open to {self.jaws.widest * 1000:.0f} mm, too little for an object of "
                f'{width * 1000:.0f} mm. Give the "yaw" and "width" of a narrower side.',
            )
        opening = self.jaws.opening_for(width + GAP_MARGIN)
        squeeze = self.jaws.opening_for(width - GAP_MARGIN / 2) if self.jaws.measured else 0.0
        clearance = min(JAW_CLEARANCE, (self.jaws.widest - width) / 2)
        offset = 0.0 if self.jaws.gaps is None else width / 2 + clearance
        depth = min(MAX_DEPTH, target.height / 2, max(target.height - MIN_HEIGHT, 0.0))
        outwards = self._outwards(target.top)
        hand = self._planner.model.hand
        yaws = target.yaws or list(np.arctan2(outwards[1], outwards[0]) + np.arange(4) * np.pi / 2)

        def candidates(tilt: float) -> Iterator[Grasp]:
            for yaw in yaws:
                closing = np.array([np.cos(yaw), np.sin(yaw), 0.0])
                if tilt > TILTS[1] and abs(closing @ outwards) > RADIAL and not target.yaws:
                    continue  # the jaws would meet it at that tilt, and not square
                level = np.column_stack([closing, cross(-UP, closing), -UP])
                rotation = so3_exp(tilt * cross(outwards, UP)) @ level
                jaws = transform(target.top - offset * closing - depth * UP, rotation)
                marker = jaws @ invert(self.jaws.marker_from_jaws)
                pushed = 0.0 if self.jaws.gaps is None else clearance
                centre = target.top - target.height / 2 * UP - pushed * closing
                marker_from_base = marker[:3, :3].T
                in_hand = marker_from_base @ (centre - marker[:3, 3])
                held = HeldObject(
                    centre=in_hand,
                    width=width,
                    height=target.height,
                    slant=tilt,
                    opening=self.jaws.opening_for(width) if self.jaws.measured else 0.0,
                    closing=marker_from_base @ closing,
                    up=marker_from_base @ UP,
                    hand_from_marker=hand.hand_from_marker if hand else None,
                )
                yield Grasp(present, marker, depth + APPROACH_HEIGHT, opening, squeeze, held)

        return self._best(
            [list(candidates(tilt)) for tilt in TILTS], present, target.top, max_raise=depth / 2
        )

    def choose_release(self, spot: Array, yaw: float | None, present: Array) -> Grasp:
        """The object is set down as upright as it was taken, and turned as need be."""
        held = self._planner.scene.held
        if held is None:
            raise Refusal("dropped", DROP_MESSAGE)
        # An object that was grasped askew may have settled in the jaws since.
        held = self.jaws.holding(held, self._planner.scene.opening or held.opening) or held
        centre = spot + (held.height / 2 + RELEASE_HEIGHT) * UP
        reachability.require_outside(self._planner.boxes, centre)
        opening = self.jaws.opening_for(held.width + GAP_MARGIN)
        outwards = self._outwards(spot)
        in_hand = np.column_stack([held.closing, cross(held.up, held.closing), held.up])
        fingers = self.jaws.marker_from_jaws[:3, 2] @ in_hand  # in the object's frame
        bearing = np.arctan2(outwards[1], outwards[0])
        if yaw is not None:
            yaws = yaw + np.arange(2) * np.pi
        elif held.slant:  # the hand must tilt outwards here too
            yaws = np.array([bearing - np.arctan2(fingers[1], fingers[0])])
        else:
            yaws = bearing + np.arange(8) * np.pi / 4

        def candidates(tilt: float, yaws: Array) -> Iterator[Grasp]:
            for each in yaws:
                rotation = so3_exp(tilt * cross(outwards, UP)) @ so3_exp(each * UP) @ in_hand.T
                raised = abs(np.sin(tilt)) * held.width / 2 * UP
                marker = transform(centre + raised - rotation @ held.centre, rotation)
                yield Grasp(present, marker, LIFT, opening, 0.0, held)

        groups = [list(candidates(tilt, yaws)) for tilt in RELEASE_TILTS]
        rotations = self._learner.predict(present[None]).rotations
        if yaw is None and not held.slant and rotations is not None:
            # Unturned if possible: an error that the grasp and the release share then cancels.
            x, y, _ = rotations[0] @ held.closing
            groups.insert(0, list(candidates(0.0, np.arctan2([y], [x]))))
        return self._best(groups, present, spot, max_raise=MAX_RELEASE_RAISE)

    def _outwards(self, point: Array) -> Array:
        """Horizontal, from the first joint's axis. That axis passes through p + ω x v."""
        motion = self._learner.motion(self._learner.arm.home[None])
        linear, angular = motion.jacobians[0, :, 0].reshape(2, 3)
        foot = motion.positions[0] + cross(angular, linear)
        away = (point - foot) * [1, 1, 0]
        return normalize(away) if norm(away) > 1e-6 else np.array([1.0, 0.0, 0.0])

    def _best(
        self, groups: list[list[Grasp]], present: Array, place: Array, max_raise: float
    ) -> Grasp:
        """Of the first group with a feasible grasp, the one that is best visible and nearest."""
        obstacle = None
        for candidates in groups:
            for candidate, joints in self._ranked(candidates, present):
                try:
                    if grasp := self._with_approach(candidate, joints, max_raise):
                        return grasp
                except Refusal as refusal:
                    obstacle = refusal
        raise obstacle or Refusal(
            "unreachable",
            f"The hand cannot come down at {np.round(place, 3).tolist()}, even at a slant. "
            "Move the object, or choose a spot within the arm's reach.",
        )

    def _ranked(self, candidates: list[Grasp], present: Array) -> list[tuple[Grasp, Array]]:
        """Those within reach, each with its configurations at the lower end."""
        found = []
        tasks = [self._task(candidate, 0.0) for candidate in candidates]
        minima = self._planner.solver.nearly(PoseTask.stack(tasks), present)
        for candidate, task, solutions in zip(candidates, tasks, minima, strict=True):
            markers = self._learner.motion(solutions)
            distances, angles = task.errors(markers.positions, markers.rotations)
            distinct = np.unique(solutions.round(1), axis=0, return_index=True)[1]
            reached = (distances <= LINE_TOLERANCE) & (angles <= GRASP_ANGLE_TOLERANCE)
            good = distinct[reached[distinct]]
            found += [(candidate, joints) for joints in solutions[good]]
        if not found:
            return []
        ends = np.array([joints for _, joints in found])
        seen = np.minimum(self._visibility.probability(ends), SURELY_SEEN)
        costs = np.abs(ends - present).max(axis=1) - VISIBILITY_WORTH * seen
        return [found[i] for i in np.argsort(costs)]

    def _task(self, grasp: Grasp, height: float) -> PoseTask:
        pose = grasp.base_from_marker @ self.jaws.marker_from_jaws
        position = pose[:3, 3] + height * UP
        return PoseTask(position, pose[:3, :3], *IK_TOLERANCES, tool=self.jaws.marker_from_jaws)

    def _with_approach(self, grasp: Grasp, joints: Array, max_raise: float) -> Grasp | None:
        """Raised clear of the table, and with its upper configuration, if a line leads there."""
        checker = self._planner.with_opening(grasp.opening, only=True).checkers.bare
        task = self._task(grasp, 0.0)
        reachability.require_confidence(reachability.assess(self._learner, task, joints), task)
        clearance = checker.clearances(joints[None])[0, TABLE]
        rise = float(np.clip(TABLE_CLEARANCE - clearance, 0, max_raise))
        raised = replace(
            grasp,
            base_from_marker=transform(rise * UP, np.eye(3)) @ grasp.base_from_marker,
            held=replace(grasp.held, centre=grasp.held.centre - rise * grasp.held.up),
        )
        top = max(grasp.rise, LIFT)
        if (line := self._line(raised, joints, 0.0, top)) is None:
            return None
        if (obstacle := checker.obstacle_on(line)) != FREE:
            what = checker.describe(obstacle)
            raise Refusal("no_path", f"Coming down there, the arm would be too near {what}.")
        return replace(raised, above=line[round((len(line) - 1) * grasp.rise / top)])

    def _line(self, grasp: Grasp, start: Array, begin: float, end: float) -> Array | None:
        """Configurations between two heights above the grasp. The wrist may give way higher up."""
        path = [start]
        for height in np.linspace(begin, end, 2 + int(abs(end - begin) / STEP)):
            task = self._task(grasp, height)
            joints = self._planner.solver.refine(task, path[-1][None])[0][0]
            solution = reachability.assess(self._learner, task, joints)
            off_line = solution.error > LINE_TOLERANCE + LINE_SLOPE * height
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
        line = self._line(grasp, present, begin, height)
        if line is None:
            raise Refusal("unreachable", "The hand cannot move straight up or down from here.")
        # A tiny first segment would end in a sharp bend, at which the arm all but stops.
        off_line = reachability.assess(self._learner, self._task(grasp, begin), present).error
        path = np.vstack([present, line if off_line > 2 * LINE_TOLERANCE else line[1:]])
        checker = self._planner.with_opening(grasp.opening, only=True).checkers.bare
        floor = checker.floor_from(present)
        floor[TABLE] = min(floor[TABLE], -TABLE_ALLOWANCE)
        if (obstacle := checker.obstacle_on(path, floor)) != FREE:
            raise Refusal("no_path", f"The arm would come too near {checker.describe(obstacle)}.")
        return path, np.linspace(0, abs(height - begin), len(path)) / SPEED
