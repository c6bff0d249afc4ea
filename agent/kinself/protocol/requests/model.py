"""Questions to the learned model, and its export."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from kinself.protocol.envelope import Request, Response
from kinself.protocol.goals import CartesianTarget, Go, Pick, Place, Reach
from kinself.protocol.values import (
    MAX_PREDICT_POSES,
    Flag,
    Joints,
    LenientMessage,
    Name,
    Orientation,
)


class Predict(Request):
    """Forward kinematics for a list of configurations."""

    joints: Annotated[list[Joints], Field(max_length=MAX_PREDICT_POSES, fail_fast=True)]
    tool: Name | None = None


class Pose(LenientMessage):
    """A position, with its orientation and expected error where known."""

    position: tuple[float, float, float]
    orientation: Orientation | None = None
    sigma: float | None = None


class Predicted(Response):
    """One pose for each configuration."""

    poses: list[Pose] | None = None


class Solve(Request, CartesianTarget):
    """Inverse kinematics, without regard to obstacles."""


class Solved(Response):
    """A configuration, and how nearly it meets the target."""

    joints: list[float] | None = None
    error: float | None = None
    angle_error: float | None = None


class Plan(Request, CartesianTarget):
    """The path that `reach` would take."""

    or_closest: Flag = False


class PreviewGoals(Request):
    """The path that a goal would take, or a `pick` and then a `place`."""

    goals: Annotated[
        list[Annotated[Reach | Go | Pick | Place, Field(discriminator="kind")]],
        Field(min_length=1, max_length=2),
    ]


class Planned(Response):
    """Waypoints, from the present configuration on."""

    waypoints: list[list[float]] | None = None


class Export(Request):
    """Write the model out."""

    format: Literal["urdf", "model"] = "urdf"
    tool: Name | None = None


class Exported(Response):
    """The model as text, and the accuracy that this form loses."""

    text: str | None = None
    lost_accuracy: float | None = None
