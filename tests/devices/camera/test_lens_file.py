import contextlib
import json

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.devices.camera.intrinsics_file import read_lens, write_lens
from kinself.errors import KinselfError
from kinself.perception.intrinsics import CameraIntrinsics
from tests.support.photos import webcam

LENS = webcam()
MATRIX = "camera_matrix: [500, 0, 320, 0, 500, 240, 0, 0, 1]\n"


def assert_same(lens):
    assert np.allclose(lens.matrix, LENS.matrix) and np.allclose(lens.distortion, LENS.distortion)
    assert lens.size == LENS.size


@pytest.mark.parametrize("suffix", [".yml", ".xml", ".json"])
@pytest.mark.parametrize("spell", [str.lower, str.title])
def test_what_opencv_writes(tmp_path, suffix, spell):
    path = tmp_path / f"camera{suffix}"
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    storage.write("calibration_time", "Tue: 12:00")
    storage.write(spell("image_width"), 640)
    storage.write(spell("image_height"), 480)
    storage.write(spell("camera_matrix"), LENS.matrix)
    storage.write(spell("distortion_coefficients"), LENS.distortion[:, None])
    storage.release()
    assert_same(read_lens(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_camera_info_comes_back_however_an_editor_saved_it(tmp_path, encoding):
    path = tmp_path / "camera.yaml"
    write_lens(path, LENS, "Küche")
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert_same(read_lens(path))


def test_a_ros_message_and_plain_rows(tmp_path):
    fields = {"K": LENS.matrix.tolist(), "D": LENS.distortion.tolist(), "width": 640, "height": 480}
    (path := tmp_path / "camera.json").write_text(json.dumps(fields, indent="\t"))
    assert_same(read_lens(path))


def test_an_earlier_calibration_is_kept(tmp_path):
    (path := tmp_path / "camera.yaml").write_text(MATRIX)
    assert write_lens(path, LENS, "new").read_text() == MATRIX


def test_a_file_without_a_size_fits_only_frames_centred_on_its_axis(tmp_path):
    (path := tmp_path / "camera.yml").write_text("%YAML:1.0\n" + MATRIX)
    assert read_lens(path).for_frame(640, 480).focal == 500
    with pytest.raises(KinselfError, match=r"1280x960.*about 640x480"):
        read_lens(path).for_frame(1280, 960)


def test_a_fisheye_lens(tmp_path):
    (path := tmp_path / "camera.yaml").write_text(
        MATRIX + "distortion_model: equidistant\ndistortion_coefficients: [0.1, 0, 0, 0]"
    )
    pixel = np.array([[320 + 500 * 0.8 * (1 + 0.1 * 0.8**2), 240]])
    assert np.allclose(read_lens(path).rays(pixel), [np.tan(0.8), 0])
    assert np.allclose(read_lens(path).pixels(np.array([[np.tan(0.8), 0]])), pixel)


@given(st.floats(0, 639), st.floats(0, 479))
def test_rays_and_pixels_are_inverses_at_any_scale(x, y):
    ray = LENS.rays(np.array([[x, y]]))
    assert np.allclose(LENS.pixels(ray), (x, y), atol=0.01)
    assert np.allclose(LENS.for_frame(1280, 960).pixels(ray), (2 * x + 0.5, 2 * y + 0.5), atol=0.02)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no camera_matrix"),
        ("<opencv_storage>", "not a camera calibration"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "not a camera calibration"),
        ("- " * 2000, "not a camera calibration"),
        (MATRIX.replace("500", "0"), "above 0"),
        (MATRIX.replace("320", "nan"), "finite"),
        ("camera_matrix: [500, 0, 0, 0, 500, 0, 320, 240, 1]", "fx 0 cx"),
        (MATRIX + "D: [1, 2, 3]", "3 distortion coefficients"),
        (MATRIX + "dist_values: [1, 2, 3, 4]", "rename"),
        (MATRIX + "distortion_model: omni", "plumb_bob"),
        (MATRIX + "camera_model: omni", "plumb_bob"),
        (MATRIX + "distortion: distortion.ftheta\ncoeffs: [0.9, 0, 0, 0, 0]", "plumb_bob"),
        (MATRIX + "left_distortion: [0.1, 0, 0, 0, 0]", "'left_distortion' is not understood"),
        (MATRIX + "verzeichnung: [-0.3, 0.1, 0, 0, 0]", "'verzeichnung' is not understood"),
        (MATRIX + "radial: [0.1, 0.2]", "'radial' is not understood"),
        (MATRIX + "distortion: {k1: 0.1, b1: 0.2}", "'distortion.b1' is not understood"),
        (MATRIX + "k1: 0.1\nk2: 0\nk3: 0\nk4: 0.1", "fisheye"),
        (MATRIX + "D: [0.1, 0, 0, 0, 0]\nk1: 0.3", "differ"),
        (MATRIX + "image_width: 640", "only one of"),
        (MATRIX + "binning_x: 2", "binning"),
        (MATRIX + MATRIX.replace("500", "600"), "twice"),
        (f"left:\n  {MATRIX}right:\n  {MATRIX.replace('500', '600')}", "two cameras"),
        ("fx: 500\nfy: 500\ncx: 320", "lacks cy"),
        ("a: &a [{x: 1}" + ", *a" * 30 + "]", "not a camera calibration"),
        (MATRIX + "image_width: 0\nimage_height: 0", "image_width"),
    ],
    ids=lambda text: text[-20:],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, text, complaint):
    (path := tmp_path / "camera.yaml").write_text(text)
    with pytest.raises(KinselfError, match=complaint):
        read_lens(path)


