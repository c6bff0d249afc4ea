"""Which pixels show a thing, and not the table in another light."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Labels,
    Mask,
    borders,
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
    painted,
    rms,
    size_of,
    without_specks,
)
from kinself.devices.camera.segmentation.lighting import DARKEST_SHADOW, Distortion, unshadowed

MIN_AREA = 30  # pixels
MAX_HOLE = 400
MAX_GAP = 10  # half the distance between two parts of a thing
MAX_HULL = 12_000  # the arm, which is larger, is not convex
CHANGED_BRIGHTNESS = 0.09
CHANGED_TINT = 0.03  # radians
SHADOW_TINT = 0.11  # the most that lamps of different colours give a shadow
MISALIGNMENT = 0.3  # of the background's local range
BLEED = 0.15  # of a strong colour, which JPEG spreads over its block of pixels
SHARPNESS = 0.6  # the share of a step that lies within two pixels
SHARP_SHARE = 0.35  # of the border of a thing
MIN_STEP = 0.07  # of the logarithm
MIN_PATTERN = 0.015  # likewise
HARD_SHARE = 0.4  # of all that is dark
SHADOW_SPREAD = 0.09  # of a hard shadow's brightness, as a share of it
LARGE_SHADOW = 0.02  # of the picture
_SCALE = 64


def _quantised(logarithm: Floats, offset: float) -> Image:
    """In bytes, which OpenCV's morphology takes four times as fast."""
    return np.asarray(
        cv2.addWeighted(logarithm, _SCALE, logarithm, 0, _SCALE * offset, dtype=cv2.CV_8U)
    )


def _steps(quantised: Image, radius: int = 1) -> Floats:
    return rms(local_range(quantised, radius).astype(np.float32)) / _SCALE


