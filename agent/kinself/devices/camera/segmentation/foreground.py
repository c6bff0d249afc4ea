"""Which regions show a thing, and not the table in another light."""

from __future__ import annotations

import cv2
import numpy as np

from kinself.devices.camera.segmentation.arrays import (
    Mask,
    borders,
    closed,
    dilated,
    eroded,
    opened,
    painted,
    rim_of,
    size_of,
    without_holes,
)
from kinself.devices.camera.segmentation.difference import MIN_AREA, Difference
from kinself.devices.camera.segmentation.gradients import SHARPNESS
from kinself.devices.camera.segmentation.regions import Regions, joined_to, without_specks

MAX_HOLE = 400  # pixels
MAX_SPECK = 100
MAX_GAP = 10  # half the distance between two parts of a thing
MAX_HULL = 12_000  # the arm, which is larger, is not convex
SHARP_SHARE = 0.35  # of the border of a thing
ALL_ROUND = 0.9  # likewise: no soft shadow has so much
IN_FOCUS = 0.82  # of the sharpness of the things that are beyond doubt


class Foreground:
    """The pixels of things.

    Another colour or near black is a thing. What differs little, or only in brightness, may be a
    shadow, glare or a grey thing. It is a thing if it hides the table's pattern, or if sharp edges
    span it that are not those of the lamp's hard shadows.
    """

    def __init__(self, difference: Difference) -> None:
        self._difference = difference
        self._gradients = difference.gradients
        certain = difference.certain
        clear = certain & ~difference.dim
        sample = difference.sharpness_nearby[clear & ~eroded(certain, 1)]
        sample = sample[(sample > SHARPNESS) & (sample < 100)]
        focus = IN_FOCUS * np.median(sample) if len(sample) >= MIN_AREA else 0.0
        # Beside print, a wider neighbourhood has stronger edges still, so steepness must do.
        steep = self._gradients.steep & (dilated(certain, 3) | ~dilated(difference.dim, 1))
        self._near_sharp = (difference.sharpness_nearby > SHARPNESS) | dilated(steep, 2)
        if difference.shadow_brightness:  # under one lamp, a tint needs no edge to be a thing's
            clearly = difference.tinted & ~difference.dim & ~dilated(certain, MAX_GAP)
            clearly &= ~difference.guessed
            self._near_sharp |= dilated(clearly, 2)
        self._in_focus = difference.sharpness_nearby > max(SHARPNESS, int(focus))

        # Without their blurred rims.
        self._dim = difference.dim & ~dilated(opened(clear, 1), 2)

        pattern = self._gradients.pattern_hidden
        unlike = opened(closed(difference.unlike_shadow | difference.tinted, 1), 1)
        # A faint tint may end within a face, and must not cost a clear one its border.
        likely = self._sharply_bordered(opened(closed(difference.unlike_shadow, 1), 1))
        likely |= self._sharply_bordered(unlike)
        # An even face with edges all round, and nothing beside it whose shadow it could be.
        faces = difference.changed & difference.dim & ~self._gradients.sharp
        faces &= ~joined_to(faces, dilated(certain | difference.hard_shadows, 3))
        faces = self._sharply_bordered(faces) | self._sharply_bordered(difference.nearly_black)
        likely |= dilated(without_specks(opened(faces, 1), MIN_AREA), 1)
        printed = self._spanned_by_inner_edges() | self._dense_edges()
        faint = (likely | printed | self._spanned_by_edges(likely)) & ~certain
        # A thin rim beside a thing is its colour, which JPEG spreads, or the tip of its shadow.
        hard = difference.hard_shadows & ~(pattern | printed | likely)
        faint &= dilated(without_specks(opened(faint & ~dilated(hard, 1), 2), MIN_AREA), 3)
        parts = closed(certain | faint | pattern | self._same_surface(certain), 1)
        parts |= closed(parts, 4) & unlike  # a label between two parts
        parts = without_specks(opened(parts, 1), MIN_AREA)
        pockets = self._pockets(parts)
        # Where the table may show through a thing, as in a handle.
        self.gaps = ~(difference.changed | likely | pattern) | hard & ~pockets
        parts |= pockets
        holes = Regions.connected(without_holes(parts, MAX_HOLE) & ~parts)
        filled = (holes.share_in(self.gaps) < 0.5) | (holes.areas < MIN_AREA)
        self.things = parts | holes.painted(filled)
        self.fading = ~(self._near_sharp | dilated(pattern, 1))  # as a border, this is no thing's

    def has_sharp_border(self, regions: Regions, whole: Mask) -> Mask:
        """For each label, along its part of the border of the whole.

        Glare, and the colour that a thing throws onto the table, have none. A shadow is sharp near
        the foot of its thing, so what could be one must be as sharp as a thing nearly all round.
        """
        rim = regions.within(~eroded(whole, 1))
        sharp, in_focus, dim = map(rim.share_in, (self._near_sharp, self._in_focus, self._dim))
        enough = np.where(dim > 0.6, in_focus, sharp) >= SHARP_SHARE * (1 + dim)
        return np.asarray(enough | (sharp > ALL_ROUND) | (rim.areas == 0))

    def _sharply_bordered(self, mask: Mask) -> Mask:
        certain = self._difference.certain
        regions = Regions.connected(mask & ~dilated(certain, 1), connectivity=4)
        return regions.painted(self.has_sharp_border(regions, mask | dilated(certain, 3)))

    def _dense_edges(self) -> Mask:
        """Print, where some of it is brighter or darker than any shadow's edge can be."""
        difference = self._difference
        # A narrow shadow beside a thing has dense edges too.
        things = dilated(difference.certain | opened(difference.tinted, 2), 2)
        dense = opened(closed(self._gradients.new_edges & ~things, 1), 3)
        regions = Regions.connected(dense)
        beyond = difference.unlike_shadow | difference.darker_than_shadows
        return eroded(regions.painted(regions.share_in(beyond) > 0.1), 1)

    def _same_surface(self, certain: Mask) -> Mask:
        """The rest of each face that is in good part certain, as far as its edges."""
        difference = self._difference
        even = difference.changed & ~self._gradients.edges
        regions = Regions.connected(even, connectivity=4)
        enclosed = regions.within(rim_of(even)).share_in(dilated(self._gradients.edges, 1)) > 0.75
        faces = regions.painted((regions.share_in(certain) > 1 / 3) & enclosed)
        return dilated(faces, 1) & difference.changed & ~difference.hard_shadows

    def _spanned_by_edges(self, likely: Mask) -> Mask:
        """What has changed within the convex hull of a chain of unexplained edges."""
        difference = self._difference
        shadows = dilated(difference.hard_shadows, 2) & ~dilated(difference.darker_than_shadows, 1)
        # A speck, such as a bowl's darkest corner, must not break the chain around it.
        explained = shadows | dilated(without_specks(difference.certain, MAX_SPECK), 2)
        edges = self._gradients.sharp & dilated(difference.changed, 1) & ~explained
        chains = borders(dilated(without_specks(edges, 8) | likely, 1))
        hulls = painted((cv2.convexHull(chain) for chain in chains), size_of(edges))
        return opened(hulls & closed(difference.changed & ~difference.shadow_gone | likely, 2), 2)

    def _spanned_by_inner_edges(self) -> Mask:
        """A hard shadow has no edges inside it. A thing that is just as grey has faces or print."""
        difference = self._difference
        inside = eroded(difference.changed & ~difference.shadow_gone, 2)
        edges = self._gradients.sharp & inside & dilated(difference.hard_shadows, 2)
        edges = without_specks(
            edges & ~dilated(without_specks(difference.certain | difference.tinted, MAX_SPECK), 4),
            8,
        )
        hulls = (cv2.convexHull(chain) for chain in borders(closed(edges, MAX_GAP)))
        spanned = painted(
            (each for each in hulls if cv2.contourArea(each) < MAX_HULL), size_of(edges)
        )
        return dilated(opened(spanned, 2), 3) & difference.changed

    def _pockets(self, parts: Mask) -> Mask:
        """What looks like a shadow between a thing's parts, such as a white label on a white table.

        It lies within their convex hull, and an edge of the picture runs along that hull.
        """
        difference = self._difference
        near = [cv2.convexHull(each) for each in borders(closed(parts, MAX_GAP))]
        hulls = painted((each for each in near if cv2.contourArea(each) < MAX_HULL), size_of(parts))
        pockets = Regions.connected(opened(hulls & ~parts, 1))
        mouths = pockets.within(rim_of(hulls))
        filled = pockets.share_in(closed(difference.changed, 1)) > 0.8
        filled &= mouths.area_in(self._near_sharp) >= 0.4 * mouths.areas
        # But not a part of a long shadow that passes between two things.
        shadows = Regions.connected(difference.hard_shadows)
        filled &= (
            pockets.mean(shadows.painted(shadows.areas.astype(np.float32))) < 6 * pockets.areas
        )
        steep = (pockets.share_in(self._gradients.steep) > 0.7) & (pockets.areas > MIN_AREA)
        printed = dilated(pockets.painted(steep), 1)
        return np.asarray(
            printed & hulls
            | dilated(pockets.painted(filled), 1) & hulls & closed(difference.changed, 2)
        )
