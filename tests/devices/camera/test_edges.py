"""A marker's edge stays where it is, whatever its margin, the exposure and the blur."""

import numpy as np
import pytest

from kinself.devices.camera.detector import MarkerDetector
from kinself.devices.camera.dictionaries import (
    marker_cells,
    unreadable_markers,
    why_none_was_found,
)
from kinself.devices.camera.options import CameraOptions
from kinself.geometry import norm
from tests.support.photos import marker, photograph, pose, webcam, with_noise

LENS = webcam()
POSES = [
    pose((-0.06, -0.035, 0.2), (0.1, 0.1, 0.2)),
    pose((0.09, -0.06, 0.3), (0.7, -0.3, 1.3)),
    pose((0.0, 0.08, 0.35), (-0.2, 0.6, -2.0)),
]


def errors(detections):
    assert [seen.id for seen in detections.markers] == [0, 1, 2]
    return [norm(seen.position - POSES[seen.id][:3, 3]) for seen in detections.markers]


def detect(image, **options):
    return MarkerDetector(LENS, CameraOptions(**options)).detect(image)


@pytest.mark.parametrize("around", [10, 130])
@pytest.mark.parametrize("margin", [0.15, 0.3, 0.45])
def test_a_narrow_margin(rng, margin, around):
    sheets = [(marker(n, margin=margin, around=around), at) for n, at in enumerate(POSES)]
    assert max(errors(detect(photograph(LENS, sheets, rng)))) < 0.001


def test_a_margin_that_is_narrow_on_two_sides(rng):
    sheets = [(marker(n, around=10), at) for n, at in enumerate(POSES)]
    for (picture, _), _ in sheets:
        picture[:110] = picture[:, :110] = 10
    assert max(errors(detect(photograph(LENS, sheets, rng)))) < 0.001


@pytest.mark.parametrize(
    ("gain", "gamma", "blur", "margin"),
    [(1, 0.45, 1, 1), (2.5, 1, 1, 1), (0.2, 1.5, 1, 1), (1, 1, 2, 1), (1.2, 0.45, 1, 0.3)],
)
def test_exposure_and_blur(rng, gain, gamma, blur, margin):
    sheets = [(marker(n, margin=margin, around=10), at) for n, at in enumerate(POSES)]
    image = photograph(LENS, sheets, rng, blur, response=lambda light: gain * light**gamma)
    assert max(errors(detect(image))) < 0.001


def test_followed_markers_are_as_true_and_follow_a_change_of_light(rng):
    sheets = [(marker(n, margin=0.3, around=10), at) for n, at in enumerate(POSES)]
    usual, bright = (photograph(LENS, sheets, response=lambda x, k=k: k * x) for k in (0.8, 2.5))
    detector = MarkerDetector(LENS, CameraOptions())
    frames = [with_noise(image, rng) for image in [usual] * 4 + [bright] * 4]
    worst = [max(errors(detector.detect(frame, n / 30))) for n, frame in enumerate(frames)]
    assert max(worst[:4] + worst[5:]) < 0.001  # the frame after a change is searched


@pytest.mark.parametrize("dictionary", ["APRILTAG_36H11", "5X5_50"])
@pytest.mark.parametrize("distance", [0.15, 0.2, 0.3, 0.5])
def test_a_double_border_is_named_and_never_taken_for_a_single_one(rng, dictionary, distance):
    cells = np.pad(np.pad(marker_cells(dictionary, 7), 1), 2, constant_values=255)
    sheet = cells.repeat(20, 0).repeat(20, 1), 0.055
    image = photograph(LENS, [(sheet, pose((0, 0, distance), (0.3, 0, 0.2)))], rng)
    detections = detect(image, dictionary=dictionary)
    assert not detections.markers and "border" in detections.warnings[0]
    assert f"--dictionary {dictionary}." not in why_none_was_found(image, dictionary)


def test_an_inverted_marker_is_named_also_beside_a_sound_one(rng):
    picture, width = marker(7)
    sheets = [((~picture, width), POSES[0]), (marker(0), POSES[1])]
    (sentence,) = unreadable_markers(photograph(LENS, sheets, rng), "5X5_50")
    assert "Marker 7" in sentence and "inverted" in sentence
    assert detect(photograph(LENS, sheets[:1], rng)).warnings == [sentence]
    assert not unreadable_markers(photograph(LENS, sheets[1:], rng), "5X5_50")
