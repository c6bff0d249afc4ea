"""What every request and every response has."""

from __future__ import annotations

from kinself.protocol.values import Id, LenientMessage, Name, StrictMessage


class Request(StrictMessage):
    """A message on `request/<verb>`."""

    id: Id | None = None


class Named(Request):
    """A request about something that is stored by name."""

    name: Name


class Response(LenientMessage):
    """The answer on `response/<verb>`, with the request's id."""

    id: str | None = None
    ok: bool = True
    reason: str | None = None
    message: str | None = None


class Refused(Response):
    """The answer to a request that failed."""

    closest: tuple[float, float, float] | None = None
    error: float | None = None
    step: str | None = None
