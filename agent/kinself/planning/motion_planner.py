"""Plans each kind of move, for one state of the arm's model and of the scene."""

from __future__ import annotations

import contextlib
import copy
import time

import numpy as np

from kinself.description.tool import JAW
from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.checker import FREE, SOLIDS, CollisionChecker, Padding
from kinself.planning.collision.contacts import SAME_CONFIGURATION, TraversedPaths
from kinself.planning.collision.scene_checkers import SceneCheckers
from kinself.planning.ik import IkSolver
from kinself.planning.path.escape import escape
from kinself.planning.path.goal_solutions import JointGoal, PathGoal, TaskGoal
from kinself.planning.path.planner import GOAL_COLLIDES, MAX_GOALS, SEARCH_BUDGET, PathPlanner
from kinself.planning.tasks import Task
from kinself.scene.scene import Scene
from kinself.scene.shapes import Aabb
from kinself.scene.solids import Solid

OPTIONAL_BUDGET = 10_000  # collision tests, for a path that is preferred but not needed
DESCRIBED_BUDGET = 100_000  # for one that is needed, as a description is quick to test
RETREAT = 0.5  # of the arm's reach
MAX_REUSED_PATHS = 8
NEARLY_HOME = 0.04  # of each joint's range
UNKNOWN_OPENING = [0.0, 0.5]  # what stands for a gripper that has not reported yet
UNREGISTERED = (
    "There are keep-out boxes, and the arm does not know its shape and place among them yet. "
    "Send a learn goal first, which begins with small moves: kinself learn. If the camera cannot "
    "see the marker from here, remove the boxes, clear the way home, and set them again there."
)


