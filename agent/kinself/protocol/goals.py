"""What an owner publishes on `goal`."""

from __future__ import annotations

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator
from pydantic.fields import FieldInfo

from kinself.protocol.envelope import Response
from kinself.protocol.values import (
    Count,
    Flag,
    Id,
    Joints,
    LenientMessage,
    Name,
    Number,
    ObjectId,
    OrderedOrientation,
    Pixel,
    Position,
    Positive,
    StrictMessage,
)


def _not_zero(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    if math.hypot(*vector) < 1e-6:
        raise ValueError("has no length. Straight down is [0, 0, -1]")
    return vector


Direction = Annotated[Position, AfterValidator(_not_zero)]

# The descriptions are what `--help`, the JSON Schemas and a language model show.
_Position = Annotated[Position | None, Field(description="[x, y, z] in metres.")]
_Pixel = Annotated[Pixel | None, Field(description="In place of a position: a snapshot's pixel.")]
_Camera = Annotated[
    Name | None, Field(description="Whose pixel it is; by default the fixed one's.")
]
_Frame = Annotated[Id | None, Field(description="A marker that positions are relative to.")]
_Tolerance = Annotated[Positive, Field(description="How far off it may end, in metres.")]
_AngleTolerance = Annotated[Positive, Field(description="How far it may be turned, in radians.")]
_Tool = Annotated[
    Name | None, Field(description="A tool, such as fingertips, in place of the hand's marker.")
]
_Direction = Annotated[
    Direction | None,
    Field(description="Where the tool points; down is (0, 0, -1). Its roll is free."),
]
_NO_PIXEL = '"camera" goes with a "pixel"'
_BOTH_WAYS = 'give "direction" or "orientation", not both'


class Goal(StrictMessage):
    """What every goal has. With `preempt` it takes the place of all that came before.

    `client` names its sender, whose will can then cancel it.
    """

    id: Id | None = None
    client: Id | None = None
    preempt: Flag = False

    @classmethod
    def own_fields(cls) -> dict[str, FieldInfo]:
        """Those of this kind of goal. `Client`, the command line and MCP offer them all."""
        shared = "kind", *Goal.model_fields
        return {name: field for name, field in cls.model_fields.items() if name not in shared}


class Learn(Goal):
    """Explore, for at most `moves` commands or `until` the expected error is that small."""

    kind: Literal["learn"] = "learn"
    moves: Count | None = Field(None, description="At most so many moves.")
    until: Positive | None = Field(None, description="End at this expected error, in metres.")

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.moves is None and self.until is None:
            raise ValueError('give "moves", "until" (an expected error in metres), or both')
        return self


class CartesianTarget(StrictMessage):
    """Where the hand's marker, or else `tool`, should be, and how nearly.

    The place is a `position`, or a `pixel` whose ray is cut at `height` above the table.
    `direction` is where the z axis is to point; the roll about it is free.
    """

    position: _Position = None
    orientation: OrderedOrientation | None = None
    tolerance: _Tolerance = 0.01
    angle_tolerance: _AngleTolerance = 0.05
    frame: _Frame = None
    tool: _Tool = None
    direction: _Direction = None
    pixel: _Pixel = None
    camera: _Camera = None
    height: Number | None = Field(
        None, description="Of what the pixel shows: metres above the table."
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.position is None and self.pixel is None:
            raise ValueError("'position' is missing. Give it, or a \"pixel\"")
        if self.pixel and (self.position or self.frame):
            raise ValueError('a "pixel" names the place by itself. Leave out position and frame')
        if self.height is not None and not self.pixel:
            raise ValueError('"height" goes with a "pixel". A position has its own z')
        if self.camera and not self.pixel:
            raise ValueError(_NO_PIXEL)
        if self.direction and self.orientation:
            raise ValueError(_BOTH_WAYS)
        return self

    @model_validator(mode="after")
    def _tolerance_in_metres(self) -> Self:
        if self.tolerance >= 1:
            raise ValueError(f"a tolerance of {self.tolerance:g} m. Is it in millimetres?")
        return self


class Reach(Goal, CartesianTarget):
    """Take the tip to a position or a pose: move, look, correct."""

    kind: Literal["reach"] = "reach"
    or_closest: Flag = Field(False, description="If it is out of reach, go as near as possible.")


class Corner(StrictMessage):
    """A point of a Cartesian path."""

    position: Position
    orientation: OrderedOrientation | None = None


class Follow(Goal):
    """Take the tip along straight lines, at no more than `speed` metres a second.

    It must end within `tolerance` of the last corner.
    """

    kind: Literal["follow"] = "follow"
    path: Annotated[list[Corner], Field(min_length=1, max_length=1000, fail_fast=True)]
    speed: Annotated[
        float, Field(strict=True, ge=0.001, le=1e6, description="Metres a second.")
    ] = 0.05
    tolerance: _Tolerance = 0.01
    frame: _Frame = None
    tool: _Tool = None
    direction: _Direction = None

    @model_validator(mode="after")
    def _one_orientation(self) -> Self:
        if self.direction and any(corner.orientation for corner in self.path):
            raise ValueError(_BOTH_WAYS)
        return self


class LookAt(Goal):
    """Point the tip's z axis at a position, from `distance` if that is given."""

    kind: Literal["look_at"] = "look_at"
    position: Position
    distance: Positive | None = Field(None, description="From the tip to the point, in metres.")
    tolerance: _Tolerance = 0.01
    angle_tolerance: _AngleTolerance = 0.03
    frame: _Frame = None
    tool: _Tool = None


class MoveJoints(Goal):
    """Move to a joint pose."""

    kind: Literal["move_joints"] = "move_joints"
    joints: Joints


class Grip(Goal):
    """Set the gripper, from closed (0) to open (1)."""

    kind: Literal["grip"] = "grip"
    opening: Annotated[
        float, Field(strict=True, ge=0, le=1, description="0 is closed, and 1 open.")
    ]


class Go(Goal):
    """Move to a saved pose, to `home` or to `rest`. The gripper stays as it is."""

    kind: Literal["go"] = "go"
    pose: Name


class Spot(StrictMessage):
    """An `object`, or a place: a `position`, a marker's id as `frame`, or a `pixel`."""

    object: ObjectId | None = Field(None, description="In place of a position: an object's id.")
    position: _Position = None
    frame: Id | None = Field(None, description="In place of a position: the id of a marker there.")
    pixel: _Pixel = None
    camera: _Camera = None
    yaw: Number | None = Field(
        None, description="The line along which the jaws close: radians from the x axis."
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        places = self.object, self.position, self.frame, self.pixel
        if sum(place is not None for place in places) != 1:
            raise ValueError(
                'give exactly one of "object", "pixel", "position" and "frame" (a marker\'s id)'
            )
        if self.camera and not self.pixel:
            raise ValueError(_NO_PIXEL)
        return self


class Pick(Goal, Spot):
    """Grasp and lift an object. The camera supplies the sizes that are not given."""

    kind: Literal["pick"] = "pick"
    height: Positive | None = Field(
        None, description="Of its top above the table, in metres. By default, as seen."
    )
    width: Positive | None = Field(
        None, description="Between the jaws, in metres. By default, as seen, or else its height."
    )


class Place(Goal, Spot):
    """Set the held object down: on or in an object, or with its underside's middle there."""

    kind: Literal["place"] = "place"


class ByHand(Goal):
    """A goal during which the arm is limp, until `teach/end`."""

    held: Flag = Field(False, description="Somebody holds the arm, so it need not lie at rest.")


class Limp(ByHand):
    """Switch the torque off, so that the arm can be moved by hand."""

    kind: Literal["limp"] = "limp"


class Teach(ByHand):
    """Record what is done with the limp arm, as the routine `name`."""

    kind: Literal["teach"] = "teach"
    name: Name


class Run(Goal):
    """Carry out a routine, up to the first step that fails."""

    kind: Literal["run"] = "run"
    name: Name
    speed: Annotated[
        float,
        Field(strict=True, ge=0.1, le=4, description="A factor: 0.5 takes twice the usual time."),
    ] = 1


GOALS: dict[str, type[Goal]] = {
    "learn": Learn,
    "reach": Reach,
    "move_joints": MoveJoints,
    "follow": Follow,
    "look_at": LookAt,
    "grip": Grip,
    "go": Go,
    "pick": Pick,
    "place": Place,
    "limp": Limp,
    "teach": Teach,
    "run": Run,
}


class ListedGoal(LenientMessage):
    """A goal that has not ended. Of its fields, it has those that say what it is about."""

    id: str
    kind: str
    state: Literal["accepted", "running"]
    progress: float | None = None
    name: str | None = None
    pose: str | None = None
    object: int | None = None
    opening: float | None = None


class GoalList(Response):
    """The running goal, and then the waiting ones in their order."""

    goals: list[ListedGoal] | None = None
