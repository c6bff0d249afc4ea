"""What keeps the arm off the table and out of boxes, in each set-up, with default settings."""

import copy

import numpy as np
import pytest

from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import invert, normalize, so3_exp, transform
from kinself.scene.shapes import to_boxes
from kinself.settings import Settings
from kinself.worker.config import LearnerSpec, WorkerConfig
from tests.support.fake_robot import CAMERA, MisbuiltArm

pytestmark = pytest.mark.slow
ASIDE = [1.0, 0.0, 0.0, 0.0, 0.0]
FOLDED = [0.0, -1.7, 1.55, 1.15, 0.0]


def upright_camera():
    """Where the fake robot's camera stands, looking at the table in front of the arm."""
    forward = normalize(np.array([0.1, -0.1, 0.1]) - CAMERA[:3, 3])
    right = normalize(np.cross(forward, [0, 0, 1.0]))
    return transform(CAMERA[:3, 3], np.column_stack([right, np.cross(forward, right), forward]))


TABLE_FROM_BASE = {
    "flat": np.eye(4),
    "camera": upright_camera(),
    "wall": transform(np.array([0.1, -0.75, 0.3]), so3_exp(np.array([np.pi / 2, 0, 0])))
    @ transform(np.zeros(3), so3_exp(np.array([0, np.pi, 0]))),
}


def set_up(new_robot, body, base, **given):
    """A robot whose base frame is that one, and a function for how low it has gone."""
    settings = Settings(tip="7", base="camera" if base == "camera" else "0", **given)
    config = WorkerConfig.of(settings, body.info, LearnerSpec(name="screw"))
    protection = config.model_dump(include={"table", "unplaced_table", "hand_radius", "preset"})
    robot = new_robot(body, **protection)
    on_table = copy.copy(body)
    base_from_table = invert(TABLE_FROM_BASE[base])
    body.foot = base_from_table @ body.foot
    robot.camera = base_from_table @ upright_camera()
    return robot, lambda: min(on_table.lowest(path) for path in robot.paths)


@pytest.mark.parametrize("preset", [None, "so101"])
@pytest.mark.parametrize("base", TABLE_FROM_BASE)
async def test_learning_stays_off_the_table(new_robot, rng, base, preset):
    robot, lowest = set_up(new_robot, MisbuiltArm(rng), base, preset=preset)
    await robot.run("learn", moves=40)
    status = await robot.status()
    assert lowest() > 0
    assert status.mismatch is None
    assert status.expected_error < 0.005


@pytest.mark.parametrize("base", ["flat", "camera"])
async def test_the_description_of_another_arm_leaves_it_protected(new_robot, rng, base):
    robot, lowest = set_up(new_robot, MisbuiltArm(rng, stretch=1.6), base, preset="so101")
    await robot.run("learn", moves=40)
    assert (await robot.status()).mismatch
    assert lowest() > 0


@pytest.mark.parametrize("preset", [None, "so101"])
async def test_an_unlearned_arm_does_not_go_home_through_a_box(new_robot, rng, preset):
    body = MisbuiltArm(rng)
    body.info = body.info.model_copy(update={"rest": [*FOLDED, 0.0]})
    robot, _ = set_up(new_robot, body, "flat", preset=preset)
    robot.present = np.array(ASIDE)
    between = body.fingertips(robot.present / 2)[:3, 3]
    low, high = between - 0.01, between + 0.01
    robot.keep_out("vase", low, high)
    for pose in "home", "rest":
        with pytest.raises(Refusal, match="kinself learn"):
            await robot.run("go", pose=pose)
    assert robot.paths == []

    await robot.run("learn", moves=30)
    await robot.run("go", pose="home")
    assert np.allclose(robot.present, 0)
    ends, radii = body.capsule_ends(np.vstack(robot.paths))
    assert (to_boxes(ends[:, :, 0], ends[:, :, 1], low[None], high[None]) > radii).all()


async def test_folding_to_rest_does_not_graze_a_box(trained):
    trained.body.info = trained.body.info.model_copy(update={"rest": [*FOLDED, 0.0]})
    trained.layout = JointLayout(trained.body.info)
    trained.use("screw")
    ends, radii = trained.body.capsule_ends(np.linspace(np.zeros(5), FOLDED))
    rearmost = (ends[..., 0] - radii[:, None]).min()
    trained.keep_out("wall", [-1, -1, 0], [rearmost + 0.01, 1, 1])
    with pytest.raises(Refusal, match="the box 'wall'"):
        await trained.run("go", pose="rest")

    trained.change(boxes={})
    trained.keep_out("table", [-1, -1, -0.5], [1, 1, 0])
    await trained.run("go", pose="rest")
    assert np.allclose(trained.present, FOLDED)
