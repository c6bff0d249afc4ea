"""OpenCV's marker dictionaries, and its detector as kinself sets it."""

from __future__ import annotations

import cv2
import numpy as np

from kinself.devices.camera.images import Image, grey
from kinself.devices.camera.options import DICTIONARIES
from kinself.errors import KinselfError


def dictionary_named(name: str) -> cv2.aruco.Dictionary:
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}"))


def marker_cells(dictionary: str, marker: int) -> Image:
    """One pixel for each cell, with the black border and without the white margin."""
    codes = dictionary_named(dictionary)
    if not 0 <= marker < len(codes.bytesList):
        raise KinselfError(
            f"{dictionary} has the ids 0 to {len(codes.bytesList) - 1}, so not {marker}. "
            "Choose another id, or a larger dictionary."
        )
    return np.asarray(codes.generateImageMarker(marker, codes.markerSize + 2))


def aruco_detector(dictionary: str, border: int = 1) -> cv2.aruco.ArucoDetector:
    parameters = cv2.aruco.DetectorParameters()
    parameters.markerBorderBits = border
    parameters.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    # Two thresholds, of 5 and 21 pixels, find as many markers as OpenCV's three.
    parameters.adaptiveThreshWinSizeMin = 5
    parameters.adaptiveThreshWinSizeStep = 16
    return cv2.aruco.ArucoDetector(dictionary_named(dictionary), parameters)


def unreadable_markers(image: Image, dictionary: str) -> list[str]:
    """A sentence for each reason why markers of this dictionary are in view but not found."""
    picture = grey(image)
    usual = _ids(picture, dictionary)
    sentences = []
    if not usual and _ids(cv2.flip(picture, 1), dictionary):
        sentences.append(
            "The picture is a mirror image. Turn mirroring off in the camera or its app."
        )
    faults = {
        "it is inverted, white on black": _ids(~picture, dictionary),
        "its black border is two cells wide, as on Kalibr's grids": _ids(picture, dictionary, 2),
    }
    for fault, ids in faults.items():
        if unused := ids - usual:
            sentences.append(
                f"Marker {min(unused)} is not used: {fault}. Print one with `kinself markers`."
            )
    return sentences


def why_none_was_found(image: Image, dictionary: str) -> str:
    """Advice for a picture in which `unreadable_markers` finds none either."""
    family, _, count = dictionary.rpartition("_")
    contained = [f"{family}_{n}" for n in (50, 100, 250) if count.isdecimal() and n < int(count)]
    others = [name for name in DICTIONARIES if name not in (dictionary, *contained)]
    detector = cv2.aruco.ArucoDetector([dictionary_named(name) for name in others])
    outlines, _, _, indices = detector.detectMarkersMultiDict(grey(image))
    if outlines:  # the one that finds the most markers; of several that do, the smallest
        return f"Try --dictionary {others[np.bincount(np.ravel(indices).astype(int)).argmax()]}."
    return "A marker must be whole, sharp, free of glare and 20 pixels wide, with a white margin."


def _ids(picture: cv2.typing.MatLike, dictionary: str, border: int = 1) -> set[int]:
    ids = aruco_detector(dictionary, border).detectMarkers(picture)[1]
    return set() if ids is None else {int(marker) for marker in np.ravel(ids)}
