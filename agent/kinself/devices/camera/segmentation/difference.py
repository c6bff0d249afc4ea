"""How each pixel differs from the background: in colour and brightness, or as a shadow does."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    closed,
    dilated,
    eroded,
    local_max,
    local_range,
    opened,
    resized,
    size_of,
)
from kinself.devices.camera.segmentation.gradients import MIN_STEP, STEPS, Gradients
from kinself.devices.camera.segmentation.lighting import DARKEST_SHADOW, Distortion, unshadowed
from kinself.devices.camera.segmentation.regions import Regions, joined_to, without_specks

MIN_AREA = 30  # pixels, of a thing or of a sample
MIN_SEEN = 0.2  # of the table, for its noise to be measured there alone
CHANGED_BRIGHTNESS = 0.09
CHANGED_TINT = 0.03  # radians
SHADOW_TINT = 0.11  # that lamps of different colours give a shadow
VIVID = 0.25  # likewise: more than a thing throws onto the table
MISALIGNMENT = 0.3  # of the background's local range
BLEED = 0.15  # of a strong colour, which JPEG spreads over its block of pixels
HARD_SHARE = 0.4  # of all that is dark
SHADOW_SPREAD = 0.09  # of a hard shadow's brightness, as a share of it
UNUSUAL = 2.5  # times the tint that a fifth of the bare table exceeds
ROUNDING = 1.4  # levels, of JPEG's colours
LARGE_SHADOW = 4600  # pixels
WIDEST_SHADOW = 108  # that may have been learned as table
LONGEST_SHADOW = 2.5  # times the area of the things that cast it


class Difference:
    """A picture against the expected background, in the same light.

    Noise and shadows are measured on the `table`. Where the background is only `guessed`, it may
    be off by `guess_spread`, in tint and in brightness. `earlier_shadows` is the
    `shadow_brightness` of an earlier picture.
    """

    def __init__(
        self,
        picture: Floats,
        expected: Floats,
        table: Mask,
        guessed: Mask,
        guess_spread: tuple[float, float],
        earlier_shadows: float | None,
    ) -> None:
        self._table = table
        self._earlier_shadows = earlier_shadows
        self.guessed = guessed
        self._spread = np.float32(guess_spread[1]) * guessed
        self.distortion = distortion = Distortion.between(picture, expected)
        # A guess is in part the picture itself, and so shows no noise.
        seen = table & ~guessed
        seen = seen if np.count_nonzero(seen) > MIN_SEEN * np.count_nonzero(table) else table
        self._noise = noise = _noise(distortion, seen)
        self.gradients = Gradients(picture, expected, distortion, noise, guessed)

        slack = MISALIGNMENT * local_range(distortion.expected_level)
        self._tint = distortion.tint(noise + 0.5 * slack * distortion.brightness.clip(max=1))
        bleed = BLEED * local_max(distortion.colour, 4)
        self._tint *= distortion.colour > bleed
        self._tint -= np.float32(guess_spread[0]) * guessed
        tolerance = 1 + 1.5 * noise + slack
        self._darker = distortion.darker(1 - CHANGED_BRIGHTNESS, tolerance)
        self._brighter = distortion.brighter(1 + CHANGED_BRIGHTNESS, tolerance)
        self.coloured = self._tint > CHANGED_TINT
        self.changed = self._darker | self._brighter | self.coloured
        black = self._darker & (distortion.brightness < DARKEST_SHADOW)
        self._deep = self._darker & (distortion.brightness < 1.5 * DARKEST_SHADOW)
        self.certain = opened(closed((self._tint > SHADOW_TINT) | black, 1), 1)

        width, height = size_of(picture)
        ceiling = unshadowed(expected, (width // 4, height // 4), side=WIDEST_SHADOW // 4)
        depth = np.minimum(2 * np.abs(np.log(distortion.brightness)), 1)
        self.unlike_shadow = distortion.brighter(ceiling + CHANGED_BRIGHTNESS, tolerance)
        shadow_tint = self._tint_of_shadows(depth)
        self.unlike_shadow |= self._tint > CHANGED_TINT + depth * shadow_tint
        # Under one steady lamp the table keeps its colour, so a far smaller tint is a thing's.
        half = width // 2, height // 2
        smooth = Distortion.between(resized(picture, half), resized(expected, half))
        usual = smooth.colour[::2, ::2][(seen & ~dilated(self.changed, 6))[::4, ::4]]
        floor = max(ROUNDING, UNUSUAL * float(np.percentile(usual, 80))) if len(usual) else 255
        spread = np.float32(guess_spread[0]) * guessed[::2, ::2]
        limit = (depth[::2, ::2] * shadow_tint + spread) * smooth.level + slack[::2, ::2] / 4
        excess = smooth.colour - np.maximum(floor + limit, 2 * bleed[::2, ::2])
        self.tinted = opened(resized(excess, (width, height)) > 0, 1)
        # JPEG spreads a thing's colour, and the shadows of several lamps lie all around it.
        spill = 12 if shadow_tint > CHANGED_TINT else 2
        self.tinted &= self.certain | ~dilated(self.certain, spill)
        # What could still be an unusually dark or coloured shadow.
        self.dim = ~self._brighter & (distortion.brightness > DARKEST_SHADOW - shadow_tint / 2)
        self.dim &= self._tint < CHANGED_TINT + 1.5 * shadow_tint
        self.dim &= ~self.tinted | (shadow_tint > CHANGED_TINT)

    def _tint_of_shadows(self, depth: Floats) -> float:
        """Under one lamp a shadow has the table's colour, and so the least tint tells a thing."""
        shadows = eroded(self._darker & ~self.certain, 1) & self._table
        if np.count_nonzero(shadows) < MIN_AREA:
            return SHADOW_TINT
        tints = self.distortion.colour[shadows] - self._noise / 2
        tints /= self.distortion.level[shadows] * depth[shadows].clip(min=0.1)
        return float(np.clip(6 * np.percentile(tints, 30), 0, SHADOW_TINT))

    @cached_property
    def shadow_gone(self) -> Mask:
        return self._brighter & ~dilated(opened(self.unlike_shadow, 1), 2)

    @cached_property
    def passing_light(self) -> Mask:
        """What may be a shadow or glare. A dark patch of the background has edges there."""
        now, before = self.gradients.steps
        faint = self.changed & ~self.certain
        brighter = faint & self._brighter & ~self.guessed
        glare = brighter & ~joined_to(
            brighter, before // 2 > np.maximum(now, int(STEPS * MIN_STEP))
        )
        return glare | faint & self._darker

    @cached_property
    def sharpness_nearby(self) -> Image:
        """Of the edges that are at least stronger than the background's, as on a pattern.

        JPEG blurs an edge between two colours of one brightness, so a vivid colour counts as sharp.
        """
        now, before = self.gradients.steps
        sharpness = np.maximum(self.gradients.sharpness, (self._tint > VIVID) * np.uint8(100))
        return local_max(sharpness * (now > before), 2)

    @cached_property
    def _shadow_level(self) -> tuple[float, float] | None:
        """The commonest brightness beside the sharp edges of cast shadows, and their tint."""
        brightness = self.distortion.brightness
        dark = opened(self._darker & ~self.certain & ~self.tinted, 1)
        sharp = self.gradients.sharp
        near_things = dilated(self.certain, 3)
        cast = joined_to(dark, near_things) | without_specks(dark, LARGE_SHADOW)
        if self._earlier_shadows:  # the shadow of a raised arm need not touch it
            cast |= dark & (np.abs(brightness / self._earlier_shadows - 1) < SHADOW_SPREAD)
        sample = cast & self._table & dilated(sharp & ~near_things, 3) & ~sharp
        if np.count_nonzero(sample) < MIN_AREA:
            return None
        again = False
        if self._earlier_shadows:
            as_before = np.abs(brightness[sample] / self._earlier_shadows - 1) < SHADOW_SPREAD
            if again := bool(np.mean(as_before) > HARD_SHARE / 2):
                sample[sample] = as_before
        counts, edges = np.histogram(np.log(brightness[sample]), 60, (np.log(DARKEST_SHADOW), 0))
        level = np.exp(edges[np.convolve(counts, [1, 2, 3, 2, 1], "same").argmax()] + 0.01)
        alike = dark & self._table & (np.abs(brightness / level - 1) < 2 * SHADOW_SPREAD)
        tint = max(0.0, float(np.median(self._tint[sample])))
        most = np.count_nonzero(alike) > HARD_SHARE * np.count_nonzero(dark & self._table)
        if tint < SHADOW_TINT / 2 and (again or (most and self._is_cast(alike))):
            return float(level), tint
        return None  # the light is soft, and this is a grey thing

    @property
    def shadow_brightness(self) -> float | None:
        """Of hard shadows, as a share of the lit table's."""
        return self._shadow_level[0] if self._shadow_level else None

    def _is_cast(self, shadows: Mask) -> bool:
        """A hard lamp gives a shadow to most things, or one of the arm's size to the arm."""
        things = without_specks(self.certain & self._table, 4 * MIN_AREA)
        regions = Regions.connected(things)
        casting = np.count_nonzero(regions.area_in(dilated(shadows, 3)))
        size = np.count_nonzero(shadows) / max(1, len(regions.pixels))
        if size > LONGEST_SHADOW:  # unless it is cast from outside the picture
            return bool(np.count_nonzero(shadows) > 2 * LARGE_SHADOW)
        return bool(size > HARD_SHARE or 2 * casting >= regions.count - 1)

    @cached_property
    def hard_shadows(self) -> Mask:
        """Those of one lamp are all equally dark."""
        if self._shadow_level is None:
            return np.zeros_like(self.changed)
        level, tint = self._shadow_level
        brightness = self.distortion.brightness
        spread = SHADOW_SPREAD + self._spread + self._noise / self.distortion.level
        alike = self._darker & (np.abs(brightness / level - 1) < spread)
        alike |= self._brighter & (np.abs(brightness * level - 1) < spread) & ~self.unlike_shadow
        alike &= self._tint < tint + CHANGED_TINT * (0.5 + self.guessed)
        shadows = opened(closed(alike & ~self.tinted, 1), 1)
        # The blur makes their thin ends lighter.
        thin = self._darker & (brightness > level) & (self._tint < tint + CHANGED_TINT)
        thin &= ~self.tinted
        return joined_to(shadows | thin & ~dilated(opened(thin, 2), 1), shadows)

    @cached_property
    def nearly_black(self) -> Mask:
        return opened(self._deep & ~dilated(self.hard_shadows, 1), 1)

    @cached_property
    def darker_than_shadows(self) -> Mask:
        least = (1 - 3 * SHADOW_SPREAD - self._spread) * (self.shadow_brightness or 0)
        return np.asarray(self._darker & (self.distortion.brightness < least))


def _noise(distortion: Distortion, table: Mask) -> float:
    """In levels, from some of the rows."""
    difference = distortion.level[::8] - distortion.expected_level[::8]
    grain = 1.15 * np.abs(difference - cv2.blur(difference, (3, 1))) + distortion.colour[::8]
    bare = table[::8] & (np.abs(difference) < 2 * CHANGED_BRIGHTNESS * distortion.level[::8])
    some = grain[:, ::4][bare[:, ::4]]
    return max(1.0, 1.5 * float(np.median(some))) if some.size else 1.0
