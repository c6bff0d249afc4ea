"""Which of the owner's tools still hold after a change of the body."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from kinself.description.hand import Hand
from kinself.description.tool import Tool
from kinself.store.bodies import BodyHistory, BodyRecord


def checked_tools(
    tools: dict[str, Tool], history: BodyHistory, joints: Sequence[str], hand: Hand | None
) -> dict[str, Tool]:
    """A tool survives every change but one at the hand. If that is only a shift of the marker, a
    tool that is mounted on the hand is carried over.
    """
    checked = dict(tools)
    for name, tool in tools.items():
        causes = changes_at_hand(history, tool.body, joints)
        if causes == {"tool"} and hand and tool.hand_from_tool is not None:
            checked[name] = hand.locate(tool.hand_from_tool, tool.source)
        elif causes:
            problem = (
                f"The marker may have moved on the hand since the tool {name!r} was defined. "
                f"Define it again: kinself tool touch {name}"
            )
            checked[name] = replace(tool, problem=problem)
    return checked


def changes_at_hand(history: BodyHistory, then: int, joints: Sequence[str]) -> set[str | None]:
    """The causes of the changes since the body `then` that may have moved the hand's marker."""
    between = history.lineage(history.current.id) ^ history.lineage(then)
    bodies = map(history.body, between if then else ())
    return {body.cause for body in bodies if _marker_may_have_moved(body, joints)}


def _marker_may_have_moved(body: BodyRecord, joints: Sequence[str]) -> bool:
    """Moved along the last joint's axis, it looks like a longer link; about it, like a slip."""
    if body.cause == "link_bent":
        return body.joint in joints[-2:]
    if body.cause == "joint_offset":
        return body.joint == joints[-1]
    return body.cause in ("tool", "unknown")
