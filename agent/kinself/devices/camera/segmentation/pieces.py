"""Divides the foreground into things."""

from __future__ import annotations

from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.arrays import (
    Floats,
    Labels,
    Mask,
    borders,
    box_around,
    channel_mean,
    components,
    dilated,
    eroded,
    local_mean,
    local_range,
    painted,
    rms,
    size_of,
    times,
    to_bytes,
)
from kinself.devices.camera.segmentation.regions import Regions, joined_to, without_specks

COLOUR_EDGE = 0.1  # of the channels' shares, whose mean is 1
BRIGHTNESS_EDGE = 0.2  # of its logarithm
MIN_CORE = 16  # pixels
BUSY = 3  # half the width of what is more than one blurred edge
MIN_PIECE = 60
MIN_GUEST = 100  # within another piece, it may be a thing in a bowl
CONVEX = 4.5  # pixels, by which a convex outline may fall short of its hull
SAME_COLOUR = 0.08
SHADING = 0.55  # of the logarithm: two greys that differ more are not one in another light
SAME_HUE = 0.3  # radians
GREY = 0.13  # the saturation of white, grey and black
ON_ARM = 0.9  # of a piece's area
FADING = 0.6  # of a piece's part of the outline
ROUNDS = 4
AT_RIM = 0.28
ENCLOSED = 0.6  # of a piece's border
NOTCH_RADIUS = 5
NOTCH = 0.68  # the foreground's share around a point of its border; a straight border has 0.6
# Print is a part of a neighbour if it has at least this share of the smaller one's border, if that
# is not so many times smaller, and if their convex hull adds less than this share of its area.
STRIPE, MAX_RATIO, STRAIGHT = 0.15, 4, 0.2
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def split(picture: Floats, things: Mask, arm: Mask, fading: Mask) -> Labels:
    """A label for each thing.

    Shading keeps the channels' shares, so the pieces are cut where those change. Neighbours are
    joined again if one may be the other's label or shaded side, and their common border ends in no
    notch of the outline: two things that overlap nearly always make one.
    """
    labels = np.zeros(things.shape, np.int32)
    if things.any():
        box = box_around(things, NOTCH_RADIUS)
        labels[box] = _split(picture[box], things[box].copy(), arm[box], fading[box])
    return labels


def _split(picture: Floats, things: Mask, arm: Mask, fading: Mask) -> Labels:
    level = channel_mean(picture) + 12
    shares = times(picture + 12, 1 / level)
    even = rms(local_range(shares)) < COLOUR_EDGE + 2 / level
    even &= local_range(np.log(level)) < BRIGHTNESS_EDGE + 4 / level
    cores = without_specks(things & even, MIN_CORE, connectivity=4)
    # Print has no even places, so each busy one is a core. Or its neighbours would flood it.
    busy = without_specks(eroded(things & ~cores, BUSY), MIN_CORE, connectivity=4)
    cores |= busy
    cores |= things & ~joined_to(things, cores)
    seeds, areas = components(cores, connectivity=4)
    labels = _flood(to_bytes(picture), seeds, things, len(areas))
    # The colour that a thing throws onto the table beside it would be joined to it.
    rim = things & ~eroded(things, 1)
    length, soft = (np.bincount(labels[each], minlength=len(areas)) for each in (rim, rim & fading))
    labels *= ~((soft > FADING * length) & (soft > MIN_PIECE / 4)).take(labels)
    graph = _Graph(labels, seeds, busy, shares, level, arm)
    for number in range(ROUNDS):
        graph.join(last=number == ROUNDS - 1)
    return np.asarray(graph.owners.take(labels))


def _flood(image: Image, seeds: Labels, mask: Mask, count: int) -> Labels:
    """Gives each pixel of the mask to a seed. Nothing flows in from outside."""
    flat = cv2.copyTo(image, mask.view(np.uint8))
    markers = np.where(dilated(mask, 2), seeds, np.int32(count))
    cv2.watershed(flat, markers)
    labels = np.where(mask & (markers > 0) & (markers < count), markers, 0).astype(np.uint16)
    for _ in range(3):
        labels = np.where(mask & (labels == 0), cv2.dilate(labels, np.ones((3, 3))), labels)
    return labels.astype(np.int32)


def _convex_parts(mask: Mask) -> Mask:
    def is_convex(border: Floats) -> bool:
        hull = cv2.convexHull(border)[:, 0] @ np.array([1, 1j])
        sides = np.roll(hull, -1) - hull
        depths = ((border @ np.array([[1], [1j]]) - hull) * np.conj(sides)).imag
        return bool((np.abs(depths) / (np.abs(sides) + 1e-9)).min(axis=1).max() < CONVEX)

    solid = filter(is_convex, borders(mask))
    return painted(solid, size_of(mask)) & mask


def _notches(
    index: NDArray[np.intp], depths: Floats, places: Floats, count: int
) -> tuple[Floats, Floats]:
    """At the two ends of each common border, the deeper first. 0: it does not reach the outline."""
    index, places, depths = (each[depths > 0] for each in (index, places, depths))
    one_end = np.zeros(count, complex)
    one_end[index] = places
    ends = np.zeros((count, 2))
    np.maximum.at(ends, (index, (np.abs(places - one_end[index]) > 4).astype(int)), depths)
    return ends.max(axis=1), ends.min(axis=1)


