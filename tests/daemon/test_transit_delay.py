import pytest

from kinself.daemon.transit_delay import WINDOW_SECONDS, TransitDelay


def test_a_frame_that_was_held_up_is_dated_back():
    transit = TransitDelay()
    waits = [0.012, 0.01, 0.5, 0.41, 0.01]
    delays = [transit.measure(1000 + i / 10 + wait, 7 + i / 10) for i, wait in enumerate(waits)]
    assert delays == pytest.approx([0, 0, 0.49, 0.4, 0])


def test_a_clock_that_starts_again_or_stood_still_is_followed():
    transit = TransitDelay()
    transit.measure(1000, 500)
    assert transit.measure(1001, 2) == 0
    assert transit.measure(1002 + WINDOW_SECONDS, 3) == 0
    assert transit.measure(1003 + WINDOW_SECONDS, None) == 0
