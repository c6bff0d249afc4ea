"""Finds markers with OpenCV's ArUco detector: the known ones in small windows around them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import cv2
import numpy as np

from kinself.devices.camera.dictionaries import aruco_detector
from kinself.devices.camera.images import Image, Quad, grey

SEARCH_SECONDS = 0.35  # in a changing picture; the agent waits longer for a hidden tip marker
MAX_SEARCH_SECONDS = 1.0  # between any two full searches
MISSING_SECONDS = 10.0  # about the longest move: so long, a lost marker is sought in every frame
MAX_TRACKS = 12  # more windows would cost as much as a full search
WINDOW_MARGIN = 0.3  # on each side, as a share of the marker's extent
MIN_WINDOW_MARGIN = 12  # pixels
CLEARANCE = 4  # pixels: a marker nearer to its window's edge may be cut off
MIN_WINDOW_PERIMETER = 0.7  # of a contour, as a multiple of the window's longer side
MOVED_PIXELS = 3.0  # of a corner, since the last full search
STILL_PIXELS = 0.5  # of a corner, since the last frame
THUMBNAIL_STEP = 16  # pixels: about the smallest marker that can be read
CHANGED_LEVEL = 40  # of 255, well above a camera's noise
SAME_WINDOW_LEVEL = 20  # of 255: a sharp edge that shifts by a quarter of a pixel exceeds it


@dataclass(slots=True)
class Outlines:
    """The markers in one frame, in the order of their ids. An id may occur twice."""

    ids: list[int]
    corners: list[Quad]  # pixels
    searched: bool = False  # the whole frame was


@dataclass(slots=True)
class _Record:
    """What is kept of an earlier frame."""

    exposed: float
    outlines: Outlines
    thumbnail: Image


@dataclass(slots=True)
class _Window:
    """The part of a frame in which a marker was last decoded."""

    region: tuple[slice, slice]
    pixels: Image
    corners: Quad  # in the frame's pixels

    def unchanged_in(self, image: Image) -> bool:
        return not _differ(image[self.region], self.pixels, SAME_WINDOW_LEVEL)


class MarkerTracker:
    """For one camera's frames, in order. It searches the whole frame when:

    - a marker is not in its window, in that same frame and until it is back or long gone;
    - the markers or the picture have moved and then stand still, as when the arm has settled;
    - the markers stand still, and the picture has gone on changing for `SEARCH_SECONDS`;
    - the last full search is `MAX_SEARCH_SECONDS` old, as in every frame of a resting camera.

    A marker whose window has not changed is not decoded again, and keeps its rough corners.
    """

    def __init__(self, dictionary: str) -> None:
        self._frame_detector = aruco_detector(dictionary)
        self._window_detector = _window_detector(dictionary)
        self._searched: _Record | None = None  # the last frame that was searched in full
        self._previous: _Record | None = None
        self._velocities: list[complex] = []  # of the previous frame's markers, pixels a frame
        self._seen_at: dict[int, float] = {}
        self._windows: dict[int, _Window] = {}

    def find(self, image: Image, exposed: float) -> Outlines:
        """`image` is grey or in colour, and `exposed` is in seconds."""
        thumbnail = _thumbnail(image)
        outlines = self._track(image, thumbnail, exposed)
        if outlines is None:
            outlines = self._search(image)
            self._searched = _Record(exposed, outlines, thumbnail)
        self._remember(_Record(exposed, outlines, thumbnail))
        return outlines

    def _search(self, image: Image) -> Outlines:
        found, ids, _ = self._frame_detector.detectMarkers(grey(image))
        markers = sorted(zip(_ids(ids), found, strict=True), key=lambda marker: marker[0])
        corners = [_quad(each) for _, each in markers]
        return Outlines([marker for marker, _ in markers], corners, searched=True)

    def _track(self, image: Image, thumbnail: Image, exposed: float) -> Outlines | None:
        """The known markers, each from its window. None if a full search is needed."""
        searched = self._searched
        previous = self._previous
        if not (searched and previous and 0 <= exposed - searched.exposed < MAX_SEARCH_SECONDS):
            return None
        ids = previous.outlines.ids
        all_in_view_once = ids == sorted(self._seen_at)
        if not (all_in_view_once and 0 < len(ids) <= MAX_TRACKS):
            return None
        if thumbnail.shape != previous.thumbnail.shape:
            return None
        changed = _differ(thumbnail, searched.thumbnail)
        if changed and not _differ(thumbnail, previous.thumbnail):
            return None
        windows = {}
        for marker, before, velocity in zip(
            ids, previous.outlines.corners, self._velocities, strict=True
        ):
            window = self._windows.get(marker)
            if not (window and abs(velocity) < STILL_PIXELS and window.unchanged_in(image)):
                window = self._decode(image, marker, [corner + velocity for corner in before])
            if window is None:
                return None
            windows[marker] = window
        self._windows = windows
        outlines = Outlines(ids, [window.corners for window in windows.values()])
        still = _displacement(outlines, previous.outlines) < STILL_PIXELS
        due = changed and exposed - searched.exposed >= SEARCH_SECONDS
        if still and (due or _displacement(outlines, searched.outlines) > MOVED_PIXELS):
            return None
        return outlines

    def _decode(self, image: Image, marker: int, predicted: Quad) -> _Window | None:
        """The window around the predicted corners, if that marker is in it."""
        xs = sorted([corner.real for corner in predicted])
        ys = sorted([corner.imag for corner in predicted])
        margin = max(MIN_WINDOW_MARGIN, WINDOW_MARGIN * max(xs[-1] - xs[0], ys[-1] - ys[0]))
        left = max(0, round(xs[0] - margin))
        top = max(0, round(ys[0] - margin))
        right = max(0, round(xs[-1] + margin))
        bottom = max(0, round(ys[-1] + margin))
        region = slice(top, bottom), slice(left, right)
        window = image[region].copy()
        if not window.size:
            return None
        found, found_ids, _ = self._window_detector.detectMarkers(window)
        ids = _ids(found_ids)
        if ids.count(marker) != 1:
            return None
        corners = _quad(found[ids.index(marker)])
        height, width = window.shape[:2]
        if min([min(p.real, p.imag, width - p.real, height - p.imag) for p in corners]) < CLEARANCE:
            return None
        return _Window(region, window, [corner + complex(left, top) for corner in corners])

    def _remember(self, record: _Record) -> None:
        outlines = record.outlines
        before = self._previous.outlines if self._previous else outlines
        before = before if before.ids == outlines.ids else outlines
        pairs = zip(outlines.corners, before.corners, strict=True)
        self._velocities = [(sum(now) - sum(then)) / 4 for now, then in pairs]
        self._previous = record
        recent = {
            marker: seen_at
            for marker, seen_at in self._seen_at.items()
            if record.exposed - seen_at < MISSING_SECONDS
        }
        self._seen_at = recent | dict.fromkeys(outlines.ids, record.exposed)


def _window_detector(dictionary: str) -> cv2.aruco.ArucoDetector:
    """Only the first threshold, and no small contours. The full search finds what it misses."""
    detector = aruco_detector(dictionary)
    parameters = detector.getDetectorParameters()
    parameters.adaptiveThreshWinSizeMax = parameters.adaptiveThreshWinSizeMin
    parameters.minMarkerPerimeterRate = MIN_WINDOW_PERIMETER
    parameters.minDistanceToBorder = 0  # or it drops a marker whose white margin is cut off
    detector.setDetectorParameters(parameters)
    return detector


def _ids(found: cv2.typing.MatLike | None) -> list[int]:
    return [] if found is None else [int(marker) for marker in found.ravel().tolist()]


def _quad(corners: cv2.typing.MatLike) -> Quad:
    return [complex(x, y) for x, y in corners.reshape(4, 2).tolist()]


def _displacement(outlines: Outlines, earlier: Outlines) -> float:
    """The furthest that a corner has moved, in pixels. Both have the same markers."""
    pairs = zip(chain(*outlines.corners), chain(*earlier.corners), strict=True)
    return max([abs(now - then) for now, then in pairs])


def _thumbnail(image: Image) -> Image:
    sparse = image[::THUMBNAIL_STEP, ::THUMBNAIL_STEP]
    return np.array(sparse if image.ndim == 2 else sparse[..., 1])  # green stands for grey


def _differ(image: Image, other: Image, level: int = CHANGED_LEVEL) -> bool:
    return image.shape != other.shape or cv2.norm(image, other, cv2.NORM_INF) > level
