"""The flags that say how a log is to be read. They are declared here, for all commands."""

from __future__ import annotations

import enum
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

from typer import Option

from kinself.cli.flags import with_flags
from kinself.errors import KinselfError

if TYPE_CHECKING:
    from kinself.geometry import Mask
    from kinself.offline.columns import ColumnMap
    from kinself.offline.units import Units


class TipKind(enum.StrEnum):
    """What the hand carries."""

    marker = "marker"
    camera = "camera"


def _flag(text: str, *names: str, default: str | bool = True) -> Any:
    return Option(*names, help=text, show_default=default, rich_help_panel="Reading the log")


Degrees = Annotated[
    bool | None, _flag("The unit of revolute joints.", "--degrees/--radians", default=False)
]
Millimetres = Annotated[
    bool | None,
    _flag(
        "The unit of positions and prismatic joints.",
        "--millimetres/--metres",
        "--millimeters/--meters",
        "--mm",
        default=False,
    ),
]
Columns = Annotated[
    str | None,
    _flag(
        "Which column is which: q1=pan,q2=lift,x=px,… by heading, or q1,q2,-,x,y,z in order.",
        default="by the header",
    ),
]
Ticks = Annotated[float | None, _flag("The joints are encoder ticks, so many to a turn: 4096.")]
LeRobot = Annotated[
    Path | None, _flag("The joints are LeRobot's -100 to 100, by this calibration file.")
]
Sliding = Annotated[str | None, _flag("The joints that slide: q1,q3 or none.", default="found out")]
Orientation = Annotated[
    str | None,
    _flag(
        "rotvec, rpy, an Euler sequence such as ZYX, xyzw, wxyz, or none.", default="by the header"
    ),
]
Tip = Annotated[
    TipKind | None,
    _flag(
        "camera: it is on the hand, and each row is a fixed marker's pose as it saw it.",
        default="marker",
    ),
]
MarkerSize = Annotated[float | None, _flag("For a log of corners: the square's side in metres.")]
Resolution = Annotated[str | None, _flag("For a log of corners: the pictures' size, as 1280x720.")]


@dataclass(frozen=True)
class JointFlags:
    """For any file of joint values."""

    degrees: Degrees = None
    millimetres: Millimetres = None
    columns: Columns = None
    ticks: Ticks = None
    lerobot: LeRobot = None

    def column_map(self) -> ColumnMap:
        from kinself.offline.columns import ColumnMap

        return ColumnMap.parse(self.columns)

    def units(self) -> Units:
        from kinself.offline.units import Units

        if sum(flag is not None for flag in (self.degrees, self.ticks, self.lerobot)) > 1:
            raise KinselfError(
                "--degrees, --radians, --ticks and --lerobot each give the joints' unit. Keep one."
            )
        if self.ticks is not None and not 1 <= self.ticks <= 1e9:
            raise KinselfError("--ticks takes the number of ticks in a turn, such as 4096.")
        if not self.lerobot:
            return Units(self.degrees, self.millimetres, self.ticks)
        from kinself.devices.servos.lerobot_calibration import read_calibration

        motors = sorted(read_calibration(self.lerobot).items(), key=lambda item: item[1].id)
        ranges = {name: float(motor.range_max - motor.range_min) for name, motor in motors}
        return Units(None, self.millimetres, lerobot=ranges)


@dataclass(frozen=True)
class LogFlags(JointFlags):
    """For a log, which also has the tip's poses."""

    sliding: Sliding = None
    orientation: Orientation = None
    tip: Tip = None

    @property
    def eye_in_hand(self) -> bool:
        return self.tip is TipKind.camera

    def column_map(self) -> ColumnMap:
        from kinself.offline.columns import ColumnMap

        return ColumnMap.parse(self.columns, self.orientation)

    def slides(self, count: int) -> Mask | None:
        """Which of `count` joints are prismatic, or None if that is to be found out."""
        import numpy as np

        if self.sliding is None:
            return None
        text = self.sliding.strip().lower()
        names = [] if text == "none" else re.split(r"[,\s]+", text)
        known = [str(i + 1) for i in range(count)]
        numbers = {name.removeprefix("q") for name in names}
        if not numbers <= set(known):
            raise KinselfError(
                f"--sliding takes joints from q1 to q{count}, such as q1,q3, or none."
            )
        return np.array([number in numbers for number in known])


with_joint_flags = with_flags(JointFlags, get_type_hints(JointFlags, include_extras=True))
with_log_flags = with_flags(LogFlags, get_type_hints(LogFlags, include_extras=True))
