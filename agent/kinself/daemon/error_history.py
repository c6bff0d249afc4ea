"""The model's expected error over time, kept as the fact `errors`."""

from __future__ import annotations

from kinself.store.store import Store

MAX_POINTS = 400
STEP = 1.1  # the factor by which the error must change for a new point


def note_error(store: Store, time: float, expected_error: float) -> None:
    """A full history loses every second point of its older half."""
    points = store.fact("errors") or []
    if points and points[-1][1] / STEP <= expected_error <= points[-1][1] * STEP:
        return
    if len(points) >= MAX_POINTS:
        points = points[: MAX_POINTS // 2 : 2] + points[MAX_POINTS // 2 :]
    store.set_fact("errors", [*points, [time, expected_error]])
