"""Which of camera and base marker has moved, from views alone."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kinself.perception.base_frame import BaseFrame, BaseFrameState
from kinself.perception.frames import FrameResolver
from kinself.perception.sighting import View
from kinself.perception.witness_residuals import ExpectedHand
from tests.support.corners import BASE_FROM_CAMERA, looking, pose, view_of

NUDGE = pose(0.02, -0.01, 0, 0, 0, 0.15)
BUMP = pose(0.02, 0, 0.01, 0.02, 0.03, 0)
CUBE = pose(0.2, -0.1, 0.04, 0, 0, 2.5)


class Room:
    """Does what the daemon does, with a hand at x and a perfect model. Tests change the truth."""

    def __init__(self, rng, corners=True):
        self.rng, self.corners = rng, corners
        self.cameras = {"a": BASE_FROM_CAMERA}
        self.markers = {"0": np.eye(4)}
        self.frames = FrameResolver("7", "0", None)
        self.base = BaseFrame(self.frames)
        self.told = []
        self.model_error = np.eye(4)
        for x in np.linspace(0.1, 0.2, 20):
            self.tip_error(x)

    def restart(self):
        saved = json.dumps(self.base.state.model_dump(mode="json"), allow_nan=False)
        self.base = BaseFrame(self.frames, BaseFrameState.model_validate_json(saved))

    def look(self, x, name="a", *, hand=True, known=False):
        true = pose(x, -0.2, 0.1, -1.2, 0.3, 0)
        markers = self.markers | ({"7": true} if hand else {})
        poses, image = view_of(markers, self.cameras[name], self.rng, noise=0.02)
        view = View.of(name, poses, image if self.corners else None)
        joints, expected = np.array([x]), ExpectedHand((self.model_error @ true)[None], 0.001)
        self.base.add_sample(view, joints)
        placed = self.base.confirm(view, joints, expected)
        if self.base.has_shifted(view):
            placed = self.base.decide(view, joints, expected, marker_known=known, may_wait=True)
            self.told.append(placed and placed.moved)
        view = self.base.corrected(view, confirmed=bool(placed))
        images = {name: view.image} if view.image else {}
        return self.frames.resolve({name: view.poses}, images), true

    def tip_error(self, x, name="a"):
        placed, true = self.look(x, name)
        return None if placed.tip is None else np.linalg.norm(placed.tip[:3, 3] - true[:3, 3])


@pytest.fixture(params=["corners", "poses"])
def room(rng, request):
    return Room(rng, request.param == "corners")


def test_the_frame_stays_through_many_nudges_bumps_and_restarts(room):
    for x in np.linspace(0.1, 0.2, 4):
        room.markers["0"] = room.markers["0"] @ NUDGE
        assert room.tip_error(x) < 0.003
        room.restart()
        room.cameras["a"] = room.cameras["a"] @ BUMP
        assert room.tip_error(x + 0.02) < 0.003
    assert room.told == ["marker", "camera"] * 4
    assert_allclose(room.base.state.base_from_marker, room.markers["0"], atol=0.005)


def test_a_creeping_marker_does_not_take_the_frame_along(room):
    for step in range(40):
        room.markers["0"] = room.markers["0"] @ pose(0.0005, 0, 0, 0, 0, 0.003)
        assert room.tip_error(0.1 + 0.01 * (step % 7)) < 0.004
    assert set(room.told) == {"marker"}


@pytest.mark.parametrize("moved", ["marker", "camera"])
def test_a_second_marker_decides_while_the_hand_is_hidden(room, moved):
    room.markers["3"] = CUBE
    room.look(0.1)
    if moved == "marker":
        room.markers["0"] = NUDGE
    else:
        room.cameras["a"] = BASE_FROM_CAMERA @ BUMP
    assert_allclose(room.look(0.15, hand=False)[0].markers["3"][:3, 3], CUBE[:3, 3], atol=0.003)
    assert room.told == [moved]


def test_markers_that_slide_together_wait_for_the_hand(room):
    room.markers["3"] = CUBE
    room.look(0.1)
    room.markers = {key: NUDGE @ at for key, at in room.markers.items()}
    assert room.look(0.15, hand=False)[0].camera is None
    assert room.tip_error(0.15) < 0.003
    assert room.told == [None, "marker"]


def test_a_small_bump_with_the_base_hidden_shows_on_the_standing_hand(room):
    base = room.markers.pop("0")
    assert room.tip_error(0.15) < 0.002
    room.cameras["a"] = BASE_FROM_CAMERA @ pose(0.005, 0, 0, 0, 0, 0)
    assert room.tip_error(0.15) is None and room.tip_error(0.18) is None
    room.markers["0"] = base
    errors = [room.tip_error(x) for x in (0.18, 0.12, 0.2)]
    assert errors[-1] is not None and max(error or 0 for error in errors) < 0.002


def test_a_camera_that_never_sees_the_hand_learns_of_a_nudge_from_another(room):
    room.cameras["b"] = looking([0.5, -0.4, 0.5], [0.1, 0, 0])
    room.cameras["c"] = looking([-0.2, 0.3, 0.5], [0.1, 0, 0])
    for x in np.linspace(0.1, 0.2, 10):
        room.look(x, "b", hand=False)
    room.markers = {"0": NUDGE}
    room.look(0.1)
    for name in "bc":
        placed, _ = room.look(0.1, name, hand=False, known=True)
        assert_allclose(placed.camera, room.cameras[name], atol=0.006)
    assert room.told == ["marker", "marker"] and room.base.state.nudges == 1


@pytest.mark.parametrize("slide", [(0.008, 0), (0, 0.008), (-0.006, 0.006)])
def test_a_small_nudge_is_not_lost_in_a_bump(room, slide):
    room.look(0.2)
    room.markers["0"] = pose(*slide, 0, 0, 0, 0)
    room.cameras["a"] = BASE_FROM_CAMERA @ BUMP
    errors = [room.tip_error(x) for x in (0.2, 0.1, 0.25, 0.15, 0.22, 0.12)]
    assert max(error or 0 for error in errors) < 0.003
    assert room.told[-1] == "both"


def test_a_wrong_model_does_not_move_the_frame_after_a_nudge(room):
    room.model_error = pose(0.03, 0.01, 0, 0, 0, 0.05)
    room.look(0.2)
    room.markers["0"] = NUDGE
    errors = [room.tip_error(x) for x in (0.1, 0.25, 0.15, 0.22, 0.12, 0.18)]
    assert max(error for error in errors if error is not None) < 0.003
    assert room.told[-1] == "marker"
