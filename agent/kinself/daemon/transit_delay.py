"""How long a message has waited on its way, in the network, the broker or this process."""

from __future__ import annotations

from collections import deque

WINDOW_SECONDS = 30.0  # over which two clocks drift by no more than a few milliseconds


class TransitDelay:
    """A sliding minimum filter, as in NTP (RFC 5905, section 10), for one sender.

    The time of arrival less the sender's clock is a constant plus the delay. So the delay of a
    message, beyond the shortest one, is that difference less its recent minimum.
    """

    def __init__(self) -> None:
        self._minima: deque[tuple[float, float]] = deque()  # arrival and difference, both rising
        self._clock = 0.0

    def measure(self, arrived: float, clock: float | None) -> float:
        """Seconds; zero for a sender that states no clock."""
        if clock is None:
            return 0.0
        minima, difference = self._minima, arrived - clock
        if clock < self._clock:  # it has started again
            minima.clear()
        self._clock = clock
        while minima and minima[-1][1] >= difference:
            minima.pop()
        minima.append((arrived, difference))
        while minima[0][0] < arrived - WINDOW_SECONDS:
            minima.popleft()
        return difference - minima[0][1]
