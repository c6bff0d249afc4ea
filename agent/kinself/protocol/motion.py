"""The agent asks a camera what has moved in its picture."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from kinself.protocol.values import Id, LenientMessage, Pixel

MAX_POLYGONS = 64
MAX_POINTS = 1000

_Polygon = Annotated[list[Pixel], Field(min_length=3, max_length=MAX_POINTS, fail_fast=True)]


class MotionRequest(LenientMessage):
    """The camera is to keep its next frame under this `id`, and compare it with an earlier one."""

    id: Id
    since: Id | None = None  # the id of the request before
    still: Annotated[float, Field(ge=0, le=1e6)] = 0.0  # a frame may be so many seconds old


class Motion(LenientMessage):
    """The answer. It has no `polygons` unless the camera still had the frame `since`."""

    id: Id
    polygons: Annotated[list[_Polygon], Field(max_length=MAX_POLYGONS, fail_fast=True)] | None = (
        None
    )
