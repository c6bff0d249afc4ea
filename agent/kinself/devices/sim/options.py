"""The simulator's options."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from kinself.protocol.values import Name, Number, Position, StrictMessage

Fraction = Annotated[float, Field(ge=0, le=1)]
COLOURS = {
    "red": (215, 40, 40),
    "green": (40, 170, 70),
    "blue": (40, 90, 220),
    "yellow": (240, 205, 30),
    "purple": (150, 50, 200),
    "orange": (235, 130, 30),
    "turquoise": (40, 185, 190),
    "white": (250, 250, 250),
}
LINK = 126, 130, 138  # the arm's colour
SKIN = 205, 160, 130
Colour = Literal["red", "green", "blue", "yellow", "purple", "orange", "turquoise", "white"]
_Length = Annotated[float, Field(ge=0.005, le=0.4)]


class CubeSpec(StrictMessage):
    """A cube as it first stands on the table. Its colour is its name."""

    colour: Colour
    at: tuple[Number, Number]  # x and y in the base marker's frame
    size: Annotated[float, Field(ge=0.015, le=0.06)] = 0.03
    yaw: Number = 0.0
    marker: Name | None = None  # on its top


class ThingSpec(StrictMessage):
    """Any other thing, as it first stands on the table. It has no marker."""

    name: Name
    shape: Literal["box", "cylinder", "bowl"]
    colour: Colour
    at: tuple[Number, Number]
    size: tuple[_Length, _Length, _Length]  # length, width and height
    yaw: Number = 0.0


CUBES = [
    CubeSpec(colour="red", at=(0.17, 0.07), yaw=-0.3),
    CubeSpec(colour="green", at=(0.19, 0.15), yaw=0.4, marker="3"),
    CubeSpec(colour="blue", at=(0.15, 0.23), size=0.025, yaw=0.4),
]
BOWL = ThingSpec(
    name="bowl", shape="bowl", colour="turquoise", at=(0.02, 0.34), size=(0.12, 0.12, 0.035)
)
BOTTLE = ThingSpec(
    name="bottle", shape="cylinder", colour="purple", at=(0.26, 0.27), size=(0.05, 0.05, 0.15)
)


class SimOptions(BaseModel):
    """The simulated camera, the scene and the pace. Lengths are in metres."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    tip: Name = "7"
    base: Name = "0"  # a marker on the table, which starts at the origin of the world
    camera_on: Literal["table", "hand"] = "table"
    objects: dict[Name, Position] = {}  # further markers that stand still
    link_markers: bool = False  # link1, link2, …
    obstacles: list[tuple[Position, Position]] = []  # corners of boxes that block the arm
    cubes: list[CubeSpec] = CUBES  # for an arm that stands on a table
    things: list[ThingSpec] = []
    outlines: bool = True  # its camera answers the agent's looks
    noise: Annotated[float, Field(ge=0, le=1)] = 0.001  # standard deviation on each axis
    turn_noise: Annotated[float, Field(ge=0, le=1)] = 0.01  # the same, in radians
    points_only: bool = False
    delay: Annotated[float, Field(ge=0, le=2)] = 0.05  # seconds from exposure to message
    fps: Annotated[float, Field(ge=1, le=1000)] = 30
    hidden: Fraction = 0  # of the samples, at random
    view_angle: Annotated[float, Field(gt=0, le=180)] = 180  # degrees
    encoders: bool = True
    speedup: Annotated[float, Field(gt=0, le=10_000)] = 1
    seed: Annotated[int, Field(ge=0)] = 0
