"""Files as owners bring them."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from kinself.errors import KinselfError
from tests.support.commands import app

CASES = Path(__file__).parents[2] / "cases"


def detect(lens, photo="photo.png", size=0.06, *flags):
    path = CASES / lens
    line = ["detect", path.with_name(photo), "--calibration", path, "--marker-size", size, *flags]
    return CliRunner().invoke(app, list(map(str, line)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("lens", "photo", "position"),
    [
        ("lens-fisheye-read-as-pinhole/ros-melodic.yaml", "photo.png", (0.18, 0.08, 0.3)),
        ("lens-fisheye-read-as-pinhole/labelled.json", "photo.png", (0.18, 0.08, 0.3)),
        ("lens-kalibr/camchain.yaml", "photo.png", (0.18, 0.08, 0.3)),
        ("lens-named-numbers/size-as-table.json", "photo.png", (0.15, 0.08, 0.35)),
        ("lens-named-numbers/matrix-as-table.json", "photo.png", (0.15, 0.08, 0.35)),
        ("lens-named-numbers/depth-camera.json", "photo-flat.png", (0.1, 0.05, 0.35)),
        ("lens-npz/calibration.npz", "photo.png", (0.15, 0.08, 0.35)),
        ("lens-distortion-key-ignored/lens.json", "photo.png", (0.15, 0.08, 0.35)),
        ("lens-realsense-factory/factory.json", "photo.png", (0.2, 0.09, 0.3)),
        ("lens-realsense-factory/named-model.json", "photo-flat.png", (0.2, 0.09, 0.3)),
    ],
)
def test_the_marker_is_found_where_it_is(lens, photo, position):
    (seen,) = json.loads(detect(lens, photo).stdout)["markers"]
    assert seen["position"] == pytest.approx(position, abs=0.0012)


def test_an_unlabelled_fisheye_is_asked_about():
    with pytest.raises(KinselfError, match="fisheye"):
        detect("lens-fisheye-read-as-pinhole/unlabelled.json")


def test_a_mirrored_picture_is_named():
    result = detect("photo-mirrored/lens.json")
    assert json.loads(result.stdout)["markers"] == [] and "mirror" in result.stderr


@pytest.mark.parametrize("photo", ["narrow.png", "wide.png"])
def test_the_margin_does_not_move_the_marker(photo):
    (seen,) = json.loads(detect("photo-narrow-margin/lens.json", photo, 0.04).stdout)["markers"]
    assert seen["position"] == pytest.approx((0.03, -0.02, 0.3), abs=0.0005)


@pytest.mark.parametrize(
    ("case", "dictionary", "said"),
    [("inverted-marker", "5X5_50", "inverted"), ("double-border", "APRILTAG_36H11", "border")],
)
def test_a_marker_that_cannot_be_used_is_explained(case, dictionary, said):
    result = detect(f"photo-{case}/lens.json", "photo.png", 0.04, "--dictionary", dictionary)
    assert json.loads(result.stdout)["markers"] == []
    assert "Marker 7" in result.stderr and said in result.stderr and "--dict" not in result.stderr