class MotionPlanner:
    """Chooses the goals and the collision checker for a move, and has `paths` search.

    `paths` and `traversed` outlive it, and so may `solver`, until the learner changes. `margin` is
    more room to keep from everything, in metres. Paths are waypoints (w, n), from the start on.
    """

    def __init__(
        self,
        model: ArmModel,
        scene: Scene,
        paths: PathPlanner,
        traversed: TraversedPaths,
        *,
        margin: float = 0.0,
        solver: IkSolver | None = None,
    ) -> None:
        self.model = model
        self.scene = scene
        self.learner = model.learner
        self.boxes = list(scene.boxes.values())
        self.solids = scene.solids(cavities=True)
        self.solver = solver or IkSolver(model.learner)
        self.visited_only = paths.visited_only
        openings = UNKNOWN_OPENING if scene.opening is None else [scene.opening]
        self.checkers = SceneCheckers(model, scene, openings, margin)
        self._paths = paths
        self._traversed = traversed
        self.margin = margin

    def with_opening(self, opening: float) -> MotionPlanner:
        """For a move during which the gripper goes there."""
        moves_a_jaw = self.model.description or JAW in self.scene.tools
        if not moves_a_jaw or opening in self.checkers.openings:
            return self
        other = copy.copy(self)
        other.checkers = self.checkers_for(self.scene, [*self.checkers.openings, opening])
        return other

    def in_scene(self, scene: Scene) -> MotionPlanner:
        """For a scene that is still to come."""
        return MotionPlanner(
            self.model, scene, self._paths, self._traversed, margin=self.margin, solver=self.solver
        )

    def checkers_for(self, scene: Scene, openings: list[float]) -> SceneCheckers:
        return SceneCheckers(self.model, scene, openings, self.margin)

    def prepare(self) -> None:
        """Does now what every plan needs, so that a goal does not wait for it."""
        home = self.learner.arm.home[None]
        self.checkers.padded.obstacles(home, home)
        self.solver.prepare()

    def require_registered(self) -> None:
        if self.checkers.unregistered:
            raise Refusal("untrained", UNREGISTERED)

    def checked(self, path: Array, checker: CollisionChecker | None = None) -> Array:
        """A path that was not planned here, unless it goes into something, or deeper into it."""
        checker = checker or self.checkers.bare
        if (hit := checker.obstacle_on(path, checker.floor_from(path[0]))) != FREE:
            message = "On that path the arm would be in or too near {}. Choose another."
            raise checker.refusal(hit, message)
        return path

    def retreat(self, executed: Array) -> Array:
        """The start of `executed`, as far as takes the arm well clear of what it touched."""
        known = self.model.has_shape
        weights = self.checkers.model.lipschitz if known else np.ones(executed.shape[1])
        distance = RETREAT * self.checkers.model.reach if known else RETREAT
        travel = np.cumsum(norm(np.diff(executed, axis=0) * weights))
        path = executed[: 2 + int((travel < distance).sum())]
        if known and self.solids:  # one may have come since the arm passed
            solids = self.checkers.padded.solids
            checker = CollisionChecker(self.checkers.model, solids, Padding(links=None))
            path = checker.free_part(path, checker.floor_from(path[0]) - self.model.link_radius)
        return path

    def to_any(self, start: Array, candidates: Array) -> Array | None:
        """To one of the first `candidates` that are well clear of everything, for exploring."""
        exploring = self.checkers.exploring
        padded = self.checkers.padded
        bare = self.checkers.bare
        cautious = self.checkers.avoiding_contacts(exploring.padding, start, candidates[:0])
        paths = PathPlanner(self._paths.roadmap)  # exploring may leave what was visited
        for checker in dict.fromkeys([*cautious, exploring, padded]):
            free = candidates[checker.free(candidates)]
            # The best may all lie where no path leads. Then a spread of them, then the nearest.
            mixed = free[:: 1 + len(free) // MAX_GOALS]
            nearest = free[np.argsort(self._travel(start, free))]
            for goals in (free, mixed, nearest) if len(free) else ():
                with contextlib.suppress(Refusal):
                    return paths.path(checker, start, goals[:MAX_GOALS], OPTIONAL_BUDGET, bare)
        return None

    def to_joints(self, start: Array, goal: Array) -> Array:
        return self._plan(start, JointGoal(goal))

    def to_home(self, start: Array) -> Array:
        """`home` is trusted to be safe. A folded arm touches itself and the table, so a straight
        move will do if it goes no deeper than either of its ends.
        """
        home = self.learner.arm.home
        straight = np.array([start, home])
        self.require_registered()
        if self.shape_unknown_at(start):
            if not self.boxes:
                return straight
            # An uncertain arm may start in a box's margin, which would excuse any depth.
            if not _unfolds(self.checkers.estimated, straight):
                raise Refusal("untrained", UNREGISTERED)
        bare = self.checkers.bare
        if not bare.free(straight).all() and _unfolds(bare, straight):
            return straight
        return self.to_joints(start, self._beside_objects(home))

    def _beside_objects(self, home: Array) -> Array:
        """Where `home` is just within the room kept around an object, the arm stops beside that."""
        bare, arm = self.checkers.bare, self.learner.arm
        if self.scene.objects and (bare.clearances(home[None])[0, SOLIDS] < 0).any():
            with contextlib.suppress(Refusal):
                near = escape(bare, home)[-1]
                if (np.abs(near - home) < NEARLY_HOME * (arm.high - arm.low)).all():
                    return np.asarray(near)
        return home

    def shape_unknown_at(self, joints: Array) -> bool:
        return not self.model.description and (
            not self.learner.trained or self.checkers.model.uncertain_at(joints)
        )

    def to_rest(self, start: Array, rest: Array) -> Array:
        """By way of `home`: from there the arm folds as it unfolded, so only solids are tested."""
        folding = np.array([self.learner.arm.home, rest])
        to_home = self.to_home(start)
        if solids := [each for each in self.checkers.solids if not self.stands_on(each)]:
            checker = CollisionChecker(self.checkers.model, solids, Padding(sigmas=0, links=None))
            if (hit := checker.obstacle_on(folding, checker.floor_from(folding[0]))) != FREE:
                raise self._no_path(checker.refusal(hit, GOAL_COLLIDES), rest)
        return np.vstack([to_home, rest])

    def stands_on(self, box: Solid) -> bool:
        """Whether it is a box under the first joint, and so stands for the table."""
        if not isinstance(box, Aabb):
            return False
        foot = self.checkers.model.skeleton(self.learner.arm.home[None])[0, 0]
        return bool(((box.low < foot) & (foot < box.high))[:2].all() and box.high[2] < foot[2])

    def to_task(self, start: Array, task: Task, solutions: Array) -> Array:
        """`solutions` are the solver's, the best first. More are sought if those collide."""
        return self._plan(start, TaskGoal(self.learner, self.solver, task, solutions))

    def _plan(self, start: Array, goal: PathGoal) -> Array:
        """To the goal's preferred configuration if that is easy, since others take long to find."""
        bare = self.checkers.bare
        if any(contact.strength(time.time()) for contact in self.scene.contacts):
            path = self._traversed_path(start, goal)
            if path is None:
                path = self._around_contacts(start, goal.candidates(bare, start))
            if path is not None:
                return path
        straight = np.array([start, goal.preferred])
        short = self._travel(start, goal.preferred) < SAME_CONFIGURATION  # such as a correction
        if short and bare.obstacle_on(straight) == FREE:
            return straight
        if (path := self._easy_path(start, goal.preferred)) is not None:
            return path
        goals = goal.candidates(bare, start)
        checker = self.checkers.relaxed(start, goals)
        budget = DESCRIBED_BUDGET if self.model.description else SEARCH_BUDGET
        try:
            return self._paths.path(checker, start, goals, budget, bare)
        except Refusal as refusal:
            raise self._no_path(refusal, goal.preferred) from None

    def _easy_path(self, start: Array, goal: Array) -> Array | None:
        """The straight move. On a table a short search, as most that collide just end low down."""
        padded = self.checkers.padded
        bare = self.checkers.bare
        if self.model.knows_table:
            with contextlib.suppress(Refusal):
                return self._paths.path(padded, start, goal[None], OPTIONAL_BUDGET, bare)
        elif not self.visited_only and padded.obstacle_on(np.array([start, goal])) == FREE:
            return np.array([start, goal])
        return None

    def _traversed_path(self, start: Array, goal: PathGoal) -> Array | None:
        """One that the arm has travelled since its last contact, with its ends adjusted."""
        known = self._traversed.starting_near(start, self.checkers.model.lipschitz)
        for traversed in known[:MAX_REUSED_PATHS]:
            end = goal.near(traversed[-1])
            path = np.vstack([start, traversed[1:-1], end])
            near = self._travel(traversed[-1], end) < SAME_CONFIGURATION
            if near and self.checkers.bare.obstacle_on(path) == FREE:
                return path
        return None

    def _around_contacts(self, start: Array, goals: Array) -> Array | None:
        for checker in self.checkers.avoiding_contacts(self.checkers.padded.padding, start, goals):
            with contextlib.suppress(Refusal):
                return self._paths.path(checker, start, goals, OPTIONAL_BUDGET, self.checkers.bare)
        return None

    def _travel(self, start: Array, ends: Array) -> Array:
        """The furthest that any point of the arm may travel in each straight move, in metres."""
        return np.abs(ends - start) @ self.checkers.model.lipschitz

    def _no_path(self, refusal: Refusal, goal: Array) -> Refusal:
        message = refusal.message
        if self.checkers.model.uncertain_at(goal):
            message += " The arm's shape is still uncertain, so learning more may help."
        return Refusal("no_path", message, **refusal.details)


def _unfolds(checker: CollisionChecker, straight: Array) -> bool:
    """Whether a move goes no deeper into a solid than its start, or the rest than either end."""
    at_start, at_end = map(checker.floor_from, straight)
    floor = np.minimum(at_start, at_end)
    floor[SOLIDS] = at_start[SOLIDS]
    return checker.obstacle_on(straight, floor) == FREE
