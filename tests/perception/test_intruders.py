"""Who counts as an intruder, on outlines that are projected from solids on a table."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from kinself.devices.sim.table_camera import LENS, SIZE
from kinself.geometry import cross, normalize, so3_exp, transform
from kinself.perception.intruders.tracker import IntruderTracker
from kinself.perception.intruders.view import ReachView
from kinself.perception.placed_camera import PlacedCamera

EYE = np.array([0.55, -0.35, 0.5])
FORWARD = normalize([0.1, 0, 0.08] - EYE)
RIGHT = normalize(cross(FORWARD, np.array([0, 0, 1.0])))
POSE = transform(EYE, np.column_stack([RIGHT, cross(FORWARD, RIGHT), FORWARD]))
VIEW = ReachView(PlacedCamera(LENS, POSE), SIZE, np.zeros(2), 0.4)
AWAY = normalize(FORWARD * [1, 1, 0])


def capsule(start, end, radius):
    return np.array([*start, *end, radius], float)


def arm_at(pan=0.0):
    elbow, hand = np.array([[0.1, 0, 0.2], [0.22, 0, 0.1]]) @ so3_exp(np.array([0, 0, pan])).T
    return np.array([capsule([0, 0, 0], elbow, 0.025), capsule(elbow, hand, 0.025)])


def forearm(fingertips, towards=RIGHT, length=0.9):
    return capsule(fingertips, fingertips + length * towards, 0.03)


def mug(at):
    return capsule(at * [1, 1, 0] + [0, 0, 0.03], at * [1, 1, 0] + [0, 0, 0.07], 0.04)


class Film:
    """Ten frames a second. Calling it shows the arm and further capsules, and gives the verdict."""

    def __init__(self, *, arm_known=True):
        self.tracker, self.now, self._known = IntruderTracker(VIEW), 0.0, arm_known

    def __call__(self, *capsules, pan=0.0, frames=1):
        arm = arm_at(pan)
        seen = VIEW.mask(np.vstack([arm, *capsules])[None]).region & VIEW.picture
        outlines = [np.array(part.exterior.coords) for part in shapely.get_parts(seen)]
        mask = VIEW.mask((arm + 0.02 * np.eye(7)[6])[None]) if self._known else None
        marker = VIEW.pixels(arm[1, 3:6])
        verdicts = []
        for _ in range(frames):
            self.now += 0.1
            verdicts.append(self.tracker.update(outlines, mask, self.now, marker))
        return verdicts[-1]


SPOT = np.array([0.25, 0.2, 0.05])


@pytest.mark.parametrize("arm_known", [True, False])
def test_a_hand_pauses_at_once_and_for_as_long_as_it_lies_there(arm_known):
    film = Film(arm_known=arm_known)
    assert not any(film(pan=pan) for pan in np.linspace(-1, -0.5, 6))
    assert film(forearm(SPOT), pan=-0.5)
    assert film(forearm(SPOT - 0.15 * RIGHT), pan=-0.5, frames=50)
    film.tracker.restart()
    assert film(forearm(SPOT - 0.15 * RIGHT), pan=-0.5)
    assert not film(pan=-0.5)


@given(st.floats(0, 2 * np.pi), st.floats(0.03, 0.15))
def test_a_hand_from_any_side_is_noticed_before_it_nears_the_arm(bearing, step):
    film, outwards = Film(), np.array([np.cos(bearing), np.sin(bearing), 0])
    film()
    verdicts = [
        film(forearm(r * outwards + [0, 0, 0.05], outwards)) for r in np.arange(1, 0.1, -step)
    ]
    assert any(verdicts)


@pytest.mark.parametrize("arm_known", [True, False])
def test_a_forearm_that_lies_there_from_the_start_is_found(arm_known):
    assert Film(arm_known=arm_known)(forearm(SPOT), pan=-1, frames=30)


def test_so_is_one_that_the_arm_cuts_in_two():
    elbow = arm_at()[0, 3:6] / 2
    sleeve = capsule(elbow + 0.06 * AWAY, elbow + 0.9 * AWAY, 0.03)
    assert Film()(sleeve, capsule(elbow + 0.06 * AWAY, elbow - 0.15 * AWAY, 0.03), frames=30)


def test_a_mug_that_is_put_down_becomes_a_thing():
    film = Film()
    film()
    assert film(forearm(SPOT), mug(SPOT), frames=20)
    film(forearm(SPOT + 0.15 * RIGHT), mug(SPOT))
    assert not film(mug(SPOT), frames=12)


def test_a_cat_that_has_walked_in_and_lies_down_keeps_it_paused():
    film = Film()
    film()
    for outside in np.arange(0.7, -0.01, -0.05):
        film(cat := capsule(*(SPOT + np.outer([outside - 0.1, outside + 0.05], RIGHT)), 0.05))
    assert film(cat, frames=50)


def test_things_pause_nothing_even_at_the_edge_of_the_picture():
    film = Film()
    at_edge = VIEW.camera.directions(np.array([0.0, 330]))
    assert not film(mug(SPOT), mug(EYE - at_edge * EYE[2] / at_edge[2]), frames=20)
    film.tracker.restart()
    assert not any(film(mug(SPOT), mug(SPOT * [1, -1, 1]), pan=pan) for pan in np.linspace(0, 1, 9))


def test_things_that_were_found_at_the_edge_may_flicker():
    film = Film()
    ray = VIEW.camera.directions(np.array([0.0, 330]))
    at_edge = EYE - ray * EYE[2] / ray[2]
    speck = capsule(*[at_edge + 0.06 * RIGHT] * 2, 0.015)
    assert not any(film(mug(at_edge), *[speck][: frame % 2]) for frame in range(6))


def test_a_thing_at_the_edge_that_the_arm_uncovers_pauses_nothing():
    ray = VIEW.camera.directions(np.array([0.0, SIZE[1] / 2 - 20]))
    spot = EYE - ray * EYE[2] / ray[2]
    dropped = capsule(spot, spot + 0.01 * RIGHT, 0.03)
    tracker, verdicts = IntruderTracker(VIEW), []
    for frame, away in enumerate(np.arange(-0.1, 0.3, 0.02).clip(0)):
        arm = capsule([0, 0, 0], spot + away * (AWAY + RIGHT), 0.04)[None]
        seen = VIEW.mask(np.vstack([arm, dropped])[None]).region & VIEW.picture
        outlines = [np.array(part.exterior.coords) for part in shapely.get_parts(seen)]
        mask = VIEW.mask((arm + 0.02 * np.eye(7)[6])[None])
        verdicts.append(tracker.update(outlines, mask, 0.1 * frame))
    assert not any(verdicts)


def test_what_the_arm_drops_or_trails_pauses_nothing():
    film = Film()
    film()
    for rolled in np.arange(0, 0.3, 0.03):
        assert not film(mug(np.array([0.22, rolled, 0])))
    for pan in np.linspace(0, 1.5, 15):
        assert not film(capsule(arm_at(pan)[1, :3], [-0.6, -0.3, 0], 0.004), pan=pan)


def test_nor_does_a_pen_that_falls_far_from_the_arm_and_rolls_to_the_edge():
    film = Film()
    film()
    for row in [*range(SIZE[1] - 120, SIZE[1], 20), *[SIZE[1] - 20] * 20]:
        ray = VIEW.camera.directions(VIEW.camera.undistort(np.array([SIZE[0] / 2, row])))
        spot = EYE - ray * EYE[2] / ray[2]
        assert not film(capsule(spot - 0.05 * RIGHT, spot + 0.05 * RIGHT, 0.008), pan=2.0)


def test_somebody_who_walks_by_behind_the_arm_pauses_nothing():
    film = Film()
    film()
    for along in np.arange(-1.2, 1.2, 0.1):
        feet = 0.75 * AWAY + along * RIGHT
        assert not film(capsule([*feet[:2], 0.1], [*feet[:2], 1], 0.13))


def test_nor_does_somebody_who_is_out_of_sight_for_a_moment():
    film = Film()
    film()
    for along in np.arange(-1.2, 1.2, 0.1):
        feet = 0.75 * AWAY + along * RIGHT
        walker = capsule([*feet[:2], 0.1], [*feet[:2], 1], 0.13)
        assert not film(*[walker][: not -0.55 < along < 0.05])


def test_a_shifted_picture_moves_nothing():
    film = Film()
    film(mug(SPOT), frames=15)
    film.tracker.restart(60)
    assert not film(mug(SPOT + 0.03 * RIGHT), frames=15)


@given(st.lists(st.tuples(st.floats(-50, 1400), st.floats(-50, 800)), min_size=3, max_size=12))
def test_any_outline_is_taken(points):
    tracker = IntruderTracker(VIEW)
    for frame, mask in enumerate([None, VIEW.mask(arm_at()[None]), None]):
        assert tracker.update([np.array(points) + 40 * frame], mask, frame) in (True, False)


@given(st.floats(-2, 2), st.floats(0, 1))
def test_the_mask_covers_the_arm_anywhere_between_two_configurations(pan, share):
    mask = VIEW.mask(np.array([arm_at(pan), arm_at(pan + 0.12)]))
    axis = VIEW.pixels(arm_at(pan + 0.12 * share)[:, :6].reshape(-1, 3))
    assert mask.covers(axis).all()
    assert shapely.contains_xy(mask.region, axis).all()
