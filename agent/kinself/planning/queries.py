"""Answers the goals' queries, each with a plan or with the reason why there is none."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinself.calibration import tool_calibration
from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import Array, Indices, norm
from kinself.learning import Learner, Prediction, Samples
from kinself.planning import reachability, transfer
from kinself.planning.arm_shape import arm_shape
from kinself.planning.collision.checker import FREE, CollisionChecker, Padding
from kinself.planning.collision.contacts import TraversedPaths
from kinself.planning.exploration.explorer import Explorer
from kinself.planning.exploration.moves import exploration_path
from kinself.planning.grasp import GraspPlanner
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.cartesian import cartesian_path
from kinself.planning.replay import ReplayQueries
from kinself.planning.results import Grasp, IkSolution, MotionPlan
from kinself.planning.reveal import revealing_path
from kinself.planning.shown_path import Recording
from kinself.planning.steering import steered_step, step_and_alternatives
from kinself.planning.tasks import Approach, GraspTarget, PoseTask, ReleaseTarget, Task, tool_poses
from kinself.planning.taught_steps import taught_steps
from kinself.planning.ways_out import ways_out
from kinself.scene.arm_shape import ArmShape
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject

LIKELY_SEEN = 0.7  # a probability of detection that makes other solutions needless
SURELY_SEEN = 0.85  # and one beyond which solutions count as equally visible
HARDLY_SEEN = 0.02  # and below which they count as equally hidden


@dataclass(eq=False)
class PlanningQueries(ReplayQueries):
    """`PlanningApi`, which documents the methods, for one state of the model and the scene."""

    planner: MotionPlanner
    explorer: Explorer
    traversed: TraversedPaths
    tools: dict[str, Tool]
    recent: Samples  # the latest samples, for a learner that steers
    recent_ids: Indices
    count: int  # of samples in which the tip was seen
    rest: Array | None = None

    @property
    def _learner(self) -> Learner:
        return self.planner.learner

    def _plan(self, path: Array, **fields: Any) -> MotionPlan:
        return MotionPlan(path, self.planner.scene.revision, **fields)

    def _require_model(self, *, rotations: bool) -> None:
        learner = self._learner
        if not learner.trained:
            raise Refusal(
                "untrained",
                f"The model needs more than the {self.count} samples in which the tip was seen. "
                "Send a learn goal: kinself learn",
            )
        if rotations and learner.predict(learner.arm.home[None]).rotations is None:
            raise Refusal(
                "untrained",
                "The model knows positions only, as the camera or the learner gives no "
                "orientations. Ask for a position of the marker alone.",
            )

    def predict(self, joints: Array, tool: Array | None = None) -> Prediction:
        self._require_model(rotations=tool is not None)
        marker = self._learner.predict(joints)
        return Prediction(*tool_poses(marker.positions, marker.rotations, tool), marker.sigmas)

    def solve(self, task: PoseTask, near: Array) -> IkSolution:
        self._require_model(rotations=task.needs_rotation)
        best = reachability.assess(self._learner, task, self.planner.solver.solve(task, near)[0])
        reachability.require_in_reach(best, task)
        return best

    def surely_in_reach(self, tasks: list[PoseTask], near: Array) -> list[bool]:
        with contextlib.suppress(Refusal):
            self._require_model(rotations=any(task.needs_rotation for task in tasks))
            return self.planner.solver.solvable(tasks, near)
        return [False] * len(tasks)

    def plan_to(self, approach: Approach, present: Array) -> MotionPlan:
        aim = approach.aim or approach.task
        if isinstance(approach.task, PoseTask):
            reachability.require_outside(self.planner.solids, approach.task.position)
        self._require_model(rotations=aim.needs_rotation)
        self.planner.require_registered()
        if (steered := self._steered_plan(approach, present)) is not None:
            return steered
        solutions = self.planner.solver.solve(aim, present)
        best = reachability.assess(self._learner, aim, solutions[0])
        if not approach.closest:
            slack = 2 * min(best.sigma or 0, reachability.MAX_SIGMA)
            reachability.require_in_reach(best, aim, slack)
        reachability.require_confidence(best, aim)
        path = self.planner.to_task(present, aim, self._visible_first(aim, present, solutions))
        return self._plan(self._compensate_backlash(path), nominal_end=path[-1])

    def _steered_plan(self, approach: Approach, present: Array) -> MotionPlan | None:
        if approach.since is None:
            return None
        learner = self._learner
        task = approach.task
        tried = self.recent[self.recent_ids > approach.since]
        if (step := steered_step(learner, task, present, tried, self.explorer.tips)) is None:
            return None
        checker = self.planner.checkers.padded
        rng = np.random.default_rng(len(self.recent))
        for end in step_and_alternatives(learner, checker, task, present, step, rng):
            with contextlib.suppress(Refusal):
                return self._plan(self.planner.to_joints(present, end), steered=True)
        return None

    def _visible_first(self, task: Task, present: Array, solutions: Array) -> Array:
        """A configuration that cannot be seen can be neither checked nor learned from."""
        visibility = self.explorer.visibility()
        bare = self.planner.checkers.bare
        first = solutions[:1]
        if visibility.probability(first)[0] > LIKELY_SEEN and bare.free(first)[0]:
            return solutions
        solver = self.planner.solver
        equivalents = solver.equivalents(task, np.vstack([present, first]))
        more = np.vstack([solutions, solver.solve(task, present, thorough=True), equivalents])
        more = more[np.argsort(norm(more - present))]
        scores = np.clip(visibility.probability(more), HARDLY_SEEN, SURELY_SEEN) + bare.free(more)
        return np.asarray(more[np.argsort(-scores, kind="stable")])

    def _compensate_backlash(self, path: Array) -> Array:
        arm = self._learner.arm
        backlash = self._learner.play(path[-1], np.sign(path[-1] - path[-2]))
        if backlash is None:
            return path
        shifted = np.vstack([path[:-1], np.clip(path[-1] + backlash, arm.low, arm.high)])
        return shifted if self.planner.checkers.bare.obstacle_on(shifted[-2:]) == FREE else path

    def plan_to_joints(self, goal: Array, present: Array, opening: float | None) -> MotionPlan:
        planner = self.planner if opening is None else self.planner.with_opening(opening)
        model = planner.model
        straight = self._plan(np.array([present, goal]))
        if np.allclose(goal, present):
            return straight
        if np.allclose(goal, model.learner.arm.home):
            return self._plan(planner.to_home(present))
        self.planner.require_registered()
        if self.rest is not None and np.allclose(goal, self.rest):
            return self._plan(planner.to_rest(present, goal))
        if planner.shape_unknown_at(present) and not (planner.boxes or planner.visited_only):
            if model.has_shape:
                planner.checked(np.array([present, goal]), planner.checkers.estimated)
            return straight
        if not model.has_shape:
            raise Refusal("untrained", "The arm has no samples to go by yet: kinself learn")
        return self._plan(planner.to_joints(present, goal))

    def plan_exploration(self, present: Array) -> MotionPlan:
        rng = np.random.default_rng(int(self.recent_ids.max(initial=0)))
        path = exploration_path(self.explorer, self.planner, present, rng)
        return self._plan(path, for_sample=True)

    def forecast_error(self, present: Array) -> float | None:
        errors = self.explorer.forecast(present[None]) if self.explorer.calm else None
        return None if errors is None else float(np.sqrt(max(errors[0], 0)))

    def plan_beyond(self, present: Array, destination: Array | None) -> MotionPlan:
        explorer = self.explorer.expecting(present, destination)
        return replace(self, explorer=explorer).plan_exploration(present)

    def plan_view(self, hidden: Array, tool: Array | None, present: Array) -> MotionPlan:
        seen = self.recent.joints[np.isfinite(self.recent.positions[:, 0])]
        views = self.explorer.visibility().views_near(
            hidden, seen, tool, self.planner.scene.objects
        )
        if not len(views) or (path := self.planner.to_any(present, views)) is None:
            raise Refusal(
                "unseen",
                "The hand is hidden at the target, and no free pose nearby shows it. "
                "Move the camera, or choose another target.",
            )
        return self._plan(path)

    def plan_cartesian(self, corners: list[PoseTask], speed: float, present: Array) -> MotionPlan:
        reachability.require_outside(self.planner.solids, np.array([c.position for c in corners]))
        self._require_model(rotations=any(corner.needs_rotation for corner in corners))
        self.planner.require_registered()
        path, first = self._follow(present, corners)
        tips = self.predict(path, corners[0].tool)
        if tips.sigmas is not None:
            worst = reachability.assess(self._learner, corners[0], path[tips.sigmas.argmax()])
            reachability.require_confidence(worst, corners[0])
        travel = norm(np.diff(tips.positions, axis=0)) * (np.arange(len(path) - 1) >= first)
        return self._plan(path, tip_seconds=np.append(0, np.cumsum(travel)) / speed)

    def _follow(self, present: Array, corners: list[PoseTask]) -> tuple[Array, int]:
        """The path, and the index in it from which on the tip is on its lines.

        The tip goes to the first corner in a straight line too. Where it cannot, and the path goes
        on, that part is planned, to a configuration from which the rest can be followed.
        """
        planner = self.planner
        try:
            return planner.checked(cartesian_path(self._learner, present, corners)), 0
        except Refusal as refusal:
            if len(corners) < 2 or refusal.reason == "invalid":
                raise
            first_refusal = refusal
        starts = planner.solver.solve(corners[0], present, thorough=True)
        best = reachability.assess(self._learner, corners[0], starts[0])
        reachability.require_in_reach(best, corners[0])
        refusals = []
        for start in starts[:: 1 + len(starts) // 4]:
            try:
                lines = planner.checked(cartesian_path(self._learner, start, corners[1:], first=1))
                approach = planner.to_joints(present, start)
            except Refusal as refusal:
                refusals.append(refusal)
            else:
                return np.vstack([approach, lines[1:]]), len(approach) - 1
        raise next(iter(refusals), first_refusal)

    def plan_retreat(self, executed: Array) -> MotionPlan:
        return self._plan(self.planner.retreat(executed))

    def plan_way_out(self, trail: Array) -> MotionPlan:
        path = self.planner.retreat(trail)
        if self.planner.model.has_shape and len(path) > 1:  # the body or the load may be new
            bare = self.planner.checkers.bare
            path = bare.free_part(path, bare.floor_from(path[0]))
        return self._plan(path)

    def plan_ways_out(self, trail: Array) -> list[MotionPlan]:
        return [self._plan(path) for path in ways_out(self.planner, trail)]

    def path_is_free(self, path: Array, opening: float | None) -> bool:
        planner = self.planner if opening is None else self.planner.with_opening(opening)
        if not planner.model.has_shape or planner.checkers.unregistered:
            return False
        bare = planner.checkers.bare
        padded = planner.checkers.padded
        # The ends of a move may lie within the padding.
        floor = np.minimum(padded.floor_from(path[0]), padded.floor_from(path[-1]))
        hits = bare.obstacle_on(path, bare.floor_from(path[0])), padded.obstacle_on(path, floor)
        return hits == (FREE, FREE)

    def path_hits_box(self, path: Array, name: str) -> bool:
        planner = self.planner
        if name not in planner.scene.boxes:
            return False
        if planner.checkers.unregistered:
            return True
        checker = CollisionChecker(
            planner.checkers.model, [planner.scene.boxes[name]], Padding(links=None)
        )
        return checker.obstacle_on(path, checker.floor_from(path[0])) != FREE

    def note_traversed(self, path: Array) -> None:
        self.traversed.add(path)

    def grasping(self) -> GraspPlanner:
        self._require_model(rotations=True)
        self.planner.require_registered()
        return GraspPlanner(self.planner, self.tools, self.explorer.visibility())

    def choose_grasp(self, target: GraspTarget, present: Array) -> Grasp:
        return self.grasping().choose_grasp(target, present)

    def choose_release(self, target: ReleaseTarget, present: Array) -> Grasp:
        return self.grasping().choose_release(target, present)

    def plan_transfer(
        self, pick: GraspTarget | None, place: ReleaseTarget | None, present: Array
    ) -> Array:
        return transfer.whole_path(self, pick, place, present)

    def plan_reveal(self, things: list[TableObject], eye: Array, present: Array) -> MotionPlan:
        visibility = self.explorer.visibility()
        path = revealing_path(self.planner, visibility, things, eye, present, present)
        return self._plan(path, rough=True)

    def plan_vertical(self, grasp: Grasp, height: float, present: Array) -> MotionPlan:
        path, seconds = self.grasping().lines.path(grasp, present, height)
        return self._plan(path, tip_seconds=seconds, holds_lag=True, rough=height > 0)

    def plan_descent(self, grasp: Grasp, opening: float | None, present: Array) -> MotionPlan:
        return transfer.descent(self, grasp, opening, present)

    def plan_leaving(
        self, release: Grasp, things: list[TableObject], eye: Array | None, present: Array
    ) -> MotionPlan:
        return transfer.leaving(self, release, things, eye, present)

    def held_after(self, grasp: Grasp, opening: float) -> HeldObject | None:
        return self.grasping().jaws.holding(grasp.held, opening)

    def arm_shape(self, joints: Array) -> ArmShape | None:
        return arm_shape(self.planner, joints)

    def taught_steps(self, recording: Recording) -> list[dict[str, Any]]:
        self._require_model(rotations=False)
        return taught_steps(recording, self)

    def calibrate_tool(self, poses: Array, spot: Array | None) -> Tool:
        self._require_model(rotations=True)
        return tool_calibration.from_touches(self._learner, poses, spot)
