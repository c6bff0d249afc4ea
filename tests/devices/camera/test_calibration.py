import itertools

import cv2
import numpy as np
import pytest

from kinself.cli.commands.camera import name_calibration
from kinself.devices.camera.calibration import CalibrationViews
from kinself.devices.camera.calibration_capture import from_frames, from_photos
from kinself.devices.camera.charuco import BoardView
from kinself.devices.camera.intrinsics_file import read_lens, write_lens
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.source import Frame
from kinself.errors import KinselfError
from kinself.geometry import so3_exp
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.settings import section
from tests.support.live import run_kinself
from tests.support.photos import board_photos, webcam

LENS = webcam()


@pytest.fixture(scope="module")
def photos():
    return list(board_photos(LENS, np.random.default_rng(1), count=16))


def saved(folder, photos):
    for number, photo in enumerate(photos):
        cv2.imwrite(str(folder / f"{number:02}.JPG"), photo)
    return folder


class FakeSource:
    """Gives these images as frames, and then ends."""

    def __init__(self, images):
        self._images = iter(images)
        self.ended = False

    def take(self, _seconds):
        image = next(self._images, None)
        self.ended = image is None
        return None if self.ended else Frame(image, 0)


@pytest.mark.slow
def test_a_folder_gives_the_focal_length_to_one_percent(tmp_path, photos):
    (tmp_path / "broken.png").write_text("no picture")
    out = tmp_path / "camera.yaml"
    code, _, errors = run_kinself("calibrate", saved(tmp_path, photos), "--out", out)
    assert code == 0 and "of the picture covered" in errors and "broken.png" in errors
    assert np.diag(read_lens(out).matrix) == pytest.approx(np.diag(LENS.matrix), rel=0.01)
    corner = np.array([[40.0, 40]])
    assert np.abs(LENS.pixels(read_lens(out).rays(corner)) - corner).max() < 2


@pytest.mark.slow
def test_live_frames_end_by_themselves_and_count_only_at_rest(photos):
    film = FakeSource(image for photo in photos * 2 for image in (photo, photo))
    assert from_frames(film).lens.focal == pytest.approx(LENS.focal, rel=0.01) and not film.ended
    with pytest.raises(KinselfError, match="never seen at rest"):
        from_frames(FakeSource(photos))


def test_one_photo_of_a_bent_board_is_left_out(tmp_path, photos):
    result = from_photos(saved(tmp_path, [bent(photos[0]), *photos[1:]]))
    assert result.views == 15 and result.lens.focal == pytest.approx(LENS.focal, rel=0.01)


def bent(photo):
    y, x = np.indices(photo.shape, np.float32)
    return cv2.remap(photo, x + 2.5 * np.sin(y / 25), y + 2.5 * np.sin(x / 25), cv2.INTER_LINEAR)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda photos, _: photos[::3], "6 of 10"),
        (lambda photos, _: photos[:1] * 12, "1 of 10"),
        (lambda photos, _: map(bent, photos), "something flat"),
        (lambda photos, _: [photos[0], photos[1][:400]], "one resolution"),
        (lambda photos, _: [photos[0] * 0], "No photo"),
        (lambda _, rng: board_photos(LENS, rng, 11, tilt=0), "Tilt the board"),
        (lambda _, rng: itertools.islice(board_photos(LENS, rng, 40), 11), "picture's top"),
    ],
)
@pytest.mark.slow
def test_a_poor_set_is_refused_with_advice(tmp_path, photos, rng, spoil, advice):
    with pytest.raises(KinselfError, match=advice):
        from_photos(saved(tmp_path, spoil(photos, rng)))


def test_a_lens_of_130_degrees_is_fitted_as_a_fisheye(rng, tmp_path):
    matrix = np.array([[560, 0, 645], [0, 560, 355], [0, 0, 1.0]])
    lens = CameraIntrinsics(matrix, np.array([0.02, -0.01, 0, 0]), (1280, 720), fisheye=True)
    board = np.column_stack([0.025 * (np.mgrid[:8, :5].reshape(2, -1).T - [3.5, 2]), np.zeros(40)])
    views = CalibrationViews(*lens.size)
    while len(views.views) < 30:
        towards = so3_exp(rng.uniform(-1, 1, 3) * [0.5, 1, 0])
        tilted = so3_exp(rng.uniform(-0.5, 0.5, 3))
        pixels = lens.project((board @ tilted.T + [0, 0, 0.3]) @ towards.T)
        if ((pixels > 0) & (pixels < lens.size)).all():
            views.add(BoardView(ids=np.arange(40), points=board, pixels=rng.normal(pixels, 0.1)))
    write_lens(tmp_path / "camera.yaml", views.calibrate().lens, "")
    found = read_lens(tmp_path / "camera.yaml")
    assert found.fisheye and found.focal == pytest.approx(560, rel=0.003)


@pytest.mark.parametrize("text", ['tip = "7"', "[webcam]  # mine\r\nfps = 10\r\n[servos]\r\n"])
def test_a_new_calibration_is_named_in_the_settings(tmp_path, text):
    (path := tmp_path / "kinself.toml").write_text(text, newline="")
    assert name_calibration(path, tmp_path / "camera.yaml", "webcam")
    assert section(path, "webcam", CameraOptions).calibration == tmp_path / "camera.yaml"
    assert all(line in path.read_text() for line in text.splitlines())
