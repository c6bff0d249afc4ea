"""The steps of a routine: goals, waits, loops over objects, and what was taught by hand."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pydantic_core import to_json

from kinself.errors import Refusal, suggest
from kinself.protocol import codec, goals
from kinself.protocol.requests.routines import MAX_STEPS
from kinself.protocol.values import (
    Flag,
    Joints,
    Name,
    Number,
    OrderedOrientation,
    Position,
    Positive,
    StrictMessage,
)

MAX_POINTS = 4000  # of all paths in a routine
MAX_BYTES = 1_000_000  # of its JSON, so that it fits a payload
MAX_PATH_SECONDS = 90.0  # so that one path fits one command
MAX_WAIT_SECONDS = 3600.0
CLEAR = 0.01  # metres: a larger clearance is not recorded
EACH = "each"  # as an `object`: the one whose turn it is in a loop

Opening = Annotated[float, Field(strict=True, ge=0, le=1)]


class Point(StrictMessage):
    """The hand's pose at a `time` in its path. `joints` only says how the arm was bent."""

    time: Annotated[float, Field(strict=True, ge=0, le=MAX_PATH_SECONDS)]
    position: Position
    orientation: OrderedOrientation | None = None
    joints: Joints


class Clearance(StrictMessage):
    """How near the arm's shape came to the table and to itself, in metres. It may be negative."""

    table: Number = CLEAR
    itself: Number = CLEAR


