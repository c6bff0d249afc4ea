"""The learner, and the bodies that it has learned."""

from __future__ import annotations

from typing import Any

from pydantic import ConfigDict, Field, JsonValue

from kinself.protocol.envelope import Named, Response
from kinself.protocol.values import (
    LenientMessage,
)


class UseLearner(Named):
    """Put another learner in charge."""

    options: dict[str, JsonValue] = Field(default_factory=dict)

    model_config = ConfigDict(allow_inf_nan=False)


class LearnerList(Response):
    """The learner in charge, and the others."""

    active: str | None = None
    options: dict[str, Any] | None = None
    available: list[str] | None = None


class Described(Response):
    """What the learner has found."""

    learner: str | None = None
    model: dict[str, Any] | None = None


class KnownBody(LenientMessage):
    """The arm as it was between two changes."""

    id: int
    samples: int
    parent: int | None = None
    since: float | None = None
    cause: str | None = None
    joint: str | None = None
    message: str | None = None


class ErrorPoint(LenientMessage):
    """The model's expected error from a Unix time on."""

    time: float
    expected_error: float


class BodyList(Response):
    """The bodies that the arm has had."""

    current: int | None = None
    bodies: list[KnownBody] | None = None
    errors: list[ErrorPoint] | None = None
