"""Skin shows on wood, and a shadow does not, whatever the lamp's colour."""

import numpy as np
import pytest

from kinself.devices.camera.segmentation.change_detector import ChangeDetector

PATCH = np.s_[30:45, 60:100]


def changed(rng, factors, *, rows=PATCH, light=1.0):
    """The share of a patch that counts as changed, if it is multiplied by these factors."""
    wood = np.float32([80, 110, 140] * rng.normal(1, 0.02, (90, 160, 1)))
    table = np.ones((90, 160), bool)
    table[:20] = False
    detector = ChangeDetector(wood, np.ones_like(table), table)
    detector.calibrate(wood, np.zeros_like(table))
    picture = light * wood + rng.normal(0, 0.7, wood.shape)
    picture[rows] *= factors
    return detector.find(picture.astype(np.uint8))[rows].mean()


@pytest.mark.parametrize("factors", [(0.6, 0.6, 0.6), (0.66, 0.6, 0.54), (0.5, 0.55, 0.6)])
def test_a_shadow_is_no_change(rng, factors):
    assert changed(rng, factors) == 0


@pytest.mark.parametrize("light", [1, 0.6])
@pytest.mark.parametrize("factors", [(0.68, 0.66, 0.76), (1.3, 1.3, 1.3), (0.15, 0.15, 0.15)])
def test_dark_skin_pale_skin_and_a_black_sleeve_are(rng, factors, light):
    assert changed(rng, factors, light=light) > 0.9


def test_the_room_counts_only_in_the_light_of_the_last_look(rng):
    room = np.s_[:12, 60:100]
    assert changed(rng, (1.5, 1, 1), rows=room) > 0.9
    assert changed(rng, (1.5, 1, 1), rows=room, light=0.7) == 0
