"""Keep-out boxes and remembered contacts."""

from __future__ import annotations

import time

from kinself.daemon.mover import Mover
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal, suggest
from kinself.goals import plausibility
from kinself.protocol.envelope import Named, Request, Response
from kinself.protocol.requests.places import (
    BoxList,
    BoxSet,
    ContactList,
    SetBox,
    StoredBox,
    StoredContact,
)
from kinself.scene.scene import MEMORY_SECONDS

MAX_BOXES = 200


async def set_box(
    request: SetBox,
    scene: PlanningScene,
    mover: Mover,
    worker: WorkerSupervisor,
    publisher: StatusPublisher,
) -> BoxSet:
    name = request.name
    boxes = scene.current.boxes
    if len(boxes) >= MAX_BOXES and name not in boxes:
        raise Refusal("invalid", f"There are {MAX_BOXES} boxes. Remove or merge some first.")
    old = boxes.get(name)
    await scene.set_box(name, list(request.min), list(request.max))
    await mover.keep_out_of(name)
    message = f"The box {name!r} is set."
    if old:
        message += f" It replaces the one from {old.low.tolist()} to {old.high.tolist()}."
    if plausibility.guards_nothing(request, worker.workspace):
        message += " It is beyond the arm's reach, and guards nothing."
    elif worker.protection_warning:
        message += f" {worker.protection_warning}"
    publisher.emit("boxes_changed", message)
    return BoxSet(replaced=old is not None, message=message)


async def remove_box(request: Named, scene: PlanningScene, publisher: StatusPublisher) -> Response:
    name = request.name
    boxes = scene.current.boxes
    if name not in boxes:
        raise Refusal("invalid", f"There is no box {name!r}. {suggest(name, boxes)}")
    await scene.remove_box(name)
    publisher.emit("boxes_changed", f"The box {name!r} is removed.")
    return Response()


async def list_boxes(_request: Request, scene: PlanningScene) -> BoxList:
    boxes = [
        StoredBox(name=name, min=box.low.tolist(), max=box.high.tolist())
        for name, box in sorted(scene.current.boxes.items())
    ]
    return BoxList(boxes=boxes)


async def list_contacts(_request: Request, scene: PlanningScene) -> ContactList:
    contacts = [
        StoredContact(
            time=contact.time,
            fades_in=contact.time + MEMORY_SECONDS - time.time(),
            joints=contact.joints.tolist(),
            tip=None if contact.tip is None else contact.tip.tolist(),
        )
        for contact in scene.contacts
    ]
    return ContactList(contacts=contacts)


async def clear_contacts(_request: Request, scene: PlanningScene) -> Response:
    await scene.keep_contacts([])
    return Response()
