"""The queries that goals put to the planner, and the means to await them in another process."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from kinself.description.tool import Tool
from kinself.geometry import Array
from kinself.learning import Prediction
from kinself.planning.results import Grasp, IkSolution, MotionPlan
from kinself.planning.shown_path import Carrying, Recording, ShownPath
from kinself.planning.tasks import Approach, GraspTarget, PoseTask, ReleaseTarget
from kinself.scene.arm_shape import ArmShape
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject

P = ParamSpec("P")
R = TypeVar("R")


class PlanningApi(Protocol):
    """`present` is the arm's configuration. What cannot be done raises a `Refusal`."""

    def predict(self, joints: Array, tool: Array | None = None) -> Prediction:
        """Forward kinematics of the marker, or of the tool at that pose in the marker's frame."""

    def solve(self, task: PoseTask, near: Array) -> IkSolution:
        """Inverse kinematics."""

    def surely_in_reach(self, tasks: list[PoseTask], near: Array) -> list[bool]:
        """A quick test of many tasks. `solve` must decide on those that fail it."""

    def plan_to(self, approach: Approach, present: Array) -> MotionPlan: ...

    def plan_to_joints(self, goal: Array, present: Array, opening: float | None) -> MotionPlan:
        """`opening` is where the gripper goes meanwhile, if it moves."""

    def plan_exploration(self, present: Array) -> MotionPlan:
        """To the configuration at which the next sample should be taken."""

    def forecast_error(self, present: Array) -> float | None:
        """The expected error after a sample here. None: only learning it will tell."""

    def plan_beyond(self, present: Array, destination: Array | None) -> MotionPlan:
        """As `plan_exploration`, while the sample here has yet to be learned.

        The arm has to go on to `destination` soon, so a sample on the way there costs less.
        """

    def plan_view(self, hidden: Array, tool: Array | None, present: Array) -> MotionPlan:
        """To where the hand shows: near the first of the configurations `hidden`, and at none."""

    def plan_cartesian(self, corners: list[PoseTask], speed: float, present: Array) -> MotionPlan:
        """Along straight lines, at no more than `speed` metres a second."""

    def plan_retreat(self, executed: Array) -> MotionPlan:
        """Back along a path that was cut short. It is given with the present end first."""

    def plan_way_out(self, trail: Array) -> MotionPlan:
        """The same along earlier moves, as far as those are still free."""

    def plan_ways_out(self, trail: Array) -> list[MotionPlan]:
        """Away from the objects beside the arm, if there are any. The best comes first."""

    def path_is_free(self, path: Array, opening: float | None) -> bool:
        """Whether a path that was planned in an earlier scene keeps its clearances in this one."""

    def path_hits_box(self, path: Array, name: str) -> bool:
        """Whether a move that is under way would go into that box, or deeper into it."""

    def note_traversed(self, path: Array) -> None:
        """The arm has been along this path without touching anything."""

    def choose_grasp(self, target: GraspTarget, present: Array) -> Grasp: ...

    def choose_release(self, target: ReleaseTarget, present: Array) -> Grasp: ...

    def plan_transfer(
        self, pick: GraspTarget | None, place: ReleaseTarget | None, present: Array
    ) -> Array:
        """The whole path of a pick, a place or both, to be shown and not to be sent."""

    def plan_reveal(self, things: list[TableObject], eye: Array, present: Array) -> MotionPlan:
        """The least move that takes the arm out of the view of those objects from `eye`."""

    def plan_vertical(self, grasp: Grasp, height: float, present: Array) -> MotionPlan:
        """In a straight line to `height` metres above the grasp."""

    def plan_descent(self, grasp: Grasp, opening: float | None, present: Array) -> MotionPlan:
        """Past `grasp.above` and down, as one move. `opening` is as for `plan_to_joints`."""

    def plan_leaving(
        self, release: Grasp, things: list[TableObject], eye: Array | None, present: Array
    ) -> MotionPlan:
        """For a hand that lets go as it sets out: up, and on as for `plan_reveal`."""

    def held_after(self, grasp: Grasp, opening: float) -> HeldObject | None:
        """What the jaws hold, now that they have closed as far as `opening`."""

    def arm_shape(self, joints: Array) -> ArmShape | None:
        """At configurations (k, n), with its load. None while it is not known where the arm is."""

    def taught_steps(self, recording: Recording) -> list[dict[str, Any]]:
        """A routine's steps, as `routine/set` takes them."""

    def shown_ends(self, shown: ShownPath) -> Array:
        """The first and the last configuration of a path that is within reach throughout."""

    def check_shown(self, shown: ShownPath, carrying: Carrying) -> None:
        """Refuses a path that something is in the way of."""

    def entry_to(self, start: Array) -> Array:
        """A free configuration at or above a shown path's start, which may itself be too low."""

    def plan_shown(
        self, shown: ShownPath, carrying: Carrying, ahead: float | None, present: Array
    ) -> MotionPlan:
        """Straight onto the path, and along it; or along only the length `ahead` of its end."""

    def load_at(self, joints: Array, opening: float) -> tuple[Array, float, HeldObject | None]:
        """The point between the jaws, what an object there stands on (a height), and its shape."""

    def calibrate_tool(self, poses: Array, spot: Array | None) -> Tool:
        """From the marker's poses (k, 4, 4) while the tool's point rested on one spot."""


