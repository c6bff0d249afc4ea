"""Routines, by name. `protocol.steps` reads their steps."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from kinself.protocol.envelope import Named, Response
from kinself.protocol.values import LenientMessage

MAX_STEPS = 2000


class SetRoutine(Named):
    """Save a list of steps as a routine."""

    steps: Annotated[list[Any], Field(min_length=1, max_length=MAX_STEPS)]


class ShownRoutine(Response):
    """A routine's steps, as `routine/set` takes them."""

    steps: list[dict[str, Any]] | None = None


class KnownRoutine(LenientMessage):
    """A routine, and how many steps it has."""

    name: str
    steps: int


class RoutineList(Response):
    """The saved routines."""

    routines: list[KnownRoutine] | None = None
