"""All that is known of the arm's shape and hand, from whichever source has it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinself.calibration.registration import Registration
from kinself.description.arm import ArmDescription, Capsules
from kinself.description.hand import Hand
from kinself.description.tool import FINGERTIPS, JAW, Tool
from kinself.geometry import Array, norm, normalize
from kinself.learning import Learner
from kinself.perception.corners import CameraMount
from kinself.planning.collision import camera_bodies
from kinself.planning.collision.described_model import described_model
from kinself.planning.collision.model import CollisionModel
from kinself.planning.collision.outline_model import OutlineModel
from kinself.scene.scene import HeldObject, Scene

MARKER_RADIUS = 0.04  # to the corners of the card that the usual marker is printed on
_CORNERS = np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
CARD = [[*0.027 * _CORNERS[i - 1], *0.027 * _CORNERS[i], 0.004] for i in range(4)]  # its edges
EDGE_RADIUS = 0.006  # to which a held object's edges are rounded
FINGER_RADIUS = 0.004  # of the capsule to a tool, on an arm with no description
JAW_RADIUS = 0.011  # the same among objects: a jaw's thickness lies outside its tool's point
MIN_SWING = 0.2  # radians: a jaw that seems to swing by less slides
MAX_MOUNT_SIGMA = 0.01  # metres: of the marker's place on the hand, for it to be used


@dataclass(frozen=True, eq=False)
class ArmModel:
    """The learner, the owner's measurements, and a registered description if there is one."""

    learner: Learner
    link_radius: float = 0.02
    hand_radius: float = 0.0
    on_table: bool = False  # the base frame's plane z = 0 is a table
    description: ArmDescription | None = None
    registration: Registration | None = None
    gripper_travel: float = 0.0  # radians from closed to open
    unplaced_table: bool = False  # the arm stands on a table, but no marker shows where that is
    cameras: Sequence[CameraMount | None] = ()  # on the arm; None for one whose place is unknown

    @property
    def knows_table(self) -> bool:
        """A description has the table under its foot, wherever the base frame is."""
        return self.on_table or (self.unplaced_table and self.description is not None)

    @property
    def has_shape(self) -> bool:
        return self.learner.trained or self.description is not None

    @cached_property
    def hand(self) -> Hand | None:
        if self.registration is None:
            return None
        sigma = float(np.sqrt(np.diag(self.registration.covariance)[-6:-3].sum()))
        return None if sigma > MAX_MOUNT_SIGMA else Hand(self.registration.hand_from_marker, sigma)

    def described_tools(self) -> dict[str, Tool]:
        if not (self.description and self.hand):
            return {}
        return {name: self.hand.locate(at, "preset") for name, at in self.description.tools.items()}

    def collision_model(
        self, scene: Scene, openings: list[float], *, tight: bool = False, tip_only: bool = False
    ) -> CollisionModel:
        """With the moving jaw at each of `openings`.

        `tight` is for the last centimetres to a goal. It has the held object without its corners,
        a flat marker, and the capsules to the tools in the place of an undescribed hand's ball.
        """
        held = _held(len(self.learner.arm.names), scene.held, tight=tight)
        if self.description and self.registration and not tip_only:
            hand = self._described_hand(scene, openings, tight=tight)
            held = held.moved(self.registration.hand_from_marker)
            return described_model(
                self.learner.arm, self.description, self.registration, hand, held
            )
        openings = [1.0] if scene.opening is None else openings
        radius = JAW_RADIUS if scene.objects else FINGER_RADIUS
        fingers = self._fingers(0, scene.tools, openings, radius)
        hand = fingers
        if self.hand_radius and not (tight and scene.tools.keys() & {FINGERTIPS, JAW}):
            hand = Capsules.join(_ball(0, np.zeros(3), self.hand_radius), fingers)
        hand = Capsules.join(hand, *camera_bodies.on_tip(self.cameras))
        return OutlineModel(
            self.learner, self.link_radius, hand, held, on_table=self.on_table, tip_only=tip_only
        )

    def _described_hand(self, scene: Scene, openings: list[float], *, tight: bool) -> Capsules:
        """What the hand has besides its own shape: the moving jaw, marker, tools and cameras."""
        assert self.description
        assert self.registration
        link = len(self.description.slides)
        parts = [Capsules.of(link, [])]
        if gripper := self.description.gripper:
            parts += [
                gripper.capsules_at(opening * self.gripper_travel)
                for opening in sorted(set(openings))
            ]
        if self.hand:
            marker = Capsules.of(link, CARD) if tight else _ball(link, np.zeros(3), MARKER_RADIUS)
            fingers = self._fingers(link, scene.tools, openings, FINGER_RADIUS)
            carried = Capsules.join(marker, fingers)
            parts.append(carried.moved(self.registration.hand_from_marker))
        placed = self.registration if self.hand else None
        parts += camera_bodies.on_description(self.cameras, self.description, placed)
        return Capsules.join(*parts)

    def jaw_tips(self, tools: dict[str, Tool], openings: Array) -> Array:
        """Where the moving jaw's tip is (k, 3), between the tools FINGERTIPS and JAW.

        One that draws back as it opens swings, on an arc whose angle is the gripper's travel. If
        that cannot be in radians, the arc is the one that starts square to the fingers.
        """
        fingers, closed = tools[FINGERTIPS].marker_from_tool[:3, 2:].T
        chord = tools[JAW].marker_from_tool[:3, 3] - closed
        along = normalize(chord)
        least = 2 * float(np.arcsin(np.clip(-along @ fingers, 0, 1)))
        if least < MIN_SWING:
            return np.asarray(closed + openings[:, None] * chord)
        swing = self.gripper_travel if least < self.gripper_travel < np.pi else least
        angles = swing * (openings[:, None] - 0.5)
        bulge = normalize(fingers - (fingers @ along) * along)
        arc = np.sin(angles) * along + (np.cos(angles) - np.cos(swing / 2)) * bulge
        return np.asarray(closed + chord / 2 + arc * norm(chord) / (2 * np.sin(swing / 2)))

    def _fingers(
        self, link: int, tools: dict[str, Tool], openings: list[float], radius: float
    ) -> Capsules:
        """A capsule from the marker that ends at each tool's point, and the jaw's as it moves."""
        tips = {name: tool.marker_from_tool[None, :3, 3] for name, tool in tools.items()}
        if tips.keys() >= {FINGERTIPS, JAW}:
            tips[JAW] = self.jaw_tips(tools, np.unique(openings))
        points = np.vstack([np.empty((0, 3)), *tips.values()])
        ends = normalize(points) * np.maximum(norm(points) - radius, 0)[:, None]
        return Capsules.of(link, np.column_stack([0 * ends, ends, np.full(len(ends), radius)]))


def _held(link: int, held: HeldObject | None, *, tight: bool) -> Capsules:
    """The capsule around the object, or those inside it: one upright, and its bottom's edges."""
    if held is None:
        return Capsules.of(link, [])
    size = held.size
    rows: list[tuple[Array, Array, float]]
    if not tight:
        along = np.array([0, max(size[1] - size[0], 0) / 2, 0])
        rows = [(-along, along, float(norm(size - 2 * along)) / 2)]
    else:
        upright = np.array([0, 0, size[2] - size.min()]) / 2
        edge = min(EDGE_RADIUS, size.min() / 2)
        corners = (_CORNERS - [0, 0, 1]) * (size / 2 - edge)
        rows = [(-upright, upright, size.min() / 2)]
        rows += [(corners[i - 1], corners[i], edge) for i in range(4)]
    centre, axes = held.centre, held.axes
    return Capsules.of(link, [[*centre + axes @ a, *centre + axes @ b, r] for a, b, r in rows])


def _ball(link: int, centre: Array, radius: float) -> Capsules:
    return Capsules.of(link, np.array([*centre, *centre, radius]))
