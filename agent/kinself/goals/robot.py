"""The robot as a goal sees it, and what a goal answers with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from kinself.description.joints import JointLayout
from kinself.geometry import Array
from kinself.goals.grip_offset import GripOffset
from kinself.goals.step_context import StepContext
from kinself.goals.trail import Trail
from kinself.planning.api import PlanningClient
from kinself.planning.results import Grasp, ModelStatus, MotionPlan
from kinself.protocol.goals import Goal
from kinself.protocol.steps import Step
from kinself.scene.objects import TableObject
from kinself.scene.scene import HeldObject


@dataclass(frozen=True)
class Outcome:
    """The fields that a goal adds to its status when it succeeds."""

    error: float | None = None
    angle_error: float | None = None
    verified: bool | None = None  # by the camera, and not by the model alone
    expected_error: float | None = None
    message: str | None = None
    object: int | None = None  # the id of what was picked or placed
    position: list[float] | None = None  # of a placed object's top


@dataclass(frozen=True, eq=False)
class MoveResult:
    """How one command ended, and what the cameras then saw in the base frame."""

    blocked: bool
    executed: Array  # the configurations that the arm passed, up to where it stands
    joints: Array  # where it stands
    message: str  # the bridge's, as a sentence to append, or nothing
    tip: Array | None  # base_from_marker; None if it was hidden, or if nobody looked
    markers: dict[str, Array]  # the others
    why_unseen: str
    viewpoint: Array | None = None  # the camera's position, if it found `tip` from its corners
    measures_lens: bool = False  # the hand was seen, but through a lens that is not known yet


class JawWatch(Protocol):
    """The steps of finding the last joint's zero from the jaw's motion in a picture."""

    async def is_due(self, verify: bool) -> bool:
        """Whether that zero is unknown, and can be looked for now. It begins a new search.

        With `verify`, one that was taken on trust is due too.
        """

    async def plan_view(self, tried: Array, opening: float, present: Array) -> MotionPlan:
        """To where a camera sees the jaw go to `opening`, away from the configurations `tried`."""

    async def mark(self) -> None:
        """Has that camera keep its picture. Refuses if it does not answer."""

    async def compare(self, joints: Array, openings: tuple[float, float]) -> None:
        """Notes what has moved in the picture since."""

    async def conclude(self) -> bool:
        """Saves the zero, if all that was noted shows it."""

    def give_up(self, why: str) -> None: ...


class RoutineBook(Protocol):
    """The saved routines. An unknown name is refused."""

    def require(self, name: str) -> None: ...

    def require_room(self, name: str) -> None: ...

    async def load(self, name: str) -> list[Step]: ...

    async def save(self, name: str, steps: list[dict[str, Any]]) -> None: ...


class Robot(Protocol):
    """Configurations have the learned joints only, unless they are said to be whole."""

    poses: dict[str, list[float]]  # saved, and whole
    planner: PlanningClient
    jaw_watch: JawWatch
    trail: Trail
    grip_offset: GripOffset
    context: StepContext
    camera_is_tip: bool  # the tip is a camera on the hand, and not a marker
    aimed_by_model: bool  # the goal's target was seen by a camera that only the model could place
    lowered: Grasp | None  # the grasp or release from which the hand has yet to rise

    @property
    def moves(self) -> int:
        """How many commands were sent for the running goal, or for a routine's present step."""

    @property
    def ahead(self) -> float:
        """The length, in configuration space, that the last move stopped short of its end."""

    @property
    def routines(self) -> RoutineBook: ...

    @property
    def layout(self) -> JointLayout: ...

    @property
    def present(self) -> Array: ...

    @property
    def opening(self) -> float:
        """The gripper's measured position, from 0 (closed) to 1."""

    @property
    def holding(self) -> bool:
        """Whether the jaws press on something."""

    @property
    def held(self) -> HeldObject | None:
        """What they hold, if a pick has put it there."""

    @property
    def makes_up_for_lag(self) -> bool:
        """Whether the bridge brings soft servos to the end of a move by itself."""

    @property
    def remembers_contacts(self) -> bool: ...

    @property
    def base_in_doubt(self) -> bool:
        """Whether sightings of the hand must yet show if a camera or the base marker has moved."""

    async def status(self) -> ModelStatus: ...

    async def need_camera(self) -> None: ...

    def base_from(self, marker: str | None, height: float | None = None) -> Array:
        """The marker as seen now; None is the base. It may be known to lie level at `height`."""

    def standing_hand(self) -> Array | None:
        """base_from_marker of the hand, if a camera has seen it since it came to rest."""

    def locate(self, pixel: tuple[float, float], height: float, camera: str | None = None) -> Array:
        """Where that pixel's ray is at `height` above the table.

        Ask before the goal's first move, since the camera may be on the arm.
        """

    @property
    def objects(self) -> list[TableObject] | None:
        """As of the last look, which each goal begins with. None: objects are not seen."""

    @property
    def viewpoint(self) -> Array | None:
        """The position of the camera that sees the objects."""

    @property
    def watched_look(self) -> float | None:
        """The time of the last look, if anything that has come since would have paused the arm."""

    async def look_for_objects(self) -> list[TableObject] | None:
        """Brings `objects` and the planning scene up to date."""

    def object_at(
        self, pixel: tuple[float, float], camera: str | None = None
    ) -> TableObject | None:
        """The first on that pixel's ray, also if the arm hides it now."""

    def take_object(self, number: int) -> None:
        """It is in the hand, and so no longer on the table."""

    def expect_object(self, thing: TableObject) -> int:
        """The hand has let go of it there. It is `hidden` until a look has found where it is.

        Returns its id, which is a new one in the place of 0.
        """

    async def execute(
        self,
        plan: MotionPlan,
        grippers: Array | None = None,
        *,
        look: bool = True,
        expected: HeldObject | None = None,
    ) -> MoveResult:
        """Moves. Then, with `look`, takes a sample. Raises `SceneChanged` for an outdated plan.

        Without `grippers` the jaws stay as they are. `expected` is what they are closing on.
        """

    async def arrival(self) -> None:
        """Returns once the next move is done, before its sample is taken."""

    async def prepare(self, goal: Goal | None) -> None:
        """For a routine's step, what precedes any goal: checks, a wait for people, and a look."""

    async def go_limp(self, held: bool, seconds: float) -> tuple[Array, Array]:
        """Until the owner ends it, or for so long. Returns the whole readings and their times."""

    async def set_load(self, load: HeldObject) -> None:
        """Corrects the shape of what the jaws hold."""

    def report(self, progress: float) -> None: ...
