"""How the bare table would look in a picture, and the part of the picture that differs from it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from kinself.devices.camera.segmentation.arrays import (
    Box,
    Floats,
    Mask,
    box_around,
    dilated,
    eroded,
    opened,
    resized,
    resized_mask,
)
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.difference import CHANGED_TINT
from kinself.devices.camera.segmentation.lighting import Distortion, light_field, relit
from kinself.devices.camera.segmentation.regions import without_specks
from kinself.devices.camera.segmentation.table_guess import TableGuess

CELL = 4  # pixels
SAME_TABLE = 0.15  # the least share of the remembered patch that must look as it did
SAME_LEVEL = 3.0  # levels by which a cell of the bare table may differ, besides
SAME_BRIGHTNESS = 0.04
SAME_COLOUR = 1.8  # levels
SHADED = 0.85
MIN_CELLS = 8
MARGIN = 5  # cells around all that differs


@dataclass(frozen=True, eq=False)
class Expectation:
    """`gain` leads from the background's light to the picture's. The rest is for the `box` only."""

    gain: Floats
    box: Box
    picture: Floats
    unmoved: Mask  # a thing from the first start, which looks as it did
    guess: TableGuess | None = None  # if there is one, the box is the whole picture


def remembered(picture: Floats, background: Background) -> Expectation | None:
    """None: it is another table."""
    view = background.view
    cells = view.size[0] // CELL, view.size[1] // CELL
    known = resized_mask(background.known & ~view.hidden, cells, share=0.99)
    now, before = resized(picture, cells), resized(background.picture, cells)
    gain, agree = light_field(now, before, known, passes=6)
    patch = known & resized_mask(view.patch, cells)
    if np.count_nonzero(agree & patch) < SAME_TABLE * np.count_nonzero(patch):
        return None
    change = Distortion.between(now, relit(before, gain))
    gain = resized(gain, view.size)

    # What a thing has hidden from the first start needs no new guess until that thing moves.
    unmoved = _unmoved(picture, background, gain)
    unseen = (eroded(~background.known & ~view.hidden, 2) & ~dilated(unmoved, 2 * CELL)).any()
    unshaded = resized_mask(background.rough & ~view.hidden, cells) & (change.brightness > SHADED)
    if unseen or eroded(unshaded, 1).any() or not background.extent.any():
        return guessed(picture, background, gain, unmoved)

    tolerance = SAME_LEVEL + SAME_BRIGHTNESS * change.expected_level
    differs = np.abs(change.level - change.expected_level) > tolerance
    differs = without_specks(differs | (change.colour > SAME_COLOUR), MIN_CELLS)
    rows, columns = box_around(differs, MARGIN)
    box = np.s_[CELL * rows.start : CELL * rows.stop, CELL * columns.start : CELL * columns.stop]
    expected = relit(background.picture[box], gain[box])
    return Expectation(gain, box, expected, unmoved[box])


def guessed(picture: Floats, background: Background, gain: Floats, unmoved: Mask) -> Expectation:
    """With a guess for what was never seen bare, which the background keeps for later looks."""
    expected = relit(background.picture, gain)
    guess = TableGuess(picture, background.view)
    unknown = ~background.known
    cv2.copyTo(guess.picture, (unknown | background.rough & guess.plain).view(np.uint8), expected)
    cv2.copyTo(expected / gain, unknown.view(np.uint8), background.picture)
    background.extent |= guess.extent
    background.spread = guess.spread
    return Expectation(gain, np.s_[0:, 0:], expected, unmoved, guess)


def _unmoved(picture: Floats, background: Background, gain: Floats) -> Mask:
    """One doubtful look must not lose a thing."""
    unmoved = background.standing.copy()
    box = box_around(unmoved, 2)
    change = Distortion.between(picture[box], relit(background.things[box], gain[box]))
    unmoved[box] &= (change.tint(2) < CHANGED_TINT) & (np.abs(change.brightness - 0.85) < 0.35)
    return opened(unmoved, 1)
