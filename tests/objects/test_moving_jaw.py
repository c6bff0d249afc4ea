import numpy as np
import pytest

from kinself.description.arm import Capsules
from kinself.description.presets import load_preset
from kinself.devices.camera.difference import moved_between
from kinself.objects.moving_jaw import best_angle, correlations
from tests.support.askew_robot import drawn, looking_at

SO101 = load_preset("so101")
FINGERS = np.array([0.0, 0.0, -0.09])
IN_FRONT = looking_at(np.array([0.1, 0.05, -0.45]), FINGERS)
ON_THE_WRIST = looking_at(np.array([0.0, -0.1, 0.02]), FINGERS)
BESIDE = looking_at(np.array([0.0, 0.45, -0.09]), FINGERS)


def pictures(camera, angle):
    turned = SO101.with_hand_turned(angle)
    hand = turned.capsules[turned.capsules.links == 5]
    return [drawn(camera, Capsules.join(hand, turned.gripper.capsules_at(at))) for at in (0, 1)]


def angle_from(camera, before, after):
    changed = moved_between(before, after)
    return best_angle([correlations(SO101, camera, changed, np.array([0.0, 1.0]))])


@pytest.mark.parametrize(
    ("camera", "angle"), [*((IN_FRONT, a) for a in (-3.1, -1.2, 0.0, 2.0)), (ON_THE_WRIST, 3.0)]
)
def test_the_angle_is_found_while_the_exposure_drifts_and_the_camera_trembles(camera, angle, rng):
    before, after = pictures(camera, angle)
    after = np.roll(after, 1, axis=0) * 0.85 + rng.normal(0, 3, after.shape)
    found = angle_from(camera, before, after.astype(np.uint8))
    assert abs(np.angle(np.exp(1j * (found - angle)))) < 0.1


def test_a_view_from_the_side_leaves_two_angles_and_so_gives_none():
    assert angle_from(BESIDE, *pictures(BESIDE, 0.8)) is None


def test_somebody_who_passes_is_not_taken_for_the_jaw():
    before, _ = pictures(IN_FRONT, 0.0)
    for edge in range(240, 420, 20):
        after = before.copy()
        after[:, edge : edge + 150] = 200, 30, 90
        assert angle_from(IN_FRONT, before, after) is None
