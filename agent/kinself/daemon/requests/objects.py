"""The request for the objects on the table."""

from __future__ import annotations

import time

from kinself.daemon.object_tracker import ObjectTracker
from kinself.daemon.observations import ObservationBuffer
from kinself.errors import Refusal
from kinself.objects.messages import seen_object
from kinself.protocol.envelope import Request
from kinself.protocol.requests.objects import ObjectList


async def list_all(
    _request: Request, tracker: ObjectTracker, cameras: ObservationBuffer
) -> ObjectList:
    asked = time.monotonic()
    await cameras.need()
    objects = await tracker.look(after=asked)
    if tracker.why_unseen:
        raise tracker.why_unseen.with_traceback(None)
    if objects is None:
        raise Refusal("busy", "The table has not been looked at yet. Ask when the arm is at rest.")
    now = time.monotonic()
    return ObjectList(objects=[seen_object(each, now) for each in objects], camera=tracker.camera)
