"""Reads a log: a row for each sample, `q1…qn, x, y, z` and optionally an orientation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kinself.errors import KinselfError, suggest
from kinself.geometry import Array, Indices, Mask, norm
from kinself.offline import columns, orientations
from kinself.offline.columns import POSITION, ColumnMap, Columns
from kinself.offline.csv_table import Table, read_table
from kinself.offline.dataset import Dataset, JointColumns
from kinself.offline.orientations import Orientations
from kinself.offline.units import (
    ANGLES,
    DEGREE,
    LENGTHS,
    USUAL_TICKS,
    Units,
    angle_unit_advice,
    length_unit_advice,
    split_unit,
)
from kinself.protocol.values import FARTHEST_METRES

BY_HEADER = ColumnMap()
WILD_SHARE = 0.03  # of the rows, at most, at each end of a column
WILD_RANGES = 2.0  # of the widest joint


def _open(path: Path, chosen: ColumnMap, names: Sequence[str] = ()) -> tuple[Table, Columns]:
    recognised = partial(columns.recognised, chosen=chosen, names=names)
    table = read_table(path, recognised, chosen.in_order)
    return table, Columns(table.header, chosen, str(path))


def has_corners(path: Path, chosen: ColumnMap = BY_HEADER) -> bool:
    """Whether the log has a marker's corners in pixels, and no positions."""
    found = _open(path, chosen)[1]
    return bool(found.corners() and not found.position())


def _without_poses(
    table: Table, joints: JointColumns, units: Units, measured: list[str], optional: list[str]
) -> tuple[Dataset, Array]:
    """The rows in which the tip was seen, with NaN for their poses, and their other columns."""
    numbers, lines = _measured_rows(table, joints.headings, measured, optional)
    unseen = len(table.rows) - len(lines)
    wild = _wild_readings(numbers[:, : len(joints.names)], joints.headings, lines)
    kept = ~np.isin(lines, list(wild))
    values, others = np.hsplit(numbers[kept], [len(joints.names)])
    positions = np.full((len(values), 3), np.nan)
    rotations = np.full((len(values), 3, 3), np.nan)
    log = Dataset(table.path, values, positions, rotations, lines[kept], unseen, units, joints)
    return replace(log, wild=wild), others


def _wild_readings(values: Array, headings: list[str], lines: Indices) -> dict[int, str]:
    """The few lines in which a joint is further from its other values than any joint travels.

    A corrupt bus frame gives one. It must decide neither the log's unit nor the joint's limits.
    """
    few = 1 + int(WILD_SHARE * len(values))
    if len(values) < 10 * few:
        return {}
    low, high = np.sort(values, axis=0)[[few, -1 - few]]
    wild = (np.maximum(low - values, values - high) > WILD_RANGES * (high - low).max()) & (
        low < high
    )
    return {int(lines[row]): headings[column] for row, column in np.argwhere(wild)}


def read_log(path: Path, units: Units, chosen: ColumnMap = BY_HEADER) -> Dataset:
    table, found = _open(path, chosen)
    joints = _joint_columns(path, *found.joints(), units)
    position = found.position() or found.with_roles(POSITION)
    orientation, convention, assumed = found.orientation()
    log, numbers = _without_poses(table, joints, units, position, orientation)
    stated = np.array([LENGTHS.get(split_unit(name)[1] or "", np.nan) for name in position])
    positions = numbers[:, :3] * np.where(np.isnan(stated), units.length, stated)
    length_advice = length_unit_advice(positions, units) if np.isnan(stated).any() else ""
    _refuse(path, _angle_advice(log.values, joints, units), length_advice)
    values = _orientation_values(path, numbers[:, 3:], orientation, log.lines)
    read = Orientations(values, convention, assumed)
    return replace(
        log,
        positions=positions,
        rotations=read.rotations,
        orientations=read if orientation else None,
        headings={"position": position, "orientation": orientation},
    )


def read_corner_log(
    path: Path, units: Units, chosen: ColumnMap = BY_HEADER
) -> tuple[Dataset, Array]:
    """The log with NaN for its poses, and the marker's corners (k, 4, 2) in pixels."""
    table, found = _open(path, chosen)
    joints = _joint_columns(path, *found.joints(), units)
    if not found.corners():
        raise KinselfError(
            "--marker-size, --resolution and --lens-out are for a log with a marker's corners, "
            f"in the columns u1,v1,…,u4,v4. {path} has none: leave those flags out."
        )
    log, corners = _without_poses(table, joints, units, found.corners(), [])
    _refuse(path, _angle_advice(log.values, joints, units))
    return log, corners.reshape(-1, 4, 2)


def read_joints(
    path: Path,
    slides: Mask,
    units: Units,
    chosen: ColumnMap = BY_HEADER,
    names: Sequence[str] = (),
) -> Array:
    """In the order of the file. `names` are those of the model's joints."""
    names = [name.lower() for name in names]
    table, found = _open(path, chosen, names)
    joints = _joint_columns(path, *found.joints(names), units)
    if len(joints.names) != len(slides):
        raise KinselfError(
            f"{path} has {len(joints.names)} joint columns, and the model has {len(slides)} "
            f"joints. Give q1 to q{len(slides)}, or choose them with --columns."
        )
    values = table.numbers(joints.headings)
    _require(path, values, joints.headings, np.array(table.lines))
    travel = np.abs(values[:, slides & np.isnan(joints.scales)]).max(initial=0)
    if units.millimetres is None and travel > FARTHEST_METRES:
        raise KinselfError(f"{path}: a slider's values look like millimetres. Add --millimetres.")
    advice = _angle_advice(values * ~slides, joints, replace(units, millimetres=False))
    wild = _wild_readings(values, joints.headings, np.array(table.lines)) if advice else {}
    for line, heading in wild.items():
        raise KinselfError(
            f"{path}, line {line}: {heading} is far from all its other values. Mend it."
        )
    _refuse(path, advice)
    return joints.converted(values, slides, units)


