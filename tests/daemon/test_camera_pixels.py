import asyncio
import json
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kinself.daemon import frame_history, observations
from kinself.daemon.observations import ObservationBuffer
from kinself.errors import Refusal
from kinself.geometry import invert
from kinself.perception.corners import CameraCalibration
from kinself.perception.frames import FrameResolver
from kinself.protocol.codec import encode
from tests.support.corners import BASE_FROM_CAMERA, LENS, looking, observation_of, pose

BASE = {"0": np.eye(4)}
HAND = {"7": pose(0.15, -0.2, 0.1, -1.2, 0.3, 0)}
CUBE = {"3": pose(0.2, -0.1, 0.04, 0, 0, 2.5)}
BUMPED = BASE_FROM_CAMERA @ pose(0.02, 0, 0, 0, 0.03, 0)


@pytest.fixture
def clock(monkeypatch):
    clock = Mock(monotonic=Mock(return_value=100.0))
    for module in observations, frame_history:
        monkeypatch.setattr(module, "time", clock)
    return clock.monotonic


@pytest.fixture
def frames():
    return FrameResolver("7", "0", None)


@pytest.fixture
def cameras(frames, clock):
    return ObservationBuffer(frames, Mock())


@pytest.fixture
def show(cameras, clock):
    def show(markers, count=5, name="webcam", **viewing):
        for _ in range(count):
            clock.return_value += 0.1
            cameras.on_observation(name, encode(observation_of(markers, **viewing)), False)

    return show


def pixel_of(point, camera=BASE_FROM_CAMERA):
    return LENS.project((invert(camera) @ [*point, 1])[:3])


def test_a_pixel_is_located_at_its_height_even_after_a_bump(cameras, show):
    point = [0.2, -0.1, 0.04]
    for camera in (BASE_FROM_CAMERA, BUMPED):
        show(BASE, camera=camera)
        assert_allclose(cameras.locator.locate(pixel_of(point, camera), 0.04), point, atol=1e-6)


@pytest.mark.parametrize(
    ("viewing", "asked", "said"),
    [
        ({}, [(1500, 10)], "outside the picture of 1280x720"),
        ({}, [(600, 400), 40], "above the camera"),
        ({}, [(600, 400), 0, "webcm"], "Did you mean 'webcam'"),
        ({"calibrated": False}, [(600, 400)], "kinself learn"),
        ({"camera": looking([0.4, 0.35, 0.1], [0, 0, 0.05])}, [(600, 5)], "above the horizon"),
    ],
)
def test_what_cannot_be_located_is_refused_with_the_remedy(cameras, show, viewing, asked, said):
    show(BASE, **viewing)
    with pytest.raises(Refusal, match=said):
        cameras.locator.locate(*asked)


def test_locating_needs_one_live_camera_that_sends_pixels(cameras, show, clock):
    cameras.on_observation("old", b'{"markers": []}', False)
    with pytest.raises(Refusal, match="sends no `size`"):
        cameras.locator.locate((5, 5))
    show({})
    with pytest.raises(Refusal, match="does not see the base marker"):
        cameras.locator.locate((5, 5))
    show(BASE, name="side")
    with pytest.raises(Refusal, match="side, webcam"):
        cameras.locator.locate((5, 5))
    clock.return_value += 60
    with pytest.raises(Refusal, match="No camera is sending"):
        cameras.locator.locate((5, 5), camera="side")


def test_a_known_height_places_a_marker_whose_size_is_wrong(cameras, show):
    seen = observation_of(BASE | CUBE).model_dump()
    seen["markers"][1]["side"] = 0.038
    cameras.on_observation("webcam", encode(observations.Observation(**seen)), False)
    assert np.abs(cameras.locator.base_from("3") - CUBE["3"]).max() > 0.015
    assert_allclose(cameras.locator.marker_at_height("3", 0.04), CUBE["3"], atol=1e-6)
    assert cameras.locator.marker_at_height("4", 0.04) is None


