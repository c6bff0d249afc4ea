"""One picture against the background: what stands on the table, and what there is to learn."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from kinself.devices.camera.detector import Detection
from kinself.devices.camera.segmentation import pieces
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Labels,
    Mask,
    components,
    dilated,
    eroded,
    local_max,
    local_range,
    opened,
    rim_of,
    times,
)
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.difference import (
    CHANGED_TINT,
    MIN_AREA,
    STEEP,
    STEPS,
    Difference,
)
from kinself.devices.camera.segmentation.foreground import MAX_HULL, Foreground
from kinself.devices.camera.segmentation.lighting import BLACK, DARKEST_SHADOW, Distortion, relit
from kinself.devices.camera.segmentation.regions import Regions, joined_to, without_specks
from kinself.devices.camera.segmentation.table_guess import TableGuess

ROOM_SHARE = 0.75  # of a piece that is first seen beyond the table's edge
MIN_FAINT_AREA = 250  # pixels, of a thing that differs little from a table that is only guessed
MAX_LEAK = 0.2  # of its border
MAX_CAP = 1000  # pixels
MIN_STANDING = 600
MARGIN = 4  # pixels around a thing that are not learned
GHOST = 2.0  # how much stronger the border of what has gone is in the background
RATE = 0.3  # at which the background follows a picture that agrees with it


class Reading:
    """`gain` leads from the background's light to the picture's."""

    def __init__(
        self, picture: Floats, background: Background, gain: Floats, markers: Sequence[Detection]
    ) -> None:
        view = background.view
        self._background = background
        self._unknown = unknown = ~background.known
        self._guessed = unknown | background.rough
        self.lit = picture / gain  # in the background's light
        expected = relit(background.picture, gain)
        unmoved = _unmoved(picture, expected, background)
        self._guess = guess = None
        if eroded(unknown & ~view.hidden, 2).any() or unmoved.any() or not background.extent.any():
            self._guess = guess = TableGuess(picture, view)
            background.extent |= guess.extent
            background.spread = guess.spread
            outdone = background.rough & guess.plain
            cv2.copyTo(guess.picture, (unknown | outdone).view(np.uint8), expected)
            cv2.copyTo(expected / gain, (unknown & ~unmoved).view(np.uint8), background.picture)
        self._difference = difference = Difference(
            picture,
            expected,
            background.extent,
            self._guessed,
            background.spread,
            background.shadow_brightness,
        )
        self._unmoved = unmoved & difference.changed
        difference.certain |= self._unmoved
        self._foreground = foreground = Foreground(difference)
        unchanged = ~unknown & ~difference.changed
        self._uncovered = guess.uncovered(expected, unchanged) if guess else np.zeros_like(unknown)

        cards = view.cards(markers)
        self.balanced = _white_balanced(self.lit, cards)
        self._cards = _paper(self.balanced, cards)
        mask = without_specks(opened(foreground.things & ~self._cards, 1), MIN_AREA)
        labels = pieces.split(self.balanced, mask, view.hidden, foreground.fading & ~self._unmoved)
        self._labels = labels = _cut_off_room(labels, unknown & ~eroded(background.extent, 2))
        self._pieces = regions = Regions.labelled(labels)
        self._rims = regions.within(rim_of(labels > 0))

        gone = self._gone()
        real = self._real() & ~gone
        on_table = regions.area_in(view.patch & background.extent) >= MIN_AREA
        things = regions.painted(real & on_table)
        # A small cap beyond the reach belongs to its bottle, but nothing does to the arm.
        caps = regions.painted(real & (regions.areas < MAX_CAP)) & ~view.hidden
        arm = view.hidden if view.look.hidden else without_specks(things, MAX_HULL)
        capped = joined_to(things & ~arm | caps, things & ~arm)
        things |= capped
        self._standing = without_specks(capped, MIN_STANDING) & unknown
        self.things: Labels = labels * things
        # A sleeve belongs to its hand, but the room behind a bottle, when first seen, does not.
        attached = joined_to(things | (regions.painted(real) & ~unknown), things)
        self.occupied = dilated(attached, MARGIN)
        # Beyond the reach, things become background. What may be a new shadow must not.
        far = ~on_table & (regions.share_in(difference.certain | unknown) > 0.5)
        self._outdated = dilated(regions.painted(gone | far), 2)

    def _real(self) -> Mask:
        foreground, share = self._foreground, self._pieces.share_in
        real = foreground.has_sharp_border(self._pieces, self._labels > 0)
        real |= share(self._difference.pattern_hidden & ~self._uncovered) > 0.3
        real |= share(self._unmoved) > 0.5
        real &= share(foreground.gaps) < 0.55
        faint = (share(self._guessed) > 0.5) & (share(self._difference.certain) < 0.4)
        small = self._pieces.areas < MIN_FAINT_AREA
        return np.asarray(real & ~(faint & small) & ~self._misguessed())

    def _misguessed(self) -> Mask:
        """For each piece, whether it is table that was guessed wrong: it runs on into the rest."""
        share = self._pieces.share_in
        leaks = self._rims.share_in(~dilated(self._difference.steps[0] > int(STEPS * STEEP), 1))
        inside = local_range(self._labels.astype(np.uint16), 2) == 0
        plain = share(self._difference.steep & inside) < 0.1
        guessed = share(self._guessed & ~self._unmoved) > 0.5
        plain &= share(self._difference.coloured) < 0.4
        outlined = self._rims.share_in(dilated(self._difference.sharp, 2)) > 0.5
        plain &= ~(outlined & (share(self._difference.tinted) > 0.4))
        by_arm = share(dilated(self._background.view.hidden, 2 * MARGIN)) > 0.6  # in its shadows
        return np.asarray(guessed & plain & ((leaks > MAX_LEAK) | by_arm))

    def _gone(self) -> Mask:
        """For each piece, whether a thing stood there that was learned as table, and has gone.

        Its border is then an edge of the background, more than of the picture.
        """
        now, before = (self._rims.mean(local_max(each, 1)) for each in self._difference.steps)
        factor: Floats | float = GHOST
        if self._guess:
            share = self._pieces.share_in
            like_table = share(self._uncovered | self._guess.pattern) > 0.6
            plain = share(self._uncovered & self._guess.plain) > 0.5
            factor = np.where(plain, 0.6, np.where(like_table, 1.2, GHOST))
        return np.asarray(before > factor * now)

    def update_background(self) -> None:
        """The table learns only what looks bare, and so no thing or hand.

        A place that was never seen without a shadow is learned with the shadow divided out.
        """
        background = self._background
        changed = dilated(self._difference.changed, 1)
        free = ~self.occupied & ~background.view.hidden
        uncovered = eroded(self._uncovered, 2) & ~dilated(self._difference.passing_light, 2)
        anew = self._outdated | (changed & (uncovered | ~background.extent))
        anew |= self._unknown & ~changed | self._guessed & uncovered
        cards = self._cards & ~background.view.hidden & (self.things == 0)
        shaded = self._unknown & free & ~anew & ~cards
        background.learn(
            self.lit, ~changed & free & ~self._guessed & ~self._difference.tinted, RATE
        )
        background.learn(self.lit, (anew & free) | cards)
        if shaded.any():
            brightness = self._difference.distortion.brightness.clip(DARKEST_SHADOW, 1)
            background.learn(times(self.lit, 1 / brightness), shaded, rough=True)
        cv2.copyTo(self.lit, (self._standing & ~self._unmoved).view(np.uint8), background.picture)
        earlier = self._standing if background.standing is None else background.standing
        background.standing = (earlier | self._standing) & ~background.known
        background.shadow_brightness = (
            self._difference.shadow_brightness or background.shadow_brightness
        )

    def scenery(self) -> tuple[Floats, Mask]:
        """What frames are to be compared with, and where. Call it after `update_background`.

        Where the table was never seen bare, its guess stands in, or the thing that hides it. That
        must not be the arm, which will leave.
        """
        background = self._background
        view = background.view
        unknown = ~background.known
        scenery = background.picture.copy()
        cv2.copyTo(self.lit, (unknown & self.occupied).view(np.uint8), scenery)
        arm = dilated(view.hidden, 2 * MARGIN) if view.look.hidden else self.occupied
        return scenery, ~(unknown & arm) & ~self._cards


def _unmoved(picture: Floats, remembered: Floats, background: Background) -> Mask:
    """Where a thing from the first start looks as it did. One doubtful look must not lose it."""
    if background.standing is None or not background.standing.any():
        return np.zeros_like(background.known)
    distortion = Distortion.between(picture, remembered)
    alike = (distortion.tint(2) < CHANGED_TINT) & (np.abs(distortion.brightness - 0.85) < 0.35)
    return opened(background.standing & alike, 1)


def _white_balanced(picture: Floats, cards: Mask) -> Floats:
    """A marker's paper is white."""
    if not cards[::2, ::2].any():
        return picture
    white = np.percentile(picture[::2, ::2][cards[::2, ::2]], 80, axis=0) + BLACK
    return cv2.transform(picture, np.diag(np.clip(white.mean() / white, 0.6, 1.6)))


def _paper(picture: Floats, cards: Mask) -> Mask:
    """The cards, without the coloured things that stand before them."""
    x, y, width, height = cv2.boundingRect(cards.view(np.uint8))
    box = np.s_[y : y + height, x : x + width]
    paper = cards.copy()
    if width:
        tint = Distortion.between(picture[box], np.full_like(picture[box], 128)).tint(6)
        paper[box] &= ~opened(tint > 0.12, 2)
    return paper


def _cut_off_room(labels: Labels, beyond: Mask) -> Labels:
    """What is first seen beyond the table's edge is the room, unless it rises from the table."""
    regions = Regions.labelled(labels)
    is_room = regions.share_in(beyond) > ROOM_SHARE
    if not is_room.any():
        return labels
    room = regions.painted(is_room)
    on_table = opened(room & ~beyond, 3)
    parts, _ = components(on_table)
    return np.where(room, (parts + regions.count) * on_table, labels).astype(np.int32)