class Path(StrictMessage):
    """Take the hand's marker, or `tool`, along a path that was shown.

    `touches` has the x and y of objects that it was shown to touch, or to pass very closely.
    """

    kind: Literal["path"] = "path"
    tool: Name | None = None
    clearance: Clearance = Clearance()
    touches: list[tuple[Number, Number]] = Field([], max_length=100)
    points: Annotated[list[Point], Field(min_length=1, max_length=MAX_POINTS, fail_fast=True)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for index, (before, point) in enumerate(pairwise(self.points), 1):
            if point.time <= before.time:
                raise ValueError(f"points[{index}]: its time must be later than the one before")
            if (point.orientation is None) != (before.orientation is None):
                raise ValueError(f"points[{index}]: give an orientation in all points, or in none")
            if len(point.joints) != len(before.joints):
                raise ValueError(f"points[{index}]: give as many joints as in the one before")
        return self


class Grasp(StrictMessage):
    """Close the jaws on something, where the hand is. They were shown to meet it at `opening`."""

    kind: Literal["grasp"] = "grasp"
    opening: Opening


class Release(StrictMessage):
    """Let go, where the hand is."""

    kind: Literal["release"] = "release"
    opening: Opening


class Wait(StrictMessage):
    """Stand still for so many seconds."""

    wait: Annotated[float, Field(strict=True, ge=0, le=MAX_WAIT_SECONDS)]


class Choice(StrictMessage):
    """The objects that meet all that is given. `max_size` limits their length, in metres."""

    colour: Name | None = None
    label: Name | None = None
    hollow: Flag | None = None
    max_size: Positive | None = None

    def __str__(self) -> str:
        given = self.model_dump(exclude_none=True).items()
        return " and ".join(f"{name} = {value!r}" for name, value in given) or "any look"


class _Loop(StrictMessage):
    """A loop as it is written."""

    each: Choice
    steps: Annotated[list[Any], Field(min_length=1, max_length=MAX_STEPS)]


@dataclass(frozen=True)
class Loop:
    """Repeat steps for each object of a choice."""

    each: Choice
    steps: list[Step]


Action = goals.Goal | Path | Grasp | Release | Wait | Loop
_TAUGHT: dict[str, type[Path | Grasp | Release]] = {
    "path": Path,
    "grasp": Grasp,
    "release": Release,
}


@dataclass(frozen=True)
class Step:
    """One step. Its `number` is such as "3", or "3.1" in a loop.

    With a `choice`, the goal's `object` is filled in when its turn comes.
    """

    number: str
    action: Action
    choice: Choice | Literal["each"] | None = None

    @property
    def kind(self) -> str:
        return getattr(self.action, "kind", "wait" if isinstance(self.action, Wait) else "each")

    def naming(self) -> contextlib.AbstractContextManager[None]:
        """Has a refusal from within say which step it is about."""
        return _naming(self.number, f" ({self.kind})")


def read_steps(written: list[Any]) -> list[Step]:
    """Refuses the first bad step. The refusal's `step` is its number."""
    loops = (fields.get("steps") for fields in written if isinstance(fields, dict))
    if len(written) + sum(len(own) for own in loops if isinstance(own, list)) > MAX_STEPS:
        raise Refusal("invalid", f"A routine has at most {MAX_STEPS:,} steps. Split it.")
    steps = _read_all(written, "")
    flat = flattened(steps)
    if sum(len(s.action.points) for s in flat if isinstance(s.action, Path)) > MAX_POINTS:
        raise Refusal("invalid", f"A routine's paths have at most {MAX_POINTS:,} points. Split it.")
    if len(to_json(written)) > MAX_BYTES:
        raise Refusal("invalid", "A routine takes at most 1 MB as JSON. Split it.")
    return steps


def flattened(steps: list[Step]) -> Iterator[Step]:
    """Each step, and after a loop its own."""
    for step in steps:
        yield step
        if isinstance(step.action, Loop):
            yield from step.action.steps


@contextlib.contextmanager
def _naming(number: str, kind: str = "") -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        if str(refusal.details.get("step")).startswith(f"{number}.") and kind in ("", " (each)"):
            raise  # a loop's own step has been named
        details = refusal.details | {"step": number}
        raise Refusal(refusal.reason, f"Step {number}{kind}: {refusal}", **details) from None


def _read_all(written: list[Any], loop: str) -> list[Step]:
    steps = []
    for count, fields in enumerate(written, 1):
        with _naming(number := f"{loop}{count}"):
            steps.append(_read(number, fields, in_loop=bool(loop)))
    return steps


def _read(number: str, fields: Any, *, in_loop: bool) -> Step:
    if not isinstance(fields, dict) or not fields.keys() & {"kind", "wait", "each", "steps"}:
        raise Refusal("invalid", 'A step needs a "kind", a "wait" or an "each".')
    if "kind" not in fields and "wait" in fields:
        return Step(number, codec.validate(Wait, fields))
    if "kind" not in fields:
        if in_loop:
            raise Refusal("invalid", 'An "each" cannot stand in another. Put it after that.')
        loop = codec.validate(_Loop, fields)
        return Step(number, Loop(loop.each, _read_all(loop.steps, f"{number}.")))
    kind = fields["kind"]
    known = [k for k, goal in goals.GOALS.items() if not issubclass(goal, goals.ByHand)] + [
        *_TAUGHT
    ]
    if kind == "wait":
        raise Refusal("invalid", 'A wait has no "kind". Give only "wait", in seconds.')
    if kind not in known:
        hint = suggest(str(kind), known)
        raise Refusal("invalid", f"A step cannot be of the kind {str(kind)[:40]!r}. {hint}")
    if kind in _TAUGHT:
        return Step(number, codec.validate(_TAUGHT[kind], fields))
    if own := sorted(fields.keys() & goals.Goal.model_fields):
        raise Refusal("invalid", f"A step has no {own[0]!r}: that belongs to the goal `run`.")
    wanted = fields.get("object")
    if wanted is None:
        return Step(number, codec.validate_goal(fields))
    goal = codec.validate_goal(fields | {"object": 1})
    if isinstance(wanted, dict):
        return Step(number, goal, codec.validate(Choice, wanted))
    if wanted != EACH or not in_loop:
        raise Refusal(
            "invalid",
            'object: choose it by its look, as in {colour = "red"}, since ids do not last. '
            f'Within an "each", it may also be "{EACH}".',
        )
    return Step(number, goal, "each")
