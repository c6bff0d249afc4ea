"""Commands that move the arm."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Argument

from kinself.cli.goal_flags import OptionalXyz, Xyz, goal_command
from kinself.cli.session import AgentSession
from kinself.errors import KinselfError
from kinself.protocol import goals

DEFAULT_MOVES = 40


@goal_command(goals.Learn)
def learn(session: AgentSession, **fields: Any) -> None:
    """Explore, and learn the arm: for 40 moves, unless a flag says otherwise."""
    if fields["moves"] is None and fields["until"] is None:
        fields["moves"] = DEFAULT_MOVES
    session.goal("learn", **fields)


@goal_command(goals.Reach)
def reach(session: AgentSession, position: OptionalXyz = None, **fields: Any) -> None:
    """Take the hand's marker, or a tool, to a position, a pose or a pixel."""
    if not (position or fields["pixel"]):
        raise KinselfError("Give the target as X Y Z in metres, or as --pixel U V.")
    session.goal("reach", position=position, **fields)


@goal_command(goals.MoveJoints)
def move_joints(
    session: AgentSession,
    joints: Annotated[list[float], Argument(help="Radians or metres, for every joint.")],
    **fields: Any,
) -> None:
    """Move to given joint values."""
    session.goal("move_joints", joints=joints, **fields)


@goal_command(goals.Go)
def go(
    session: AgentSession,
    name: Annotated[str, Argument(help="A saved pose, home or rest.")],
    **fields: Any,
) -> None:
    """Move to a saved pose."""
    session.goal("go", pose=name, **fields)


@goal_command(goals.Grip)
def grip(
    session: AgentSession,
    opening: Annotated[float, Argument(help="From 0, closed, to 1, open.")],
    **fields: Any,
) -> None:
    """Set the gripper."""
    session.goal("grip", opening=opening, **fields)


@goal_command(goals.Follow)
def follow(
    session: AgentSession,
    points: Annotated[list[float], Argument(metavar="X Y Z...", help="The corners, metres.")],
    **fields: Any,
) -> None:
    """Take the hand's marker, or a tool, along straight lines."""
    if len(points) % 3:
        raise KinselfError(f"{len(points)} numbers make no corners. Give three for each.")
    path = [{"position": points[i : i + 3]} for i in range(0, len(points), 3)]
    session.goal("follow", path=path, **fields)


@goal_command(goals.LookAt)
def look_at(session: AgentSession, position: Xyz, **fields: Any) -> None:
    """Point a tool, or a camera on the hand, at a position."""
    session.goal("look_at", position=position, **fields)


@goal_command(goals.Pick)
def pick(session: AgentSession, position: OptionalXyz = None, **fields: Any) -> None:
    """Pick an object up. Name it by --object, by a --pixel on it, or by its top."""
    session.goal("pick", position=position, **fields)


@goal_command(goals.Place)
def place(session: AgentSession, position: OptionalXyz = None, **fields: Any) -> None:
    """Set the held object down: on or in an --object, or on a spot."""
    session.goal("place", position=position, **fields)
