"""Cancelling goals."""

from __future__ import annotations

from kinself.daemon.goal_executor import GoalExecutor
from kinself.errors import Refusal
from kinself.protocol.goals import Cancel, Cancelled


async def cancel(request: Cancel, executor: GoalExecutor) -> Cancelled:
    why = "It was cancelled on request."
    if request.client:
        why = "The client that sent it has gone, or no longer waits for it."
    ended = executor.end(Refusal("cancelled", why), request.goal, request.client)
    return Cancelled(cancelled=ended)
