"""The planning scene: all that a path depends on besides the kinematic model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from kinself.description.hand import Hand
from kinself.description.tool import Tool
from kinself.geometry import Array, cross
from kinself.scene.objects import TableObject
from kinself.scene.shapes import Aabb
from kinself.scene.solids import Solid, Upright, depth_in, solids_of

MEMORY_SECONDS = 3600.0  # of a contact
LEVEL_ERROR = 0.01  # metres by which a given height and a seen one may differ
DROP_MESSAGE = "The hand has lost what it held. Pick it again."


class SceneChanged(Exception):
    """A plan was not sent, or was halted, because the scene has changed under its path."""


@dataclass(frozen=True, eq=False)
class Contact:
    """A configuration at which a move was blocked."""

    joints: Array
    heading: Array  # of the joints, when they were stopped
    time: float
    tip: Array | None = None  # where the marker was seen

    def strength(self, now: float) -> float:
        """One for the first half of its life, then falling to zero."""
        return float(np.clip(2 * (1 - abs(now - self.time) / MEMORY_SECONDS), 0, 1))


@dataclass(frozen=True, eq=False)
class HeldObject:
    """An object between the jaws."""

    centre: Array  # (3,), in the frame of the hand's marker
    width: float  # between the jaws
    height: float
    slant: float  # of the hand from the vertical when it was grasped, radians
    opening: float  # of the gripper when closed on it, from 0 to 1
    closing: Array  # (3,), horizontal when it was grasped: the jaws' direction, in the same frame
    up: Array  # (3,), in the same frame
    hand_from_marker: Array | None = None  # where that frame was on the hand, if that is known
    length: float | None = None  # along the jaws; None: as much as its width
    seen_as: TableObject | None = None  # before it was picked. It is not saved
    light: bool = False  # a gentle grip holds it

    @property
    def size(self) -> Array:
        """Along each of `axes`."""
        return np.array([self.width, self.length or self.width, self.height])

    @property
    def axes(self) -> Array:
        """Columns (3, 3): across the jaws, along them, and up."""
        return np.column_stack([self.closing, cross(self.up, self.closing), self.up])

    def on(self, hand: Hand | None) -> HeldObject:
        """In the frame of the marker where that is now."""
        if hand is None or self.hand_from_marker is None:
            return self
        shift = hand.marker_from_hand @ self.hand_from_marker
        rotation = shift[:3, :3]
        return replace(
            self,
            centre=rotation @ self.centre + shift[:3, 3],
            closing=rotation @ self.closing,
            up=rotation @ self.up,
            hand_from_marker=hand.hand_from_marker,
        )


@dataclass(frozen=True, eq=False)
class Scene:
    """The daemon owns it. A plan names the `revision` that it was made for."""

    revision: int = 0
    boxes: dict[str, Aabb] = field(default_factory=dict)
    contacts: list[Contact] = field(default_factory=list)
    tools: dict[str, Tool] = field(default_factory=dict)  # the owner's
    held: HeldObject | None = None
    opening: float | None = None  # of the gripper, from 0 to 1; None while unknown
    tracking_error: Array | None = None  # (n,): how far each joint has lately left its paths
    objects: list[TableObject] = field(default_factory=list)

    def solids(self, *, cavities: bool = False) -> list[Solid]:
        """The boxes and the objects. Without `cavities`, a hollow one counts as full."""
        things = (solid for each in self.objects for solid in _solids_of(each, cavities))
        return [*self.boxes.values(), *things]

    def supports_at(self, spot: Array) -> list[int]:
        """The ids of the objects that something with its underside there would rest on, or in."""
        raised = spot[2] > LEVEL_ERROR  # whoever names such a spot knows more than an unsure fit
        return [
            each.id
            for each in self.objects
            if depth_in(each, spot) > 0
            and (each.level < spot[2] + LEVEL_ERROR or (each.shape == "unsure" and raised))
        ]

    def allowing_contact(self, target: int | None, supports: list[int]) -> Scene:
        """Without the object that is grasped, and those under it. A hollow one keeps its walls."""
        return replace(
            self,
            objects=[
                _walls(each) if each.id in supports else each
                for each in self.objects
                if each.id != target and (each.hollow or each.id not in supports)
            ],
        )


@lru_cache(maxsize=128)
def _solids_of(thing: TableObject, cavity: bool) -> list[Upright]:
    """One plan asks for them many times, in scenes that share most of their objects."""
    return solids_of(thing, cavity=cavity)


def _walls(hollow: TableObject) -> TableObject:
    """With its floor far below the table, and without the room that would fill it."""
    room = hollow.room[depth_in(hollow, hollow.room[:, :2]) < 0]
    return replace(hollow, size=np.add(hollow.size, [0, 0, 1]), room=room)
