"""What each tool does, through `Client` alone. Results are JSON, so users' names stay data."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import from_json

from kinself.client import Client, NoAnswer
from kinself.errors import Refusal
from kinself.integrations.mcp import arguments
from kinself.integrations.mcp.picture import annotate
from kinself.protocol import codec
from kinself.protocol.agent import GoalStatus
from kinself.protocol.camera import KnownCamera, Marker
from kinself.protocol.codec import Fields
from kinself.protocol.requests.objects import ObjectList, SeenObject
from kinself.protocol.values import StrictMessage

ProgressCallback = Callable[[float, str | None], Awaitable[None]]  # from 0 to 1, and a message
RIM = 0.45  # of a bowl's width, from its middle
MIN_PROGRESS = 1e-6  # MCP asks that each report is larger than the one before

QUERIES: dict[str, type[StrictMessage]] = {
    "status": arguments.Status,
    "look": arguments.Look,
    "locate": arguments.Locate,
}
TOOLS = QUERIES | arguments.GOALS | {"stop": arguments.Stop}


@dataclass(frozen=True)
class Result:
    """A tool's answer: JSON fields, and perhaps a picture."""

    fields: Fields
    jpeg: bytes | None = None


async def call(client: Client, name: str, given: Fields, report: ProgressCallback) -> Result:
    """Runs one of `TOOLS`. Cancelling it cancels its goal."""
    if name == "stop":  # whatever its arguments
        receipt = await client.stop()
        if not receipt.confirmed:
            raise NoAnswer(receipt.message)
        message = f"{receipt.message} Only the owner can let the arm move again."
        return Result({"confirmed_by": receipt.confirmed_by, "message": message})
    checked = _checked(TOOLS[name], given)
    match checked:
        case arguments.Status():
            return Result(await _status(client))
        case arguments.Look(camera=camera, grid=grid):
            return await _look(client, camera, grid)
        case arguments.Locate(pixel=pixel, height=height, camera=camera):
            return Result({"position": _rounded(await client.locate(pixel, height, camera))})
    return Result(await _goal(client, name, checked.model_dump(exclude_none=True), report))


def _checked(tool: type[StrictMessage], given: Fields) -> StrictMessage:
    """Some hosts send an argument as JSON text. It is decoded where it cannot be meant as text."""
    wrong = set()
    try:
        tool.model_validate(given)
    except ValidationError as error:
        wrong = {detail["loc"][0] for detail in error.errors() if detail["loc"]}
    fields = {name: _decoded(value) if name in wrong else value for name, value in given.items()}
    return codec.validate(
        tool, {name: value for name, value in fields.items() if value is not None}
    )


def _decoded(value: Any) -> Any:
    with contextlib.suppress(ValueError):
        value = from_json(value) if isinstance(value, str) else value
    return [_decoded(each) for each in value] if isinstance(value, list) else value


async def _status(client: Client) -> Fields:
    state = await client.state()
    poses = (await client.request("pose/list"))["poses"]
    return state.model_dump(exclude_none=True) | {
        "poses": list(dict.fromkeys(["home", *(pose["name"] for pose in poses)])),
        "routines": [routine.name for routine in await client.routines()],
        "tools": [tool.name for tool in await client.tools()],
        "keepout_boxes": (await client.request("keepout/list"))["boxes"],
    }


async def _look(client: Client, name: str | None, grid: bool) -> Result:
    camera = await client.camera(name)
    objects, told = await _objects(client, camera.name)
    snapshot = await client.snapshot(camera.name)
    camera = await client.camera(camera.name)  # its markers as near in time as can be
    visible = camera.markers or []
    tags = {each.id: _tagged_at(each, camera) for each in objects if each.pixel}
    jpeg, size = await asyncio.to_thread(annotate, snapshot, visible, grid, tags)
    placed: Fields = {}
    with contextlib.suppress(Refusal):  # without an arm there is no scene, but still a picture
        placed = {
            each["id"]: each["position"] for each in (await client.request("scene"))["markers"]
        }
    markers = [_marker(marker, placed.get(marker.id)) for marker in visible]
    if others := [each.name for each in await client.cameras() if each.name != camera.name]:
        told["other_cameras"] = others
    if camera.mount == "arm":
        told["note"] = "This camera is on the arm: its pixels hold only until the arm moves."
    return Result({"camera": camera.name, "size": list(size), **told, "markers": markers}, jpeg)


async def _objects(client: Client, camera: str) -> tuple[list[SeenObject], Fields]:
    """With pixels only if they are this camera's, and the fields that tell of them."""
    try:
        answer = ObjectList.model_validate(await client.request("objects"))
    except Refusal as refusal:
        return [], {"objects_unseen": refusal.message}
    objects = answer.objects or []
    if answer.camera != camera:
        objects = [each.model_copy(update={"pixel": None}) for each in objects]
    told = [each.model_dump(exclude_none=True, exclude={"sigma", "age"}) for each in objects]
    return objects, {"objects": told}


def _tagged_at(thing: SeenObject, camera: KnownCamera) -> complex:
    """The middle of its top. For a bowl that may show what lies in it, so its rim is taken."""
    assert thing.pixel
    if not (thing.hollow and camera.lens and camera.position):
        return complex(*thing.pixel)
    distance = math.dist(thing.position, camera.position)
    return complex(*thing.pixel) + RIM * camera.lens.fx * thing.size[1] / distance


def _marker(marker: Marker, position: list[float] | None) -> Fields:
    """A marker's id, and where known its centre pixel and its position in the base frame."""
    fields: Fields = {"id": marker.id}
    if marker.corners:
        fields["pixel"] = np.mean(marker.corners, axis=0).round().astype(int).tolist()
    if position:
        fields["position"] = _rounded(position)
    return fields


async def _goal(client: Client, kind: str, fields: Fields, report: ProgressCallback) -> Fields:
    """Runs a goal to its end, and reports its progress on the way."""
    statuses: asyncio.Queue[GoalStatus] = asyncio.Queue()

    async def forward_progress() -> None:
        reported, said = -1.0, None
        while True:
            status = await statuses.get()
            progress = status.progress or 0.0
            if progress > reported or status.message != said:
                reported, said = max(progress, reported + MIN_PROGRESS), status.message
                await report(reported, said)

    reporting = asyncio.create_task(forward_progress())
    try:
        status = await client.goal(kind, statuses.put_nowait, **fields)
    finally:
        reporting.cancel()
    return status.model_dump(exclude_none=True, exclude={"id", "progress"})


def _rounded(position: Any) -> list[float]:
    return [round(float(value), 4) for value in position]
