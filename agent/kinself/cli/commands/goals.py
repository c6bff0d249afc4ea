"""Commands that move the arm."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option, Typer

from kinself.cli.common import NUMBERS, add
from kinself.cli.session import AgentSession, goal_command
from kinself.cli.target_flags import (
    Direction,
    Down,
    Frame,
    OptionalXyz,
    Orientation,
    Pixel,
    Tool,
    Xyz,
    pointing,
    quaternion,
)
from kinself.errors import KinselfError

DEFAULT_MOVES = 40

Tolerance = Annotated[
    float | None, Option(help="How far off it may end, metres.", show_default="0.01")
]


@goal_command
def learn(
    session: AgentSession,
    moves: Annotated[int | None, Option(help="At most so many moves.", show_default="40")] = None,
    until: Annotated[float | None, Option(help="End at this expected error, metres.")] = None,
) -> None:
    """Explore, and learn the arm."""
    moves = DEFAULT_MOVES if moves is None and until is None else moves
    session.goal("learn", moves=moves, until=until)


@goal_command
def reach(
    session: AgentSession,
    position: OptionalXyz = None,
    pixel: Pixel = None,
    height: Annotated[
        float | None, Option(help="Of what --pixel shows: metres above the table.")
    ] = None,
    tool: Tool = None,
    direction: Direction = None,
    down: Down = False,
    orientation: Orientation = None,
    tolerance: Tolerance = None,
    frame: Frame = None,
    or_closest: Annotated[
        bool, Option("--or-closest", help="If it is out of reach, go as near as possible.")
    ] = False,
) -> None:
    """Take the hand's marker, or a tool, to a position, a pose or a pixel."""
    if not (position or pixel):
        raise KinselfError("Give the target as X Y Z in metres, or as --pixel U V.")
    session.goal(
        "reach",
        position=position,
        pixel=pixel,
        height=height,
        tool=tool,
        direction=pointing(direction, down),
        orientation=quaternion(orientation),
        tolerance=tolerance,
        frame=frame,
        or_closest=or_closest,
    )


@goal_command
def move_joints(
    session: AgentSession,
    joints: Annotated[list[float], Argument(help="Radians or metres, for every joint.")],
) -> None:
    """Move to given joint values."""
    session.goal("move_joints", joints=joints)


@goal_command
def go(
    session: AgentSession, name: Annotated[str, Argument(help="A saved pose, home or rest.")]
) -> None:
    """Move to a saved pose."""
    session.goal("go", pose=name)


@goal_command
def grip(
    session: AgentSession, opening: Annotated[float, Argument(help="From 0, closed, to 1, open.")]
) -> None:
    """Set the gripper."""
    session.goal("grip", opening=opening)


@goal_command
def follow(
    session: AgentSession,
    points: Annotated[list[float], Argument(metavar="X Y Z...", help="The corners, metres.")],
    speed: Annotated[float | None, Option(help="Metres a second.", show_default="0.05")] = None,
    tolerance: Tolerance = None,
    frame: Frame = None,
    tool: Tool = None,
    direction: Direction = None,
    down: Down = False,
) -> None:
    """Take the hand's marker, or a tool, along straight lines."""
    if len(points) % 3:
        raise KinselfError(f"{len(points)} numbers make no corners. Give three for each.")
    path = [{"position": points[i : i + 3]} for i in range(0, len(points), 3)]
    session.goal(
        "follow",
        path=path,
        speed=speed,
        tolerance=tolerance,
        frame=frame,
        tool=tool,
        direction=pointing(direction, down),
    )


@goal_command
def look_at(
    session: AgentSession,
    position: Xyz,
    distance: Annotated[float | None, Option(help="From the tip to the point, metres.")] = None,
    frame: Frame = None,
    tool: Tool = None,
) -> None:
    """Point a tool, or a camera on the hand, at a position."""
    session.goal("look_at", position=position, distance=distance, frame=frame, tool=tool)


def register(app: Typer) -> None:
    add(app, "Move the arm", learn, go, grip)
    add(app, "Move the arm", reach, look_at, follow, move_joints, context_settings=NUMBERS)
