from types import SimpleNamespace

import numpy as np

from kinself.calibration.samples import CameraPlace
from kinself.calibration.schedule import lens_is_due, place_is_due
from kinself.perception.corners import CameraCalibration
from tests.support.corners import LENS, SIZE

GIVEN = CameraCalibration(
    camera="a", size=SIZE, reported=LENS.message, lens=LENS.message, samples=20
)


def rows(before, after):
    """So many samples before a bump, and after it."""
    old, new = (CameraPlace(first, np.zeros((4, 2)), np.eye(4)) for first in (1, before + 1))
    places = [old] * before + [new] * after
    return [SimpleNamespace(id=i, place=place) for i, place in enumerate(places, 1)]


def test_a_new_place_is_fitted_unless_the_arm_has_changed_there():
    assert [n for n in range(1, 12) if place_is_due(GIVEN, rows(20, n), 0)] == [1, 3, 9]
    assert not place_is_due(GIVEN, rows(20, 3), body_since=15)


def test_only_a_rough_lens_is_fitted_while_a_change_is_suspected():
    assert not lens_is_due(GIVEN, rows(29, 0), calm=True)
    assert lens_is_due(GIVEN, rows(30, 0), calm=True)
    assert not lens_is_due(GIVEN, rows(30, 0), calm=False)
    assert lens_is_due(GIVEN.model_copy(update={"reported": None}), rows(21, 0), calm=False)
