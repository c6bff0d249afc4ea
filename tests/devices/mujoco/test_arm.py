"""The physics alone, which needs no renderer."""

import asyncio
import contextlib

import numpy as np
import pytest

from kinself.devices.mujoco.options import MujocoOptions
from kinself.devices.mujoco.world import load_world
from kinself.devices.sim.owner_hand import Guide
from kinself.errors import KinselfError
from tests.support.live import until
from tests.support.physics import MOTORS, URDF, WatchedArm

DESK = MujocoOptions().model.read_text()


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (path := tmp_path / "arm.xml").write_text(text)
        return load_world(MujocoOptions(model=path, **options))

    return load


@contextlib.asynccontextmanager
async def running(world, speedup=50):
    arm = WatchedArm(world, speedup)
    physics = asyncio.create_task(arm.run())
    yield arm
    physics.cancel()
    await asyncio.wait([physics])


async def move(arm, goal, seconds=1.5, halt=None):
    path = np.array([arm.joints, goal])
    return await arm.follow(path, np.array([0, seconds]), halt or asyncio.Event())


def desk_with(geom):
    return DESK.replace("<camera ", f"{geom}<camera ")


async def test_the_shoulder_sags_with_the_arms_reach(load):
    stretched = np.array([0.5, 1.1, -0.8, -0.2, 0.3, 1])
    upright = np.array([0.5, -0.3, -0.9, -0.5, 0.3, 1])
    async with running(load(DESK)) as arm:
        assert await move(arm, stretched) == ("done", "")
        assert 1.5 < np.degrees(arm.joints - stretched)[1] < 3
        assert await move(arm, upright) == ("done", "")
        assert abs(np.degrees(arm.joints - upright)[1]) < 0.5


async def test_a_guided_arm_has_no_sag_until_the_hand_lets_go(load):
    stretched = [0.5, 1.1, -0.8, -0.2, 0.3, 1]
    async with running(load(DESK)) as arm:
        limp = asyncio.create_task(arm.go_limp(halt := asyncio.Event()))
        await until(lambda: arm.is_limp)
        arm.hand.guide(Guide(joints=stretched, seconds=0.05))
        await until(lambda: np.allclose(arm.joints, stretched, atol=0.002))
        halt.set()
        assert await limp == ("done", "")
        await until(lambda: np.degrees(arm.joints - stretched)[1] > 1.5)
        assert np.allclose(arm.joints, stretched, atol=0.06)


async def test_backlash_leaves_the_hand_behind_what_the_encoder_reads(load):
    lags = []
    async with running(load(DESK)) as arm:
        for waist in 0.3, 0:
            await move(arm, [waist, 0, 0, 0, 0, 0], seconds=4)
            x, y, _ = arm.data.body("wrist").xpos
            lags.append(np.degrees(arm.joints[0] - np.arctan2(y, x)))
    assert abs(lags[0] - lags[1]) == pytest.approx(0.6, abs=0.15)
    assert len(arm.info.joints) == 6


async def test_the_fingers_meet_the_table_while_the_marker_is_well_above_it(load):
    async with running(load(DESK)) as arm:
        assert (await move(arm, [-0.9, 1.1, 0, 0.6, 0, 0], seconds=3))[0] == "blocked"
    assert arm.touches
    assert all("world" in pair and pair & {"hand", "jaw"} for pair in arm.touches)
    assert arm.data.site("marker_7").xpos[2] > 0.07


async def test_a_wall_blocks_it_and_it_stops_pushing(load):
    wall = '<geom type="box" pos="0.2 0.1 0.25" size="0.1 0.01 0.1"/>'
    async with running(load(desk_with(wall))) as arm:
        assert await move(arm, [1.1, 0, 0, 0, 0, 0]) == ("blocked", "waist does not follow.")
        assert 0.1 < arm.joints[0] < 0.5
        await until(lambda: abs(arm.data.actuator_force[0]) < 0.3, 30)
        assert await move(arm, np.zeros(6)) == ("done", "")


async def test_it_lifts_a_cube_and_the_gripper_is_not_blocked(load):
    above = [0.115, 0.4, 0, 1.17, 0]
    around = [0.115, 0.72, -0.08, 0.91, 0]
    async with running(load(DESK)) as arm:
        for goal in [*above, 0.8], [*around, 0.8], [*around, -0.2], [*above, -0.2]:
            assert await move(arm, goal) == ("done", "")
    assert arm.data.body("red_cube").xpos[2] > 0.05
    assert arm.joints[5] > 0.2


async def test_a_halt_leaves_it_where_it_is(load):
    async with running(load(DESK)) as arm:
        halt = asyncio.Event()
        moving = asyncio.create_task(move(arm, [1, 0, 0, 0, 0, 0], 20, halt))
        await until(lambda: arm.joints[0] > 0.2)
        halt.set()
        assert await moving == ("stopped", "")
        halted = arm.data.time
        await until(lambda: arm.data.time > halted + 0.3)
    assert 0.2 < arm.joints[0] < 0.3


@pytest.mark.parametrize(
    ("text", "kinds"),
    [(URDF, "revolute revolute prismatic gripper"), (MOTORS, "revolute revolute")],
    ids=["urdf", "mjcf"],
)
async def test_a_model_without_servos_gets_some(load, text, kinds):
    world = load(text)
    assert [joint.kind for joint in world.info.joints] == kinds.split()
    goal = [0.3 * joint.min + 0.7 * joint.max for joint in world.info.joints]
    async with running(world) as arm:
        assert await move(arm, goal) == ("done", "")
    assert arm.joints == pytest.approx(goal, abs=0.025)


def test_a_ros_package_is_found_and_looks_that_mujoco_cannot_read_are_left_out(tmp_path):
    for folder in "urdf", "meshes":
        (tmp_path / folder).mkdir()
    (tmp_path / "meshes/hand.obj").write_text(
        "v 0 0 0\nv .03 0 0\nv 0 .03 0\nv 0 0 .03\nf 1 3 2\nf 1 2 4\nf 2 3 4\nf 1 4 3\n"
    )
    look = '<visual><geometry><mesh filename="package://arm/meshes/jaw.dae"/></geometry></visual>'
    (path := tmp_path / "urdf/arm.urdf").write_text(
        URDF.replace('<link name="jaw"/>', f'<link name="jaw">{look}</link>').replace(
            '<box size="0.04 0.04 0.03"/>', '<mesh filename="package://arm/meshes/hand.obj"/>'
        )
    )
    assert load_world(MujocoOptions(model=path)).model.mesh("hand").vertnum == 4


def test_an_mjcf_finds_the_files_that_it_includes(load, tmp_path):
    (tmp_path / "part.xml").write_text(MOTORS)
    assert len(load('<mujoco><include file="part.xml"/></mujoco>').info.joints) == 2


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("no model", {}, "cannot load"),
        ("<mujoco/>", {}, "No hinge or slide"),
        (URDF, {"hand": "hnad"}, "Did you mean 'hand'"),
        (URDF.replace('<box size="0.04 0.04 0.03"/>', '<mesh filename="x.stl"/>'), {}, "x.stl"),
        (DESK.replace('childclass="arm">', 'childclass="arm"><freejoint/>'), {}, "free or ball"),
        (DESK.replace("-1.2 1.2", "-70 70"), {}, "degrees"),
    ],
    ids=range(6),
)
def test_a_bad_model_is_explained(load, text, options, complaint):
    with pytest.raises(KinselfError, match=complaint):
        load(text, **options)
