"""How each pixel differs from the background: in colour, brightness, edges and pattern."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Mask,
    channel_mean,
    closed,
    components,
    dilated,
    eroded,
    joined_to,
    local_max,
    local_mean,
    local_range,
    opened,
    rms,
    size_of,
    without_specks,
)
from kinself.devices.camera.segmentation.lighting import DARKEST_SHADOW, Distortion, unshadowed

MIN_AREA = 30  # pixels, of a thing or of a sample
CHANGED_BRIGHTNESS = 0.09
CHANGED_TINT = 0.03  # radians
SHADOW_TINT = 0.11  # that lamps of different colours give a shadow
VIVID = 0.25  # likewise: more than a thing throws onto the table
MISALIGNMENT = 0.3  # of the background's local range
BLEED = 0.15  # of a strong colour, which JPEG spreads over its block of pixels
SHARPNESS = 0.6  # the share of a step that lies within two pixels
MIN_STEP = 0.07  # of the logarithm
STEEP = 0.25  # likewise: no glare or soft shadow changes so much in two pixels
MIN_PATTERN = 0.015  # likewise
HARD_SHARE = 0.4  # of all that is dark
SHADOW_SPREAD = 0.09  # of a hard shadow's brightness, as a share of it
UNUSUAL = 4.0  # times the bare table's median tint
ROUNDING = 1.2  # levels, of JPEG's colours
LARGE_SHADOW = 0.02  # of the picture
LONGEST_SHADOW = 2.5  # times the area of the things that cast it
_SCALE = 64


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
        self._guessed = guessed
        self._spread = np.float32(guess_spread[1]) * guessed
        self.distortion = distortion = Distortion.between(picture, expected)
        difference = distortion.level - distortion.expected_level
        grain = np.abs(difference - local_mean(difference, 1)) + distortion.colour
        some = grain[::4, ::4][table[::4, ::4]]
        self._noise = noise = max(1.0, 1.5 * float(np.median(some))) if some.size else 1.0
        self._logarithms = cv2.log(picture + 10 * noise), cv2.log(expected + 10 * noise)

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
        ceiling = unshadowed(expected, (width // 4, height // 4))
        depth = np.minimum(2 * np.abs(np.log(distortion.brightness)), 1)
        self.unlike_shadow = distortion.brighter(ceiling + CHANGED_BRIGHTNESS, tolerance)
        shadow_tint = self._tint_of_shadows(depth)
        self.unlike_shadow |= self._tint > CHANGED_TINT + depth * shadow_tint
        # Under one steady lamp the table keeps its colour, so a far smaller tint is a thing's.
        colour = Distortion.between(local_mean(picture, 1), local_mean(expected, 1)).colour
        usual = colour[::3, ::3][(table & ~guessed & ~self.changed)[::3, ::3]]
        limit = max(ROUNDING, UNUSUAL * float(np.median(usual))) if len(usual) else np.inf
        limit += slack / 4 + (0.005 + depth * shadow_tint) * distortion.level
        self.tinted = opened((colour > np.maximum(limit, 2 * bleed)) & ~guessed, 1)
        if shadow_tint > CHANGED_TINT:  # the shadows of several lamps lie around each thing
            self.tinted &= ~dilated(self.certain, 12)
        # What could still be an unusually dark or coloured shadow.
        self.dim = ~self._brighter & (distortion.brightness > DARKEST_SHADOW - shadow_tint / 2)
        self.dim &= self._tint < CHANGED_TINT + 1.5 * shadow_tint
        self.dim &= ~self.tinted | (shadow_tint > CHANGED_TINT)

    def _tint_of_shadows(self, depth: Floats) -> float:
        """Under one lamp a shadow has the table's colour, and so the least tint tells a thing."""
        shadows = eroded(self._darker & ~self.certain, 1) & self._table
        if np.count_nonzero(shadows) < MIN_AREA:
            return SHADOW_TINT
        tints = self.distortion.tint(self._noise / 2)[shadows] / depth[shadows].clip(min=0.1)
        return float(np.clip(6 * np.percentile(tints, 30), 0, SHADOW_TINT))

    @cached_property
    def shadow_gone(self) -> Mask:
        return self._brighter & ~dilated(opened(self.unlike_shadow, 1), 2)

    @cached_property
    def passing_light(self) -> Mask:
        """What may be a shadow or glare. A dark patch of the background has edges there."""
        now, before = self.steps
        faint = self.changed & ~self.certain
        brighter = faint & self._brighter & ~self._guessed
        glare = brighter & ~joined_to(brighter, before > np.maximum(2 * now, 2 * MIN_STEP))
        return glare | faint & self._darker

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:
        """The local range of the logarithm, in the picture and in the background."""
        now, before = self._logarithms
        return _steps(_quantised(now, -2)), _steps(_quantised(before, -2))

    @cached_property
    def _ratio(self) -> Image:
        now, before = self._logarithms
        return _quantised(now - before, 2)

    @cached_property
    def _ratio_step(self) -> Floats:
        return _steps(self._ratio)

    @cached_property
    def _step(self) -> Floats:
        """That both the picture and its ratio to the background have. So a pattern's are none."""
        return np.asarray(np.minimum(self._ratio_step, self.steps[0]))

    @cached_property
    def edges(self) -> Mask:
        noise = self._noise / (self.distortion.level + 10 * self._noise)
        return np.asarray(self._step > MIN_STEP + 2 * noise)

    @cached_property
    def steep(self) -> Mask:
        return np.asarray(self._step > STEEP)

    @cached_property
    def sharpness(self) -> Floats:
        """At the edges, the share of the ratio's step that lies within two pixels."""
        return np.asarray(self.edges * self._ratio_step / (_steps(self._ratio, 3) + 1e-6))

    @cached_property
    def sharp(self) -> Mask:
        """The sharp edges that the picture has and the background has not."""
        return np.asarray((self.sharpness > SHARPNESS) & (self.steps[0] > 1.5 * self.steps[1]))

    @cached_property
    def sharpness_nearby(self) -> Floats:
        """Of the edges that are at least stronger than the background's, as on a pattern.

        JPEG blurs an edge between two colours of one brightness, so a vivid colour counts as sharp.
        """
        sharpness = np.maximum(self.sharpness, self._tint > VIVID)
        return local_max(sharpness * (self.steps[0] > self.steps[1]), 2)

    @cached_property
    def _shadow_level(self) -> tuple[float, float] | None:
        """The commonest brightness beside the sharp edges of cast shadows, and their tint."""
        brightness = self.distortion.brightness
        dark = opened(self._darker & ~self.certain, 1)
        near_things = dilated(self.certain, 3)
        cast = joined_to(dark, near_things) | without_specks(dark, LARGE_SHADOW * dark.size)
        sample = cast & self._table & dilated(self.sharp & ~near_things, 3) & ~self.sharp
        if np.count_nonzero(sample) < MIN_AREA:
            return None
        counts, edges = np.histogram(np.log(brightness[sample]), 60, (np.log(DARKEST_SHADOW), 0))
        level = np.exp(edges[np.convolve(counts, [1, 2, 3, 2, 1], "same").argmax()] + 0.01)
        alike = dark & self._table & (np.abs(brightness / level - 1) < 2 * SHADOW_SPREAD)
        tint = max(0.0, float(np.median(self._tint[sample])))
        most = np.count_nonzero(alike) > HARD_SHARE * np.count_nonzero(dark & self._table)
        seen_before = abs((self._earlier_shadows or 0) / level - 1) < SHADOW_SPREAD
        if most and tint < SHADOW_TINT / 2 and (seen_before or self._is_cast(alike)):
            return float(level), tint
        return None  # the light is soft, and this is a grey thing

    @property
    def shadow_brightness(self) -> float | None:
        """Of hard shadows, as a share of the lit table's."""
        return self._shadow_level[0] if self._shadow_level else None

    def _is_cast(self, shadows: Mask) -> bool:
        """A hard lamp gives a shadow to most things, or one of the arm's size to the arm."""
        things = without_specks(self.certain & self._table, 4 * MIN_AREA)
        labels, areas = components(things)
        casting = np.unique(labels[things & dilated(shadows, 3)])
        size = np.count_nonzero(shadows) / max(1, areas.sum())
        if size > LONGEST_SHADOW:  # unless it is cast from outside the picture
            return bool(shadows.mean() > 2 * LARGE_SHADOW)
        return bool(size > HARD_SHARE or 2 * len(casting) >= len(areas) - 1)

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
        alike &= self._tint < tint + CHANGED_TINT * (0.5 + self._guessed)
        shadows = opened(closed(alike, 1), 1)
        # The blur makes their thin ends lighter.
        thin = self._darker & (brightness > level) & (self._tint < tint + CHANGED_TINT)
        return joined_to(shadows | thin & ~dilated(opened(thin, 2), 1), shadows)

    @cached_property
    def nearly_black(self) -> Mask:
        return opened(self._deep & ~dilated(self.hard_shadows, 1), 1)

    @cached_property
    def darker_than_shadows(self) -> Mask:
        least = (1 - 3 * SHADOW_SPREAD - self._spread) * (self.shadow_brightness or 0)
        return np.asarray(self._darker & (self.distortion.brightness < least))

    @cached_property
    def pattern_hidden(self) -> Mask:
        """Where the background's fine pattern is missing from the picture, by local regression."""
        now, before = (
            np.clip(each - local_mean(each, 2), -0.1, 0.1)
            for each in map(channel_mean, self._logarithms)
        )
        energy = local_mean(before * before, 2)
        least = MIN_PATTERN + self._noise / (self.distortion.expected_level + 10 * self._noise)
        patterned = dilated(eroded((energy > least**2) & ~self._guessed, 5), 3)
        slope = local_mean(now * before, 2) / (energy + 1e-9)
        kept = float(np.median(slope[patterned])) if patterned.any() else 0.0  # blur takes some
        if kept < 0.5:
            return np.zeros_like(patterned)
        return opened(patterned & (slope < 0.35 * kept), 2)


def _quantised(logarithm: Floats, offset: float) -> Image:
    """In bytes, which OpenCV's morphology takes four times as fast."""
    scaled = cv2.addWeighted(logarithm, _SCALE, logarithm, 0, _SCALE * offset, dtype=cv2.CV_8U)
    return np.asarray(scaled)


def _steps(quantised: Image, radius: int = 1) -> Floats:
    return rms(local_range(quantised, radius).astype(np.float32)) / _SCALE