class _Graph:
    """The region adjacency graph of the pieces."""

    def __init__(
        self, labels: Labels, seeds: Labels, busy: Mask, shares: Floats, level: Floats, arm: Mask
    ) -> None:
        things = labels > 0
        count = seeds.max() + 1
        self.owners = np.arange(count, dtype=np.int32)
        rim = things & ~eroded(things, 1)
        self._areas = np.bincount(labels[things], minlength=count)
        self._rims = np.bincount(labels[rim], minlength=count)
        self._on_arm = np.bincount(labels[things & arm], minlength=count)
        self._in_convex = np.bincount(labels[_convex_parts(things)], minlength=count)
        cores = seeds > 0
        planes = [*(shares[cores].T - 1), np.log(level[cores]), np.ones(np.count_nonzero(cores))]
        self._colour_sums = np.stack([np.bincount(seeds[cores], p, count) for p in planes], axis=1)
        self._printed = np.bincount(seeds[busy], minlength=count)
        border = Regions.labelled(labels * (local_range(labels.astype(np.uint16)) > 0))

        @cache
        def hull(label: int) -> Floats:
            """Around its pixels' corners, so that those of neighbours meet."""
            rows, columns = np.divmod(border.pixels[border.labels == label], labels.shape[1])
            points = np.column_stack([columns, rows]).astype(np.int32)
            corners = cv2.convexHull(points) + _CORNERS if len(points) else points
            return corners.reshape(-1, 2).astype(np.float32)

        self._hull = hull
        filled = local_mean(things, NOTCH_RADIUS)
        contacts = []  # one for each two neighbouring pixels of different pieces
        for down, right in (0, 1), (1, 0):
            one, other = labels[: -down or None, : -right or None], labels[down:, right:]
            y, x = np.nonzero((one != other) & (one > 0) & (other > 0))
            at_rim = rim[y, x] | rim[y + down, x + right]
            contacts.append([one[y, x], other[y, x], x + 1j * y, filled[y, x] * at_rim])
        self._ones, self._others, self._places, self._notches = map(
            np.hstack, zip(*contacts, strict=True)
        )

    def _notch_area(self, one: int, other: int) -> float:
        """By how much the convex hull of two pieces exceeds their own hulls."""
        first, second = (
            cv2.convexHull(np.vstack([self._hull(n) for n in np.flatnonzero(self.owners == each)]))
            for each in (one, other)
        )
        both = cv2.convexHull(np.vstack([first, second]))
        overlap = cv2.intersectConvexConvex(first, second)[0]
        own = cv2.contourArea(first) + cv2.contourArea(second) - overlap
        return float(cv2.contourArea(both) - own)

    def join(self, *, last: bool) -> None:
        """Each piece joins at most one larger neighbour, so that none can bridge two things."""
        count = len(self.owners)
        areas = np.bincount(self.owners, self._areas, count)
        sums = np.stack([np.bincount(self.owners, s, count) for s in self._colour_sums.T], axis=1)
        means = sums[:, :4] / np.maximum(sums[:, 4:], 1)
        colours, levels = means[:, :3], means[:, 3]
        ones, others = self.owners[self._ones], self.owners[self._others]
        apart = ones != others
        perimeters = np.bincount(self.owners, self._rims, count)
        perimeters += np.bincount(np.append(ones[apart], others[apart]), minlength=count)
        rank = areas * count + np.arange(count)
        swap = rank[ones] > rank[others]
        keys = (np.where(swap, others, ones) * count + np.where(swap, ones, others))[apart]
        pairs, index, lengths = np.unique(keys, return_inverse=True, return_counts=True)
        small, large = np.divmod(pairs, count)

        deeper, shallower = _notches(index, self._notches[apart], self._places[apart], len(pairs))

        saturation = np.sqrt((colours**2).mean(axis=1))
        grey = np.minimum(saturation[small], saturation[large]) < GREY
        cosine = (colours[small] * colours[large]).mean(axis=1)
        related = grey | (cosine > np.cos(SAME_HUE) * saturation[small] * saturation[large])
        distance = np.sqrt(((colours[small] - colours[large]) ** 2).mean(axis=1))
        same = (distance < SAME_COLOUR) & (
            ~grey | (np.abs(levels[small] - levels[large]) < SHADING)
        )
        share = lengths / perimeters[small]
        at_rim = (np.bincount(self.owners, self._rims, count) > AT_RIM * perimeters)[small]
        convex = np.bincount(self.owners, self._in_convex, count)[small] > 0
        on_arm = np.bincount(self.owners, self._on_arm, count) > ON_ARM * areas

        smooth = deeper < NOTCH
        band = (shallower > 0) & (at_rim | same | (saturation[small] < GREY))
        enclosed = (share > ENCLOSED - 0.2 * same) & (at_rim | same | (areas[small] < MIN_GUEST))
        part = related & (smooth & (band | enclosed) | convex & band & (shallower < NOTCH))
        part |= convex & at_rim & (deeper + shallower < 2 * NOTCH - 0.04) & (deeper < NOTCH + 0.03)
        printed = np.bincount(self.owners, self._printed, count) > 0
        stripe = related & (printed[small] | printed[large]) & (share > STRIPE)
        stripe &= ~(part | on_arm[small] | on_arm[large])
        for n in np.flatnonzero(stripe & (areas[large] < MAX_RATIO * areas[small])):
            part[n] = self._notch_area(small[n], large[n]) < STRAIGHT * areas[small[n]]
        tiny = areas[small] < np.where(related | last, MIN_PIECE, MIN_PIECE / 4)
        allowed = (same & ~grey) | (part & (on_arm[small] == on_arm[large])) | tiny
        parents = np.arange(count, dtype=np.int32)
        order = np.flatnonzero(allowed)[np.argsort((share + same - distance)[allowed])]
        parents[small[order]] = large[order]  # the last, which is the best, counts
        while (parents[parents] != parents).any():
            parents = parents[parents]
        self.owners = parents[self.owners]
