"""Messages of a camera, and requests about its pictures."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, ValidationError, WrapValidator, model_validator

from kinself.protocol.envelope import Request, Response
from kinself.protocol.values import (
    FARTHEST_METRES,
    Flag,
    Id,
    LenientMessage,
    Name,
    Number,
    Orientation,
    Pixel,
    Position,
    Positive,
)

MAX_MARKER_SIDE = 2.0  # metres
MAX_OUTLINES = 64  # in one observation
MAX_OUTLINE_POINTS = 1000
MAX_CREASES = 16  # of one outline
MAX_REST_SECONDS = 2.0  # between the frames of a resting camera
PINHOLE_COEFFICIENTS = 0, 4, 5, 8, 12, 14  # the lengths that OpenCV knows


def is_clockwise(corners: Sequence[Sequence[float]], min_area: float = 0.0) -> bool:
    """Whether a polygon is convex and clockwise in the picture. With NaN, it is not.

    Each pair of neighbouring edges must span a parallelogram of more than `min_area`.
    """
    points = [complex(*corner) for corner in corners]
    edges = [point - points[index - 1] for index, point in enumerate(points)]
    areas = ((edge * edges[index - 1].conjugate()).imag for index, edge in enumerate(edges))
    return all(area > min_area for area in areas)


def _clockwise(corners: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if not is_clockwise(corners):
        raise ValueError("must run clockwise in the picture")
    return corners


def _or_absent(value: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(value)
    except ValidationError:
        return None


T = TypeVar("T")
_IfSound = Annotated[T | None, WrapValidator(_or_absent)]  # the poses serve without these fields
_Corners = Annotated[tuple[Pixel, Pixel, Pixel, Pixel], AfterValidator(_clockwise)]
_Side = Annotated[float, Field(strict=True, ge=1e-4, le=MAX_MARKER_SIDE)]
_Extent = Annotated[int, Field(ge=1, le=100_000)]
Mount = Literal["room", "arm"]
Size = tuple[_Extent, _Extent]  # width and height, in pixels


class Lens(LenientMessage):
    """A camera's intrinsics in pixels, with the distortion coefficients in OpenCV's order."""

    model: Literal["pinhole", "fisheye"] = "pinhole"
    fx: Positive
    fy: Positive
    cx: Number
    cy: Number
    skew: Number = 0.0
    distortion: Annotated[tuple[Number, ...], Field(max_length=14)] = ()

    @model_validator(mode="after")
    def _whole_distortion(self) -> Self:
        allowed = (0, 4) if self.model == "fisheye" else PINHOLE_COEFFICIENTS
        if len(self.distortion) not in allowed:
            raise ValueError(
                f"a {self.model} lens has {' or '.join(map(str, allowed))} distortion "
                f"coefficients, not {len(self.distortion)}"
            )
        return self


class Marker(LenientMessage):
    """One marker in the camera's frame and, optionally, in its picture."""

    id: Id
    position: Position
    orientation: Orientation | None = None
    corners: _IfSound[_Corners] = None  # clockwise from its top left
    side: _IfSound[_Side] = None  # of the black square, in metres

    @model_validator(mode="after")
    def _in_metres(self) -> Self:
        if (distance := math.hypot(*self.position)) > FARTHEST_METRES:
            raise ValueError(f"it is {distance:g} m from the camera. Is that in millimetres?")
        return self


Polygon = Annotated[list[Pixel], Field(min_length=3, max_length=MAX_OUTLINE_POINTS, fail_fast=True)]
_Level = Annotated[int, Field(ge=0, le=255)]


class Outline(LenientMessage):
    """The border of one thing in the picture."""

    points: Polygon
    label: _IfSound[Name] = None
    colour: _IfSound[tuple[_Level, _Level, _Level]] = None  # red, green and blue
    hollow: _IfSound[Flag] = None  # it is open at the top
    group: _IfSound[int] = None  # the same for outlines that touch
    sure: Flag = True  # False: the table behind it was never seen bare
    # The ends of straight edges within it, at which only the shading changes.
    creases: _IfSound[Annotated[list[tuple[Pixel, Pixel]], Field(max_length=MAX_CREASES)]] = None


_Outlines = Annotated[list[Outline], Field(max_length=MAX_OUTLINES, fail_fast=True)]


class Observation(LenientMessage):
    """One frame. With `size` and no `lens`, the camera is not calibrated.

    Without `outlines` or `changes` it has not looked for them. An empty list says there are none.
    """

    age: Annotated[float, Field(strict=True, ge=0, le=1e6)] | None = None
    age_assumed: Flag | None = None  # no timestamp gave `age`, so the agent measures the delay
    clock: _IfSound[Annotated[float, Field(strict=True, allow_inf_nan=False)]] = None  # as it sends
    mount: Mount | None = None  # what the camera is fixed to; None: the room, unless it is the tip
    size: _IfSound[Size] = None
    lens: _IfSound[Lens] = None
    resting: Flag | None = None  # the camera sends few frames until a goal or a request wakes it
    markers: Annotated[list[Marker], Field(max_length=256, fail_fast=True)]
    looks: Flag | None = None  # this camera answers a `Look`
    outlines: _Outlines | None = None  # of the things on the table
    changes: _Outlines | None = None  # coarse, of all that differs from the background
    frozen: Flag | None = None  # the picture is exactly the one before


class Look(LenientMessage):
    """The agent asks a camera for outlines, and says where the table is in its picture."""

    lens: Lens  # the one in use, for frames of this `size`
    size: Size
    position: Position  # of the camera in the base frame, whose plane z = 0 is the table
    orientation: Orientation
    centre: tuple[Number, Number] = (0.0, 0.0)  # of the arm's reach on the table
    reach: Positive = 0.5  # metres
    # What must not be learned as background: the arm, its load, a visitor.
    hidden: Annotated[Sequence[Polygon], Field(max_length=256)] = ()
    still: Annotated[float, Field(ge=0, le=1e6)] = 0.0  # a frame may be so many seconds old


class Locate(Request):
    """A pixel, and the height above the table of what it shows."""

    pixel: Pixel
    height: Number = 0.0
    camera: Name | None = None


class Located(Response):
    """Where the pixel's ray meets that level, in the base frame."""

    position: tuple[float, float, float] | None = None


class KnownCamera(LenientMessage):
    """A camera as the agent knows it. Its frame has x right, y down and z forward."""

    name: str
    online: bool
    mount: Mount | None = None
    default: bool | None = None  # a pixel is this camera's unless another is named
    size: tuple[int, int] | None = None
    lens: Lens | None = None  # the one in use
    lens_source: Literal["guessed", "given", "learned"] | None = None
    focal_sigma: float | None = None  # the focal length's standard error, as a share of it
    sigma: float | None = None  # metres: the RMS error that lens and base pose add to a position
    covered: tuple[float, float, float, float] | None = None  # left, top, right, bottom of samples
    position: tuple[float, float, float] | None = None  # in the base frame
    orientation: Orientation | None = None
    markers: list[Marker] | None = None  # of its newest frame, as it sent them


class CameraList(Response):
    """Every camera that the agent has heard since it started."""

    cameras: list[KnownCamera] | None = None
    tip: str | None = None  # the marker that they must see on the hand, or "camera"
    base: str | None = None  # and the one on the table, or "camera"
