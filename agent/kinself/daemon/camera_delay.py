"""Measures the delay of a camera that can only assume its frames' age, from the arm's own moves.

A move speeds up as it slows down. So the middle between the frame in which the marker has left its
place and the one in which it has arrived shows the middle of the move:

    lead = t(middle of the move) - (stated(left) + stated(arrived)) / 2

A frame was exposed `lead` later than its camera states. Both frames come up to a period after their
event, so the result errs early, which costs a wait but never a bad sample.
"""

from __future__ import annotations

import time
from collections import deque
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from kinself.geometry import Array, norm
from kinself.perception.camera_frame import CameraFrame

MOVED_PIXELS = 2.0
MIN_TRAVEL_PIXELS = 15.0
STILL_SECONDS = 0.06
DURATION_SLACK = 0.25  # seconds, and a period: a move's first and last pixels do not show
MOVES = 8  # of which the slowest counts
MIN_MOVES = 2  # before all frames count as younger than stated
FRAMES = 400
MAX_DELAY = 2.5  # seconds after a move's end, for which a camera may still be showing it


@dataclass(frozen=True)
class TimedMove:
    """When a command was sent, when the arm set out, and for how long it was to move."""

    sent: float
    began: float
    seconds: float


@dataclass(frozen=True)
class Passage:
    """A move as one camera has shown it."""

    rests: float  # when the first frame of its end was received
    lead: float | None  # None: it took another time than the arm did, or the picture froze


@dataclass(frozen=True, eq=False)
class _Sighting:
    """The corners (4, 2) of the marker that moves with the arm, in one frame."""

    received: float
    stated: float
    corners: Array | None

    def distance(self, other: _Sighting) -> float:
        """In pixels. NaN unless both show the marker."""
        if self.corners is None or other.corners is None:
            return np.nan
        return float(norm(self.corners - other.corners).mean())


class CameraDelay:
    """Follows one camera's frames. `lead` is negative for one that is slower than it assumes."""

    def __init__(self) -> None:
        self._sightings: deque[_Sighting] = deque(maxlen=FRAMES)
        self._leads: deque[float] = deque(maxlen=MOVES)

    @property
    def lead(self) -> float:
        lead = min(self._leads, default=0.0)
        return lead if len(self._leads) >= MIN_MOVES else min(lead, 0.0)

    def lead_in(self, passage: Passage) -> float:
        """For the frames of that move's end, which need no second move to bear it out."""
        return min([passage.lead or 0.0, *self._leads])

    def add(self, received: float, stated: float, corners: Array | None) -> None:
        self._sightings.append(_Sighting(received, stated, corners))

    def note(self, lead: float) -> None:
        self._leads.append(lead)

    @property
    def hidden_since(self) -> float | None:
        """When the first of the newest frames without the marker was received."""
        hidden = list(takewhile(lambda each: each.corners is None, reversed(self._sightings)))
        return hidden[-1].received if hidden else None

    def doubt(self) -> None:
        """After a break, the stream may have another delay."""
        self._leads = deque((lead for lead in self._leads if lead < 0), maxlen=MOVES)

    def _since(self, move: TimedMove) -> list[_Sighting]:
        """From the last frame before the move on. Empty, unless the marker stood still in that."""
        seen = list(self._sightings)
        first = sum(each.received < move.sent for each in seen) - 1
        stood = first >= 1 and seen[first].distance(seen[first - 1]) <= MOVED_PIXELS
        return seen[first:] if stood else []

    def is_behind(self, move: TimedMove) -> bool:
        """Whether the newest frame shows the marker yet to set out, or on its way."""
        seen = self._since(move)
        if len(seen) < 2:
            return bool(seen)
        newest = seen[-1]
        earlier = [each for each in seen[1:] if each.stated < newest.stated - STILL_SECONDS]
        moves = newest.distance(earlier[-1] if earlier else seen[0]) > MOVED_PIXELS
        return moves or newest.distance(seen[0]) <= MOVED_PIXELS

    def passage(self, move: TimedMove) -> Passage | None:
        """None, until the marker has gone far enough and stands still."""
        seen = self._since(move)
        if self.is_behind(move) or not (seen and seen[-1].distance(seen[0]) >= MIN_TRAVEL_PIXELS):
            return None
        at_start = [each.distance(seen[0]) <= MOVED_PIXELS for each in seen]
        at_end = [each.distance(seen[-1]) <= MOVED_PIXELS for each in seen]
        left = seen[np.flatnonzero(at_start)[-1] + 1]
        arrived = seen[at_end.index(True)]
        period = (seen[-1].stated - seen[0].stated) / (len(seen) - 1)
        frozen = seen[-1].distance(seen[-2]) == 0  # a new picture has new noise
        if frozen or abs(arrived.stated - left.stated - move.seconds) > DURATION_SLACK + period:
            return Passage(arrived.received, None)
        lead = move.began + move.seconds / 2 - (left.stated + arrived.stated) / 2
        return Passage(arrived.received, lead)


class Exposures:
    """When each frame was exposed, as far as the sample after one move may rely on it.

    A frame with the marker counts as younger than stated only if this very move bears that out.
    """

    def __init__(
        self, delays: dict[str, CameraDelay], move: TimedMove | None, ended: float
    ) -> None:
        self._delays = delays
        self._move = move
        self._ended = ended
        self._passages: dict[str, Passage] = {}
        self._shifts: dict[str, tuple[float, float]] = {}  # from which receipt on, and by how much

    def update(self) -> None:
        """After each frame."""
        if (move := self._move) is None:
            return
        self._passages.clear()
        for camera, delay in self._delays.items():
            first, lead = -np.inf, min(delay.lead, 0.0)
            if passage := delay.passage(move):
                self._passages[camera] = passage
                first, lead = passage.rests, delay.lead_in(passage)
            elif delay.is_behind(move) and time.monotonic() < self._ended + MAX_DELAY:
                first = np.inf
            elif (hidden := delay.hidden_since) is not None:
                first, lead = hidden, delay.lead
            self._shifts[camera] = first, lead - min(delay.lead, 0.0)  # `exposed` allows for that

    def of(self, frame: CameraFrame) -> float:
        """-inf for a frame that shows the arm before the move's end."""
        first, shift = self._shifts.get(frame.camera, (-np.inf, 0.0))
        return frame.exposed + shift if frame.received >= first else -np.inf

    def conclude(self) -> None:
        for camera, passage in self._passages.items():
            if passage.lead is not None and camera in self._delays:
                self._delays[camera].note(passage.lead)