class Remote:
    """Sends each call, as the method's name and its arguments, wherever `call` takes it."""

    def __init__(self, call: Callable[[str, tuple[Any, ...]], Awaitable[Any]]) -> None:
        self.call = call


def remote(
    method: Callable[Concatenate[Any, P], R],
) -> Callable[Concatenate[Remote, P], Awaitable[R]]:
    """The awaitable form of a protocol's method, with its types."""

    async def calling(self: Remote, /, *args: P.args, **kwargs: P.kwargs) -> R:
        assert not kwargs
        answer: R = await self.call(method.__name__, args)
        return answer

    return calling


class PlanningClient(Remote):
    """`PlanningApi`, awaitable."""

    predict = remote(PlanningApi.predict)
    solve = remote(PlanningApi.solve)
    surely_in_reach = remote(PlanningApi.surely_in_reach)
    plan_to = remote(PlanningApi.plan_to)
    plan_to_joints = remote(PlanningApi.plan_to_joints)
    plan_exploration = remote(PlanningApi.plan_exploration)
    forecast_error = remote(PlanningApi.forecast_error)
    plan_beyond = remote(PlanningApi.plan_beyond)
    plan_view = remote(PlanningApi.plan_view)
    plan_cartesian = remote(PlanningApi.plan_cartesian)
    plan_retreat = remote(PlanningApi.plan_retreat)
    plan_way_out = remote(PlanningApi.plan_way_out)
    plan_ways_out = remote(PlanningApi.plan_ways_out)
    path_is_free = remote(PlanningApi.path_is_free)
    path_hits_box = remote(PlanningApi.path_hits_box)
    note_traversed = remote(PlanningApi.note_traversed)
    choose_grasp = remote(PlanningApi.choose_grasp)
    choose_release = remote(PlanningApi.choose_release)
    plan_transfer = remote(PlanningApi.plan_transfer)
    plan_reveal = remote(PlanningApi.plan_reveal)
    plan_vertical = remote(PlanningApi.plan_vertical)
    plan_descent = remote(PlanningApi.plan_descent)
    plan_leaving = remote(PlanningApi.plan_leaving)
    held_after = remote(PlanningApi.held_after)
    arm_shape = remote(PlanningApi.arm_shape)
    taught_steps = remote(PlanningApi.taught_steps)
    shown_ends = remote(PlanningApi.shown_ends)
    check_shown = remote(PlanningApi.check_shown)
    entry_to = remote(PlanningApi.entry_to)
    plan_shown = remote(PlanningApi.plan_shown)
    load_at = remote(PlanningApi.load_at)
    calibrate_tool = remote(PlanningApi.calibrate_tool)
