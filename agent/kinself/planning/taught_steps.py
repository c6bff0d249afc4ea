"""Turns a recording of the limp arm into a routine's steps."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from kinself.description.tool import FINGERTIPS
from kinself.errors import Refusal
from kinself.geometry import Array, quaternion_from_rotation
from kinself.planning import demonstration
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.replay import ReplayQueries
from kinself.planning.shown_path import Recording, joint_scale
from kinself.planning.tasks import tool_poses
from kinself.protocol.steps import MAX_POINTS

FOLDED = 0.8  # radians from rest, within which an arm may still be unfolding
LIMIT_MARGIN = 0.15  # radians that an unfolded arm keeps from its limits, for a joint that slips
MIN_TRAVEL = 0.03  # radians: an arm that moved less has stood still


def taught_steps(recording: Recording, replay: ReplayQueries) -> list[dict[str, Any]]:
    """As `routine/set` takes them. The ways out of rest and into it are left to the planner."""
    planner = replay.planner
    scale = joint_scale(planner.learner)
    jaws = np.zeros(len(recording.times)) if recording.openings is None else recording.openings
    readings = np.column_stack([recording.joints * scale, jaws])
    arrivals = demonstration.spread_bursts(recording.times)
    readings = demonstration.smooth(demonstration.resample(arrivals, readings))
    readings = readings[_unfolded(recording, readings[:, :-1] / scale, planner)]
    if not len(readings) or np.ptp(readings, axis=0).max() < MIN_TRAVEL:
        raise Refusal("invalid", "The arm was hardly moved, so no routine is saved.")
    samples, times = demonstration.without_idling(readings[:, :-1])
    strokes = []
    if recording.openings is not None:
        strokes = demonstration.strokes(readings[:, -1], samples, ends_empty=recording.to_rest)
    order: list[slice | demonstration.Stroke] = []
    at = 0
    for stroke in [*strokes, None]:
        end = stroke.at if stroke else len(samples) - 1
        first = end > 0 and not any(isinstance(each, slice) for each in order)
        if first or (end > at and np.ptp(samples[at : end + 1], axis=0).max() > MIN_TRAVEL / 3):
            cuts = demonstration.cuts(times, samples, at, end)
            order += [slice(start, last + 1) for start, last in pairwise(cuts)]
            at = end
        order += [stroke] if stroke else []
    pieces = [each for each in order if isinstance(each, slice)]
    inner = max(0, MAX_POINTS - 2 * len(pieces))
    kept = iter(demonstration.simplified(times, samples, pieces, inner))
    opening = None if recording.openings is None else float(readings[0, -1])
    steps = []
    for each in order:
        if isinstance(each, slice):
            rows = next(kept)
            steps.append(
                _path(times[rows], samples[rows] / scale, opening, replay, recording.objects)
            )
        else:
            opening = round(float(np.clip(each.opening, 0, 1)), 3)
            steps.append({"kind": each.kind, "opening": opening})
    return steps + [{"kind": "go", "pose": "rest"}] * recording.to_rest


def _unfolded(recording: Recording, joints: Array, planner: MotionPlanner) -> slice:
    """Without the ends in which the arm lay on the table, on itself, or against its end stops."""
    arm = planner.learner.arm
    scale = joint_scale(planner.learner)

    def folded(joints: Array) -> int:
        near = np.abs((joints - joints[0]) * scale).max(axis=1) < FOLDED
        head = joints[: np.append(near, False).argmin()]
        inside = (np.minimum(head - arm.low, arm.high - head) * scale).min(axis=1) > LIMIT_MARGIN
        return int(np.append(inside & planner.checkers.exploring.free(head), True).argmax())

    start = folded(joints) if recording.from_rest else 0
    return slice(start, len(joints) - (folded(joints[::-1]) if recording.to_rest else 0))


def _path(
    times: Array, joints: Array, opening: float | None, replay: ReplayQueries, objects: list[int]
) -> dict[str, Any]:
    """The fingertips' path outlasts a marker that is stuck on anew, so it goes first."""
    marker = replay.planner.learner.predict(joints)
    tips = replay.tools.get(FINGERTIPS)
    tool = tips.marker_from_tool if tips and not tips.problem else None
    positions, rotations = tool_poses(marker.positions, marker.rotations, tool)
    # Milliseconds, but a long pause packs its samples closer than that.
    seconds = (times - times[0]).round(3) + 0.001 * np.arange(len(times))
    points: list[dict[str, Any]] = [
        {"time": round(time, 3), "position": position}
        for time, position in zip(seconds.tolist(), positions.round(4).tolist(), strict=True)
    ]
    quaternions = None if rotations is None else quaternion_from_rotation(rotations).round(4)
    for index, point in enumerate(points):
        if quaternions is not None:
            point["orientation"] = dict(zip("xyzw", quaternions[index].tolist(), strict=True))
        point["joints"] = joints[index].round(3).tolist()
    passed = demonstration.resample(times, joints) if len(joints) > 1 else joints
    table, itself = replay.clearance(np.vstack([joints, passed]), opening)
    touched = [each for each in replay.touched(passed, opening) if each.id in objects]
    given: dict[str, Any] = {}
    if tool is not None and rotations is not None:
        given["tool"] = FINGERTIPS
    if touched:
        given["touches"] = [each.position[:2].round(3).tolist() for each in touched]
    clearance = {"table": round(table, 4), "itself": round(itself, 4)}
    return {"kind": "path", **given, "clearance": clearance, "points": points}