def test_a_marker_outlasts_a_dropout_but_not_its_removal(cameras, show):
    show(BASE | CUBE)
    show(BASE, 1)
    assert_allclose(cameras.locator.base_from("3"), CUBE["3"], atol=1e-6)
    show(BASE, 10)
    assert list(cameras.locator.in_base_frame()) == ["0"]
    assert cameras.locator.marker_at_height("3", 0.04) is None
    with pytest.raises(Refusal, match="'3' is not in view"):
        cameras.locator.base_from("3")


@pytest.mark.parametrize("returns", [True, False])
async def test_a_goal_waits_for_a_new_sight_of_its_marker(cameras, show, returns):
    show(BASE | CUBE)
    refreshing = asyncio.create_task(cameras.refresh("3"))
    for markers in [BASE] * 4 + [BASE | CUBE if returns else BASE] * 10:
        for _ in range(5):
            await asyncio.sleep(0)
        show(markers, 1)
    if returns:
        await refreshing
    else:
        with pytest.raises(Refusal, match="'3' is not in view"):
            await refreshing


def test_nothing_is_placed_through_a_lens_that_is_no_longer_known(cameras, frames, show):
    frames.calibrations = [
        CameraCalibration(camera="webcam", size=(1920, 1080), reported=None, lens=LENS.message)
    ]
    show(BASE | CUBE | HAND, calibrated=False)
    assert cameras.locator.hand_since(0) is None
    with pytest.raises(Refusal, match="measures the lens"):
        cameras.locator.base_from("3")


async def test_corners_at_rest_end_a_look_early_and_moving_ones_do_not(
    cameras, frames, show, clock
):
    show(BASE | HAND)
    looking = asyncio.create_task(cameras.look(clock(), settle=0.3))
    for step in (1, 2, 3, 3, 3):
        assert not looking.done()
        final = pose(0.001 * step, 0, 0, 0, 0, 0) @ HAND["7"]
        show(BASE | {"7": final}, 1)
        for _ in range(10):
            await asyncio.sleep(0)
    assert_allclose(frames.resolve(*looking.result()).tip, final, atol=1e-5)


def test_the_list_gives_the_lens_and_the_pose(cameras, show):
    show(BASE)
    show(BASE, name="new", calibrated=False)
    new, webcam = cameras.locator.known_cameras()
    assert (new.lens_source, webcam.lens_source, webcam.lens) == ("guessed", "given", LENS.message)
    assert_allclose(webcam.position, BASE_FROM_CAMERA[:3, 3], atol=1e-6)


def test_corners_that_run_the_other_way_are_named_and_the_pose_is_used(frames):
    seen = observation_of(BASE | CUBE).model_dump()
    seen["markers"][1]["corners"] = seen["markers"][1]["corners"][::-1]
    cameras = ObservationBuffer(frames, publisher := Mock())
    cameras.on_observation("a", json.dumps(seen).encode(), False)
    assert "clockwise" in publisher.warn.call_args.args[1]
    assert_allclose(cameras.locator.base_from("3"), CUBE["3"], atol=1e-6)


def test_a_pixel_is_the_fixed_cameras_and_no_other_stands_in(cameras, frames, show, clock):
    on_wrist = observation_of(BASE).model_copy(update={"mount": "arm"})
    cameras.on_observation("wrist", encode(on_wrist), False)
    with pytest.raises(Refusal, match="No fixed camera"):
        cameras.locator.camera_of_pixel(None)
    show(BASE, name="left")
    assert cameras.locator.camera_of_pixel(None).camera == "left"
    show(BASE, name="right")
    with pytest.raises(Refusal, match="left, right"):
        cameras.locator.camera_of_pixel(None)
    frames.camera = "left"
    clock.return_value += 10
    show(BASE, name="right")
    with pytest.raises(Refusal, match="'left' is not sending"):
        cameras.locator.camera_of_pixel(None)
