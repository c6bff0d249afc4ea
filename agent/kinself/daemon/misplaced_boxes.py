"""Keep-out boxes that were set in a base frame which has moved since."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal
from kinself.protocol.agent import Event
from kinself.store.store import Store

FACT = "misplaced_boxes"


class MisplacedBoxes:
    """Keeps the arm still until the owner has set each of them again, or removed it."""

    def __init__(
        self,
        store: Store,
        scene: PlanningScene,
        storage: AsyncStore,
        publisher: StatusPublisher,
        background: BackgroundTasks,
    ) -> None:
        self._scene = scene
        self._storage = storage
        self._publisher = publisher
        self._background = background
        self.on_base_moved: Callable[[], None] = lambda: None
        saved = store.fact(FACT) or []
        self._boxes = {name: box for name, box in scene.current.boxes.items() if name in saved}
        self._show()

    def on_event(self, event: Event) -> None:
        """For a base frame with only two witnesses, the arm and a camera or a marker.

        A shift of one against the other may be either's, and so may a change of unknown cause.
        """
        cause = getattr(event, "cause", None)
        if (event.type, cause) in (("body_changed", "camera_moved"), ("body_recovered", "unknown")):
            self.add_all()

    def add_all(self) -> None:
        self.on_base_moved()
        if self._scene.current.boxes:
            self._boxes = dict(self._scene.current.boxes)
            self._changed()

    def update(self) -> None:
        """A box that is set again is another object, even with the same corners."""
        boxes = self._scene.current.boxes
        left = {name: box for name, box in self._boxes.items() if boxes.get(name) is box}
        if len(left) < len(self._boxes):
            self._boxes = left
            self._changed()

    def need_none(self) -> None:
        self.update()
        if self._boxes:
            raise Refusal("unseen", self._message())

    def _changed(self) -> None:
        self._background.start(self._save())
        self._show()

    async def _save(self) -> None:
        with contextlib.suppress(Refusal):  # the store has shown its problem
            await self._storage.do(Store.set_fact, FACT, list(self._boxes))

    def _show(self) -> None:
        self._publisher.problem("boxes_misplaced", self._message() if self._boxes else None)

    def _message(self) -> str:
        return (
            "The base frame may have moved in the room, and these keep-out boxes with it: "
            f"{', '.join(list(self._boxes)[:10])}. The arm stays still until you set each again "
            "with `kinself keepout set`, or remove it. Check your saved targets too."
        )