@given(st.integers(0, 60), st.text("[]{}:,-&*!<>\n 1ae.", max_size=6))
def test_a_damaged_file_is_read_or_refused(tmp_path, place, junk):
    (path := tmp_path / "camera.yaml").write_text(MATRIX[:place] + junk + MATRIX[place:])
    with contextlib.suppress(KinselfError):
        lens = read_lens(path)
        assert (
            isinstance(lens, CameraIntrinsics) and np.isfinite(lens.matrix).all() and lens.focal > 0
        )


@pytest.mark.parametrize(
    "text",
    [
        "Camera.fx: 500\nCamera.fy: 500\nCamera.cx: 320\nCamera.cy: 240\nCamera.k1: -0.2\n"
        "Camera.width: 640\nCamera.height: 480",
        '{"fl_x": 500, "fl_y": 500, "cx": 320, "cy": 240, "k1": -0.2, "w": 640, "h": 480}',
        "camera:\n  " + MATRIX + "  distCoeffs: [[-0.2, 0, 0, 0, 0]]\n  resolution: 640x480\n"
        "board: {width: 9, height: 6}",
        MATRIX + "dist: [-0.2, 0, 0, 0, 0]\nimage_shape: [480, 640, 3]\nmodel: Logitech C920",
        MATRIX
        + "d: [-0.2, 0, 0, 0, 0]\nwidth: 640\nheight: 480\nroi: {width: 0, height: 0}\n---\n",
    ],
    ids=lambda text: text[-20:],
)
def test_other_spellings_give_the_whole_lens(tmp_path, text):
    (path := tmp_path / "camera.yaml").write_text(text)
    lens = read_lens(path, pytest.fail)
    assert (lens.focal, lens.size, list(lens.distortion)) == (500, (640, 480), [-0.2, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("text", "said"), [(MATRIX, "no distortion"), (MATRIX + "D: [0.1, 0, 0, 0]", "fisheye")]
)
def test_what_is_assumed_is_said(tmp_path, text, said):
    (path := tmp_path / "camera.yaml").write_text(text)
    read_lens(path, (notes := []).append)
    assert said in notes[0]


def test_a_pickled_array_is_not_opened_and_not_passed_over(tmp_path):
    ragged = np.array([[1], [2, 3]], dtype=object)
    np.savez(tmp_path / "a.npz", mtx=LENS.matrix, dist=LENS.distortion, rvecs=ragged)
    assert np.allclose(read_lens(tmp_path / "a.npz").distortion, LENS.distortion)
    np.savez(tmp_path / "b.npz", mtx=LENS.matrix, dist=ragged)
    with pytest.raises(KinselfError, match="dist must be"):
        read_lens(tmp_path / "b.npz")


@pytest.mark.parametrize("escape", [r"\U99999999", r"\U00110000"])
def test_an_escape_that_is_no_character_is_refused(tmp_path, escape):
    (path := tmp_path / "lens.yaml").write_text(f'camera_name: "{escape}"')
    with pytest.raises(KinselfError, match="not a camera calibration"):
        read_lens(path)


@pytest.mark.parametrize(
    "more",
    [
        "features:\n  - { x:167, y:49, lbp:[ 1, 0, 1 ] }",  # as OpenCV writes it
        "image_points: [" + "1," * 500_000 + "]",
        "first: &size 3\nsecond: *size",
    ],
    ids=["flow", "long", "alias"],
)
def test_other_yaml_beside_the_lens_is_passed_over(tmp_path, more):
    (path := tmp_path / "lens.yaml").write_text(f"K: [900, 0, 640, 0, 900, 360, 0, 0, 1]\n{more}")
    assert read_lens(path).focal == 900


@pytest.mark.parametrize(
    "text", ["a: *nothing", "a: &a [*a]", "[1]: 2", "[" * 100_000], ids=range(4)
)
def test_yaml_that_is_no_tree_of_names_is_refused(tmp_path, text):
    (path := tmp_path / "lens.yaml").write_text(text)
    with pytest.raises(KinselfError, match="not a camera calibration"):
        read_lens(path)


@pytest.mark.parametrize(
    "lines",
    [
        "camera_distortion:",
        "lensDistortionCoefficients:",
        "dist_coef:",
        "model: RS2_DISTORTION_MODIFIED_BROWN_CONRADY\ncoeffs:",
        "distortion: Inverse Brown Conrady\ncoeffs:",
    ],
)
def test_distortion_by_its_other_names(tmp_path, lines):
    (path := tmp_path / "camera.yaml").write_text(f"{MATRIX}{lines} [-0.3, 0.1, 0, 0, 0.02]")
    assert read_lens(path).distortion.tolist() == [-0.3, 0.1, 0, 0, 0.02]
