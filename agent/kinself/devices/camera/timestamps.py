"""When a frame was exposed. Estimates err early, which costs a wait but never a bad sample."""

from __future__ import annotations

from collections import deque
from statistics import fmean, median

DRIVER_BUFFERS = 4  # what OpenCV asks of Video4Linux, so the most frames that can queue there
STREAM_SECONDS = 0.5
OLDEST_STAMP = 60.0  # a stamp further back is from another clock
STALL_FRAMES = 3
STALL_SECONDS = 0.2
OPENING_SECONDS = 1.0, 6.0  # the least and the most that a new stream's frames are dropped for
PACED_FRAMES = 5


class ExposureTimeEstimator:
    """Works out each frame's exposure time from its arrival and the driver's timestamp.

    `latency` is the delay that no timestamp shows. With None, a long one is assumed.
    """

    def __init__(self, latency: float | None, fps: float, *, stream: bool) -> None:
        self._latency = latency
        self._stream = stream
        self._nominal = 1 / fps
        self._opening = stream
        self._opened_at: float | None = None
        self._intervals = deque([1 / fps], maxlen=60)
        self._arrived: float | None = None
        self._period_before_stall = 1 / fps
        self._catching_up = False
        self.assumed = False  # the last estimate rests on neither a stamp nor `latency`

    def estimate(self, arrived: float, stamp: float) -> float | None:
        """Both are on the monotonic clock, if the driver's `stamp` is. None: its age is unknown."""
        period = fmean(self._intervals)
        interval = None if self._arrived is None else arrived - self._arrived
        self._arrived = arrived
        self._intervals.extend([] if interval is None else [interval])
        stamped = not self._stream and stamp > 0 and 0 <= arrived - stamp < OLDEST_STAMP
        self.assumed = not stamped and self._latency is None
        if stamped:
            # The stamp is taken as the frame starts to arrive, after up to a period of exposure.
            return stamp - min(period, STALL_SECONDS) - (self._latency or 0)
        # After a stall the backlog comes in a rush. It is over once a frame has to be waited for.
        if interval is None or interval > max(STALL_FRAMES * period, STALL_SECONDS):
            self._catching_up = True
            self._period_before_stall = period
        elif self._catching_up and interval > min(self._period_before_stall, period) / 2:
            self._catching_up = False
        if self._still_opening(arrived) or self._catching_up:
            return None
        if self._latency is not None:
            return arrived - self._latency
        slowest = max(period, interval or 0)  # a webcam slows down when the light dims
        return arrived - (STREAM_SECONDS if self._stream else (DRIVER_BUFFERS + 1) * slowest)

    def _still_opening(self, arrived: float) -> bool:
        """A stream may open with seconds of old frames, which come as fast as they are decoded.

        One gap does not show their end, as any hiccup makes one. The camera's own pace does.
        """
        if self._opening:
            self._opened_at = arrived if self._opened_at is None else self._opened_at
            elapsed = arrived - self._opened_at
            paced = median(list(self._intervals)[-PACED_FRAMES:]) > 0.85 * self._nominal
            self._opening = elapsed < OPENING_SECONDS[0 if paced else 1]
        return self._opening
