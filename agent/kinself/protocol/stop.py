"""What ends goals. `stop` and `arm/halt` halt the arm whatever their payload."""

from __future__ import annotations

from kinself.protocol.envelope import Request, Response
from kinself.protocol.values import Flag, Id, LenientMessage


class Stop(LenientMessage):
    """What `kinself stop` publishes on `stop`."""

    id: Id | None = None  # the agent repeats it on `response/stop`
    until_saved: Flag | None = None  # it is retained, and the agent clears it once it has saved it


class Halt(LenientMessage):
    """What the agent publishes on `arm/halt`."""

    resume: Id | None = None  # in place of a halt: lifts the stop that `arm/status` named so


class Cancel(Request):
    """End one goal, those of one `client`, or all of them."""

    goal: Id | None = None
    client: Id | None = None


class Cancelled(Response):
    """The ids of the goals that were ended."""

    cancelled: list[str] | None = None
