"""Checks a path that was shown by hand against the scene, and plans the ways onto it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import Array, invert, norm, transform
from kinself.planning import demonstration, reachability
from kinself.planning.collision.checker import FINE, FREE, ITSELF, CollisionChecker, Padding
from kinself.planning.jaws import Jaws
from kinself.planning.motion_planner import UNKNOWN_OPENING, MotionPlanner
from kinself.planning.progress import remainder
from kinself.planning.results import MotionPlan
from kinself.planning.shown_path import Carrying, ShownPath, is_at, solve
from kinself.planning.tasks import PoseTask
from kinself.protocol.steps import CLEAR
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject, Scene
from kinself.scene.solids import depth_in

UP = np.array([0.0, 0.0, 1.0])
# Metres by which a path may be nearer than it was shown, as the model has changed since.
TABLE_ALLOWANCE = FINE
SELF_ALLOWANCE = 0.01
RISES = np.array([0.0, 0.02, 0.04, 0.07, 0.1, 0.15])  # above a start, to come down to it from
JOINING_SPEED = 0.3  # radians a second, onto the path
RIM = 0.015  # metres within a hollow object's outline, up to which jaws are at its rim
MAX_DEPTH = 2.5  # widths: jaws that are higher above the table hold nothing that stands on it


class ReplayQueries(ABC):
    """The part of `PlanningApi`, which documents the methods, that is about shown paths."""

    planner: MotionPlanner
    tools: dict[str, Tool]

    @abstractmethod
    def _require_model(self, *, rotations: bool) -> None: ...

    def _solve(self, shown: ShownPath) -> Array:
        self._require_model(rotations=shown.tool is not None)
        self.planner.require_registered()
        learner = self.planner.learner
        joints = solve(learner, shown)
        end = PoseTask(shown.positions[-1], tool=shown.tool)
        reachability.require_confidence(reachability.assess(learner, end, joints[-1]), end)
        return joints

    def shown_ends(self, shown: ShownPath) -> Array:
        return self._solve(shown)[[0, -1]]

    def check_shown(self, shown: ShownPath, carrying: Carrying) -> None:
        joints = self._solve(shown)
        self._check(np.vstack([joints[:1], joints]), shown, carrying)

    def entry_to(self, start: Array) -> Array:
        bare = self.planner.checkers.bare
        if bare.free(start[None])[0]:
            return start
        hand = self.planner.learner.predict(start[None])
        rotation = None if hand.rotations is None else hand.rotations[0]
        tasks = [PoseTask(hand.positions[0] + rise * UP, rotation, 0.01, 0.5) for rise in RISES]
        raised = self.planner.solver.refine(PoseTask.stack(tasks), np.tile(start, (len(tasks), 1)))
        return np.asarray(raised[0][bare.free(raised[0]).argmax()])

    def plan_shown(
        self, shown: ShownPath, carrying: Carrying, ahead: float | None, present: Array
    ) -> MotionPlan:
        joints = self._solve(shown)
        if len(joints) > 1:  # the gate would slow down for each corner
            joints = demonstration.smooth(demonstration.resample(shown.times, joints))
        arm = self.planner.learner.arm
        path = np.vstack([present, np.clip(joints, arm.low, arm.high)])
        joining = float(np.abs(path[1] - present).max()) / JOINING_SPEED * (ahead is None)
        seconds = np.append(0, joining + np.linspace(0, np.ptp(shown.times), len(joints)))
        plan = MotionPlan(path, self.planner.scene.revision, tip_seconds=seconds, holds_lag=True)
        if ahead is not None:
            plan = remainder(plan, present, ahead)
        self._check(plan.path, shown, carrying, leaving=present)
        return plan

    def load_at(self, joints: Array, opening: float) -> tuple[Array, float, HeldObject | None]:
        """An object that no camera sees is taken for as long as it is wide."""
        model = self.planner.model
        hand = model.learner.predict(joints[None])
        try:
            jaws = Jaws.of(model, self.tools)
        except Refusal:
            jaws = None
        if jaws is None or hand.rotations is None:
            return hand.positions[0], 0.0, None
        marker = transform(hand.positions[0], hand.rotations[0])
        pose = marker @ jaws.marker_from_jaws
        if jaws.gaps is None:
            return pose[:3, 3], 0.0, None
        width = jaws.gap_at(opening)
        point = pose[:3, 3] + width / 2 * pose[:3, 0]
        there = [each for each in self.planner.scene.objects if is_at(each, point)]
        if thing := min(there, key=lambda each: norm(each.position - point), default=None):
            bottom, top = thing.bottom, max(thing.top, point[2])
        elif model.on_table and 0 < point[2] < MAX_DEPTH * width:
            bottom, top = 0.0, point[2] + width / 2
        else:
            bottom, top = point[2] - width / 2, point[2] + width / 2
        yaw = np.arctan2(pose[1, 0], pose[0, 0])
        load = HeldObject(
            centre=(invert(marker) @ [*point[:2], (bottom + top) / 2, 1])[:3],
            width=width,
            height=float(top - bottom),
            slant=float(np.arccos(np.clip(-pose[2, 2], -1, 1))),
            opening=opening,
            closing=marker[:3, :3].T @ [np.cos(yaw), np.sin(yaw), 0],
            up=marker[:3, :3].T @ UP,
            hand_from_marker=model.hand.hand_from_marker if model.hand else None,
            seen_as=thing,
        )
        return point, float(bottom), load

    def touched(self, path: Array, opening: float | None) -> list[TableObject]:
        """The objects that the empty hand, or the arm, comes too near on a path."""
        scene = replace(self.planner.scene, boxes={}, held=None)
        return [
            each
            for each in scene.objects
            if not self._among(replace(scene, objects=[each]), opening).free(path).all()
        ]

    def clearance(self, path: Array, opening: float | None) -> tuple[float, float]:
        """The least from the table and from the arm itself, up to CLEAR."""
        least = self._as_shown(opening).clearances(path, CLEAR).min(axis=0)
        return float(least[:ITSELF].min()), float(least[ITSELF])

    def _as_shown(self, opening: float | None) -> CollisionChecker:
        """The table and the arm itself, without any margin. A box may stand for the table."""
        planner = self.planner
        openings = UNKNOWN_OPENING if opening is None else [opening]
        model = planner.model.collision_model(
            replace(planner.scene, held=None), openings, tight=True
        )
        padding = Padding(
            sigmas=0,
            table=0.0 if planner.model.knows_table else None,
            links=0.0 if planner.model.description else None,  # an outline is only a guess
        )
        return CollisionChecker(model, list(filter(planner.stands_on, planner.boxes)), padding)

    def _around(self, carrying: Carrying) -> CollisionChecker:
        """The boxes, and the objects that are not to be touched."""
        planner = self.planner
        boxes = {box.name: box for box in planner.boxes if not planner.stands_on(box)}
        objects = []
        bowls = []  # the hand goes into these, and so keeps clear of their walls
        for each in planner.scene.objects:
            if carrying.spots is None or any(is_at(each, at) for at in carrying.touches):
                continue
            spots = [spot for spot in carrying.spots if is_at(each, spot) and each.level <= spot[2]]
            if spots and each.hollow and min(depth_in(each, spot) for spot in spots) > RIM:
                bowls.append(each.id)
            elif spots:
                continue
            objects.append(each)
        scene = replace(planner.scene, boxes=boxes, objects=objects, held=carrying.held)
        return self._among(scene.allowing_contact(None, bowls), carrying.opening)

    def _among(self, scene: Scene, opening: float | None) -> CollisionChecker:
        """For its solids alone, with the margins of a move's ends."""
        openings = UNKNOWN_OPENING if opening is None else [opening]
        bare = self.planner.checkers_for(scene, openings).bare
        padding = replace(bare.padding, table=None, links=None)
        return CollisionChecker(bare.model, bare.solids, padding)

    def _check(
        self, path: Array, shown: ShownPath, carrying: Carrying, leaving: Array | None = None
    ) -> None:
        """An arm that stands nearer to something than it may is allowed to be `leaving` that."""
        as_shown = self._as_shown(carrying.opening)
        allowed = np.full(len(as_shown.solids) + 2, min(0, shown.table - TABLE_ALLOWANCE))
        allowed[ITSELF] = min(0, shown.itself - SELF_ALLOWANCE)
        around = self._around(carrying)
        for checker, floor in ((as_shown, allowed), (around, np.zeros(len(around.solids) + 2))):
            if leaving is not None:
                floor = np.minimum(floor, checker.floor_from(leaving))
            if (hit := checker.obstacle_on(path, floor)) != FREE:
                remedy = "Move that away" if checker is around else "Raise its points"
                message = f"The arm would come too near {{}}. {remedy}, or teach it again."
                raise checker.refusal(hit, message)
