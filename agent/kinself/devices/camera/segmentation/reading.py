"""One picture against the background: what stands on the table, and what there is to learn."""

from __future__ import annotations

import cv2
import numpy as np

from kinself.devices.camera.segmentation import pieces
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Labels,
    Mask,
    box_around,
    components,
    dilated,
    eroded,
    local_max,
    local_range,
    opened,
    rim_of,
    times,
    to_bytes,
)
from kinself.devices.camera.segmentation.background import Background
from kinself.devices.camera.segmentation.difference import MIN_AREA, Difference
from kinself.devices.camera.segmentation.expectation import Expectation
from kinself.devices.camera.segmentation.foreground import MAX_HULL, Foreground
from kinself.devices.camera.segmentation.gradients import MIN_STEP, STEEP, STEPS
from kinself.devices.camera.segmentation.lighting import BLACK, DARKEST_SHADOW, Distortion
from kinself.devices.camera.segmentation.regions import Regions, joined_to, without_specks

ROOM_SHARE = 0.75  # of a piece that is first seen beyond the table's edge
MIN_FAINT_AREA = 250  # pixels, of a thing that differs little from a table that is only guessed
MAX_LEAK = 0.2  # of its border
MAX_CAP = 1000  # pixels
MIN_STANDING = 600
MARGIN = 4  # pixels around a thing that are not learned
GHOST = 2.0
RATE = 0.3  # at which the background follows a picture that agrees with it


