"""Skin shows on wood, and a shadow does not, whatever the lamp's colour."""

import numpy as np
import pytest

from kinself.devices.camera.segmentation.change_detector import ChangeDetector
from kinself.devices.camera.segmentation.shadow_invariant import ShadowFilter

PATCH = np.s_[30:45, 60:100]


def changed(rng, factors, *, rows=PATCH, light=1.0, shadows=None, at_once=False):
    """The share of a patch that counts as changed, if it is multiplied by these factors."""
    wood = np.float32([80, 110, 140] * rng.normal(1, 0.02, (90, 160, 1)))
    table = np.ones((90, 160), bool)
    table[:20] = False
    detector = ChangeDetector(wood, np.ones_like(table), table, shadows or ShadowFilter())
    detector.calibrate(wood, np.zeros_like(table))
    picture = light * wood + rng.normal(0, 0.7, wood.shape)
    if not at_once:
        detector.find(picture.astype(np.uint8))
    picture[rows] *= factors
    return detector.find(picture.astype(np.uint8))[rows].mean()


@pytest.mark.parametrize("factors", [(0.6, 0.6, 0.6), (0.66, 0.6, 0.54), (0.5, 0.55, 0.6)])
def test_a_shadow_is_no_change(rng, factors):
    assert changed(rng, factors) == 0


@pytest.mark.parametrize("light", [1, 0.6])
@pytest.mark.parametrize("factors", [(0.68, 0.66, 0.76), (1.3, 1.3, 1.3), (0.15, 0.15, 0.15)])
def test_dark_skin_pale_skin_and_a_black_sleeve_are(rng, factors, light):
    assert changed(rng, factors, light=light) > 0.9


def test_a_shadow_that_was_learned_in_part_leaves_no_change(rng):
    wood = np.float32([80, 110, 140] * rng.normal(1, 0.02, (90, 160, 1)))
    learned, shaded, everywhere = wood.copy(), wood.copy(), np.ones((90, 160), bool)
    learned[40:50, 120:] *= 0.83
    shaded[40:50, 120:] *= 0.55
    detector = ChangeDetector(learned, everywhere, everywhere, ShadowFilter())
    detector.calibrate(shaded, ~everywhere)
    assert not detector.find(wood.astype(np.uint8)).any()


def test_a_hand_that_is_only_warmer_shows_once_the_shadows_are_known_to_be_grey(rng):
    shadows = ShadowFilter()
    assert changed(rng, (0.6, 0.6, 0.6), shadows=shadows) == 0
    assert changed(rng, (0.4, 0.5, 0.6), rows=np.s_[60:, 70:85], shadows=shadows) > 0.9


def test_what_comes_with_a_change_of_light_is_no_change(rng):
    room = np.s_[:12, 60:100]
    assert changed(rng, (1.5, 1, 1), rows=room, light=0.7) > 0.9
    assert changed(rng, (1.5, 1, 1), rows=room, light=0.7, at_once=True) == 0


class Desk:
    """Wood, with a room along the top of the picture."""

    def __init__(self, rng):
        self._rng = rng
        self._wood = np.float32([80, 110, 140] * rng.normal(1, 0.02, (90, 160, 1)))
        table = np.ones((90, 160), bool)
        table[:20] = False
        self.detector = ChangeDetector(self._wood, np.ones_like(table), table, ShadowFilter())
        self.detector.calibrate(self._wood, np.zeros_like(table))

    def find(self, *patches, light=1.0):
        picture = light * self._wood + self._rng.normal(0.5, 0.7, self._wood.shape)
        for cells, factors in patches:
            picture[cells] *= factors
        return self.detector.find(picture.astype(np.uint8))


SLEEVE = (1.5, 0.8, 0.6)


def test_a_hand_of_nearly_the_tables_colour_shows_at_the_end_of_its_sleeve(rng):
    desk, hand = Desk(rng), (np.s_[50:60, 30:55], (0.85, 0.815, 0.85))
    assert desk.find(hand)[hand[0]].mean() < 0.2
    desk.find()
    assert desk.find(hand, (np.s_[50:60, :30], SLEEVE))[hand[0]].mean() > 0.6


def test_a_forearm_that_came_between_two_goals_shows_whole_and_a_chair_does_not(rng):
    desk, forearm, chair = Desk(rng), np.s_[:50, 40:50], np.s_[:15, 100:130]
    desk.detector.rest()
    found = desk.find((forearm, SLEEVE), (chair, SLEEVE))
    assert found[forearm].all() and not found[chair].any()


def test_a_hand_that_comes_as_a_lamp_is_switched_shows_once_it_moves(rng):
    desk = Desk(rng)
    assert not desk.find((np.s_[50:60, :20], SLEEVE), light=0.7).any()
    found = desk.find((np.s_[50:60, :20], (0.3, 1, 1)), (np.s_[50:60, 20:40], SLEEVE), light=0.7)
    assert found[50:60, :40].all()


def test_a_hand_that_was_there_is_followed_through_a_change_of_light(rng):
    desk = Desk(rng)
    desk.find((np.s_[50:60, :20], SLEEVE))
    assert desk.find((np.s_[50:60, :35], SLEEVE), light=0.7)[50:60, :35].all()
