"""Keeps the planning scene, and its copy in the store."""

from __future__ import annotations

import time
import uuid
from collections import deque
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.status_publisher import StatusPublisher
from kinself.description.tool import Tool
from kinself.geometry import Array
from kinself.goals.grip_state import SQUEEZE, GripState, Phase
from kinself.scene.objects import TableObject
from kinself.scene.scene import Contact, HeldObject, Scene
from kinself.scene.shapes import Aabb
from kinself.store.store import Store

MAX_CONTACTS = 20
TRACKED_MOVES = 12
# Smaller changes leave the scene as it is.
OPENING_STEP = 0.02  # of the gripper's range
TRACKING_STEP = 0.15  # of the tracking error


class PlanningScene:
    """Every change goes through here, and gives `current` a new revision."""

    def __init__(self, store: Store, storage: AsyncStore, publisher: StatusPublisher) -> None:
        self._storage = storage
        self._publisher = publisher
        self._tracking_errors: deque[Array] = deque(maxlen=TRACKED_MOVES)
        self.grip = _stored_grip(store)
        self.current = Scene(
            boxes={
                name: Aabb(name, np.array(box["min"]), np.array(box["max"]))
                for name, box in store.named("box").items()
            },
            contacts=[Contact(**_arrays(contact)) for contact in store.named("contact").values()],
            tools={name: Tool(**_arrays(tool)) for name, tool in store.named("tool").items()},
            held=self.grip.load if self.grip.holding else None,
        )
        publisher.update_state(holding=self.grip.holding)

    def _change(self, **changes: Any) -> None:
        self.current = replace(self.current, revision=self.current.revision + 1, **changes)

    async def set_box(self, name: str, low: list[float], high: list[float]) -> None:
        await self._storage.do(Store.set_named, "box", name, {"min": low, "max": high})
        self._change(boxes=self.current.boxes | {name: Aabb(name, np.array(low), np.array(high))})

    async def remove_box(self, name: str) -> None:
        await self._storage.do(Store.remove_named, "box", name)
        self._change(boxes={key: box for key, box in self.current.boxes.items() if key != name})

    def set_objects(self, objects: list[TableObject]) -> None:
        self._change(objects=objects)

    async def set_tool(self, name: str, tool: Tool) -> None:
        await self._storage.do(Store.set_named, "tool", name, _plain(tool))
        self._change(tools=self.current.tools | {name: tool})

    async def remove_tool(self, name: str) -> None:
        await self._storage.do(Store.remove_named, "tool", name)
        self._change(tools={key: tool for key, tool in self.current.tools.items() if key != name})

    @property
    def contacts(self) -> list[Contact]:
        """Those that have not faded, the oldest first."""
        fresh = [contact for contact in self.current.contacts if contact.strength(time.time())]
        return sorted(fresh, key=lambda contact: contact.time)

    async def add_contact(self, contact: Contact) -> None:
        await self.keep_contacts([*self.contacts, contact][-MAX_CONTACTS:])

    async def keep_contacts(self, contacts: list[Contact]) -> None:
        named = {uuid.uuid4().hex: _plain(contact) for contact in contacts}
        await self._storage.do(Store.replace_named, "contact", named)
        self._change(contacts=contacts)

    async def set_grip(self, grip: GripState) -> None:
        """The scene changes first: the hand holds the object even if the disk is full."""
        self.grip = grip
        if (held := grip.load if grip.holding else None) is not self.current.held:
            self._change(held=held)
        self._publisher.update_state(holding=grip.holding)
        saved = vars(grip) | {"load": grip.load and _plain(replace(grip.load, seen_as=None))}
        await self._storage.do(Store.set_fact, "gripper", saved)

    def set_opening(self, opening: float) -> None:
        known = self.current.opening
        if known is None or abs(opening - known) > OPENING_STEP:
            self._change(opening=opening)

    def note_tracking_error(self, errors: Array) -> None:
        """Keeps each joint's 75th percentile over the latest moves without contact."""
        self._tracking_errors.append(errors)
        usual = np.quantile(self._tracking_errors, 0.75, axis=0)
        known = self.current.tracking_error
        if known is None or abs(usual.sum() - known.sum()) > TRACKING_STEP * known.sum():
            self._change(tracking_error=usual)


def _stored_grip(store: Store) -> GripState:
    if saved := store.fact("gripper"):
        load = HeldObject(**_arrays(saved["load"])) if saved["load"] else None
        return GripState(Phase(saved["phase"]), saved["setpoint"], saved["contact"], load)
    if held := store.fact("held"):  # as earlier releases stored it
        load = HeldObject(**_arrays(held))
        return GripState(Phase.HOLDING, max(0.0, load.opening - SQUEEZE), load.opening, load)
    return GripState()


def _plain(record: Contact | Tool | HeldObject) -> dict[str, Any]:
    fields = asdict(record)
    return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in fields.items()}


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: np.array(v) if isinstance(v, list) else v for key, v in fields.items()}
