"""Refuses lengths and angles that are out of all proportion to this arm, and names their unit.

A field means the same in every goal and request, so the checks go by the field's name. The limits
are multiples of the workspace's radius, wide enough that no sensible value meets them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from pydantic import BaseModel

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.planning.results import Workspace
from kinself.protocol import goals
from kinself.protocol.requests.places import SetBox
from kinself.protocol.requests.tools import SetTool, TouchTool
from kinself.protocol.values import FARTHEST_METRES

DEFAULT_WORKSPACE = Workspace(np.zeros(3), 1.0)  # stands in until the arm has been learned
MIN_RADIUS = 0.3  # a smaller arm may still carry a long tool
ROOM_METRES = 5.0
_UNITS = {"centimetres": 100, "millimetres": 1000}

# The largest plausible value of a field, from the workspace's radius, and the field's unit.
LENGTH_LIMITS: dict[str, tuple[Callable[[float], float], str]] = {
    "tolerance": (lambda radius: radius, "m"),
    "until": (lambda radius: radius, "m"),
    "width": (lambda radius: radius, "m"),
    "height": (lambda radius: 2 * radius, "m"),
    "distance": (lambda radius: max(10 * radius, ROOM_METRES), "m"),
    "speed": (lambda radius: max(3 * radius, 1.0), "m/s"),
}
ANGLE_LIMITS = {"angle_tolerance": math.pi, "yaw": 2 * math.pi}


def check(message: BaseModel, workspace: Workspace | None) -> None:
    """Raises `invalid` for a goal or request with a value that must be in another unit."""
    if isinstance(message, goals.Run):  # its speed is a factor
        return
    workspace = workspace or DEFAULT_WORKSPACE
    if workspace.radius < MIN_RADIUS:
        workspace = Workspace(workspace.centre, MIN_RADIUS)
    for name, value in message:
        if value is None:
            continue
        if name in LENGTH_LIMITS:
            limit, unit = LENGTH_LIMITS[name]
            _check_length(name, value, limit(workspace.radius), unit)
        elif name in ANGLE_LIMITS and abs(value) > ANGLE_LIMITS[name]:
            raise Refusal(
                "invalid",
                f"{name}: {value:g} rad is too large. Is it in degrees? "
                f"Then give {math.radians(value):.3g}.",
            )
    if isinstance(message, SetBox):
        _check_box(np.array(message.min), np.array(message.max), workspace)
    region = _region(message, workspace)
    for name, position in _positions(message):
        if (distance := _distance(position, region)) > _limit(message, workspace.radius):
            raise Refusal(
                "invalid",
                f"{name}: {_format_vector(position)} is {distance:.3g} m away, "
                f"far beyond this arm. {_unit_question(position, region)}",
            )


def hint(message: BaseModel, workspace: Workspace | None) -> str:
    """For an unreachable target: a question about its unit if it is far off, or else ""."""
    region = _region(message, workspace or DEFAULT_WORKSPACE)
    for _, position in _positions(message):
        if _distance(position, region) > 5 * region.radius:
            return _unit_question(position, region)
    return ""


def guards_nothing(box: SetBox, workspace: Workspace | None) -> bool:
    """Whether a box is well beyond the reach of an arm that has been learned."""
    if workspace is None:
        return False
    return _gap(np.array(box.min), np.array(box.max), workspace) > 2 * workspace.radius


def _positions(message: BaseModel) -> list[tuple[str, Sequence[float]]]:
    if isinstance(message, goals.Follow):
        return [(f"path[{i}]", corner.position) for i, corner in enumerate(message.path)]
    position = getattr(message, "position", None)
    return [] if position is None else [("position", position)]


def _is_offset(message: BaseModel) -> bool:
    """Whether its positions count from a marker, and not from the base."""
    return isinstance(message, SetTool) or getattr(message, "frame", None) is not None


def _region(message: BaseModel, workspace: Workspace) -> Workspace:
    """Where its positions are to be expected."""
    return Workspace(np.zeros(3), workspace.radius) if _is_offset(message) else workspace


def _limit(message: BaseModel, radius: float) -> float:
    """How far from its region's centre a position may be."""
    if isinstance(message, SetTool):
        return radius
    if isinstance(message, TouchTool):
        return 3 * radius
    if isinstance(message, goals.LookAt) or getattr(message, "or_closest", False):
        # These move the arm however far off the target is.
        return max(4 * radius, 2.0) if _is_offset(message) else max(10 * radius, ROOM_METRES)
    return FARTHEST_METRES  # a nearer one is answered with `unreachable`, and moves nothing


def _check_length(name: str, value: float, limit: float, unit: str) -> None:
    if abs(value) <= limit:
        return
    per_time = " a second" if unit == "m/s" else ""
    choices = [
        f"{value / factor:g} for {other}{per_time}"
        for other, factor in _UNITS.items()
        if abs(value) / factor <= limit
    ]
    advice = f"Is it in another unit? Give {', or '.join(choices)}." if choices else ""
    raise Refusal(
        "invalid",
        f"{name}: {value:g} {unit} is too large for this arm. "
        f"{advice or f'Give it in metres{per_time}.'}",
    )


def _check_box(low: Array, high: Array, workspace: Workspace) -> None:
    """A box may be huge, as a table or a wall is, so long as it has a face near the arm."""
    radius = workspace.radius
    gap = _gap(low, high, workspace)
    side = float((high - low).max())
    depth = float(np.minimum(workspace.centre - low, high - workspace.centre).min())
    if depth > 2 * radius:
        fault = "holds the whole arm, which could not move"
    elif (
        gap > max(10 * radius, 2 * ROOM_METRES)
        or (gap > 5 * radius and side > 2)
        or (gap > 1.5 * radius and side > FARTHEST_METRES)
    ):
        fault = f"is {gap:.3g} m away, and would guard nothing"
    else:
        return
    farthest = float(np.abs([low, high]).max())
    unit = "centimetres" if farthest <= 100 * (radius + norm(workspace.centre)) else "millimetres"
    factor = _UNITS[unit]
    raise Refusal(
        "invalid",
        f"The box from {_format_vector(low)} to {_format_vector(high)} {fault}. Is it in {unit}? "
        f"Then give {_format_vector(low / factor)} to {_format_vector(high / factor)}, in metres.",
    )


def _gap(low: Array, high: Array, workspace: Workspace) -> float:
    return _distance(np.clip(workspace.centre, low, high), workspace)


def _distance(position: Sequence[float] | Array, region: Workspace) -> float:
    return float(norm(np.asarray(position) - region.centre))


def _unit_question(position: Sequence[float], region: Workspace) -> str:
    """Names the largest unit in which the position would be near the arm."""
    for unit, factor in _UNITS.items():
        scaled = np.array(position) / factor
        if _distance(scaled, region) <= 2 * region.radius:
            return f"Is it in {unit}? Then give {_format_vector(scaled)}, in metres."
    return "Is it in millimetres? Give it in metres."


def _format_vector(values: Sequence[float] | Array) -> str:
    return f"[{', '.join(f'{value + 0:g}' for value in values)}]"