class Reading:
    """Its masks are of the part of the picture that differs, the expectation's `box`."""

    def __init__(
        self, picture: Floats, background: Background, expected: Expectation, cards: Mask
    ) -> None:
        """`cards` are the markers that lie on the table."""
        self._box = box = expected.box
        self._whole = background
        view = background.view
        self._background = background = background.part(box)
        self._hidden = hidden = view.hidden[box].copy()
        self._unknown = unknown = ~background.known
        self._guessed = unknown | background.rough
        self._guess = guess = expected.guess
        self._difference = difference = Difference(
            picture[box],
            expected.picture,
            background.extent,
            self._guessed,
            background.spread,
            background.shadow_brightness,
        )
        self._unmoved = expected.unmoved & difference.changed
        difference.certain |= self._unmoved
        self._foreground = foreground = Foreground(difference)
        self._uncovered = np.zeros_like(unknown)
        if guess:
            self._uncovered = guess.uncovered(expected.picture, ~unknown & ~difference.changed)

        self.lit = picture[box] / expected.gain[box]  # in the background's light
        self.balanced = cv2.transform(self.lit, _white_balance(picture, expected.gain, cards))
        self._cards = _paper(self.balanced, cards[box].copy())
        mask = without_specks(opened(foreground.things & ~self._cards, 1), MIN_AREA)
        labels = pieces.split(self.balanced, mask, hidden, foreground.fading & ~self._unmoved)
        self._labels = labels = _cut_off_room(labels, unknown & ~eroded(background.extent, 2))
        self._pieces = regions = Regions.labelled(labels)
        self._rims = regions.within(rim_of(labels > 0))

        now, before = (self._rims.mean(local_max(each, 1)) for each in difference.gradients.steps)
        gone = before > self._ghost_factor() * now
        # Glare washes out a pattern, and then the pattern's own edges border what differs.
        real = self._real(new_border=(now > before) | (before < STEPS * MIN_STEP)) & ~gone
        on_table = regions.area_in(view.patch[box] & background.extent) >= MIN_AREA
        things = regions.painted(real & on_table)
        # A small cap beyond the reach belongs to its bottle, but nothing does to the arm.
        caps = regions.painted(real & (regions.areas < MAX_CAP)) & ~hidden
        arm = hidden if view.look.hidden else without_specks(things, MAX_HULL)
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

    def _real(self, new_border: Mask) -> Mask:
        foreground, share = self._foreground, self._pieces.share_in
        real = foreground.has_sharp_border(self._pieces, self._labels > 0) & new_border
        real |= share(self._difference.gradients.pattern_hidden & ~self._uncovered) > 0.3
        real |= share(self._unmoved) > 0.5
        real &= share(foreground.gaps) < 0.55
        faint = (share(self._guessed) > 0.5) & (share(self._difference.certain) < 0.4)
        small = self._pieces.areas < MIN_FAINT_AREA
        return np.asarray(real & ~(faint & small) & ~self._misguessed())

    def _misguessed(self) -> Mask:
        """For each piece, whether it is table that was guessed wrong: it runs on into the rest."""
        share = self._pieces.share_in
        leaks = self._rims.share_in(
            ~dilated(self._difference.gradients.steps[0] > int(STEPS * STEEP), 1)
        )
        inside = local_range(self._labels.astype(np.uint16), 2) == 0
        plain = share(self._difference.gradients.steep & inside) < 0.1
        guessed = share(self._guessed & ~self._unmoved) > 0.5
        plain &= share(self._difference.coloured) < 0.4
        outlined = self._rims.share_in(dilated(self._difference.gradients.sharp, 2)) > 0.5
        plain &= ~(outlined & (share(self._difference.tinted) > 0.4))
        by_arm = share(dilated(self._hidden, 2 * MARGIN)) > 0.6  # in its shadows
        return np.asarray(guessed & plain & ((leaks > MAX_LEAK) | by_arm))

    def _ghost_factor(self) -> Floats | float:
        """By which a piece's border is stronger in the background, if it is only a ghost.

        That is the place of a thing that was learned as table, and has gone.
        """
        if not self._guess:
            return GHOST
        share = self._pieces.share_in
        like_table = share(self._uncovered | self._guess.pattern) > 0.6
        plain = share(self._uncovered & self._guess.plain) > 0.5
        return np.where(plain, 0.6, np.where(like_table, 1.2, GHOST))

    def update_background(self) -> None:
        """The table learns only what looks bare, and so no thing or hand.

        A place that was never seen without a shadow is learned with the shadow divided out.
        """
        background = self._background
        changed = dilated(self._difference.changed, 1)
        free = ~self.occupied & ~self._hidden
        uncovered = eroded(self._uncovered, 2) & ~dilated(self._difference.passing_light, 2)
        anew = self._outdated | (changed & (uncovered | ~background.extent))
        anew |= self._guessed & (~(changed | self._difference.tinted) | uncovered)
        cards = self._cards & ~self._hidden & (self.things == 0)
        shaded = self._unknown & free & ~anew & ~cards
        background.learn(
            self.lit, ~changed & free & ~self._guessed & ~self._difference.tinted, RATE
        )
        background.learn(self.lit, (anew & free) | cards)
        if shaded.any():
            brightness = self._difference.distortion.brightness.clip(DARKEST_SHADOW, 1)
            background.learn(times(self.lit, 1 / brightness), shaded, rough=True)
        moved = self._standing & ~self._unmoved
        cv2.copyTo(to_bytes(self.lit), moved.view(np.uint8), background.things)
        background.standing[:] = (background.standing | self._standing) & ~background.known
        if self._difference.shadow_brightness:
            self._whole.shadow_brightness = self._difference.shadow_brightness

    def scenery(self) -> tuple[Floats, Mask, Mask]:
        """After `update_background`: what frames are compared with, where, and what stands there.

        Where the table was never seen bare, its guess stands in, or the thing that hides it. That
        must not be the arm, which will leave.
        """
        background, box = self._whole, self._box
        view = background.view
        unknown = ~background.known
        scenery, occupied = background.picture, np.zeros_like(unknown)
        occupied[box] = self.occupied
        if (standing := unknown[box] & self.occupied & ~self._hidden).any():
            scenery = scenery.copy()
            cv2.copyTo(self.lit, standing.view(np.uint8), scenery[box])
        arm = dilated(view.hidden, 2 * MARGIN) if view.look.hidden else occupied
        return scenery, ~(unknown & arm), occupied


def _white_balance(picture: Floats, gain: Floats, cards: Mask) -> Floats:
    """The matrix (3, 3) that makes a marker's paper white in the background's light."""
    some = np.flatnonzero(cards)[::3]
    if not len(some):
        return np.eye(3)
    paper = picture.reshape(-1, 3)[some] / gain.reshape(-1, 3)[some]
    white = np.sort(paper, axis=0)[len(some) * 4 // 5] + BLACK
    return np.diag(np.clip(white.mean() / white, 0.6, 1.6))


def _paper(picture: Floats, cards: Mask) -> Mask:
    """The cards, without the coloured things that stand before them."""
    box = box_around(cards, 1)
    tint = Distortion.between(picture[box], np.full_like(picture[box], 128)).tint(6)
    cards[box] &= ~opened(tint > 0.12, 2)
    return cards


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