class Foreground:
    """A picture against the expected background, in the same light.

    Another colour or near black is a thing. What differs only in brightness may be a shadow, glare
    or a grey thing. It is a thing if it hides the table's pattern, or if sharp edges span it that
    are not those of the lamp's hard shadows, which are all equally dark.
    """

    def __init__(
        self,
        picture: Floats,
        expected: Floats,
        patch: Mask,
        guessed: Mask,
        guess_spread: tuple[float, float] = (0.0, 0.0),
        most_tint: float = SHADOW_TINT,
    ) -> None:
        self._patch = patch
        self._guessed = guessed
        self._spread = np.float32(guess_spread[1]) * guessed
        self._picture = picture
        self._expected = expected
        self.distortion = distortion = Distortion.between(picture, expected)
        difference = distortion.level - distortion.expected_level
        grain = np.abs(difference - local_mean(difference, 1)) + distortion.colour
        some = grain[::4, ::4][patch[::4, ::4]]
        self._noise = max(1.0, 1.5 * float(np.median(some))) if some.size else 1.0
        slack = MISALIGNMENT * local_range(distortion.expected_level)
        self._tint = distortion.tint(self._noise + 0.5 * slack * distortion.brightness.clip(max=1))
        strongest = local_max(distortion.colour, max(1, picture.shape[1] // 160))
        self._tint *= distortion.colour > BLEED * strongest
        self._tint -= np.float32(guess_spread[0]) * guessed
        tolerance = 1 + 1.5 * self._noise + slack
        self.darker = distortion.darker(1 - CHANGED_BRIGHTNESS, tolerance)
        self.brighter = distortion.brighter(1 + CHANGED_BRIGHTNESS, tolerance)
        self.changed = self.darker | self.brighter | (self._tint > CHANGED_TINT)
        black = self.darker & (distortion.brightness < DARKEST_SHADOW)
        self.certain = opened(closed((self._tint > SHADOW_TINT) | black, 1), 1)
        width, height = size_of(picture)
        ceiling = unshadowed(expected, (width // 4, height // 4))
        too_bright = distortion.brighter(ceiling + CHANGED_BRIGHTNESS, tolerance)
        depth = np.minimum(2 * np.abs(np.log(distortion.brightness)), 1)
        self.shadow_tint = min(self._tint_of_shadows(depth), most_tint)
        self._unlike_shadow = too_bright | (self._tint > CHANGED_TINT + depth * self.shadow_tint)

    def _tint_of_shadows(self, depth: Floats) -> float:
        """Under one lamp a shadow has the table's colour, and so the least tint tells a thing."""
        shadows = eroded(self.darker & ~self.certain, 1) & self._patch
        if np.count_nonzero(shadows) < MIN_AREA:
            return SHADOW_TINT
        tints = self.distortion.tint(self._noise / 2)[shadows] / depth[shadows].clip(min=0.1)
        return float(np.clip(6 * np.percentile(tints, 30), 0, SHADOW_TINT))

    @cached_property
    def unlike_light(self) -> Mask:
        """What no shadow or glare could look like."""
        return self.certain | self._likely

    @cached_property
    def _likely(self) -> Mask:
        return self._sharply_bordered(opened(closed(self._unlike_shadow, 1), 1))

    @cached_property
    def things(self) -> Mask:
        return ~without_specks(~(self._parts | self._pockets), MAX_HOLE)

    @cached_property
    def gaps(self) -> Mask:
        """Where the table may show through a thing, as in a handle."""
        return ~self.changed | self.hard_shadows & ~self._pockets

    @cached_property
    def _pockets(self) -> Mask:
        """What looks like a shadow between a thing's parts, such as a white label on a white table.

        It lies within their convex hull, and an edge of the picture runs along that hull.
        """
        parts = self._parts
        near = [cv2.convexHull(each) for each in borders(closed(parts, MAX_GAP))]
        hulls = painted((each for each in near if cv2.contourArea(each) < MAX_HULL), size_of(parts))
        labels, areas = components(opened(hulls & ~parts, 1))
        mouths = (labels > 0) & ~eroded(hulls, 1)
        changed, mouth, edge = (
            np.bincount(labels[each], minlength=len(areas))
            for each in ((labels > 0) & closed(self.changed, 1), mouths, mouths & self._near_sharp)
        )
        filled = (changed > 0.8 * areas) & (edge >= 0.4 * mouth)
        # But not a part of a long shadow that passes between two things.
        shadows, lengths = components(self.hard_shadows)
        within = (labels > 0) & self.hard_shadows
        filled &= np.bincount(labels[within], lengths[shadows[within]], len(areas)) < 6 * areas**2
        return np.asarray(dilated(filled.take(labels), 1) & hulls)

    @cached_property
    def _parts(self) -> Mask:
        faint = self._likely | self.pattern_hidden | self._spanned_by_edges(self._likely)
        faint &= ~self.certain
        # A thin rim beside a thing is its colour, which JPEG spreads, or the tip of its shadow.
        solid = without_specks(
            opened(faint & ~dilated(self.hard_shadows & ~self.pattern_hidden, 1), 2), MIN_AREA
        )
        mask = self.certain | faint & dilated(solid, 3)
        return without_specks(opened(closed(mask, 1), 1), MIN_AREA)

    def _sharply_bordered(self, mask: Mask) -> Mask:
        """Leaves out glare, and the colour that a thing throws onto the table."""
        labels, areas = components(mask & ~dilated(self.certain, 1))
        if len(areas) == 1:
            return np.zeros_like(mask)
        return np.asarray(self.has_sharp_border(labels, len(areas), mask).take(labels))

    def has_sharp_border(self, labels: Labels, count: int, whole: Mask) -> Mask:
        """For each label, along its part of the border of the whole."""
        rim = (labels > 0) & ~eroded(whole, 1)
        length = np.bincount(labels[rim], minlength=count)
        sharp = np.bincount(labels[rim & self._near_sharp], minlength=count)
        # A shadow, too, is sharp near the foot of its thing.
        dim = np.bincount(labels[rim & self._like_shadow], minlength=count) / length.clip(min=1)
        return np.asarray((sharp >= SHARP_SHARE * (1 + dim) * length) & (np.arange(count) > 0))

    @cached_property
    def _like_shadow(self) -> Mask:
        return self.darker & ~self.certain

    @cached_property
    def _near_sharp(self) -> Mask:
        return dilated(self._steep & (self.steps[0] > self.steps[1]), 2)

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:
        """The local range of the logarithm, in the picture and in the background."""
        now, before = self._logarithms
        return _steps(_quantised(now, -2)), _steps(_quantised(before, -2))

    @cached_property
    def _logarithms(self) -> tuple[Floats, Floats]:
        floor = 10 * self._noise
        return cv2.log(self._picture + floor), cv2.log(self._expected + floor)

    @cached_property
    def sharp(self) -> Mask:
        """The sharp edges that the picture has and the background has not."""
        return np.asarray(self._steep & (self.steps[0] > 1.5 * self.steps[1]))

    @cached_property
    def _steep(self) -> Mask:
        """Where the picture has an edge, and its ratio to the background changes abruptly."""
        now, before = self._logarithms
        ratio = _quantised(now - before, 2)
        step = _steps(ratio)
        least = MIN_STEP + 2 * self._noise / (self.distortion.level + 10 * self._noise)
        abrupt = step > SHARPNESS * _steps(ratio, 3)
        return np.asarray(abrupt & (np.minimum(step, self.steps[0]) > least))

    @cached_property
    def _shadow_level(self) -> tuple[float, float] | None:
        """The commonest brightness beside the sharp edges of cast shadows, and their tint."""
        brightness = self.distortion.brightness
        dark = opened(self.darker & ~self.certain, 1)
        cast = joined_to(dark, dilated(self.certain, 3))
        cast |= without_specks(dark, LARGE_SHADOW * dark.size)
        sample = (
            cast & self._patch & dilated(self.sharp & ~dilated(self.certain, 3), 3) & ~self.sharp
        )
        if np.count_nonzero(sample) < MIN_AREA:
            return None
        counts, edges = np.histogram(np.log(brightness[sample]), 60, (np.log(DARKEST_SHADOW), 0))
        level = np.exp(edges[np.convolve(counts, [1, 2, 3, 2, 1], "same").argmax()] + 0.01)
        alike = np.abs(brightness[dark & self._patch] / level - 1) < 2 * SHADOW_SPREAD
        if alike.mean() < HARD_SHARE:  # the shadows are soft, and this is a grey thing
            return None
        return level, max(0.0, float(np.median(self._tint[sample])))

    @cached_property
    def hard_shadows(self) -> Mask:
        if self._shadow_level is None:
            return np.zeros_like(self.changed)
        level, tint = self._shadow_level
        brightness = self.distortion.brightness
        spread = SHADOW_SPREAD + self._spread + self._noise / self.distortion.level
        alike = self.darker & (np.abs(brightness / level - 1) < spread)
        alike |= self.brighter & (np.abs(brightness * level - 1) < spread) & ~self._unlike_shadow
        return opened(
            closed(alike & (self._tint < tint + CHANGED_TINT * (0.5 + self._guessed)), 1), 1
        )

    @cached_property
    def _shadow_gone(self) -> Mask:
        return self.brighter & ~dilated(opened(self._unlike_shadow, 1), 2)

    def _spanned_by_edges(self, likely: Mask) -> Mask:
        level = self._shadow_level[0] if self._shadow_level else 0.0
        too_dark = self.darker & (
            self.distortion.brightness < (1 - 3 * SHADOW_SPREAD - self._spread) * level
        )
        explained = dilated(self.hard_shadows, 2) & ~dilated(too_dark, 1)
        explained |= dilated(self.certain, 2)
        edges = self.sharp & dilated(self.changed, 1) & ~explained
        chains = borders(dilated(without_specks(edges, 8) | likely, 1))
        hulls = painted((cv2.convexHull(chain) for chain in chains), size_of(edges))
        return opened(hulls & closed(self.changed & ~self._shadow_gone | likely, 2), 2)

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