def _joint_columns(path: Path, headings: list[str], names: list[str], units: Units) -> JointColumns:
    stated = [split_unit(heading)[1] or "" for heading in headings]
    if "ticks" in stated and not units.ticks:
        raise KinselfError(
            f"{path} has its joints in encoder ticks. Give the ticks in a turn: "
            f"--ticks {USUAL_TICKS} for an SO-101 or a Koch."
        )
    scales = np.array([(ANGLES | LENGTHS).get(unit, np.nan) for unit in stated])
    if units.lerobot:
        motors = list(units.lerobot)[: len(names)] if names[0] == "q1" else names
        for name in [name for name in motors if name not in units.lerobot] + names[len(motors) :]:
            raise KinselfError(
                f"The --lerobot file has no motor {name!r}. {suggest(name, units.lerobot)}"
            )
        scales = np.array([units.lerobot[name] for name in motors]) / 200 * 2 * np.pi / USUAL_TICKS
    return JointColumns(headings, names, scales, np.isin(stated, list(LENGTHS)))


def _angle_advice(values: Array, joints: JointColumns, units: Units) -> str:
    unstated = np.flatnonzero(np.isnan(joints.scales))
    headings = [joints.headings[i] for i in unstated]
    lerobot = set(joints.names) <= set(columns.LEROBOT_JOINTS)
    return angle_unit_advice(values[:, unstated], headings, units, lerobot)


def _refuse(path: Path, *advice: str) -> None:
    if any(advice):
        raise KinselfError(f"{path}: {' '.join(filter(None, advice))}")


def _measured_rows(
    table: Table, joints: list[str], measured: list[str], optional: list[str]
) -> tuple[Array, Indices]:
    """The rows in which the tip was seen, sorted, and their lines."""
    required = joints + measured
    numbers = table.numbers(required + optional)
    lines = np.array(table.lines, dtype=np.intp)
    tips = numbers[:, len(joints) : len(required)]
    seen = np.isfinite(tips).any(axis=1) & ~_placeholders(numbers[:, : len(joints)], tips)
    if not seen.any():
        raise KinselfError(f"{table.path} has no row with a position. Add a row for each sample.")
    _require(table.path, numbers[seen, : len(required)], required, lines[seen])
    order = np.lexsort(np.nan_to_num(numbers[seen]).T[::-1])
    return numbers[seen][order], lines[seen][order]


def _placeholders(joints: Array, tips: Array) -> Mask:
    """The rows in which a logger wrote 0, -1 or 9999 into every coordinate, for "not seen".

    A tracker may be zeroed at one configuration, but the tip is not at that point at two.
    """
    found = np.zeros(len(tips), bool)
    uniform = np.flatnonzero((tips == tips[:, :1]).all(axis=1))
    rows = uniform[np.argsort(tips[uniform, 0], kind="stable")]
    for alike in np.split(rows, np.flatnonzero(np.diff(tips[rows, 0])) + 1):
        if len(alike) > 1:
            found[alike] = (joints[alike] != joints[alike[0]]).any()
    return found


def _orientation_values(path: Path, values: Array, headings: list[str], lines: Indices) -> Array:
    """Checked, with angles in radians."""
    if len(headings) > 3:  # all zeros is no rotation, but a logger's way to say "not seen"
        values = np.where((values == 0).all(axis=1, keepdims=True), np.nan, values)
    oriented = np.isfinite(values).any(axis=1)
    _require(path, values[oriented], headings, lines[oriented])
    if len(headings) == 3:
        # Controllers that give the joints in degrees may give these in radians, so no flag helps.
        likely = DEGREE if np.abs(values[oriented]).max(initial=0) > 2.1 * np.pi else 1.0
        return values * [ANGLES.get(split_unit(name)[1] or "", likely) for name in headings]
    if len(headings) == orientations.width_of(orientations.MATRIX):
        matrices = np.nan_to_num(values).reshape(-1, 3, 3)
        skew = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
        for line in lines[oriented & ((skew > 0.02) | (np.linalg.det(matrices) < 0))][:1]:
            raise KinselfError(
                f"{path}, line {line}: {headings[0]} to {headings[-1]} are no rotation matrix. "
                "Mend them, or leave them out with --orientation none."
            )
        return values
    sizes = norm(values)
    for row in np.flatnonzero(oriented & (np.abs(sizes - 1) > 0.02))[:1]:
        raise KinselfError(
            f"{path}, line {lines[row]}: {', '.join(headings)} have the length {sizes[row]:.3g}. "
            "Give a unit quaternion, or leave the four cells empty."
        )
    return values


def _require(path: Path, values: Array, names: list[str], lines: Indices) -> None:
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise KinselfError(
            f"{path}, line {lines[row]}: {names[column]} is empty. Fill it in, or remove the row."
        )
