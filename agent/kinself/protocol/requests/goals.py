"""Cancelling goals."""

from __future__ import annotations

from kinself.protocol.envelope import Request, Response
from kinself.protocol.values import Id


class Cancel(Request):
    """End one goal, those of one `client`, or all of them."""

    goal: Id | None = None
    client: Id | None = None


class Cancelled(Response):
    """The ids of the goals that were ended."""

    cancelled: list[str] | None = None
