"""Which collision model and how much padding each kind of move gets."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from kinself.geometry import Array, norm
from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.checker import FINE, ITSELF, CollisionChecker, Padding
from kinself.planning.collision.contacts import contact_boxes
from kinself.planning.collision.model import CollisionModel
from kinself.scene.scene import Scene
from kinself.scene.solids import Solid

TRAVEL_HEIGHT = 0.01  # metres above the table, but for the two ends of a move
EXPLORING_HEIGHT = 0.03
EXPLORING_GAP = 0.015  # metres more between the arm's parts
MAX_OVERLAP = 1.5  # link radii by which an outline's links may overlap where the goal demands it


class SceneCheckers:
    """The collision checkers for one state of the arm's model and of the scene.

    `openings` are the gripper's during the move, from 0 to 1. `margin` is more room to keep from
    everything, in metres.
    """

    def __init__(self, arm: ArmModel, scene: Scene, openings: list[float], margin: float) -> None:
        self.openings = openings
        self._arm = arm
        self._scene = scene
        self._margin = margin

    @cached_property
    def model(self) -> CollisionModel:
        return self._arm.collision_model(self._scene, self.openings)

    @cached_property
    def tip_model(self) -> CollisionModel:
        return self._arm.collision_model(self._scene, self.openings, tip_only=True)

    @cached_property
    def _knows_its_place(self) -> bool:
        if self._arm.description:
            return not self.model.uncertain_at(self.model.arm.home)
        return self._arm.has_shape

    @property
    def unregistered(self) -> bool:
        """There are boxes, and the model cannot yet say where the arm is among them."""
        return bool(self._scene.boxes) and not self._knows_its_place

    def _known(self, solids: list[Solid]) -> list[Solid]:
        """A description guards the table and the arm itself before it knows where solids are."""
        return solids if solids and self._knows_its_place else []

    @cached_property
    def solids(self) -> list[Solid]:
        return self._known(self._scene.solids())

    @cached_property
    def padded(self) -> CollisionChecker:
        """For a moving arm. The joints' tracking errors e count as independent: |e ∘ L|."""
        errors = self._scene.tracking_error
        tracking = 0.0
        if errors is not None and len(errors) == len(self.model.lipschitz):
            tracking = float(np.ceil(1000 * norm(errors * self.model.lipschitz))) / 1000
        padding = Padding(
            solids=self._margin + tracking,
            table=self._margin + max(tracking, TRAVEL_HEIGHT) if self._arm.knows_table else None,
            links=tracking / 2,
        )
        return CollisionChecker(self.model, self.solids, padding)

    @cached_property
    def bare(self) -> CollisionChecker:
        """For the ends of a move: at rest there is no tracking error, and work is done low down.

        Only here is a hollow object open, so that no path leads through one.
        """
        model = self.model
        scene = self._scene
        if scene.held or scene.objects or (scene.tools and not self._arm.description):
            model = self._arm.collision_model(scene, self.openings, tight=True)
        padding = Padding(solids=self._margin)
        if self._arm.knows_table:
            padding = replace(padding, sigmas=1.0, table=self._margin / 2)
        return CollisionChecker(model, self._known(scene.solids(cavities=True)), padding)

    @cached_property
    def exploring(self) -> CollisionChecker:
        """With more room from the table and between the links, since any sample will do."""
        if not (self._arm.knows_table or self._arm.hand_radius):
            return self.padded
        padding = self.padded.padding
        table = None if padding.table is None else max(padding.table, EXPLORING_HEIGHT)
        padding = replace(padding, table=table, links=(padding.links or 0) + EXPLORING_GAP)
        return CollisionChecker(self.model, self.solids, padding)

    @cached_property
    def estimated(self) -> CollisionChecker:
        """The likeliest shape alone, for a model whose uncertainty would rule out every move."""
        padding = Padding(sigmas=0, table=self.padded.padding.table, links=None)
        return CollisionChecker(self.model, self._scene.solids(), padding)

    def relaxed(self, start: Array, goals: Array) -> CollisionChecker:
        """`padded`, but an outline is a guess, so its links may overlap as the ends require."""
        padded = self.padded
        if self._arm.description:
            return padded
        from_itself = padded.clearances(np.vstack([start, goals]))[:, ITSELF]
        otherwise_free = self.bare.clearances(goals)[:, :ITSELF].min(axis=1) >= 0
        least = min(from_itself[0], from_itself[1:][otherwise_free].max(initial=-np.inf))
        if not -np.inf < least < 0:
            return padded
        needed = (padded.padding.links or 0) + 1.1 * least - FINE
        links = max(-MAX_OVERLAP * self._arm.link_radius, needed)
        return CollisionChecker(self.model, padded.solids, replace(padded.padding, links=links))

    def avoiding_contacts(
        self, padding: Padding, start: Array, goals: Array
    ) -> list[CollisionChecker]:
        """Checkers that also avoid the remembered contacts, the most cautious first."""
        now = time.time()
        contacts = [contact for contact in self._scene.contacts if contact.strength(now)]
        if not contacts or (self._arm.description and self.model.uncertain_at(start)):
            return []
        return [
            CollisionChecker(self.model, [*self.solids, *boxes], padding)
            for boxes in contact_boxes(self.model, contacts, now, start, goals, padding.solids)
        ]
